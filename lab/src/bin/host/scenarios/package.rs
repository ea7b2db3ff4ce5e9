//! Installing, upgrading and removing, by the real dpkg under the real systemd.

use crate::{
    flow::{FORBIDDEN, Flow, PERMITTED, assert_none_is_lost, assert_none_passes},
    host::{CONFIGURATION, Host},
};

pub(super) fn installing_touches_no_traffic(host: &mut Host) {
    host.boot();
    let flows = Flow::pair(&host.links, FORBIDDEN);
    flows.iter().for_each(Flow::assert_passes_unchecked);
    assert_none_is_lost(&flows, || {
        host.install();
        host.run("systemctl reload nftables");
    });
    assert_eq!(host.attempt("systemctl is-enabled rwgate").1, "disabled");
    assert_eq!(host.run("nft list tables"), "table inet filter");
}

pub(super) fn an_upgrade_from_a_release_without_the_guard_loses_no_packet(host: &mut Host) {
    host.enforce("xdp");
    let permitted = Flow::pair(&host.links, PERMITTED);
    permitted.iter().for_each(Flow::assert_passes_marked);
    let process = "systemctl show --value --property MainPID rwgate";
    let before = host.run(process);
    assert_none_passes(&Flow::pair(&host.links, FORBIDDEN), || {
        assert_none_is_lost(&permitted, || {
            // The first release has no table. A running agent would restore one, so it is held
            // still, and must not be taken for dead meanwhile.
            host.afterwards("systemctl service-watchdogs yes");
            host.run(&format!(
                "systemctl service-watchdogs no
                 kill -STOP {before}
                 nft flush ruleset
                 dpkg --install /rwgate.deb"
            ));
        });
    });
    assert_ne!(host.run(process), before);
    host.run("systemctl is-active rwgate; nft list table inet rwgate");
}

pub(super) fn removing_opens_the_gateway_although_the_file_is_broken(host: &mut Host) {
    host.enforce("xdp");
    let flows = Flow::pair(&host.links, FORBIDDEN);
    assert_none_passes(&flows, || drop(host.run(&format!("echo '[stray' >> {CONFIGURATION}"))));
    host.run("dpkg --remove rwgate");
    flows.iter().for_each(Flow::assert_passes_unchecked);
    assert!(!host.run("nft list tables; ls /sys/fs/bpf /run").contains("rwgate"));
    assert!(!host.run("ip link").contains("xdp"));
    host.run("test -e /var/lib/rwgate/sessions.db");
}
