//! Finds the subscriber's end of a filter, and the rules that are not about the subscriber at all.

use crate::filter::{Address, Filter};
use crate::rules::compile::{addresses_gateway, binds_a_stranger};
use crate::session::{Rule, Session};
use crate::{Cause, Definition, Prefix, Refusal};

/// How well an address fits as the subscriber's end.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fit {
    Foreign,
    Wildcard,
    /// A network that holds the subscriber among others.
    Around,
    Own,
}

fn fit(address: Address, own: &[Prefix]) -> Fit {
    match address {
        Address::Assigned => Fit::Own,
        Address::Any => Fit::Wildcard,
        Address::Prefix(prefix) if prefix.length() == 0 => Fit::Wildcard,
        Address::Prefix(prefix) if own.iter().any(|own| own.covers(prefix)) => Fit::Own,
        Address::Prefix(prefix) if own.iter().any(|&own| prefix.covers(own)) => Fit::Around,
        Address::Prefix(_) => Fit::Foreign,
    }
}

/// The filters of a Gx rule, each with the subscriber at its access end. PCRFs write the two ends in
/// either order, so the session's addresses decide where they can.
pub(crate) fn oriented(definition: &Definition, own: &[Prefix]) -> Vec<Filter> {
    let orient = |(place, filter): (usize, &Filter)| {
        let mut filter = filter.clone();
        let is_reversed =
            match (fit(filter.access_end().address, own), fit(filter.core_end().address, own)) {
                (Fit::Own, _) => false,
                (_, Fit::Own) | (Fit::Foreign, Fit::Around) => true,
                // Any other filter that reads so is meant for another subscriber.
                (Fit::Foreign, Fit::Wildcard) => definition.swapped.contains(&place),
                _ => false,
            };
        if is_reversed {
            std::mem::swap(&mut filter.source, &mut filter.destination);
        }
        filter
    };
    definition.filters.iter().enumerate().map(orient).collect()
}

/// Refuses a rule of which some part could never match the session's packets.
pub(crate) fn check(session: &Session, rule: &Rule) -> Result<(), Refusal> {
    let own = &session.terms.addresses;
    if own.is_empty() && rule.filters.iter().any(Filter::uses_assigned) {
        let message = "its filters use `assigned`, and the session has no address";
        return Err(Refusal::new(Cause::NoAddress, message));
    }
    if binds_a_stranger(session, &session.terms, rule) {
        let message = "it binds an address that is not the session's, and does not latch";
        return Err(Refusal::new(Cause::OtherSubscriber, message));
    }
    let is_foreign = |filter: &&Filter| {
        let address = filter.access_end().address;
        session.is_pulled() && fit(address, own) == Fit::Foreign && !addresses_gateway(filter, rule)
    };
    match rule.filters.iter().find(is_foreign) {
        Some(filter) => {
            let message = format!("`{filter}` is for an address that is not the session's");
            Err(Refusal::new(Cause::OtherSubscriber, message))
        }
        None => Ok(()),
    }
}
