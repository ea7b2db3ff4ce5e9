//! A loaded program, run on frames that never touch an interface.

use aya::{
    TestRun, TestRunOptions,
    programs::{SchedClassifier, Xdp},
};
use aya_obj::programs::XdpAttachType;
use rwgate_dataplane::{Hook, layout::Direction};

use crate::Pinned;

enum Loaded {
    Xdp(Xdp),
    Tc(SchedClassifier),
}

pub struct Program {
    loaded: Loaded,
    /// The interface that the frames seem to arrive on.
    ifindex: u32,
}

pub struct Run {
    /// False for a drop.
    pub passed: bool,
    pub redirected: bool,
    pub frame: Vec<u8>,
}

impl Pinned {
    /// The calling thread must be in the gateway's namespace, as must those that run the program.
    pub fn program(&self, hook: Hook, direction: Direction) -> Program {
        let (side, link) =
            if direction == Direction::Uplink { ("up", "acc0") } else { ("down", "core0") };
        let loaded = match hook {
            Hook::Xdp => {
                Xdp::from_pin(self.0.join(format!("rwgate_xdp_{side}")), XdpAttachType::Interface)
                    .map(Loaded::Xdp)
            }
            Hook::Tc => {
                SchedClassifier::from_pin(self.0.join(format!("rwgate_tc_{side}"))).map(Loaded::Tc)
            }
        };
        let ifindex = nix::net::if_::if_nametoindex(link).expect("this is the gateway's namespace");
        Program { loaded: loaded.expect("the program is pinned"), ifindex }
    }
}

impl Program {
    pub fn is_xdp(&self) -> bool {
        matches!(self.loaded, Loaded::Xdp(_))
    }

    /// `None` if the kernel will not run a program on such a frame.
    pub fn run(&self, frame: &[u8]) -> Option<Run> {
        // The start of an `xdp_md` or of a `__sk_buff`.
        let context = match self.loaded {
            Loaded::Xdp(_) => vec![0, u32::try_from(frame.len()).ok()?, 0, self.ifindex, 0, 0],
            Loaded::Tc(_) => vec![0, 0, 0, 0, 0, 0, 0, 0, 0, 0, self.ifindex],
        };
        let context: Vec<u8> = context.into_iter().flat_map(u32::to_ne_bytes).collect();
        let mut out = vec![0; frame.len() + 256];
        let options = TestRunOptions {
            data_in: Some(frame),
            data_out: Some(&mut out),
            ctx_in: Some(&context),
            ..TestRunOptions::new()
        };
        let (result, drop, redirect) = match &self.loaded {
            Loaded::Xdp(program) => (program.test_run(options).ok()?, 1, 4),
            Loaded::Tc(program) => (program.test_run(options).ok()?, 2, 7),
        };
        out.truncate(result.data_size_out as usize);
        Some(Run {
            passed: result.return_value != drop,
            redirected: result.return_value == redirect,
            frame: out,
        })
    }
}
