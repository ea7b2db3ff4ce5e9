//! Pinned maps outlive the agent that made them, so a layout never changes under its number.

use std::fmt::Write;

use rwgate_layout::*;

#[test]
fn the_records_and_the_digest_are_those_of_layout_1() {
    let mut described = String::new();
    macro_rules! describe {
        ($($record:ty),+) => {$(
            let fields = format!("{:?}", <$record>::default()).replace("false, ", "").replace("0, ", "");
            writeln!(described, "{} {fields}", size_of::<$record>()).unwrap();
        )+};
    }
    describe!(
        Settings,
        Runtime,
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
    describe!(
        XdpPort,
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
    writeln!(described, "{} {} {}", size_of::<ShapeSet>(), local_hint(&all), bucket::TICKS_PER_NS)
        .unwrap();
    let released_names = [
        ("HashBucket", "Shelf"),
        ("hash_buckets", "shelves"),
        ("hash_bucket", "shelf"),
        ("ActionSet", "Treatment"),
        ("action_set", "treatment"),
        ("VerdictCount", "Tally"),
    ];
    let described =
        released_names.iter().fold(described, |text, (now, then)| text.replace(now, then));
    assert_eq!(
        (LAYOUT_VERSION, &*described),
        (1, include_str!("layout-1.txt")),
        "a new layout needs a new number"
    );
}
