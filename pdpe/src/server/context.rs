//! What every session needs from the server, and where it leaves its messages.

use std::collections::VecDeque;
use std::time::Duration;

use rwgate_diameter::{Identity, Message, Origin};

use super::gateways::Gateways;

/// Something for the shell to send. Each request's token comes back with its answer.
#[derive(Debug)]
pub enum Output<R> {
    /// The answer to the request that came with this handle.
    Answer(R, Message),
    ToGateway {
        via: Identity,
        token: u64,
        request: Message,
    },
    ToApplication {
        via: Identity,
        token: u64,
        request: Message,
    },
}

pub(super) struct Context<R> {
    pub(super) origin: Origin,
    /// The start of this run, since 1970. It keeps names apart from those of earlier runs.
    pub(super) epoch: Duration,
    pub(super) default_rate: Option<u32>,
    pub(super) gateways: Gateways,
    pub(super) outputs: VecDeque<Output<R>>,
}

/// Origin-State-Id. Its rise tells gateways to end the sessions of the run before.
pub(super) fn state_id(epoch: Duration) -> u32 {
    epoch.as_secs().try_into().unwrap_or(u32::MAX)
}

impl<R> Context<R> {
    pub(super) fn rw_session_id(&self, number: u64) -> String {
        format!("{};{};{number}", self.origin.host, self.epoch.as_micros())
    }

    pub(super) fn number_of(&self, rw_session_id: &str) -> Option<u64> {
        let number = rw_session_id.rsplit(';').next()?.parse().ok()?;
        (self.rw_session_id(number) == rw_session_id).then_some(number)
    }

    pub(super) fn token(&self, number: u64) -> Vec<u8> {
        let session = self.epoch.as_micros() << 64 | u128::from(number);
        crate::gq::token::token(&self.origin.host, session.to_be_bytes())
    }
}
