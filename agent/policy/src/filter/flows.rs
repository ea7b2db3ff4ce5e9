//! From a [`Filter`] to the flows that the data plane matches.

use super::{Address, Filter, FilterDirection};
use crate::Prefix;
use crate::enforce::{Direction, Flow, FlowEnd};

impl Filter {
    /// The flow of each direction. A filter that uses `assigned` has none without a session.
    pub fn flows(&self) -> Vec<Flow> {
        let mut flows = Vec::new();
        self.extend_flows(None, false, &mut flows);
        flows
    }

    /// The flows from or to `subscriber`, which is also what `assigned` means.
    pub fn flows_of(&self, subscriber: Prefix) -> Vec<Flow> {
        let mut flows = Vec::new();
        self.extend_flows(Some(subscriber), false, &mut flows);
        flows
    }

    /// With `translated`, a binding joins the families, so the two ends need not be of one.
    pub(crate) fn extend_flows(
        &self,
        subscriber: Option<Prefix>,
        translated: bool,
        flows: &mut Vec<Flow>,
    ) {
        let (access, core) = match self.direction {
            FilterDirection::In | FilterDirection::Both => (&self.source, &self.destination),
            FilterDirection::Out => (&self.destination, &self.source),
        };
        let access_network = match (access.address, subscriber) {
            (Address::Any, None) => None,
            (Address::Assigned, None) => return,
            (Address::Any | Address::Assigned, Some(subscriber)) => Some(subscriber),
            (Address::Prefix(prefix), None) => Some(prefix),
            (Address::Prefix(prefix), Some(subscriber)) => match prefix.intersection(subscriber) {
                None => return,
                narrowed => narrowed,
            },
        };
        let core_network = match (core.address, subscriber) {
            (Address::Any, _) => None,
            (Address::Assigned, None) => return,
            (Address::Assigned, subscriber) => subscriber,
            (Address::Prefix(prefix), _) => Some(prefix),
        };
        // Of a dual-stack session's two addresses, only one can talk to this remote end.
        if let (Some(access), Some(core)) = (access_network, core_network)
            && access.is_ipv4() != core.is_ipv4()
            && !translated
        {
            return;
        }

        let directions: &[Direction] = match self.direction {
            FilterDirection::In => &[Direction::Uplink],
            FilterDirection::Out => &[Direction::Downlink],
            FilterDirection::Both => &[Direction::Uplink, Direction::Downlink],
        };
        flows.extend(directions.iter().map(|&direction| {
            let access =
                FlowEnd { network: access_network.map(Into::into), ports: access.ports.clone() };
            let core = FlowEnd { network: core_network.map(Into::into), ports: core.ports.clone() };
            let (source, destination) = match direction {
                Direction::Uplink => (access, core),
                Direction::Downlink => (core, access),
            };
            Flow { direction, protocol: self.protocol, source, destination, tos: self.tos }
        }));
    }
}
