//! The options of `serve`, in its file and on its command line.

use rwgate_pdpe::server::Config;

use crate::commands::pdpe;

const SAMPLE: &str = include_str!("../../../deploy/rwgate-pdpe.toml");
const MANUAL: &str = include_str!("../../../docs/serve.md");

#[test]
fn the_sample_is_valid_with_every_setting_turned_on_and_the_manual_has_every_flag() {
    let lines = SAMPLE
        .lines()
        .map(|it| it.strip_prefix('#').filter(|it| !it.starts_with(' ')).unwrap_or(it));
    let config: Config = rwgate_text::parse_toml(&lines.collect::<Vec<_>>().join("\n")).unwrap();
    assert_eq!((config.check(), config.direction.len()), (Ok(()), 2));
    let help = pdpe(&["serve", "-h"]).1;
    let flags = help.lines().filter_map(|line| line.trim().strip_prefix("--")?.split(' ').next());
    assert!(flags.clone().count() > 20);
    for flag in flags {
        assert!(MANUAL.contains(&format!("`--{flag}")), "{flag}");
    }
}

#[test]
fn a_setting_that_can_never_work_is_refused_with_its_cause() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let path = file.path().to_str().unwrap();
    for (text, cause) in [
        ("", "give --af, --ng or both"),
        ("ng = 'tcp://127.0.0.1:2223'", "line 1: write udp://"),
        ("ng = 'udp:127.0.0.1:2223'\nsilence = '0s'", "--silence must be from 1 s"),
        ("silence = '5M'", "ambiguous"),
        ("direction = ['pub=outside']", "`access` or `core`"),
        ("advertise = ['10.0.0.5=2001:db8::5']", "one family"),
        ("acess = ['10.0.0.0/8']", "unknown field `acess`"),
    ] {
        std::fs::write(path, text).unwrap();
        let (code, _, error) = pdpe(&["serve", "--config", path]);
        assert!(code == 1 && error.contains(cause), "{text}: {error}");
    }
    assert_eq!(pdpe(&["serve"]).0, 2);
    assert!(pdpe(&["calls", "--control", path]).2.contains("cannot reach a server"));
}
