//! The configurations that a reload or a restart moves between. Every limit is small enough to hit.

use std::sync::LazyLock;

use rwgate_policy::settings::Settings;

pub(super) const CAPACITY: u64 = 1000;

const RULES: [&str; 3] = [
    "predefined = [
        { name = 'p', filters = ['permit in ip from any to any'], uplink.guaranteed = 50 },
        { name = 'q', filters = ['permit out 6 from any to assigned'] }]
     rule_base = [{ name = 'base', rules = ['p', 'q'] }, { name = 'other', rules = ['q'] }]
     path = [{ logical_access_id = 'line', interface = 'acc1', vlan = 7 }]",
    "predefined = [{ name = 'p', filters = ['permit in 6 from any to any'], uplink.guaranteed = 200 }]
     rule_base = [{ name = 'base', rules = ['p'] }]
     qos.rw.1 = 10",
    "",
];

pub(super) static CONFIGURATIONS: LazyLock<[Settings; 4]> = LazyLock::new(|| {
    [(0, "2-9"), (1, "2-9"), (2, "2-9"), (0, "6-13")].map(|(rules, ports)| {
        let text = format!(
            "{}
            napt.access = ['198.18.0.1', '2001:db8:a::1']
            napt.core = ['198.18.0.1', '198.19.0.1', '2001:db8:c::1']
            napt.ports = '{ports}'
            admission = {{ uplink = {CAPACITY}, priority_percent = 20 }}
            pull = {{ prefixes = ['10.0.0.0/8', '2001:db8::/32'], idle_timeout = '40s' }}
            events = {{ media_silence = '10s', restart_grace = '5s' }}
            metering.interval = '7s'
            limits = {{ sessions = 6, rules_per_session = 4, bearers_per_session = 2 }}",
            RULES[rules]
        );
        toml::from_str(&text).expect("a valid configuration")
    })
});
