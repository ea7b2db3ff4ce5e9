//! What the verifier makes of the programs.

use aya::programs::ProgramInfo;
use rwgate_dataplane::Interface;
use rwgate_lab::{Mode, Rig};

#[test]
fn every_program_needs_less_than_half_of_the_verifiers_million_instructions() {
    let mut rig = Rig::new(Mode::XDP_DIRECT);
    rig.config.diagnostics = true;
    drop(rig.start([]));
    // Without a MAC address, the interfaces get the programs for bare IP.
    let with_xdp = ["xdp_up", "xdp_down", "tc_up", "tc_down"].map(|name| instructions(&rig, name));
    rig.config.attach = rwgate_dataplane::Attach::Tc;
    for link in rig.host.interfaces.iter().cloned().collect::<Vec<_>>() {
        rig.host.interfaces.insert(Interface { mac: None, ..link });
    }
    drop(rig.start([]));
    for count in with_xdp
        .into_iter()
        .chain(["ip_up", "ip_down", "out_up", "out_down"].map(|name| instructions(&rig, name)))
    {
        assert!((1..500_000).contains(&count), "{count}");
    }
}

fn instructions(rig: &Rig, program: &str) -> u32 {
    let info = ProgramInfo::from_pin(rig.pinned.0.join(format!("rwgate_{program}"))).unwrap();
    let count = info.verified_instruction_count().unwrap();
    println!("{program}: {count} instructions");
    count
}
