//! How much of the CPUs a hypervisor has withheld, which tells a disturbed measurement.

/// Since its making.
pub struct Steal([u64; 2]);

/// The time that the CPUs have worked, and the time that they were kept from it.
fn cpu_ticks() -> [u64; 2] {
    let stat = std::fs::read_to_string("/proc/stat").unwrap_or_default();
    let ticks: Vec<u64> = stat.split_whitespace().skip(1).take(8).flat_map(str::parse).collect();
    let [user, nice, system, _, _, irq, softirq, stolen] = ticks[..] else { return [0; 2] };
    [user + nice + system + irq + softirq, stolen]
}

impl Steal {
    pub fn watch() -> Self {
        Self(cpu_ticks())
    }
}

impl std::fmt::Display for Steal {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let now = cpu_ticks();
        let [busy, stolen] = [0, 1].map(|kind| now[kind] - self.0[kind]);
        let share = 100 * stolen / (busy + stolen).max(1);
        write!(f, "The hypervisor withheld {share}% of the CPU time that this asked for.")
    }
}
