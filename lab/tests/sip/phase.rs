//! What must be so during one pause of a call.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use rwgate_lab::sip::{
    Arrivals, Call, EF, Flow,
    Party::{self, Bob},
    Path, Relay, Talk,
};

use crate::differences::Difference;

pub(crate) const AUDIO: &[Flow] = &[Flow::Audio, Flow::AudioRtcp];

#[derive(Clone)]
pub(crate) struct Phase {
    pub(crate) name: &'static str,
    /// The awaited paths lose nothing, and nothing else arrives.
    talk: Talk,
    /// On these, media comes from another port than its receiver sends to.
    asymmetric: BTreeSet<Path>,
    /// Whether the SDP that a phone got has some text.
    texts: BTreeMap<(Party, &'static str), bool>,
    rtpengines: Option<(Vec<Difference>, Box<Self>)>,
}

impl Phase {
    pub(crate) fn new(name: &'static str, paths: BTreeSet<Path>) -> Self {
        let talk = Talk::new(paths, Duration::from_millis(160));
        Self { name, talk, asymmetric: BTreeSet::new(), texts: BTreeMap::new(), rtpengines: None }
    }

    /// Audio and its RTCP pass both ways between Alice and Bob.
    pub(crate) fn talking(name: &'static str) -> Self {
        Self::new(name, Path::both_ways(Bob, AUDIO))
    }

    /// The phones send on, and nothing arrives.
    pub(crate) fn ended() -> Self {
        Self::new("ended", BTreeSet::new())
    }

    pub(crate) fn for_seconds(mut self, seconds: u64) -> Self {
        self.talk.length = Duration::from_secs(seconds);
        self
    }

    pub(crate) fn while_silent(mut self, party: Party) -> Self {
        self.talk.senders.retain(|&sender| sender != party);
        self
    }

    pub(crate) fn sdp_has(self, party: Party, text: &'static str) -> Self {
        self.with_text(party, text, true)
    }

    pub(crate) fn sdp_lacks(self, party: Party, text: &'static str) -> Self {
        self.with_text(party, text, false)
    }

    /// Replaces what was said of the same text before.
    fn with_text(mut self, party: Party, text: &'static str, is_there: bool) -> Self {
        self.texts.insert((party, text), is_there);
        self
    }

    pub(crate) fn passing(mut self, paths: BTreeSet<Path>) -> Self {
        self.talk.awaited = paths;
        self
    }

    pub(crate) fn after_a_gap(mut self) -> Self {
        self.talk.opening *= 10;
        self
    }

    pub(crate) fn asymmetric_on(self, paths: BTreeSet<Path>) -> Self {
        Self { asymmetric: paths, ..self }
    }

    /// With rtpengine, the phase is what `change` makes of it.
    pub(crate) fn but(mut self, why: Difference, change: impl FnOnce(Self) -> Self) -> Self {
        let (mut differences, theirs) = match self.rtpengines.take() {
            Some((differences, theirs)) => (differences, *theirs),
            None => (vec![], self.clone()),
        };
        differences.push(why);
        Self { rtpengines: Some((differences, Box::new(change(theirs)))), ..self }
    }

    /// Sends media, and returns each way in which the call is not as it must be.
    pub(crate) fn faults(&self, call: &Call<Self>, relay: Relay) -> Vec<String> {
        if let (Relay::Rtpengine, Some((why, phase))) = (relay, &self.rtpengines) {
            let faults = phase.faults(call, relay).into_iter();
            return faults.map(|fault| format!("allowing for {why:?}, {fault}")).collect();
        }
        let arrived = call.talk(&self.talk);
        let missing = self.talk.awaited.iter().filter(|path| !arrived.contains_key(path));
        let mut faults: Vec<_> = missing.map(|path| format!("{path:?} does not arrive")).collect();
        for (&path, arrivals) in &arrived {
            let fault = self.fault_of(path, arrivals, call, relay);
            faults.extend(fault.map(|fault| format!("{path:?} {fault}")));
        }
        for (&(party, text), &is_there) in &self.texts {
            let sdp = call.sdp_at(party);
            if sdp.contains(text) != is_there {
                let verb = if is_there { "lacks" } else { "has" };
                faults.push(format!("the SDP that {party} got {verb} {text:?}:\n{sdp}"));
            }
        }
        faults
    }

    fn fault_of(
        &self,
        path: Path,
        arrivals: &Arrivals,
        call: &Call<Self>,
        relay: Relay,
    ) -> Option<String> {
        let Arrivals { sent, received, astray } = arrivals;
        if !self.talk.awaited.contains(&path) {
            return Some("arrives".into());
        }
        if received.len() != *sent || *astray != 0 {
            let count = received.len();
            return Some(format!("arrives {count} times of {sent}, and {astray} at a wrong port"));
        }
        let is_symmetric = !self.asymmetric.contains(&path);
        if let Some(&end) = call.destinations(path.to).get(&path.flow)
            && let Some(odd) = received.iter().find(|packet| (packet.from == end) != is_symmetric)
        {
            return Some(format!("comes from {}, and the SDP says {end}", odd.from));
        }
        // By default rtpengine marks nothing.
        let dscp = if relay == Relay::Rwgate && path.flow != Flow::Fax { EF } else { 0 };
        let odd = received.iter().find(|packet| packet.dscp() != dscp);
        odd.map(|packet| format!("has DSCP {}", packet.dscp()))
    }
}
