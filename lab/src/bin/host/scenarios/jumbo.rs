//! An MTU of 9000. On Linux 6.12 virtio_net gives XDP such frames in several buffers. On 6.1 it
//! refuses XDP at that MTU, but lets the MTU be raised under a program.

use rwgate_lab::Ip;

use crate::{
    flow::{FORBIDDEN, Flow, MARK, PERMITTED, assert_none_passes, collect, soon},
    host::Host,
};

const LARGE: usize = 8000;

fn set_mtu(mtu: u16) -> String {
    format!("ip link set acc0 mtu {mtu}; ip link set core0 mtu {mtu}")
}

pub(super) fn raising_the_mtu_under_xdp_works_or_is_warned_of_and_detach_tells_the_truth(
    host: &mut Host,
) {
    host.enforce("auto");
    assert_eq!(host.hook_of("acc0"), "xdp");
    let logged = host.log().len();
    host.afterwards(&set_mtu(1500));
    host.run(&set_mtu(9000));
    if !host.is_linux_6_1() {
        let [forbidden, permitted] = [FORBIDDEN, PERMITTED]
            .map(|port| Flow::new(&host.links, &host.links.access, Ip::V4, port));
        permitted.assert_passes_marked();
        for flow in [&forbidden, &permitted] {
            flow.near.send(flow.far.address, &[0; LARGE]);
        }
        soon("a large packet arrives", || {
            permitted.far.drain().iter().any(|datagram| datagram.payload.len() == LARGE)
        });
        assert_eq!(forbidden.arrivals(), 0);
        return assert!(!host.run("rwgate status").contains("MTU"));
    }
    soon("the log warns", || host.log()[logged..].contains("MTU"));
    assert!(host.run("rwgate status").contains("MTU"));

    let forbidden = Flow::pair(&host.links, FORBIDDEN);
    let (detached, printed) = host.attempt("systemctl stop rwgate; rwgate detach");
    if !detached {
        assert!(printed.contains("lower the MTU") && !printed.contains("Detached"), "{printed}");
        host.run(&format!("{}; rwgate detach", set_mtu(1500)));
    }
    assert!(!host.run("ip link").contains("xdp"), "a program stayed after: {printed}");
    forbidden.iter().for_each(Flow::assert_passes_unchecked);
}

pub(super) fn large_and_small_packets_of_a_flow_stay_in_order(host: &mut Host) {
    const BURSTS: u8 = 10;
    const PACKETS_PER_BURST: u8 = 8;
    host.install();
    let expected_hook = if host.is_linux_6_1() { "tc" } else { "xdp" };
    if expected_hook == "tc" {
        host.run("systemctl stop rwgate; rwgate detach");
    }
    host.afterwards(&set_mtu(1500));
    host.run(&set_mtu(9000));
    host.enforce("auto");
    assert_eq!(host.hook_of("acc0"), expected_hook);

    for flow in Flow::pair(&host.links, PERMITTED) {
        flow.assert_passes_marked();
        for (from, to) in flow.directions() {
            // The tap moves a flow to the queue that last carried it the other way. One packet
            // settles that, and its arrival shows that no probe is still on its way.
            from.send(to.address, b"last");
            soon("the link is idle", || to.drain().iter().any(|it| it.payload == b"last"));
            let mut order = Vec::new();
            for burst in 0..BURSTS {
                for number in burst * PACKETS_PER_BURST..(burst + 1) * PACKETS_PER_BURST {
                    from.send(to.address, &vec![number; if number % 2 == 0 { LARGE } else { 100 }]);
                }
                for datagram in collect(to, PACKETS_PER_BURST.into()) {
                    assert_eq!(datagram.dscp(), MARK);
                    order.push(datagram.payload[0]);
                }
            }
            assert!(order.is_sorted(), "from {}, the order was {order:?}", from.address);
        }
    }
    assert_none_passes(&Flow::pair(&host.links, FORBIDDEN), || {});
}
