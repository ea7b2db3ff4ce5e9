//! Virtual-time token buckets. A bucket is one word: the time at which it is full again.
//!
//! A bucket may be deeper for TCP than for other traffic. Were that all, a download would hold the
//! debt beyond the reach of every other packet. So the word also has a flag, [`DEEPENED`].

/// Ticks are sixteenths of a nanosecond, so the smallest packet at 100 Gbit/s still costs 35.
pub const TICKS_PER_NS: u64 = 16;
const BIT_TICKS_PER_OCTET: u64 = 8 * 1_000_000_000 * TICKS_PER_NS;
/// Keeps every sum of ticks far from overflow.
const LONGEST_BURST_TICKS: u64 = 1 << 58;
/// Set in a bucket once TCP has drawn more than the plain burst, and until it is full again.
/// Meanwhile it has TCP's depth for all traffic. The clock reaches this bit after 18 years.
pub const DEEPENED: u64 = 1 << 63;

record! {
    /// All zeros is no limit.
    pub struct Rate {
        pub bits_per_second: u64,
        /// The time that the bucket takes to fill.
        pub burst_ticks: u64,
        /// The same for TCP, and never less.
        pub tcp_burst_ticks: u64,
    }
}

/// The atomic operations that a bucket needs, which eBPF and the host spell differently.
pub trait Word: Copy {
    fn load(self) -> u64;
    fn replace_if(self, expected: u64, new: u64) -> bool;
    /// Returns the earlier value.
    fn fetch_add(self, amount: u64) -> u64;
}

/// What a frame asks of a bucket.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Demand {
    pub now_ticks: u64,
    pub octets: u32,
    /// The octets that must be in the bucket. For a merged frame that is one segment, and the
    /// rest becomes debt: the frame may be larger than the burst.
    pub needed: u32,
    pub is_tcp: bool,
}

/// The time in which `bits_per_second` carries `octets`.
#[expect(clippy::cast_possible_truncation, reason = "clamped first")]
pub const fn ticks(bits_per_second: u64, octets: u64) -> u64 {
    match (octets as u128 * BIT_TICKS_PER_OCTET as u128).checked_div(bits_per_second as u128) {
        Some(ticks) if ticks < LONGEST_BURST_TICKS as u128 => ticks as u64,
        _ => LONGEST_BURST_TICKS,
    }
}

impl Rate {
    pub const fn new(bits_per_second: u64, burst_octets: u64) -> Self {
        let burst_ticks = ticks(bits_per_second, burst_octets);
        let burst_ticks = if burst_ticks == 0 { 1 } else { burst_ticks };
        Self { bits_per_second, burst_ticks, tcp_burst_ticks: burst_ticks }
    }

    #[must_use]
    pub fn with_tcp_burst(self, octets: u64) -> Self {
        Self { tcp_burst_ticks: ticks(self.bits_per_second, octets).max(self.burst_ticks), ..self }
    }

    pub const fn of_events(per_second: u64, burst: u64) -> Self {
        Self::new(per_second * 8, burst)
    }

    #[inline(always)]
    pub fn is_limit(&self) -> bool {
        self.burst_ticks != 0
    }

    #[inline(always)]
    pub fn cost(&self, octets: u32) -> u64 {
        (u64::from(octets) * BIT_TICKS_PER_OCTET).checked_div(self.bits_per_second).unwrap_or(0)
    }

    /// The cost of the frame, and the debt up to which a bucket of `burst_ticks` admits it. A
    /// full bucket admits any packet, so that a small burst cannot shut large packets out.
    #[inline(always)]
    fn terms(&self, burst_ticks: u64, demand: &Demand) -> (u64, u64) {
        let cost = self.cost(demand.octets);
        let needed = if demand.needed == demand.octets { cost } else { self.cost(demand.needed) };
        (cost, burst_ticks.saturating_sub(needed))
    }

    /// The burst that applies to the frame, in a bucket whose word is `seen`.
    #[inline(always)]
    fn depth(&self, seen: u64, demand: &Demand) -> u64 {
        if demand.is_tcp || seen & DEEPENED != 0 { self.tcp_burst_ticks } else { self.burst_ticks }
    }

    /// Whether `take` would succeed.
    #[inline(always)]
    pub fn holds(&self, bucket: impl Word, demand: &Demand) -> bool {
        let seen = bucket.load();
        self.bits_per_second != 0
            && full_at(seen) <= demand.now_ticks + self.terms(self.depth(seen, demand), demand).1
    }

    /// Charges the bucket if it holds the frame. No CPU waits for another.
    #[inline(always)]
    pub fn take(&self, bucket: impl Word, demand: &Demand) -> bool {
        let (cost, allowed_debt) = self.terms(self.depth(bucket.load(), demand), demand);
        let taken = self.bits_per_second != 0
            && charge(bucket, demand.now_ticks, cost, demand.now_ticks + allowed_debt);
        if taken {
            self.note_depth(bucket, demand);
        }
        taken
    }

    /// Charges the bucket whatever it holds, so that other traffic pays the debt.
    #[inline(always)]
    pub fn overdraw(&self, bucket: impl Word, demand: &Demand) {
        charge(bucket, demand.now_ticks, self.cost(demand.octets), u64::MAX);
        self.note_depth(bucket, demand);
    }

    /// If another CPU gets in between, the next TCP frame sets the flag.
    #[inline(always)]
    fn note_depth(&self, bucket: impl Word, demand: &Demand) {
        if demand.is_tcp && self.tcp_burst_ticks != self.burst_ticks {
            let seen = bucket.load();
            if seen & DEEPENED == 0 && seen > demand.now_ticks + self.burst_ticks {
                bucket.replace_if(seen, seen | DEEPENED);
            }
        }
    }

    /// Undoes `take`, when a later bucket refuses the frame.
    #[inline(always)]
    pub fn refund(&self, bucket: impl Word, demand: &Demand) {
        bucket.fetch_add(self.cost(demand.octets).wrapping_neg());
    }

    /// Records a green frame in `both`, the bucket that stands for the committed and excess
    /// buckets together. The excess bucket is their difference, so it fills only with what the
    /// committed one spills (RFC 2697).
    #[inline(always)]
    pub fn note_green(&self, both: impl Word, demand: &Demand) {
        charge(both, demand.now_ticks, self.cost(demand.octets), u64::MAX);
    }

    /// Charges the excess bucket if it holds the frame.
    #[inline(always)]
    pub fn take_excess<W: Word>(&self, committed: W, both: W, burst: u64, demand: &Demand) -> bool {
        let (cost, allowed_debt) = self.terms(burst, demand);
        let limit = full_at(committed.load()).max(demand.now_ticks) + allowed_debt;
        self.bits_per_second != 0 && charge(both, demand.now_ticks, cost, limit)
    }
}

/// The time at which a bucket with this word is full.
#[inline(always)]
pub const fn full_at(word: u64) -> u64 {
    word & !DEEPENED
}

/// Adds `cost` to the bucket unless it is already past `limit`.
#[inline(always)]
fn charge(bucket: impl Word, now: u64, cost: u64, limit: u64) -> bool {
    let seen = bucket.load();
    // A flood leaves here, without a write that could disturb the packets within the rate.
    if full_at(seen) > limit {
        return false;
    }
    if full_at(seen) < now && bucket.replace_if(seen, now + cost) {
        return true;
    }
    if full_at(bucket.fetch_add(cost)) <= limit {
        return true;
    }
    bucket.fetch_add(cost.wrapping_neg());
    false
}

#[cfg(test)]
#[expect(clippy::cast_precision_loss, reason = "the figures are compared within a tolerance")]
mod tests {
    use core::cell::Cell;

    use super::*;

    impl Word for &Cell<u64> {
        fn load(self) -> u64 {
            self.get()
        }

        fn replace_if(self, expected: u64, new: u64) -> bool {
            (self.get() == expected).then(|| self.set(new)).is_some()
        }

        fn fetch_add(self, amount: u64) -> u64 {
            self.replace(self.get().wrapping_add(amount))
        }
    }

    const START_NS: u64 = 1_000_000_000;

    fn demand(now_ns: u64, octets: u32, needed: u32) -> Demand {
        Demand { now_ticks: now_ns * TICKS_PER_NS, octets, needed, is_tcp: false }
    }

    /// Offers 100,000 frames at `overload` times the rate, and returns the share of the rate that
    /// passed after the first 20,000.
    fn share_passed(bits: u64, burst: u64, octets: u32, segment: u32, overload: f64) -> f64 {
        let rate = Rate::new(bits, burst);
        let bucket = Cell::new(0);
        let gap_ns = f64::from(octets) * 8e9 / bits as f64 / overload;
        #[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "in range")]
        let at =
            |frame: u32| demand(START_NS + (f64::from(frame) * gap_ns) as u64, octets, segment);
        let passed = (0..100_000).filter(|&n| rate.take(&bucket, &at(n)) && n >= 20_000).count();
        passed as f64 * overload / 80_000.0
    }

    #[test]
    fn rates_from_8_kbit_to_10_gbit_hold_within_one_percent_in_virtual_time() {
        let kbits = [8, 64, 999, 20_000, 600_000, 3_333_333, 4_000_000, 10_000_000];
        for bits in kbits.map(|kbit| kbit * 1000) {
            for octets in [28, 61, 200, 1500] {
                for overload in [1.3, 2.0, 17.0] {
                    let share = share_passed(bits, 3000, octets, octets, overload);
                    assert!((share - 1.0).abs() < 0.01, "{bits} bit/s, {octets} octets: {share}");
                }
            }
        }
    }

    #[test]
    fn traffic_within_the_rate_loses_nothing() {
        assert!((share_passed(64_000, 3000, 200, 200, 0.999) - 0.999).abs() < 1e-9);
    }

    #[test]
    fn merged_frames_larger_than_the_burst_keep_the_rate() {
        let share = share_passed(1_000_000, 12_500, 65_000, 1500, 10.0);
        assert!((share - 1.0).abs() < 0.01, "{share}");
    }

    #[test]
    fn a_full_bucket_admits_its_burst_and_no_more() {
        let rate = Rate::new(8000, 3000);
        let bucket = Cell::new(0);
        let passed = (0..100).filter(|_| rate.take(&bucket, &demand(START_NS, 100, 100))).count();
        assert_eq!(passed, 30);
    }

    /// How many of 100 packets of 100 octets pass at one instant.
    fn passed(rate: &Rate, bucket: &Cell<u64>, seconds: u64, is_tcp: bool) -> usize {
        let packet = Demand { is_tcp, ..demand(START_NS + seconds * 1_000_000_000, 100, 100) };
        let take = |_: &u32| {
            let held = rate.holds(bucket, &packet);
            assert_eq!(rate.take(bucket, &packet), held);
            held
        };
        (0..100).filter(take).count()
    }

    #[test]
    fn only_tcp_opens_the_deeper_burst_and_it_closes_when_the_bucket_is_full() {
        let rate = Rate::new(8000, 1000).with_tcp_burst(4000);
        let bucket = Cell::new(0);
        assert_eq!(passed(&rate, &bucket, 0, false), 10);
        assert_eq!(passed(&rate, &bucket, 0, true), 30);
        assert_eq!(passed(&rate, &bucket, 1, false), 10, "TCP's debt shuts nothing else out");
        assert_eq!(passed(&rate, &bucket, 60, false), 10);
    }

    #[test]
    fn an_overdraft_is_paid_by_the_packets_that_follow() {
        let rate = Rate::new(8000, 1000);
        let bucket = Cell::new(0);
        rate.overdraw(&bucket, &demand(START_NS, 1500, 1500));
        assert_eq!(passed(&rate, &bucket, 0, false), 0);
        assert_eq!(passed(&rate, &bucket, 1, false), 5);
    }

    #[test]
    fn a_rate_of_zero_admits_nothing() {
        assert!(!Rate::new(0, 3000).take(&Cell::new(0), &demand(START_NS, 28, 28)));
    }

    #[test]
    fn the_excess_bucket_fills_only_with_what_the_committed_one_spills() {
        let rate = Rate::new(8000, 1000);
        let committed = Cell::new(0);
        let both = Cell::new(0);
        let burst_at = |seconds: u64| {
            let frame = demand(START_NS + seconds * 1_000_000_000, 100, 100);
            let mut green = 0;
            let mut yellow = 0;
            for _ in 0..100 {
                if rate.take(&committed, &frame) {
                    rate.note_green(&both, &frame);
                    green += 1;
                } else if rate.take_excess(&committed, &both, ticks(8000, 2000), &frame) {
                    yellow += 1;
                }
            }
            (green, yellow)
        };
        assert_eq!([0, 1, 3, 60].map(burst_at), [(10, 20), (10, 0), (10, 10), (10, 20)]);
    }
}
