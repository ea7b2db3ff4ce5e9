use rwgate_policy::enforce::Direction::{Downlink, Uplink};
use rwgate_policy::{
    Charging, Definition, KernelCounters, MeteringMethod, Procedure, RecordReason, ReportingLevel,
};

use crate::fixture::{Fixture, installing, request, rule};

const MINUTE: &str = "[metering]\ninterval = '1m'";

fn metered(name: &str, method: MeteringMethod) -> Definition {
    Definition {
        charging: Charging { metering: Some(method), ..Charging::default() },
        ..rule(name)
    }
}

fn rated(name: &str, level: ReportingLevel, rating_group: u32, service: u32) -> Definition {
    let mut rule = metered(name, MeteringMethod::Volume);
    rule.charging.level = Some(level);
    rule.charging.rating_group = Some(rating_group);
    rule.charging.service = Some(service);
    rule
}

fn uplink(fixture: &Fixture) -> Vec<u64> {
    fixture.records.iter().map(|record| record.uplink_octets.unwrap()).collect()
}

#[test]
fn a_record_is_one_json_line_with_every_identifier() {
    let mut fixture = Fixture::new(MINUTE);
    let mut voice = rated("voice", ReportingLevel::Service, 9, 59);
    voice.charging.metering = Some(MeteringMethod::Both);
    voice.charging.application_id = Some("icid-1".into());
    let mut decision = installing(vec![voice]);
    decision.user_name = Some("alice".into());
    let accepted = fixture.decide(request("s", Procedure::Initiate, decision)).unwrap();
    assert_eq!(accepted.correlation.unwrap().id, [0, 0, 0, 0, 0, 0, 0, 1]);
    fixture.kernel.pass("voice", Uplink, 160, fixture.now);
    fixture.wait(1500);
    fixture.kernel.pass("voice", Downlink, 40, fixture.now);
    fixture.stop("s");
    assert_eq!(
        serde_json::to_string(&fixture.records[0]).unwrap(),
        concat!(
            r#"{"session":"s","subscriber":"alice","addresses":[],"charging_id":"0000000000000001","#,
            r#""af_charging_ids":["icid-1"],"rating_group":9,"service":59,"rules":["voice"],"#,
            r#""reason":"end","from_ms":1800000000000,"until_ms":1800000001500,"#,
            r#""uplink_octets":160,"downlink_octets":40,"duration_ms":1500}"#
        )
    );
}

#[test]
fn each_record_has_what_came_since_the_last_and_an_idle_period_writes_nothing() {
    let mut fixture = Fixture::new(MINUTE);
    fixture.start("s", vec![metered("r", MeteringMethod::Both)]).unwrap();
    fixture.kernel.pass("r", Uplink, 100, fixture.now);
    fixture.wait(60_000);
    let stored = fixture.store.clone();
    fixture.wait(120_000);
    assert_eq!(fixture.store, stored);
    fixture.kernel.pass("r", Uplink, 20, fixture.now);
    fixture.wait(60_000);
    fixture.kernel.pass("r", Uplink, 3, fixture.now);
    fixture.stop("s");
    assert_eq!(uplink(&fixture), [100, 20, 3]);
    let durations: Vec<_> =
        fixture.records.iter().map(|record| record.duration_ms.unwrap()).collect();
    assert_eq!(durations, [0, 180_000, 60_000]);
    assert!(fixture.records.windows(2).all(|pair| pair[0].until_ms == pair[1].from_ms));
}

#[test]
fn the_method_decides_which_figures_a_record_has() {
    let mut fixture = Fixture::new(MINUTE);
    let time = metered("t", MeteringMethod::Duration);
    let volume = metered("v", MeteringMethod::Volume);
    fixture.start("s", vec![time, volume, rule("free")]).unwrap();
    assert!(fixture.kernel.rule("t").metered && !fixture.kernel.rule("free").metered);
    fixture.stop("s");
    let figures: Vec<_> =
        fixture.records.iter().map(|r| (r.duration_ms, r.uplink_octets)).collect();
    assert_eq!(figures, [(Some(0), None), (None, Some(0))]);
}

#[test]
fn records_are_gathered_by_reporting_level_at_the_interval_and_at_the_end() {
    use ReportingLevel::{RatingGroup, Service};
    let mut fixture = Fixture::new(MINUTE);
    let rules = [("a", Service, 1, 1), ("b", Service, 1, 1), ("c", Service, 1, 2)];
    let rules = rules.into_iter().chain([("d", RatingGroup, 2, 1), ("e", RatingGroup, 2, 2)]);
    fixture.start("s", rules.map(|(n, level, g, s)| rated(n, level, g, s)).collect()).unwrap();
    for ending in [false, true] {
        for (name, octets) in ["a", "b", "c", "d", "e"].into_iter().zip([1, 2, 4, 8, 16]) {
            fixture.kernel.pass(name, Uplink, octets, fixture.now);
        }
        if ending {
            fixture.stop("s");
        } else {
            fixture.wait(60_000);
        }
        let records = fixture.records.drain(..);
        let records: Vec<_> = records.map(|r| (r.service, r.uplink_octets.unwrap())).collect();
        assert_eq!(records, [(Some(1), 3), (Some(2), 4), (None, 24)]);
    }
}

#[test]
fn a_new_rating_group_closes_the_old_ones_account_and_other_changes_do_not() {
    let mut fixture = Fixture::new(MINUTE);
    fixture.start("s", vec![rated("r", ReportingLevel::Service, 1, 1)]).unwrap();
    fixture.kernel.pass("r", Uplink, 100, fixture.now);
    fixture.modify("s", vec![Definition { precedence: Some(5), ..rule("r") }]).unwrap();
    fixture.kernel.pass("r", Uplink, 10, fixture.now);
    fixture.modify("s", vec![rated("r", ReportingLevel::Service, 2, 1)]).unwrap();
    fixture.kernel.pass("r", Uplink, 1, fixture.now);
    fixture.stop("s");
    let groups: Vec<_> =
        fixture.records.iter().map(|r| (r.rating_group.unwrap(), r.reason)).collect();
    assert_eq!(groups, [(1, RecordReason::Change), (2, RecordReason::End)]);
    assert_eq!(uplink(&fixture), [110, 1]);
}

#[test]
fn nothing_is_counted_twice_or_lost_across_restarts_and_reboots() {
    let mut fixture = Fixture::new(MINUTE);
    fixture.start("s", vec![metered("r", MeteringMethod::Volume)]).unwrap();
    fixture.kernel.pass("r", Uplink, 100, fixture.now);
    fixture.wait(60_000);
    fixture.kernel.pass("r", Uplink, 20, fixture.now);
    fixture.restart(MINUTE, KernelCounters::Kept);
    fixture.wait(60_000);
    // After the reboot the counters pass their old values, and the agent restarts once more.
    fixture.restart(MINUTE, KernelCounters::Reset);
    for _ in 0..3 {
        fixture.kernel.pass("r", Uplink, 100, fixture.now);
    }
    fixture.restart(MINUTE, KernelCounters::Kept);
    fixture.stop("s");
    assert_eq!(uplink(&fixture), [100, 20, 300]);
}

#[test]
fn a_record_that_could_not_be_stored_is_cut_again() {
    let mut fixture = Fixture::new(MINUTE);
    fixture.start("s", vec![metered("r", MeteringMethod::Volume)]).unwrap();
    fixture.kernel.pass("r", Uplink, 100, fixture.now);
    fixture.now = fixture.now.after_millis(60_000);
    fixture.engine.tick(fixture.now, &mut fixture.kernel);
    assert_eq!(fixture.rollback(), []);
    assert_eq!(fixture.engine.next_timer(), Some(fixture.now.after_millis(1000)));
    fixture.wait(1000);
    assert_eq!(uplink(&fixture), [100]);
}
