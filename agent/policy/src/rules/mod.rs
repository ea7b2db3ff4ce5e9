//! From the rules that a session holds to what the data plane enforces and meters.

pub(crate) mod binding;
pub(crate) mod catalogue;
pub(crate) mod compile;
pub(crate) mod metering;
pub(crate) mod ports;
pub(crate) mod subscriber_end;
pub(crate) mod wall_clock;
