use std::path::PathBuf;

use rwgate_pdpe::server::{Config, Service};
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};

use super::tls::Tls;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("proxies").args(["af", "ng", "file"]).required(true).multiple(true))]
pub(crate) struct Serve {
    /// Read the options from this TOML file. One on the command line takes the place of its key
    #[arg(long = "config", value_name = "FILE")]
    file: Option<PathBuf>,
    #[command(flatten)]
    tls: Tls,
    #[command(flatten)]
    options: Config,
}

impl Serve {
    pub(crate) fn run(mut self) -> anyhow::Result<()> {
        self.options.tls = self.tls.files();
        let file = self.file.as_deref().map(rwgate_text::read_toml).transpose()?;
        let config = self.options.over(file.unwrap_or_default());
        config.check().map_err(anyhow::Error::msg)?;
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
            let mut interrupt = signal(SignalKind::interrupt())?;
            let mut terminate = signal(SignalKind::terminate())?;
            let service = Service::open(config)?;
            let config = service.config();
            config.rw.iter().for_each(|at| eprintln!("listening for gateways on {at}"));
            config
                .af
                .iter()
                .for_each(|at| eprintln!("listening for application functions on {at}"));
            config.ng.iter().for_each(|at| eprintln!("listening for ng on {at}"));
            if let Err(error) = sd_notify::notify(false, &[NotifyState::Ready]) {
                tracing::warn!("cannot notify the service manager: {error}");
            }
            let stop = async {
                tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
            };
            Ok(service.run(stop).await?)
        })
    }
}
