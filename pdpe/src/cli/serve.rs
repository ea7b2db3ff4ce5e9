use rwgate_diameter::{Endpoint, Identity, Origin};
use rwgate_pdpe::script::Bitrate;
use rwgate_pdpe::server::{Route, Server, Settings};
use rwgate_text::Rate;
use tokio::signal::unix::{SignalKind, signal};

use super::tls::Tls;

#[derive(clap::Args)]
pub(crate) struct Serve {
    /// This server's Origin-Host
    #[arg(long, value_name = "NAME")]
    host: Identity,
    /// Its Origin-Realm
    #[arg(long)]
    realm: Identity,
    /// Listen for gateways here: tcp://, sctp:// or tls://, an IP address and a port
    #[arg(long, value_name = "URL")]
    rw: Endpoint,
    /// Listen for application functions here
    #[arg(long, value_name = "URL")]
    af: Endpoint,
    /// Serve this Origin-Host from any address; repeat for more. Anyone on loopback is served
    #[arg(long, value_name = "HOST")]
    allow: Vec<Identity>,
    /// Give the calls of these subscribers to this gateway; repeat for more [default: the gateway
    /// that has been up the longest]
    #[arg(long = "route", value_name = "PREFIX=HOST")]
    routes: Vec<Route>,
    /// The rate of a flow that asks for none [default: 2 Mbit/s for video, else 128 kbit/s]
    #[arg(long, value_name = "RATE", value_parser = bitrate)]
    default_rate: Option<u32>,
    #[command(flatten)]
    tls: Tls,
}

fn bitrate(text: &str) -> Result<u32, String> {
    let rate = Rate(rwgate_text::parse_rate(text).map_err(|error| error.to_string())?);
    Ok(Bitrate::try_from(rate)?.0)
}

impl Serve {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        let server = Server::bind(Settings {
            origin: Origin { host: self.host, realm: self.realm },
            rw: self.rw,
            af: self.af,
            allow: self.allow,
            routes: self.routes,
            default_rate: self.default_rate,
            tls: self.tls.files(),
        })?;
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
            let mut interrupt = signal(SignalKind::interrupt())?;
            let mut terminate = signal(SignalKind::terminate())?;
            eprintln!("listening for gateways on {}", server.settings().rw);
            eprintln!("listening for application functions on {}", server.settings().af);
            let stop = async {
                tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
            };
            Ok(server.run(stop).await?)
        })
    }
}
