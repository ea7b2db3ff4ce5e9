//! All that has one Call-ID, and how an offer, an answer or a delete changes it.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::branch::{Branch, Offer};
use super::command::Sdp;
use super::line::{Said, is_relayable};
use super::{Kind, MAX_BRANCHES, MAX_COOKIE, MAX_MESSAGE, Order, Settings};
use crate::gq::FlowId;
use crate::sdp::rewrite::{Edits, Target, has_attribute, rewrite};
use crate::sdp::{Agreement, Stream};

/// What a reply needs besides its SDP: the cookie, the keys and a warning.
const REPLY_OVERHEAD: usize = MAX_COOKIE + 512;

/// A value: an order makes a new one, which takes the old one's place once the gateway agrees.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Relay {
    pub(super) branches: Vec<Branch>,
    /// The gateway's Binding-Output-List for each rule.
    pub(super) ports: BTreeMap<FlowId, Vec<SocketAddr>>,
    pub(super) tos: Option<u8>,
    /// It has had a `TOS`. The gateway keeps a mark until it gets another.
    pub(super) was_marked: bool,
    /// Seconds since 1970.
    pub(super) created: u64,
    pub(super) last_signal: u64,
}

/// How to write the reply's SDP once the gateway has given its ports.
pub(crate) struct Rewrite {
    branch: u32,
    /// The phone that gets it.
    receiver: usize,
    /// For each stream of the body, the line whose port it gets.
    lines: Vec<Option<usize>>,
    pub(crate) warning: Option<&'static str>,
}

pub(crate) enum Deletion {
    NoMatch,
    Whole,
    /// What is left, and a warning for the proxy.
    Part(Box<Relay>, Option<&'static str>),
}

fn agrees<T: PartialEq>(one: Option<T>, other: Option<T>) -> bool {
    one.zip(other).is_none_or(|(one, other)| one == other)
}

impl Order {
    pub(crate) fn sdp(&self) -> Option<&Sdp> {
        match &self.kind {
            Kind::Offer(sdp) | Kind::Answer(sdp) => Some(sdp),
            Kind::Delete { .. } | Kind::Query => None,
        }
    }

    /// Whether it starts a call, which another relay could then take as well.
    pub(crate) fn is_first_offer(&self) -> bool {
        matches!(self.kind, Kind::Offer(_)) && self.to_tag.is_none()
    }

    /// The SDP as it came, if it has passed this server before and asks not to pass twice.
    pub(crate) fn looped(&self, mark: &str) -> Option<&[u8]> {
        let sdp = self.sdp().filter(|sdp| sdp.flags.protects_from_loops)?;
        has_attribute(&sdp.body, mark).then_some(&sdp.body)
    }
}

impl Relay {
    /// The relay after an offer or an answer. `now` is in seconds since 1970.
    pub(crate) fn negotiate(
        &self,
        order: &Order,
        sdp: &Sdp,
        (settings, default_rate): (&Settings, Option<u32>),
        now: u64,
    ) -> Result<(Self, Rewrite), String> {
        let mut next = Self { last_signal: now, ..self.clone() };
        if next.branches.is_empty() {
            next.created = now;
        }
        let said = Said::new(order, sdp);
        let mut lines = vec![None; sdp.description.streams.len()];
        let carrier = |it: &Agreement| Some(it.carrier).filter(|_| !it.is_rejected);
        let (place, sender) = if matches!(order.kind, Kind::Offer(_)) {
            let (place, phone) = next.branch_for_offer(order, sdp, &said, settings)?;
            let time = order.to_tag.as_ref().map(|_| now);
            let agreed =
                next.branches[place].take_offer(Offer { phone, said }, time, default_rate)?;
            lines = agreed.iter().map(carrier).collect();
            next.tos = sdp.flags.tos.unwrap_or(next.tos);
            next.was_marked |= next.tos.is_some();
            (place, phone)
        } else {
            let (place, tag) = next.branch_for_answer(order, &said, settings)?;
            let branch = &mut next.branches[place];
            for agreement in branch.take_answer(tag, &said, settings, default_rate)? {
                if let Some(place) = agreement.place_in_answer {
                    lines[place] = carrier(&agreement);
                }
            }
            (place, 1 - branch.offer.phone)
        };
        let branch = &next.branches[place];
        branch.check_reach(sender, settings)?;
        let receiver = 1 - sender;
        let is_left_out = |stream: &Stream| stream.port != 0 && !is_relayable(stream);
        let warning = if sdp.description.streams.iter().any(is_left_out) {
            Some("a stream that is not unicast UDP keeps its own address, and is not relayed")
        } else if !agrees(sdp.flags.wants_ipv6, Some(branch.phones[receiver].is_ipv6)) {
            Some("`address-family` is not applied: the receiver's own SDP has the other family")
        } else {
            None
        };
        let plan = Rewrite { branch: branch.number, receiver, lines, warning };
        plan.try_out(sdp)?;
        Ok((next, plan))
    }

    /// The place of the branch, which may be new, and the phone that offers.
    fn branch_for_offer(
        &mut self,
        order: &Order,
        sdp: &Sdp,
        said: &Said,
        settings: &Settings,
    ) -> Result<(usize, usize), String> {
        let tag = order.from_tag.as_deref().unwrap_or_default();
        let sides = settings.sides(&sdp.flags.direction, said.came_from.or(said.host()));
        let own_family = said.address().is_some_and(|address| address.is_ipv6());
        let is_ipv6 = sdp.flags.wants_ipv6.unwrap_or(own_family);
        let rank = |(place, branch): (usize, &Branch)| {
            let phone = branch.phone_of(tag)?;
            let own = &branch.phones[phone];
            let other = &branch.phones[1 - phone];
            // Some equipment gives the same Call-ID and tag to all its calls.
            let is_same_phone = agrees(own.came_from, said.came_from)
                || (branch.offer.phone == phone
                    && branch.offer.said.description.first_end() == said.description.first_end());
            let is_planned = sides.as_ref().ok() == Some(&branch.planned);
            let fits = match &order.to_tag {
                Some(to_tag) => {
                    other.tag.is_none()
                        || branch.phone_of(to_tag) == Some(1 - phone)
                        || to_tag == tag
                }
                None if !is_same_phone
                    || !agrees(branch.via.as_ref(), order.via_branch.as_ref()) =>
                {
                    false
                }
                None if branch.is_answered => {
                    phone == 1
                        || ((is_planned || sdp.flags.direction == [None, None])
                            && agrees(sdp.flags.wants_ipv6, Some(other.is_ipv6)))
                }
                None => is_planned && other.is_ipv6 == is_ipv6,
            };
            fits.then_some(((other.tag.is_some(), is_same_phone), place, phone))
        };
        let (place, phone) = match self.branches.iter().enumerate().filter_map(rank).max() {
            Some((_, place, phone)) => (place, phone),
            None if self.branches.len() == MAX_BRANCHES => {
                return Err(format!("a Call-ID may have at most {MAX_BRANCHES} branches"));
            }
            None => {
                let is_free = |number: &u32| self.branches.iter().all(|it| it.number != *number);
                let number = (0..u32::MAX).find(is_free).unwrap_or_default();
                let mut branch = Branch::new(number, sides?, said.clone(), is_ipv6);
                branch.via.clone_from(&order.via_branch);
                branch.phones[0].tag = Some(tag.to_owned());
                self.branches.push(branch);
                (self.branches.len() - 1, 0)
            }
        };
        let branch = &mut self.branches[place];
        for tag in [&order.from_tag, &order.to_tag].into_iter().flatten() {
            branch.turn_to(tag);
        }
        let other = &mut branch.phones[1 - phone].tag;
        *other = other.take().or(order.to_tag.clone());
        Ok((place, phone))
    }

    /// The place of the branch, and the tag of the phone that answers.
    fn branch_for_answer<'a>(
        &self,
        order: &'a Order,
        said: &Said,
        settings: &Settings,
    ) -> Result<(usize, Option<&'a str>), String> {
        let from = order.from_tag.as_deref();
        let to = order.to_tag.as_deref();
        let rank = |(place, branch): (usize, &Branch)| {
            // Proxies differ in which tag they put first when the callee has made the offer.
            let offerer = branch.phones[branch.offer.phone].tag.as_deref();
            let tag =
                if offerer == from { to } else { from.filter(|_| offerer == to).map(Some)? };
            let answerer = &branch.phones[1 - branch.offer.phone];
            let is_known = tag.is_some_and(|tag| branch.phone_of(tag).is_some());
            let rank = (
                is_known && (branch.awaits_answer() || agrees(answerer.came_from, said.came_from)),
                branch.via.is_some() && branch.via == order.via_branch,
                agrees(said.address().map(|it| it.is_ipv6()), Some(answerer.is_ipv6)),
                branch.awaits_answer(),
                agrees(settings.side_of(said.came_from), Some(answerer.side)),
            );
            // Among equals, the oldest offer is answered first.
            Some((rank, std::cmp::Reverse(place), tag))
        };
        let best = self.branches.iter().enumerate().filter_map(rank).max();
        let found = best.map(|(_, place, tag)| (place.0, tag));
        found.ok_or_else(|| "the call has no offer with this `from-tag` to answer".to_owned())
    }

    /// `is_final` ends a call even while a re-INVITE is under way.
    pub(crate) fn delete(&self, order: &Order, is_final: bool, now: u64) -> Deletion {
        let Some(tag) = order.from_tag.as_deref() else { return Deletion::Whole };
        let mut next = Self { last_signal: now, ..self.clone() };
        // A proxy's failure route sends a delete for a re-INVITE too, though the call goes on.
        if !is_final && next.branches.iter_mut().any(|branch| branch.withdraw_offer(tag, now)) {
            let warning = "only the unanswered offer is taken back; another delete ends the call";
            return Deletion::Part(Box::new(next), Some(warning));
        }
        let mut meant: Vec<_> =
            self.branches.iter().filter(|it| it.phone_of(tag).is_some()).collect();
        let mut narrow = |is_meant: &dyn Fn(&Branch) -> bool| {
            let is_any = meant.iter().any(|it| is_meant(it));
            meant.retain(|it| !is_any || is_meant(it));
            is_any
        };
        narrow(&|it| {
            it.phones.iter().any(|it| it.came_from.is_some() && it.came_from == order.came_from)
        });
        let by_via = narrow(&|it| it.via.is_some() && it.via == order.via_branch);
        let to_tag = order.to_tag.as_deref();
        if let Some(to_tag) = to_tag
            && !narrow(&|it| it.phone_of(to_tag).is_some())
            && !narrow(&|it| !it.is_answered)
        {
            return Deletion::NoMatch;
        }
        if meant.is_empty() {
            return Deletion::NoMatch;
        }
        next.branches.retain_mut(|branch| {
            let is_meant = meant.iter().any(|it| it.number == branch.number);
            let has_same_caller = |it: &&Branch| {
                (&it.phones[0].tag, it.phones[0].came_from)
                    == (&branch.phones[0].tag, branch.phones[0].came_from)
            };
            match to_tag {
                Some(to_tag) => !is_meant || branch.drop_fork(to_tag),
                None if by_via => !is_meant,
                // The callee's BYE also ends the branches that lost to it.
                None => !meant.iter().any(has_same_caller),
            }
        });
        if next.branches.is_empty() {
            Deletion::Whole
        } else {
            Deletion::Part(Box::new(next), None)
        }
    }

    /// The SDP for the phone at the other end.
    pub(crate) fn rewritten(
        &self,
        plan: &Rewrite,
        sdp: &Sdp,
        settings: &Settings,
        mark: &str,
    ) -> Result<Vec<u8>, String> {
        let branch = self.branches.iter().find(|it| it.number == plan.branch);
        plan.write(sdp, mark, |line| {
            let port = self.port_for(branch?, line, plan.receiver, false)?;
            let address = sdp.flags.media_address.unwrap_or(settings.advertise(port.ip()));
            Some(SocketAddr::new(address, port.port()))
        })
    }

    /// How long the call may be silent.
    pub(crate) fn patience(&self, settings: &Settings) -> Duration {
        if self.is_talking() {
            settings.silence
        } else {
            settings.hold_silence.max(settings.silence)
        }
    }

    pub(crate) fn is_talking(&self) -> bool {
        self.branches
            .iter()
            .flat_map(|it| it.lines.values())
            .any(|it| it.is_answered && !it.is_held)
    }

    pub(crate) fn is_answered(&self) -> bool {
        self.branches.iter().any(|branch| branch.is_answered)
    }

    /// The address by which a gateway is chosen.
    pub(crate) fn subscriber(&self) -> Option<IpAddr> {
        let branch = self.branches.first()?;
        branch.phones[0].came_from.or(branch.offer.said.host())
    }
}

impl Rewrite {
    fn write(
        &self,
        sdp: &Sdp,
        mark: &str,
        port_of: impl Fn(usize) -> Option<SocketAddr>,
    ) -> Result<Vec<u8>, String> {
        let streams = &sdp.description.streams;
        let targets =
            streams.iter().zip(&self.lines).map(|(stream, line)| match line.and_then(&port_of) {
                Some(port) => Target::Relayed(port),
                None if is_relayable(stream) => Target::Rejected,
                None => Target::Unchanged,
            });
        let mark = sdp.flags.protects_from_loops.then(|| mark.to_owned());
        let edits = Edits { mark, ..sdp.flags.edits.clone() };
        rewrite(&sdp.body, streams, &targets.collect::<Vec<_>>(), &edits)
            .map_err(|it| it.to_string())
    }

    /// Finds what would fail in the reply, while the gateway has not yet been asked.
    fn try_out(&self, sdp: &Sdp) -> Result<(), String> {
        // No line grows to over ten times its length, so a short body always fits.
        let is_short = sdp.body.len() < MAX_MESSAGE / 16;
        if is_short && sdp.body.is_ascii() && sdp.flags.edits.strip.is_empty() {
            return Ok(());
        }
        let longest = SocketAddr::new(Ipv6Addr::from_bits(u128::MAX).into(), u16::MAX);
        if self.write(sdp, "", |_| Some(longest))?.len() + REPLY_OVERHEAD > MAX_MESSAGE {
            return Err(format!("the SDP is too large: its reply might pass {MAX_MESSAGE} octets"));
        }
        Ok(())
    }
}
