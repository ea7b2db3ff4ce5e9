//! Messages from other implementations, where the checkout has them beside it.

use std::path::Path;

use rwgate_diameter::dictionary::Type;
use rwgate_diameter::{Avps, Message};

pub(crate) fn capture(name: &str) -> Option<Message> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/captures");
    if !folder.is_dir() {
        eprintln!("skipped: there are no captures in {}", folder.display());
        return None;
    }
    Some(Message::decode(std::fs::read(folder.join(name)).unwrap()).unwrap())
}

fn assert_known(avps: Avps<'_>) {
    for avp in avps {
        let definition = avp.id().definition().unwrap_or_else(|| panic!("{}", avp.id()));
        if definition.kind == Type::Grouped {
            assert_known(avp.members());
        }
    }
}

#[test]
fn every_capture_is_valid_and_holds_only_known_avps() {
    for name in [
        "cea-other-application.bin",
        "dwa-state-id-zero.bin",
        "gx-cca-any-traffic.bin",
        "gx-cca-dynamic-and-predefined.bin",
        "gx-cca-termination.bin",
        "gx-ccr-initial.bin",
    ] {
        let Some(message) = capture(name) else { return };
        assert_eq!(message.validate(), Ok(()), "{name}");
        assert_known(message.avps());
    }
}
