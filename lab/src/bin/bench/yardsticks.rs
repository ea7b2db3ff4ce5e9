//! The benchmark's own eBPF programs: the sinks, the drops, the floor and the feeder.

use aya::{
    Ebpf, EbpfLoader, TestRun, TestRunOptions,
    maps::{Array, PerCpuArray, PerCpuValues, ProgramArray},
    programs::{ProgramFd, SchedClassifier, TcAttachType, Xdp, XdpMode},
};
use rwgate_lab::{CORE_MAC, CORE_PORT_MAC, Namespace};

use crate::sender::{FRAME, Frames, on_cpu};

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/yardsticks.o"));

pub(crate) struct Yardsticks {
    object: Ebpf,
    attached_xdp: Option<&'static str>,
}

impl Yardsticks {
    fn load(loader: &mut EbpfLoader) -> Self {
        Self {
            object: loader.btf(None).load(OBJECT).expect("the yardsticks load"),
            attached_xdp: None,
        }
    }

    pub(crate) fn new() -> Self {
        Self::load(&mut EbpfLoader::new())
    }

    /// With the floor program's table at most half full of `flows`, which all leave by `exit`.
    pub(crate) fn with_slots(flows: u32, exit: u32) -> Self {
        let count = (2 * flows).next_power_of_two();
        let mask = count - 1;
        let mut loader = EbpfLoader::new();
        loader.map_max_entries("SLOTS", count).override_global("SLOT_MASK", &mask, true);
        let mut yardsticks = Self::load(&mut loader);
        let mut slot = [0_u8; 64];
        slot[..4].copy_from_slice(&exit.to_ne_bytes());
        slot[4..16].copy_from_slice([CORE_MAC, CORE_PORT_MAC].as_flattened());
        let mut slots: Array<_, [u8; 64]> = yardsticks.map("SLOTS");
        (0..count).for_each(|index| slots.set(index, slot, 0).expect("there is room"));
        yardsticks
    }

    fn map<'a, M: TryFrom<&'a mut aya::maps::Map, Error: std::fmt::Debug>>(
        &'a mut self,
        name: &str,
    ) -> M {
        self.object.map_mut(name).expect("the object has it").try_into().expect("it has this type")
    }

    fn xdp(&mut self, name: &str) -> &mut Xdp {
        let program: &mut Xdp = self
            .object
            .program_mut(name)
            .expect("the object has it")
            .try_into()
            .expect("it is XDP");
        if program.fd().is_err() {
            program.load().expect("the verifier accepts it");
        }
        program
    }

    pub(crate) fn attach_xdp(
        mut self,
        name: &'static str,
        namespace: &Namespace,
        links: &[&str],
    ) -> Self {
        for link in links {
            namespace.run(|| self.xdp(name).attach(link, XdpMode::Driver)).expect("veth has XDP");
        }
        self.attached_xdp = Some(name);
        self
    }

    pub(crate) fn attached_xdp(&mut self) -> &Xdp {
        self.xdp(self.attached_xdp.expect("one is attached"))
    }

    pub(crate) fn attach_tc(mut self, name: &str, namespace: &Namespace, link: &str) -> Self {
        let program: &mut SchedClassifier =
            self.object.program_mut(name).expect("the object has it").try_into().expect("it is TC");
        program.load().expect("the verifier accepts it");
        namespace
            .run(|| program.attach(link, TcAttachType::Ingress))
            .expect("CANNOT RUN: the benchmark needs Linux 6.6");
        self
    }

    pub(crate) fn delivered(&mut self) -> u64 {
        self.map::<PerCpuArray<_, u64>>("DELIVERED")
            .get(&0, 0)
            .expect("it has one entry")
            .iter()
            .sum()
    }
}

/// Times XDP programs under `test_run`, on one frame after another.
pub(crate) struct Feeder {
    yardsticks: Yardsticks,
    frames: u32,
}

impl Feeder {
    pub(crate) fn new(frames: &Frames) -> Self {
        let count = frames.all.len().try_into().expect("it fits");
        let mut yardsticks = Yardsticks::load(EbpfLoader::new().map_max_entries("FRAMES", count));
        let mut array: Array<_, [u8; FRAME]> = yardsticks.map("FRAMES");
        (0..)
            .zip(&frames.all)
            .for_each(|(index, frame)| array.set(index, frame, 0).expect("there is room"));
        yardsticks.xdp("feed");
        Self { yardsticks, frames: count }
    }

    /// The nanoseconds that a frame takes on each of `cpus` CPUs, which share the frames out.
    pub(crate) fn time(
        &mut self,
        program: &ProgramFd,
        gateway: &Namespace,
        cpus: u32,
        repeat: u32,
    ) -> f64 {
        self.yardsticks
            .map::<ProgramArray<_>>("FED")
            .set(0, program, 0)
            .expect("it is an XDP program");
        let share = self.frames / cpus;
        let possible = aya::util::nr_cpus().expect("they can be counted");
        let shares: Vec<_> = (0..)
            .take(possible)
            .map(|cpu| cpu % cpus * share)
            .map(|first| [first, first, first + share - 1])
            .collect();
        let cursors = PerCpuValues::try_from(shares).expect("there is one for each CPU");
        self.yardsticks
            .map::<PerCpuArray<_, [u32; 3]>>("CURSOR")
            .set(0, cursors, 0)
            .expect("it has one entry");
        let feed = &*self.yardsticks.xdp("feed");
        let ifindex = gateway.ifindex("acc0");
        let context: Vec<u8> =
            [0, 64, 0, ifindex, 0, 0].into_iter().flat_map(u32::to_ne_bytes).collect();
        let run = || {
            gateway.enter();
            let options = TestRunOptions {
                data_in: Some(&[0; FRAME]),
                ctx_in: Some(&context),
                repeat,
                ..TestRunOptions::new()
            };
            let result = feed.test_run(options).expect("the feeder runs");
            assert_ne!(result.return_value, 0, "the feeder did not reach the program");
            result.duration.as_secs_f64() * 1e9
        };
        std::thread::scope(|scope| {
            let runs: Vec<_> =
                (0..cpus as usize).map(|cpu| scope.spawn(move || on_cpu(cpu, run))).collect();
            runs.into_iter().map(|run| run.join().expect("it runs")).sum::<f64>() / f64::from(cpus)
        })
    }
}
