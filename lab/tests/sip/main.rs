//! SIPp calls through Kamailio: over rtpengine's ng protocol, beside rtpengine itself, and over Rx.

mod compare;
mod differences;
mod flags;
mod hosts;
mod media;
mod phase;
mod rx;
mod sipps_rtp;
mod stock;
