//! Words that other CPUs, or the agent, write at the same time.

use core::intrinsics::{AtomicOrdering::SeqCst, atomic_cxchg, atomic_xadd};

use rwgate_layout::bucket::Word;

#[derive(Clone, Copy)]
pub struct Atomic(*mut u64);

impl Atomic {
    /// `word` is an aligned word of a map value.
    #[inline(always)]
    pub fn of<T>(word: &mut T) -> Self {
        const { assert!(size_of::<T>() == 8 && align_of::<T>() == 8) };
        Self(core::ptr::from_mut(word).cast())
    }

    /// # Safety
    ///
    /// `word` must be an aligned word of a map value.
    #[inline(always)]
    pub unsafe fn at(word: *mut u64) -> Self {
        Self(word)
    }

    #[inline(always)]
    pub fn add(self, amount: impl Into<u64>) {
        self.fetch_add(amount.into());
    }
}

impl Word for Atomic {
    #[inline(always)]
    fn load(self) -> u64 {
        // SAFETY: the pointer came from a reference into a map, which outlives the program.
        unsafe { self.0.read_volatile() }
    }

    #[inline(always)]
    fn replace_if(self, expected: u64, new: u64) -> bool {
        // SAFETY: as in `load`.
        unsafe { atomic_cxchg::<u64, { SeqCst }, { SeqCst }>(self.0, expected, new).1 }
    }

    /// A `Relaxed` add whose result is used compiles to wrong code.
    #[inline(always)]
    fn fetch_add(self, amount: u64) -> u64 {
        // SAFETY: as in `load`.
        unsafe { atomic_xadd::<u64, u64, { SeqCst }>(self.0, amount) }
    }
}

/// Reads a field that the agent may change, exactly once.
#[inline(always)]
pub fn read_once<T: Copy>(field: &T) -> T {
    // SAFETY: it is a reference.
    unsafe { core::ptr::read_volatile(field) }
}

/// Makes the compiler forget what it knows of `value`, so that it keeps a bounds check that only
/// the verifier needs.
#[inline(always)]
pub fn opaque(value: u32) -> u64 {
    let mut value = u64::from(value);
    // SAFETY: the instruction does nothing.
    unsafe { core::arch::asm!("{0} = {0}", inout(reg) value, options(nomem, nostack)) };
    value
}

/// The entry for a family.
#[inline(always)]
pub fn of_family<T>(pair: &[T; 2], family: rwgate_layout::Family) -> &T {
    &pair[opaque(family as u32) as usize % 2]
}
