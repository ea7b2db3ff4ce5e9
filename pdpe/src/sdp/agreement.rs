//! Finds each offered stream's answer, and the streams that share a port.

use super::stream::{Figures, Stream};
use super::{Description, SdpError, rate};
use crate::gq::MAX_COMPONENTS;

/// An offered stream and its answer. Both have the address of their bundle, and their share of the
/// session's rate.
#[derive(Debug)]
pub(crate) struct Agreement {
    pub(crate) offer: Stream,
    pub(crate) answer: Option<Stream>,
    /// Where the answer has it. RFC 3264 wants the offer's place, but phones leave out what they
    /// reject, and some change the order.
    pub(crate) place_in_answer: Option<usize>,
    pub(crate) is_rejected: bool,
    /// The offered stream on whose port it travels. That is itself, unless it is bundled.
    pub(crate) carrier: usize,
}

pub(crate) fn agree(
    offer: &Description,
    answer: Option<&Description>,
) -> Result<Vec<Agreement>, SdpError> {
    if offer.streams.len() > MAX_COMPONENTS {
        return Err(SdpError(format!("a call may have at most {MAX_COMPONENTS} m= lines")));
    }
    let places = answer.map(|answer| places(offer, answer)).transpose()?;
    let agreed = offer.streams.iter().enumerate().map(|(index, offered)| {
        let place_in_answer = places.as_ref().and_then(|places| places[index]);
        let answered = answer.zip(place_in_answer).map(|(answer, at)| answer.streams[at].clone());
        let is_refused = answer.is_some() && answered.as_ref().is_none_or(Stream::is_rejected);
        Agreement {
            is_rejected: offered.is_rejected() || is_refused,
            offer: offered.clone(),
            answer: answered,
            place_in_answer,
            carrier: index,
        }
    });
    let mut agreed: Vec<_> = agreed.collect();
    bundle(&mut agreed, offer, answer);
    let live = agreed.iter_mut().filter(|it| !it.is_rejected);
    let (offered, answered): (Vec<_>, Vec<_>) =
        live.map(|it| (&mut it.offer, it.answer.as_mut())).unzip();
    rate::share_out(offer.figures, offered);
    let figures = answer.map_or(Figures::default(), |answer| answer.figures);
    rate::share_out(figures, answered.into_iter().flatten().collect());
    Ok(agreed)
}

/// For each offered stream, its place in the answer.
fn places(offer: &Description, answer: &Description) -> Result<Vec<Option<usize>>, SdpError> {
    type Test = fn(usize, &Stream, usize, &Stream) -> bool;
    let tests: [Test; 4] = [
        |_, offered, _, answered| offered.mid.is_some() && offered.mid == answered.mid,
        // In an answer that leaves streams out, the transport tells SRTP from its plain twin.
        |index, offered, place, answered| {
            index == place && (offered.transport == answered.transport || answered.is_rejected())
        },
        |_, offered, _, answered| !offered.is_rejected() && offered.transport == answered.transport,
        |_, offered, _, _| !offered.is_rejected(),
    ];
    let is_whole =
        offer.streams.len() == answer.streams.len()
            && offer.streams.iter().zip(&answer.streams).all(|(offered, answered)| {
                offered.medium == answered.medium || answered.is_rejected()
            });
    if is_whole {
        return Ok((0..offer.streams.len()).map(Some).collect());
    }
    let mut places = vec![None; offer.streams.len()];
    for fits in tests {
        for (index, offered) in offer.streams.iter().enumerate() {
            let mut free = answer.streams.iter().enumerate().filter(|(place, answered)| {
                !places.contains(&Some(*place)) && offered.medium == answered.medium
            });
            let found = free.find(|&(place, answered)| fits(index, offered, place, answered));
            places[index] = places[index].or(found.map(|(place, _)| place));
        }
    }
    let mut all = answer.streams.iter().enumerate();
    let unasked = all.find(|(place, it)| !it.is_rejected() && !places.contains(&Some(*place)));
    match (unasked, offer.streams.len(), answer.streams.len()) {
        (None, ..) => Ok(places),
        (_, offered, answered) if answered > offered => Err(SdpError(format!(
            "the offer has {offered} m= lines, and the answer has {answered}"
        ))),
        (Some((place, _)), ..) => Err(SdpError(format!(
            "m= line {}: the offer and the answer differ in media type",
            place + 1
        ))),
    }
}

/// RFC 9143. The answer decides. Until it has come, only a stream without a port of its own is
/// known to travel in the bundle.
fn bundle(agreed: &mut [Agreement], offer: &Description, answer: Option<&Description>) {
    for places in &answer.unwrap_or(offer).bundles {
        let index_of = |place: &usize| match answer {
            Some(_) => agreed.iter().position(|it| it.place_in_answer == Some(*place)),
            None => Some(*place),
        };
        let members = places.iter().filter_map(index_of).filter(|&it| !agreed[it].is_rejected);
        let members: Vec<_> = members.collect();
        let has_port =
            |it: &Agreement| [&it.offer].into_iter().chain(&it.answer).all(|it| it.port != 0);
        let Some(&carrier) = members.iter().find(|&&it| has_port(&agreed[it])) else { continue };
        let offered = agreed[carrier].offer.clone();
        let answered = agreed[carrier].answer.clone();
        for member in members {
            let it = &mut agreed[member];
            let is_same = (it.offer.address, it.offer.port) == (offered.address, offered.port);
            if answer.is_some() || it.offer.bundle_only || (is_same && !offered.is_trickling()) {
                it.carrier = carrier;
                join(&mut it.offer, &offered);
                if let Some((own, carrier)) = it.answer.as_mut().zip(answered.as_ref()) {
                    join(own, carrier);
                }
            }
        }
    }
    for it in agreed {
        it.is_rejected |= it.offer.port == 0 || it.answer.as_ref().is_some_and(|it| it.port == 0);
    }
}

fn join(member: &mut Stream, carrier: &Stream) {
    member.address = carrier.address;
    member.port = carrier.port;
    if member.is_rtp() && carrier.is_rtp() {
        member.carriage = carrier.carriage;
    }
    // A bundle's RTP always has its RTCP on the same port (9.3).
    member.rtcp_mux |= carrier.rtcp_mux || !carrier.is_rtp();
}
