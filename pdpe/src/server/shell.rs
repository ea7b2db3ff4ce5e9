//! Sockets and the clock.

use std::time::{Duration, Instant, SystemTime};

use rwgate_diameter::{
    BoundNode, Config, Endpoint, Node, PeerConfig, Reply, SetupError, application, command,
};
use tokio::time::MissedTickBehavior;

use super::context::state_id;
use super::{Calls, Output, Settings};

const TICK: Duration = Duration::from_millis(250);

/// A server that has its ports. Each has a node of its own, so that a port serves one application.
pub struct Server {
    settings: Settings,
    epoch: Duration,
    rw: BoundNode,
    af: BoundNode,
}

impl Server {
    pub fn bind(mut settings: Settings) -> Result<Self, SetupError> {
        let epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let bind = |at: &Endpoint, application: u32, commands: &[u32]| {
            let named = settings.allow.iter().map(|host| PeerConfig {
                host: Some(host.clone()),
                applications: vec![application],
                ..PeerConfig::default()
            });
            Node::bind(Config {
                origin_state_id: state_id(epoch),
                product_name: "rwgate-pdpe".to_owned(),
                listen: vec![at.clone()],
                peers: named.chain([PeerConfig::anyone_on_loopback(vec![application])]).collect(),
                commands: commands.iter().map(|&code| (application, code)).collect(),
                tls: settings.tls.clone(),
                ..Config::new(settings.origin.clone())
            })
        };
        let rw = bind(&settings.rw, application::RW, &[command::CREDIT_CONTROL])?;
        let af = bind(&settings.af, application::GQ, &[command::AA, command::SESSION_TERMINATION])?;
        for (endpoint, node) in [(&mut settings.rw, &rw), (&mut settings.af, &af)] {
            node.listening().iter().for_each(|real| *endpoint = real.clone());
        }
        Ok(Self { settings, epoch, rw, af })
    }

    /// With the real port in place of a 0.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Serves until `stop`. Gateways keep their rules.
    pub async fn run(self, stop: impl Future<Output = ()>) -> Result<(), SetupError> {
        let mut calls = Calls::new(&self.settings, self.epoch);
        let (rw, mut from_gateways) = self.rw.start()?;
        let (af, mut from_applications) = self.af.start()?;
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        tokio::pin!(stop);
        loop {
            // Gateways come first: their answers finish work, and the others' requests add to it.
            tokio::select! {
                biased;
                () = &mut stop => break,
                _ = ticks.tick() => calls.on_tick(Instant::now()),
                Some(event) = from_gateways.recv() => calls.on_gateway(Instant::now(), event),
                Some(event) = from_applications.recv() => calls.on_application(Instant::now(), event),
            }
            flush(&mut calls, &rw, &af);
        }
        tokio::join!(rw.shutdown(), af.shutdown());
        Ok(())
    }
}

fn flush(calls: &mut Calls<Reply>, rw: &Node, af: &Node) {
    while let Some(output) = calls.poll_output() {
        match output {
            Output::Answer(reply, answer) => reply.send(answer),
            Output::ToGateway { via, token, request } => {
                if let Err(failure) = rw.send_via(&via, token, request) {
                    calls.on_unsent(Instant::now(), token, failure);
                }
            }
            Output::ToApplication { via, token, request } => {
                if let Err(failure) = af.send_via(&via, token, request) {
                    tracing::warn!("{via} was not told of an event: {failure}");
                }
            }
        }
    }
}
