//! Ones' complement sums (RFC 1071, RFC 1624), over words as they lie in memory.

use crate::{Address, Tuple};

/// A sum whose carries are not yet folded in.
#[derive(Clone, Copy, Default)]
pub struct Sum(u64);

impl Sum {
    #[inline(always)]
    pub fn of(word: impl Into<u32>) -> Self {
        Self(word.into().into())
    }

    /// What a checksum field says that the data sums to.
    #[inline(always)]
    pub fn behind(checksum: u16) -> Self {
        Self::of(!checksum)
    }

    /// What replacing a word adds to a sum. For a word that stays, it compiles to a constant.
    #[inline(always)]
    pub fn of_change(old: impl Into<u32>, new: impl Into<u32>) -> Self {
        Self::of(!old.into()) + Self::of(new)
    }

    #[inline(always)]
    pub fn of_address(address: &Address) -> Self {
        let [high, low] = address.words();
        Self((high >> 32) + (high & 0xffff_ffff) + (low >> 32) + (low & 0xffff_ffff))
    }

    #[inline(always)]
    pub fn of_addresses(tuple: &Tuple) -> Self {
        Self::of_address(&tuple.source) + Self::of_address(&tuple.destination)
    }

    #[inline(always)]
    pub fn of_ports(tuple: &Tuple) -> Self {
        Self::of(tuple.source_port.to_be()) + Self::of(tuple.destination_port.to_be())
    }

    /// The pseudo-header sums the same in both families, but for its addresses.
    #[inline(always)]
    pub fn of_pseudo_header(tuple: &Tuple, length: u32) -> Self {
        Self::of_addresses(tuple)
            + Self::of(length.to_be())
            + Self::of(u16::from(tuple.protocol).to_be())
    }

    #[inline(always)]
    #[expect(clippy::cast_possible_truncation, reason = "the carries are folded in first")]
    pub fn fold(self) -> u16 {
        let sum = (self.0 >> 32) + (self.0 & 0xffff_ffff);
        let sum = (sum >> 16) + (sum & 0xffff);
        let sum = (sum >> 16) + (sum & 0xffff);
        ((sum >> 16) + sum) as u16
    }

    #[inline(always)]
    pub fn checksum(self) -> u16 {
        !self.fold()
    }

    /// UDP writes a checksum of 0 as all ones, because 0 means "none".
    #[inline(always)]
    pub fn udp_checksum(self) -> u16 {
        match self.checksum() {
            0 => 0xffff,
            checksum => checksum,
        }
    }
}

impl core::ops::Add for Sum {
    type Output = Self;

    #[inline(always)]
    fn add(self, other: Self) -> Self {
        Self(self.0 + other.0)
    }
}

impl core::ops::Sub for Sum {
    type Output = Self;

    #[inline(always)]
    #[expect(clippy::suspicious_arithmetic_impl, reason = "subtracting is adding the complement")]
    fn sub(self, other: Self) -> Self {
        self + Self::of(other.checksum())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_example_of_rfc_1071_sums_as_printed() {
        let words = [0x0001_u16, 0xf203, 0xf4f5, 0xf6f7].map(|word| Sum::of(word.to_be()));
        assert_eq!(words.into_iter().fold(Sum::default(), |a, b| a + b).fold(), 0xddf2_u16.to_be());
    }

    #[test]
    fn an_update_avoids_the_negative_zero_of_rfc_1624() {
        assert_eq!((Sum::behind(0xdd2f) - Sum::of(0x5555_u16) + Sum::of(0x3285_u16)).checksum(), 0);
    }

    #[test]
    fn the_largest_sum_folds_without_losing_a_carry() {
        assert_eq!(Sum(u64::MAX).fold(), 0xffff);
        assert_eq!(Sum(u64::MAX - 0xfffe).fold(), 1);
    }
}
