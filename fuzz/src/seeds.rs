//! The inputs that each target starts from.

use rwgate_diameter::{Builder, Message, application, avp, command};

use crate::choices::Choices;
use crate::message::{capabilities, origin};
use crate::{engine, filter, ng, sdp};

/// Each target's name, with its seeds. They are the same on every run.
pub fn all() -> [(&'static str, Vec<Vec<u8>>); 5] {
    [
        ("message", messages()),
        ("filter", filter::SEEDS.iter().map(|text| text.as_bytes().to_vec()).collect()),
        ("engine", (1..=400).map(|seed| noise(seed, 300)).collect()),
        ("ng", ng::seeds()),
        ("sdp", sdp::seeds()),
    ]
}

fn messages() -> Vec<Vec<u8>> {
    let server = origin("pd.example");
    let decision = |seed| {
        let noise = noise(seed, 200);
        let id = "pd.example;1".into();
        let mut request = engine::request(&mut Choices(&noise), &id, seed % 4 == 0, &server);
        if seed % 3 == 0 {
            request.text(avp::ROUTE_RECORD, "relay.example").group(avp::PROXY_INFO, |proxy| {
                proxy.text(avp::PROXY_HOST, "relay.example").text(avp::PROXY_STATE, "state");
            });
        }
        request.finish()
    };
    let mut messages = vec![capabilities()];
    for command in [command::DEVICE_WATCHDOG, command::DISCONNECT_PEER] {
        let mut request = Builder::request(command, application::BASE);
        request.origin(&server).u32(avp::ORIGIN_STATE_ID, 2).u32(avp::DISCONNECT_CAUSE, 0);
        let request = request.finish();
        let mut answer = Builder::answer(&request, &server);
        answer.u32(avp::RESULT_CODE, 2001).address(avp::HOST_IP_ADDRESS, [192, 0, 2, 9].into());
        messages.extend([answer.finish(), request]);
    }
    messages.extend((1..=40).map(decision));
    let octets: Vec<_> = messages.iter().map(Message::as_bytes).collect();
    octets.chunks(1).chain(octets.chunks(3)).map(<[_]>::concat).collect()
}

/// The top octets of a linear congruential generator.
fn noise(seed: u64, length: usize) -> Vec<u8> {
    let next = |state: &u64| Some(state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1));
    let states = std::iter::successors(Some(seed), next).skip(2);
    states.take(length).map(|state| state.to_be_bytes()[0]).collect()
}
