//! The fuzzer's input as a row of choices. When it runs out, every choice is the first.

pub(crate) struct Choices<'a>(pub(crate) &'a [u8]);

impl<'a> Choices<'a> {
    pub(crate) fn octet(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    pub(crate) fn octets(&mut self, most: u8) -> &'a [u8] {
        let length = usize::from(self.octet() % most).min(self.0.len());
        self.0.split_off(..length).unwrap_or_default()
    }

    pub(crate) fn one_in(&mut self, odds: u8) -> bool {
        self.octet() % odds == odds - 1
    }

    pub(crate) fn index(&mut self, length: usize) -> usize {
        usize::from(self.octet()) % length
    }

    pub(crate) fn pick<T: Clone>(&mut self, options: &[T]) -> T {
        options[self.index(options.len())].clone()
    }

    pub(crate) fn maybe<T: Clone>(&mut self, options: &[T]) -> Option<T> {
        self.one_in(4).then(|| self.pick(options))
    }
}
