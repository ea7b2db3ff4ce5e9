//! How requests change a call.

use std::collections::BTreeSet;

use rwgate_pdpe::gq::{Call, Class, Component, Flow, MediaType, Request, UpDown};
use rwgate_pdpe::script::Status::{Disabled, Downlink, Enabled, Removed, Uplink};

use crate::requests::{bound, filters, flow, gate, gq, gq_prime, grant, open_voice, voice};

fn after(requests: &[Request]) -> Call {
    requests.iter().fold(Call::default(), |call, request| call.apply(request, None).unwrap())
}

#[test]
fn what_a_request_leaves_out_keeps_its_value() {
    let committed =
        after(&[gq([voice(1, Disabled, 64_000, 6004)]), gq([gate(1, Enabled)]), gq([])]);
    assert_eq!(committed.grants(), after(&[gq([open_voice()])]).grants());
}

#[test]
fn a_flows_own_values_win_until_its_component_gives_new_ones() {
    let own =
        Flow { status: Some(Uplink), bandwidth: UpDown::new(Some(9), None), ..Flow::default() };
    let mut requests =
        vec![gq([open_voice()]), gq([Component { flows: [(1, own)].into(), ..gate(1, Disabled) }])];
    let state = |call: Call| (grant(&call, 1, 1).status, grant(&call, 1, 1).rate);
    assert_eq!(state(after(&requests)), (Uplink, UpDown::new(9, 64_000)));
    requests.push(gq([Component { bandwidth: UpDown::new(Some(7), None), ..gate(1, Enabled) }]));
    assert_eq!(state(after(&requests)), (Enabled, UpDown::new(7, 64_000)));
}

#[test]
fn rtcp_gets_the_sum_of_its_bandwidths_or_else_at_least_five_percent() {
    for (rtcp_senders, rtcp_receivers, rate) in [
        (Some(100), Some(200), 300),
        (Some(100), None, 3200),
        (None, Some(5000), 5000),
        (None, None, 3200),
        (Some(u32::MAX), Some(1), u32::MAX),
    ] {
        let call = after(&[gq([Component { rtcp_senders, rtcp_receivers, ..open_voice() }])]);
        assert_eq!(grant(&call, 1, 2).rate, UpDown::new(rate, rate));
    }
}

#[test]
fn the_media_type_sets_the_class_and_only_a_and_b_are_guaranteed() {
    for (media_type, class, guaranteed) in [
        (Some(MediaType::Video), 1, 64_000),
        (Some(MediaType::Application), 1, 64_000),
        (Some(MediaType::Control), 3, 0),
        (Some(MediaType::Data), 5, 0),
        (Some(MediaType::Text), 6, 0),
        (None, 6, 0),
    ] {
        let call = after(&[gq([Component { media_type, ..open_voice() }])]);
        let qos = call.decision(&BTreeSet::new(), false).rules.remove(0).qos.unwrap();
        assert_eq!((qos.class, qos.uplink.guaranteed.unwrap().0), (Some(class), guaranteed));
    }
}

#[test]
fn a_flow_without_bandwidth_gets_the_operators_rate() {
    let request = gq([Component { bandwidth: UpDown::default(), ..open_voice() }]);
    for (setting, media, rtcp) in [(None, 128_000, 6400), (Some(20_000), 20_000, 1000)] {
        let call = Call::default().apply(&request, setting).unwrap();
        assert_eq!([1, 2].map(|flow| grant(&call, 1, flow).rate.uplink), [media, rtcp]);
    }
}

#[test]
fn an_added_stream_can_raise_the_class_and_its_removal_does_not_lower_it() {
    let flows = [(1, flow(&["permit out 17 from any to 198.18.0.2 5004"]))].into();
    let requests = [
        gq([Component { flows, ..open_voice() }]),
        gq([voice(2, Enabled, 1, 7000)]),
        gq([gate(2, Removed)]),
    ];
    let classes = [1, 2, 3].map(|count| grant(&after(&requests[..count]), 1, 1).class);
    assert_eq!(classes, [Class::B, Class::A, Class::A]);
}

#[test]
fn removal_takes_a_flow_or_a_component_off_the_gateway() {
    let before = after(&[gq([open_voice(), voice(2, Enabled, 1, 7000)])]);
    let flows = [(2, Flow { status: Some(Removed), ..Flow::default() })].into();
    let removal = gq([Component { number: 1, flows, ..Component::default() }, gate(2, Removed)]);
    let installed = before.grants().keys().copied().collect();
    let step = before.apply(&removal, None).unwrap().decision(&installed, false);
    assert_eq!(step.remove, ["1.2", "2.1", "2.2"]);
    assert_eq!(step.rules.len(), 1);
}

#[test]
fn on_gq_prime_a_reserved_change_leaves_the_media_flowing_until_commit_or_rollback() {
    let reserve = [gq_prime([open_voice()]), gq([voice(1, Disabled, 96_000, 7000)]), gq([])];
    let call = after(&reserve);
    let held = grant(&call, 1, 1);
    assert_eq!((held.status, held.rate.uplink, held.reserved.uplink), (Enabled, 64_000, 96_000));
    assert!(filters(&call, 1, 1)[0].ends_with("6004"));

    let committed = call.apply(&gq([gate(1, Enabled)]), None).unwrap();
    assert_eq!(committed.grants(), after(&[gq([voice(1, Enabled, 96_000, 7000)])]).grants());
    let rolled_back = call.apply(&gq([open_voice()]), None).unwrap();
    assert_eq!(rolled_back.grants(), after(&reserve[..1]).grants());
}

#[test]
fn disabled_is_a_hold_on_gq_and_on_gq_prime_without_a_change() {
    let changed = gq([voice(1, Disabled, 96_000, 7000)]);
    for requests in [
        vec![gq([open_voice()]), changed.clone()],
        vec![gq_prime([open_voice()]), gq([gate(1, Disabled)])],
        vec![gq_prime([open_voice()]), gq([voice(1, Disabled, 64_000, 6004)])],
        vec![gq_prime([open_voice()]), changed.clone(), changed],
    ] {
        assert_eq!(grant(&after(&requests), 1, 1).status, Disabled);
    }
}

#[test]
fn a_fork_gets_the_highest_rate_every_filter_and_every_open_gate_until_the_final_answer() {
    let fork = |components: Vec<Component>| Request { forked: true, ..gq(components) };
    let early = [
        gq([voice(1, Downlink, 96_000, 6004)]),
        fork(vec![voice(1, Uplink, 32_000, 7000), voice(2, Enabled, 1, 8000)]),
        fork(vec![voice(1, Disabled, 64_000, 9000), gate(2, Removed)]),
        gq([]),
    ];
    let call = after(&early);
    let voice_grant = grant(&call, 1, 1);
    assert_eq!((voice_grant.status, voice_grant.rate.uplink), (Enabled, 96_000));
    assert_eq!((voice_grant.filters.len(), call.grants().len()), (4, 4));

    let last = [gq([voice(1, Uplink, 32_000, 7000)])];
    assert_eq!(call.apply(&last[0], None).unwrap().grants(), after(&last).grants());
    assert_eq!(after(&early[..2]).apply(&last[0], None).unwrap().grants(), after(&last).grants());
}

#[test]
fn pairs_follow_the_order_of_the_request_and_rtcp_binds_the_next_ports() {
    let request = gq([voice(2, Enabled, 1, 7000), open_voice()]);
    let call = after(&[bound(request, &["10.0.0.2:20", "0.0.0.0:0", "10.0.0.1:10", "[::9]:90"])]);
    let ends =
        |component, flow| format!("{:?}", grant(&call, component, flow).binding.as_ref().unwrap());
    assert_eq!(ends(1, 1), "[10.0.0.1:10, [::9]:90]");
    assert_eq!(ends(1, 2), "[10.0.0.1:11, [::9]:91]");
    assert_eq!(ends(2, 2), "[10.0.0.2:21, 0.0.0.0:0]");
}

#[test]
fn a_flow_without_a_destination_is_held_back_until_enabled_and_then_goes_behind_complete_ones() {
    let flows = [(1, flow(&["permit in 17 from 198.18.0.2 to any"]))].into();
    let call = after(&[gq([Component { flows, ..gate(1, Enabled) }, voice(2, Enabled, 1, 7000)])]);
    let rules = call.decision(&BTreeSet::new(), false).rules;
    assert!(rules[0].precedence > rules[1].precedence);

    let installed = call.grants().keys().copied().collect();
    let step = call.apply(&gq([gate(1, Disabled)]), None).unwrap().decision(&installed, false);
    assert_eq!((step.remove, step.rules.len()), (vec!["1.1".to_owned()], 2));
}
