use bytes::BytesMut;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rwgate_diameter::codec::{Frame, Framer, MAX_MESSAGE_SIZE, MAX_NESTING};
use rwgate_diameter::dictionary::{Type, definitions};
use rwgate_diameter::{
    AvpId, Avps, Builder, Flags, Header, Message, Origin, ResultCode, application, avp, command,
    vendor,
};

fn pir(fill: impl FnOnce(&mut Builder) -> &mut Builder) -> Message {
    let mut builder = Builder::request(command::POLICY_INSTALL, application::RW);
    fill(&mut builder);
    builder.finish()
}

fn edited(message: &Message, edit: impl FnOnce(&mut Vec<u8>)) -> Message {
    let mut bytes = message.as_bytes().to_vec();
    edit(&mut bytes);
    let length = u32::try_from(bytes.len()).unwrap().to_be_bytes();
    bytes[1..4].copy_from_slice(&length[1..]);
    Message::decode(bytes).unwrap()
}

fn origin() -> Origin {
    Origin::new("pe.lab.example", "lab.example").unwrap()
}

/// The result and the Failed-AVP member of the answer that `message` earns.
fn refusal(message: &Message) -> (u32, Option<AvpId>) {
    let mut answer = Builder::answer(message, &origin());
    answer.fault(&message.validate().unwrap_err());
    let answer = answer.finish();
    assert_eq!(answer.validate(), Ok(()));
    let failed = answer.get(avp::FAILED_AVP).and_then(|group| group.members().next());
    (answer.result().unwrap().code, failed.map(|avp| avp.id()))
}

#[derive(Debug, Clone, PartialEq)]
enum Tree {
    Leaf(AvpId, Vec<u8>),
    Group(AvpId, Vec<Tree>),
}

fn ids(wanted: impl Fn(Type) -> bool) -> impl Strategy<Value = AvpId> {
    let ids: Vec<_> = definitions().filter(|row| wanted(row.kind)).map(|row| row.id).collect();
    proptest::sample::select(ids)
}

fn forest() -> impl Strategy<Value = Vec<Tree>> {
    let leaf = prop_oneof![
        (ids(|kind| kind == Type::OctetString), vec(any::<u8>(), 0..40)),
        (ids(|kind| kind.fixed_size() == Some(4)), vec(any::<u8>(), 4)),
        (ids(|kind| kind == Type::Utf8String), ".{0,12}".prop_map(String::into_bytes)),
    ];
    let tree = leaf.prop_map(|(id, data)| Tree::Leaf(id, data)).prop_recursive(5, 40, 5, |inner| {
        (ids(|kind| kind == Type::Grouped), vec(inner, 0..5)).prop_map(|(id, m)| Tree::Group(id, m))
    });
    vec(tree, 0..8)
}

fn write<'a>(builder: &'a mut Builder, trees: &[Tree]) -> &'a mut Builder {
    trees.iter().fold(builder, |builder, tree| match tree {
        Tree::Leaf(id, data) => builder.octets(*id, data),
        Tree::Group(id, members) => builder.group(*id, |group| _ = write(group, members)),
    })
}

fn read(avps: Avps<'_>) -> Vec<Tree> {
    avps.map(|avp| match avp.id().definition().unwrap().kind {
        Type::Grouped => Tree::Group(avp.id(), read(avp.members())),
        _ => Tree::Leaf(avp.id(), avp.data().to_vec()),
    })
    .collect()
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(3868),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn what_is_built_reads_back_the_same(
        trees in forest(), command in 0..1_u32 << 24, ids: [u32; 3],
    ) {
        let [application, hop_by_hop, end_to_end] = ids;
        let header = Header { flags: Flags::REQUEST, command, application, hop_by_hop, end_to_end };
        let mut builder = Builder::new(header);
        write(&mut builder, &trees);
        let message = Message::decode(builder.finish().into_bytes()).unwrap();
        prop_assert_eq!(message.validate(), Ok(()));
        prop_assert_eq!(*message.header(), header);
        prop_assert_eq!(read(message.avps()), trees);
    }

    #[test]
    fn a_damaged_message_still_prints_safely_and_earns_a_result(
        trees in forest(), damage in vec((any::<prop::sample::Index>(), any::<u8>()), 1..12),
    ) {
        let message = edited(&pir(|b| write(b, &trees)), |bytes| {
            for (index, byte) in damage {
                *index.get_mut(bytes) = byte;
            }
        });
        prop_assert!(!message.to_string().contains(|c: char| c.is_control() && c != '\n'));
        if let Err(fault) = message.validate() {
            let mut answer = Builder::answer(&message, &origin());
            answer.fault(&fault);
            prop_assert_eq!(answer.finish().result(), Some(fault.result));
        }
    }
}

#[test]
fn the_encoding_is_that_of_rfc_6733() {
    let message = pir(|b| b.text(avp::SESSION_ID, "a").u32(avp::PORT_NUMBER, 5060));
    let expected = [
        &b"\x01\0\0\x30\xc0\0\x01\x3b\x01\0\0\x28\0\0\0\0\0\0\0\0"[..],
        b"\0\0\x01\x07\x40\0\0\x09a\0\0\0",
        b"\0\0\x01\xc7\x80\0\0\x10\0\0\x32\xdb\0\0\x13\xc4",
    ];
    assert_eq!(message.as_bytes(), expected.concat());
}

#[test]
fn a_stream_split_at_any_octet_gives_the_same_messages() {
    let messages = ["a", "bb", "ccccc"].map(|id| pir(|b| b.text(avp::SESSION_ID, id)));
    let stream = messages.each_ref().map(Message::as_bytes).concat();
    for cut in 0..=stream.len() {
        let mut framer = Framer::default();
        let mut buffer = BytesMut::new();
        let mut seen = Vec::new();
        for part in [&stream[..cut], &stream[cut..]] {
            buffer.extend_from_slice(part);
            seen.extend(std::iter::from_fn(|| framer.next_frame(&mut buffer)));
        }
        assert_eq!(seen, messages.clone().map(Frame::Message));
    }
}

#[test]
fn an_oversized_message_is_refused_by_its_header_and_the_stream_goes_on() {
    let huge = pir(|b| b.octets(avp::CLASS, vec![1; MAX_MESSAGE_SIZE]));
    let next = pir(|b| b);
    let mut framer = Framer::default();
    let mut buffer = BytesMut::from(&huge.as_bytes()[..20]);
    let Some(Frame::Skipped(_, fault)) = framer.next_frame(&mut buffer) else { panic!() };
    assert_eq!(fault.result, ResultCode::INVALID_MESSAGE_LENGTH);
    buffer.extend_from_slice(&[&huge.as_bytes()[20..], next.as_bytes()].concat());
    assert_eq!(framer.next_frame(&mut buffer), Some(Frame::Message(next)));
}

#[test]
fn another_protocol_loses_the_framing() {
    let mut buffer = BytesMut::from("GET / HTTP/1.1\r\nHost: pe\r\n\r\n");
    assert!(matches!(Framer::default().next_frame(&mut buffer), Some(Frame::Lost(..))));
}

#[test]
fn each_malformed_header_gets_its_own_result() {
    let good = pir(|b| b.text(avp::SESSION_ID, "a"));
    assert_eq!(refusal(&edited(&good, |bytes| bytes[0] = 2)), (5011, None));
    assert_eq!(refusal(&edited(&good, |bytes| bytes.push(0))), (5015, None));
    assert_eq!(refusal(&edited(&good, |bytes| bytes[4] |= 0x20)), (3008, None));
}

#[test]
fn each_malformed_avp_gets_its_own_result_and_is_named() {
    let good = pir(|b| b.u32(avp::PRECEDENCE, 1));
    for length in [0, 7, 11, 15, 200] {
        let message = edited(&good, |bytes| bytes[27] = length);
        assert_eq!(refusal(&message), (5014, Some(avp::PRECEDENCE)), "{length}");
    }
    let unknown = AvpId::new(99, 1);
    let nested =
        pir(|b| b.group(avp::CHARGING_RULE_INSTALL, |group| _ = group.flagged(unknown, true, "")));
    assert_eq!(refusal(&nested), (5001, Some(unknown)));
    for id in [avp::SESSION_ID, avp::FLOW_DESCRIPTION, avp::ORIGIN_HOST] {
        assert_eq!(refusal(&pir(|b| b.octets(id, b"\xff"))), (5004, Some(id)));
    }
}

#[test]
fn groups_nest_up_to_the_limit_and_no_deeper() {
    fn nest(builder: &mut Builder, depth: usize) -> &mut Builder {
        match depth {
            0 => builder,
            _ => builder.group(avp::FLOWS, |group| _ = nest(group, depth - 1)),
        }
    }
    assert_eq!(pir(|b| nest(b, MAX_NESTING)).validate(), Ok(()));
    assert_eq!(refusal(&pir(|b| nest(b, MAX_NESTING + 1))), (5012, Some(avp::FLOWS)));
}

#[test]
fn missing_and_repeated_avps_are_named() {
    let message = pir(|b| b.text(avp::CLASS, "1").text(avp::CLASS, "2"));
    let missing = message.require(avp::PI_REQUEST_TYPE).unwrap_err();
    assert_eq!((missing.result.code, missing.failed_avp().unwrap().u32()), (5005, Ok(0)));
    let repeated = message.optional(avp::CLASS).unwrap_err();
    assert_eq!((repeated.result.code, repeated.failed_avp().unwrap().text()), (5009, Ok("2")));
}

#[test]
fn optional_unknown_avps_and_the_ignored_families_pass() {
    let message = pir(|b| {
        b.flagged(AvpId::new(99, 1), false, "x")
            .flagged(AvpId::new(vendor::ITU_T, 1003), true, "x")
            .flagged(avp::TUNNEL_INFORMATION, true, "x")
    });
    assert_eq!(message.validate(), Ok(()));
}

#[test]
fn a_late_session_id_dirty_padding_and_the_v_bit_with_vendor_0_are_accepted() {
    let message = pir(|b| {
        b.u32(avp::PRECEDENCE, 1).encoded(b"\0\0\x01\x07\xc0\0\0\x0d\0\0\0\0a\xff\xff\xff")
    });
    assert_eq!(message.validate(), Ok(()));
    assert_eq!(message.session_id(), Some("a"));
}

#[test]
fn a_framed_ip_address_may_have_its_family_in_front() {
    let read =
        |data: &[u8]| pir(|b| b.octets(avp::FRAMED_IP_ADDRESS, data)).avps().next()?.ipv4().ok();
    assert_eq!(read(&[198, 18, 0, 2]), "198.18.0.2".parse().ok());
    assert_eq!(read(&[0, 1, 198, 18, 0, 2]), "198.18.0.2".parse().ok());
    assert_eq!(read(&[0, 2, 198, 18, 0, 2]), None);
}

#[test]
fn a_framed_ipv6_prefix_may_be_bare_or_cut_short_or_have_a_dirty_reserved_octet() {
    let read = |data: &[u8]| {
        pir(|b| b.octets(avp::FRAMED_IPV6_PREFIX, data)).avps().next()?.ipv6_prefix().ok()
    };
    assert_eq!(read(b"\x03\x20\x20\x01\x0d\xb8"), "2001:db8::/32".parse().ok());
    assert_eq!(read(b"\0\x21\x20\x01\x0d\xb8"), None);
    assert_eq!(read(&[0; 19]), None);
    assert_eq!(read(b"\x20\x01\x0d\xb8\0\x0b\0\0"), "2001:db8:b::/64".parse().ok());
    assert_eq!(read(b"\xfd\0\0\0\0\0\0\0\0\0\0\0\0\0\0\x01"), "fd00::1/128".parse().ok());
    assert_eq!(read(b"\x20\x01\x0d\xb8\0\x0b"), None);
}

#[test]
fn an_answer_starts_with_the_session_and_returns_proxy_info_in_order() {
    let request = pir(|b| {
        for host in ["one", "two"] {
            b.group(avp::PROXY_INFO, |proxy| _ = proxy.text(avp::PROXY_HOST, host));
        }
        b.text(avp::SESSION_ID, "s")
    });
    let flags = request.header().flags | Flags::RETRANSMITTED;
    let header = Header { flags, hop_by_hop: 7, end_to_end: 9, ..*request.header() };
    let request = request.with_header(header);
    let answer = Builder::answer(&request, &origin()).finish();
    assert_eq!(*answer.header(), Header { flags: Flags::PROXIABLE, ..header });
    assert_eq!(answer.avps().next().unwrap().id(), avp::SESSION_ID);
    assert!(answer.every(avp::PROXY_INFO).eq(request.every(avp::PROXY_INFO)));
}

#[test]
fn a_malformed_proxy_info_is_not_returned_so_that_the_refusal_can_be_read() {
    let request = pir(|b| b.octets(avp::PROXY_INFO, [0, 0, 1, 24, 0x40, 0, 0, 99]));
    let mut answer = Builder::answer(&request, &origin());
    answer.fault(&request.validate().unwrap_err());
    assert_eq!(answer.finish().validate(), Ok(()));
}

#[test]
fn a_message_prints_as_a_tree_with_names_and_escapes() {
    let message = pir(|b| {
        b.text(avp::SESSION_ID, "a\n\x1b")
            .group(avp::CHARGING_RULE_DEFINITION, |rule| _ = rule.u32(avp::FLOW_STATUS, 2))
    });
    assert_eq!(
        message.to_string(),
        "PIR application=16777256 flags=RP-- hop-by-hop=00000000 end-to-end=00000000\n  \
         Session-Id: a\\n\\u{1b}\n  Charging-Rule-Definition\n    Flow-Status: ENABLED (2)"
    );
}
