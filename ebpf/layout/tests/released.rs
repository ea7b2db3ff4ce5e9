//! Pinned maps outlive the agent that made them, so a layout never changes under its number.

use std::fmt::Write;

use rwgate_layout::*;

/// A line for each record, with its size and its fields.
macro_rules! describe {
    ($($record:ty),+) => {[$({
        let fields = format!("{:?}", <$record>::default()).replace("false, ", "").replace("0, ", "");
        format!("{} {fields}\n", size_of::<$record>())
    }),+].concat()};
}

#[test]
fn the_records_that_the_migration_reads_or_keeps_are_those_of_layout_1() {
    let kept = describe!(
        Counters,
        Group,
        Latch,
        ConnectionKey,
        Connection,
        HostAddress,
        Local,
        DatagramKey,
        Datagram,
        Event
    );
    for record in kept.lines() {
        assert!(include_str!("layout-1.txt").lines().any(|line| line == record), "{record}");
    }
    assert_eq!((size_of::<Runtime>(), size_of::<VerdictCount>()), (24640, 24));
}

#[test]
fn the_records_and_the_digest_are_those_of_layout_2() {
    let mut described = describe!(
        Settings,
        Runtime,
        Routing,
        NextHops,
        NeighbourEpochs,
        Pool,
        Renewals,
        SlowWork,
        Shape,
        HashBucket,
        Filter,
        ActionSet,
        Translation,
        Counters,
        Group,
        Latch,
        Path,
        Label
    );
    described += &describe!(
        Port,
        InterfaceInfo,
        ReceiverKey,
        Receiver,
        HostAddress,
        Local,
        ConnectionKey,
        Connection,
        DatagramKey,
        Datagram,
        VerdictCount,
        Event
    );
    let all = Address { octets: [0xff; 16] };
    let shape =
        Shape { source: all, destination: all, source_port: 0xff00, salt: 7, ..Shape::default() };
    for family in [Family::V4, Family::V6] {
        let tuple = Tuple {
            source: Address::from_v4(0x0102_0304),
            source_port: 5004,
            family,
            ..Tuple::default()
        };
        writeln!(described, "{:?}", shape.place(&tuple, 3303, 1_000_000)).unwrap();
    }
    let settings =
        Settings { first_gateway_port: 20_000, last_gateway_port: 29_999, ..Settings::default() };
    writeln!(described, "{} {CHUNK} {}", settings.port_list(3, 20_101), neighbour_digest(&all))
        .unwrap();
    writeln!(described, "{} {} {}", size_of::<ShapeSet>(), local_hint(&all), bucket::TICKS_PER_NS)
        .unwrap();
    assert!(
        (LAYOUT_VERSION, &*described) == (2, include_str!("layout-2.txt")),
        "a released layout keeps its records, and a new one needs a new number. They are now:\n{described}"
    );
}
