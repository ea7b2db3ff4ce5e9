//! The engine without Diameter. Its procedures are tested with messages, in `rwgate-signalling`.

mod filters;
mod fixture;
mod kernel;
mod metering;
mod model;
mod ports;
mod promises;
mod reload;
mod scale;
mod settings;
mod stored;
mod views;
