//! Plays the same calls through the same Kamailio script, with rtpengine and with us.
//!
//! Both are held to the same outcome in each phase, unless the phase names a difference.

use std::thread;

use rwgate_lab::{
    sip::{Call, Relay, Script, Setup, Site},
    until,
};

use crate::phase::Phase;

pub(crate) type Scenario = (&'static str, Script<Phase>);

#[track_caller]
pub(crate) fn compare(setup: &Setup, scenarios: &[Scenario]) {
    let faults = thread::scope(|scope| {
        [Relay::Rtpengine, Relay::Rwgate]
            .map(|relay| (relay, scope.spawn(move || play(relay, setup, scenarios))))
            .map(|(relay, run)| run.join().unwrap_or_else(|_| vec![format!("{relay:?} broke off")]))
            .concat()
    });
    assert!(faults.is_empty(), "\n{}", faults.join("\n"));
}

fn play(relay: Relay, setup: &Setup, scenarios: &[Scenario]) -> Vec<String> {
    let mut site = Site::start(relay, setup);
    let mut faults = vec![];
    for (name, script) in scenarios {
        eprintln!("{relay:?}: {name}");
        let mut call = Call::dial(&site, script);
        while let Some(phase) = call.proceed() {
            let found = phase.faults(&call, relay).into_iter();
            faults.extend(found.map(|fault| format!("{relay:?}, {name}, {}: {fault}", phase.name)));
        }
    }
    // When a command fails, Kamailio says so here, and passes the SDP on as it came.
    let log = site.kamailio.log();
    let errors = log.lines().filter(|line| line.contains("ERROR"));
    faults.extend(errors.map(|line| format!("{relay:?}, Kamailio: {line}")));
    if relay == Relay::Rwgate && faults.is_empty() {
        until("the gateway has no session left", || site.server().sessions() == 0);
    }
    faults
}
