//! Samples, their summary, and the tables that show them.

use std::fmt;

/// One value for each round.
#[derive(Clone, Default)]
pub(crate) struct Samples(pub(crate) Vec<f64>);

impl Samples {
    pub(crate) fn percentile(&self, percent: usize) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[((sorted.len() - 1) * percent + 50) / 100]
    }

    pub(crate) fn median(&self) -> f64 {
        self.percentile(50)
    }

    pub(crate) fn mean(&self) -> f64 {
        self.0.iter().sum::<f64>() / real(self.0.len() as u64)
    }

    /// Round by round, so that a slow spell of the machine meets both sides.
    pub(crate) fn with(&self, other: &Self, combine: fn(f64, f64) -> f64) -> Self {
        Self(self.0.iter().zip(&other.0).map(|(&own, &other)| combine(own, other)).collect())
    }

    pub(crate) fn map(&self, change: impl Fn(f64) -> f64) -> Self {
        Self(self.0.iter().copied().map(change).collect())
    }

    pub(crate) fn over(&self, other: &Self) -> Self {
        self.with(other, |own, other| own / other)
    }

    pub(crate) fn less(&self, other: &Self) -> Self {
        self.with(other, |own, other| own - other)
    }
}

impl fmt::Display for Samples {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let median = self.median();
        let spread = (self.percentile(75) - self.percentile(25)) / 2.0;
        let decimals = f.precision().unwrap_or(if median < 10.0 { 2 } else { 0 });
        write!(f, "{median:.decimals$} ± {spread:.decimals$}")
    }
}

/// Runs every contestant once to warm up, and then all in turn for each round. Every other round goes
/// backwards, since what one leaves to be done slows the next.
pub(crate) fn interleave<const N: usize>(
    rounds: u32,
    mut contestants: [&mut dyn FnMut() -> f64; N],
) -> [Samples; N] {
    let mut samples = [(); N].map(|()| Samples::default());
    for round in 0..=rounds {
        let mut turns: Vec<_> = samples.iter_mut().zip(&mut contestants).collect();
        if round % 2 == 1 {
            turns.reverse();
        }
        for (samples, contestant) in turns {
            samples.0.extend(Some(contestant()).filter(|_| round != 0));
        }
    }
    samples
}

/// A Markdown table. Its rows are printed as they come.
pub(crate) struct Table(pub(crate) String);

impl Table {
    pub(crate) fn new(title: &str, heading: &[&str]) -> Self {
        let text = format!(
            "### {title}\n\n| {} |\n|{}\n",
            heading.join(" | "),
            "---|".repeat(heading.len())
        );
        print!("\n{text}");
        Self(text)
    }

    pub(crate) fn row(&mut self, cells: &[&dyn fmt::Display]) {
        let line = format!(
            "| {} |\n",
            cells.iter().map(ToString::to_string).collect::<Vec<_>>().join(" | ")
        );
        print!("{line}");
        self.0 += &line;
    }
}

#[expect(clippy::cast_precision_loss, reason = "counts stay far below 2^52")]
pub(crate) fn real(count: u64) -> f64 {
    count as f64
}
