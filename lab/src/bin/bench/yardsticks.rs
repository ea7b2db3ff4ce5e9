//! The benchmark's own eBPF programs: the sink, the drops, the floor and the feeder.

use aya::{
    Ebpf, EbpfLoader, TestRun, TestRunOptions,
    maps::{Array, HashMap, PerCpuArray, PerCpuValues, ProgramArray},
    programs::{ProgramFd, SchedClassifier, TcAttachType, Xdp, XdpMode},
};
use rwgate_lab::Namespace;

use crate::sender::{FRAME, Frames, on_cpu};

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/yardsticks.o"));

pub(crate) struct Yardsticks(Ebpf);

impl Yardsticks {
    /// With room for `frames` in the maps that are named.
    fn load(sized: &[&str], frames: usize) -> Self {
        let mut loader = EbpfLoader::new();
        for name in sized {
            loader.map_max_entries(name, frames.try_into().expect("it fits"));
        }
        Self(loader.btf(None).load(OBJECT).expect("the yardsticks load"))
    }

    pub(crate) fn new() -> Self {
        Self::load(&[], 0)
    }

    /// With the floor program's table filled.
    pub(crate) fn knowing(frames: &Frames) -> Self {
        let mut yardsticks = Self::load(&["FLOWS_V4", "FLOWS_V6"], frames.all.len());
        if frames.all[0][12] == 8 {
            yardsticks.fill::<12>("FLOWS_V4", 26, frames);
        } else {
            yardsticks.fill::<36>("FLOWS_V6", 22, frames);
        }
        yardsticks
    }

    fn fill<const KEY: usize>(&mut self, name: &str, offset: usize, frames: &Frames) {
        let mut flows: HashMap<_, [u8; KEY], u64> = self.map(name);
        // In the order of sending, the entries would lie in memory as they are asked for.
        let mut sorted: Vec<_> = frames.all.iter().collect();
        sorted.sort_unstable();
        for frame in sorted {
            flows
                .insert(frame[offset..].first_chunk().expect("it is in the frame"), 0, 0)
                .expect("there is room");
        }
    }

    fn map<'a, M: TryFrom<&'a mut aya::maps::Map, Error: std::fmt::Debug>>(
        &'a mut self,
        name: &str,
    ) -> M {
        self.0.map_mut(name).expect("the object has it").try_into().expect("it has this type")
    }

    pub(crate) fn xdp(&mut self, name: &str) -> &mut Xdp {
        let program: &mut Xdp =
            self.0.program_mut(name).expect("the object has it").try_into().expect("it is XDP");
        if program.fd().is_err() {
            program.load().expect("the verifier accepts it");
        }
        program
    }

    pub(crate) fn attach_xdp(mut self, name: &str, namespace: &Namespace, links: &[&str]) -> Self {
        for link in links {
            namespace.run(|| self.xdp(name).attach(link, XdpMode::Driver)).expect("veth has XDP");
        }
        self
    }

    pub(crate) fn attach_tc_drop(mut self, namespace: &Namespace, link: &str) -> Self {
        let program: &mut SchedClassifier =
            self.0.program_mut("drop_tc").expect("the object has it").try_into().expect("it is TC");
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
        let mut yardsticks = Yardsticks::load(&["FRAMES"], frames.all.len());
        let mut array: Array<_, [u8; FRAME]> = yardsticks.map("FRAMES");
        (0..)
            .zip(&frames.all)
            .for_each(|(index, frame)| array.set(index, frame, 0).expect("there is room"));
        yardsticks.xdp("feed");
        Self { yardsticks, frames: frames.all.len().try_into().expect("it fits") }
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
