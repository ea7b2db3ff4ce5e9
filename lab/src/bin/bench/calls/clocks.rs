//! The scheduler's clocks, which count the time that a thread has run in nanoseconds.

use std::{fs, process::Command, time::Duration};

fn read(clock: libc::clockid_t) -> Option<Duration> {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` outlives the call.
    if unsafe { libc::clock_gettime(clock, &raw mut time) } != 0 {
        return None;
    }
    Some(Duration::new(time.tv_sec.try_into().ok()?, time.tv_nsec.try_into().ok()?))
}

pub(super) fn this_thread() -> Duration {
    read(libc::CLOCK_THREAD_CPUTIME_ID).expect("a thread has a clock")
}

/// The sum of all its threads, if it still exists.
fn process(id: u32) -> Option<Duration> {
    let mut clock = 0;
    // SAFETY: `clock` outlives the call.
    let result = unsafe { libc::clock_getcpuclockid(id.cast_signed(), &raw mut clock) };
    if result == 0 { read(clock) } else { None }
}

/// The children of `kthreadd`: `ksoftirqd`, threaded NAPI, RCU and the workers.
pub(super) fn kernel_threads() -> Vec<u32> {
    let is_child = |id: &u32| {
        let status = fs::read_to_string(format!("/proc/{id}/status")).unwrap_or_default();
        status.contains("\nPPid:\t2\n")
    };
    let entries = fs::read_dir("/proc").expect("Linux has it").flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).filter(is_child).collect()
}

/// The time that some processes have run since its making.
pub(super) struct Stopwatch(Vec<(u32, Duration)>);

impl Stopwatch {
    pub(super) fn start(processes: &[u32]) -> Self {
        Self(processes.iter().filter_map(|&id| Some((id, process(id)?))).collect())
    }

    pub(super) fn elapsed(&self) -> Duration {
        self.0.iter().filter_map(|&(id, start)| process(id)?.checked_sub(start)).sum()
    }
}

/// Such a kernel keeps softirq time out of the clock of the thread that it interrupts.
pub(super) fn omit_interrupts() -> bool {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let files = ["/proc/config.gz".into(), format!("/boot/config-{}", release.trim())];
    let search = Command::new("zgrep").arg("^CONFIG_IRQ_TIME_ACCOUNTING=y").args(files).output();
    search.is_ok_and(|search| !search.stdout.is_empty())
}
