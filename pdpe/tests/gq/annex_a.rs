//! The worked examples of TS 29.208 annex A, from SDP that has their parameters. Their audio is
//! a codec that adapts here, since G.711 would be given more than its `b=AS:64`.

use rwgate_pdpe::gq::{Call, Class, totals};
use rwgate_pdpe::sdp::Exchange;

use crate::sdp::{body, derive, plain};

const EXAMPLE_1: &str = "m=video 51372 RTP/AVP 31\nb=AS:128\nb=RR:2300\nb=RS:3000\na=sendonly
    m=audio 49170 RTP/AVP 96\nb=AS:64\na=sendonly
    m=application 32416 udp wb\nb=AS:32\na=sendrecv";
const EXAMPLE_2: &str = "m=audio 49170/2 RTP/AVP 96\nb=AS:64\nb=RR:2000\nb=RS:1000\na=sendonly";

/// The examples give what the subscriber is sent. It answers in kind.
fn call(media: &str) -> Call {
    let offer = body("2001:db8:c::2", media);
    let answer = body("2001:db8:a::2", &media.replace("sendonly", "recvonly"));
    derive(Exchange { incoming: true, ..plain(&offer, Some(&answer)) })
}

/// Downlink before uplink, as in the tables.
fn per_flow(call: &Call) -> Vec<String> {
    let grants = call.grants().iter();
    grants
        .map(|(id, it)| format!("{id} {} {} {:?}", it.rate.downlink, it.rate.uplink, it.class))
        .collect()
}

fn per_component(call: &Call) -> Vec<(u64, u64, Class)> {
    totals(call.grants()).iter().map(|it| (it.rate.downlink, it.rate.uplink, it.class)).collect()
}

#[test]
fn example_1_gives_table_a_1_2() {
    assert_eq!(
        per_flow(&call(EXAMPLE_1)),
        [
            "1.1 128000 0 B",
            "1.2 5300 5300 B",
            "2.1 64000 0 B",
            "2.2 3200 3200 B",
            "3.1 32000 32000 A"
        ]
    );
}

#[test]
fn example_1_gives_table_a_1_5() {
    assert_eq!(
        per_component(&call(EXAMPLE_1)),
        [(133_300, 5300, Class::B), (67_200, 3200, Class::B), (32_000, 32_000, Class::A)]
    );
}

#[test]
fn example_2_gives_table_a_2_2() {
    assert_eq!(
        per_flow(&call(EXAMPLE_2)),
        ["1.1 64000 0 B", "1.2 3000 3000 B", "1.3 64000 0 B", "1.4 3000 3000 B"]
    );
}

#[test]
fn example_2_gives_table_a_2_5() {
    assert_eq!(per_component(&call(EXAMPLE_2)), [(134_000, 6000, Class::B)]);
}
