//! From power-on, with forbidden packets arriving all the while.

use std::{
    sync::{
        Mutex,
        atomic::{AtomicBool, Ordering},
    },
    thread,
};

use rwgate_lab::{steps::install, until};

use crate::{
    flow::{FORBIDDEN, Flow, PERMITTED, assert_none_passes, under_stream},
    host::{CONFIGURATION, Host},
};

fn wait_for_the_agent(host: &Host) {
    // Starting it by hand would hide that the boot does not.
    host.run("systemctl list-jobs | grep rwgate.service || systemctl is-active rwgate");
    host.run("systemctl start rwgate");
}

pub(super) fn no_forbidden_packet_crosses_a_reboot_and_the_sessions_return(host: &mut Host) {
    host.enforce("auto");
    host.configure("xdp");
    assert_none_passes(&Flow::pair(&host.links, FORBIDDEN), || {
        host.reboot();
        wait_for_the_agent(host);
        Flow::pair(&host.links, PERMITTED).iter().for_each(Flow::assert_passes_marked);
    });
    let dropped = host.status()["drops"]["unmatched"]["packets"].as_u64();
    assert!(dropped > Some(0), "the stream did not reach the gateway");
    assert!(!host.run("journalctl --boot --output cat").contains("ordering cycle"));
}

pub(super) fn a_power_cut_under_load_loses_no_acknowledged_decision(host: &mut Host) {
    const SENDERS: u16 = 8;
    const MOST_EACH: u16 = 400;
    const BEFORE_THE_CUT: usize = 200;
    host.enforce("xdp");
    let server = host.server.clone();
    let acknowledged = Mutex::new(Vec::new());
    let count = || acknowledged.lock().expect("no holder panics").len();
    let is_cut = AtomicBool::new(false);
    let decide = |sender: u16| {
        for number in (0..MOST_EACH).take_while(|_| !is_cut.load(Ordering::Relaxed)) {
            let port = 10_000 + sender * MOST_EACH + number;
            let name = format!("load{port}");
            let keys = format!("filters = ['permit both 17 from any to any {port}']");
            if server.send(install(&name, &keys)).is_ok_and(|answer| answer.is_success()) {
                acknowledged.lock().expect("no holder panics").push(port);
            }
        }
    };
    let permitted = Flow::pair(&host.links, PERMITTED);
    let mut before_the_cut = Vec::new();
    assert_none_passes(&Flow::pair(&host.links, FORBIDDEN), || {
        thread::scope(|scope| {
            under_stream(&permitted, || {
                for sender in 0..SENDERS {
                    scope.spawn(move || decide(sender));
                }
                until("decisions are acknowledged", || count() >= BEFORE_THE_CUT);
                host.cut_power();
                is_cut.store(true, Ordering::Relaxed);
            });
            before_the_cut.clone_from(&acknowledged.lock().expect("no holder panics"));
            host.boot();
            wait_for_the_agent(host);
        });
    });
    let sessions = host.run("rwgate --json sessions");
    let lost: Vec<_> = before_the_cut
        .iter()
        .filter(|port| !sessions.contains(&format!(";load{port}\"")))
        .collect();
    assert!(lost.is_empty(), "of {} decisions, these are lost: {lost:?}", before_the_cut.len());
    let newest = *before_the_cut.last().expect("they were waited for");
    Flow::pair(&host.links, newest).iter().for_each(Flow::assert_passes_unchecked);
}

/// Boots with the service enabled, after `damage`, and waits until the agent has said `cause`.
fn boot_after(host: &mut Host, damage: &str, cause: &str) {
    host.install();
    host.configure("xdp");
    host.run(&format!("systemctl stop rwgate\nsystemctl enable rwgate\n{damage}\nsync"));
    host.cut_power();
    let [forbidden, permitted] = [FORBIDDEN, PERMITTED].map(|port| Flow::pair(&host.links, port));
    assert_none_passes(&forbidden, || {
        assert_none_passes(&permitted, || {
            host.boot();
            until("the agent says why it cannot start", || host.log().contains(cause));
        });
    });
}

pub(super) fn a_boot_with_a_broken_file_is_closed_also_after_nftables_reloads(host: &mut Host) {
    let damage = format!("sed -i 's/^access = ./access = /' {CONFIGURATION}");
    boot_after(host, &damage, "rwgate.toml, line 8");
    // Stopped, the service no longer runs the guard before each of its attempts.
    host.run("systemctl stop rwgate");
    for verb in ["reload", "restart", "stop"] {
        host.run(&format!("systemctl {verb} nftables"));
        assert_none_passes(&Flow::pair(&host.links, FORBIDDEN), || {});
    }
}

pub(super) fn a_boot_with_a_damaged_store_is_closed_until_detach(host: &mut Host) {
    host.afterwards("rm /var/lib/rwgate/sessions.db");
    let damage = "install -d -o rwgate /var/lib/rwgate; echo junk > /var/lib/rwgate/sessions.db";
    boot_after(host, damage, "sessions.db cannot be read");
    host.run("systemctl stop rwgate; rwgate detach; systemctl reload nftables");
    Flow::pair(&host.links, FORBIDDEN).iter().for_each(Flow::assert_passes_unchecked);
}
