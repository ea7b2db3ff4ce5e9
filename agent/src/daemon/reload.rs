//! SIGHUP: takes up a changed configuration as one batch, or none of it.

use anyhow::{Result, anyhow, bail};

use super::Daemon;
use crate::config::Config;

impl Daemon {
    pub(super) fn reload(&mut self) {
        self.reload_error = match self.try_reload() {
            Ok(rules_changed) => {
                tracing::info!(rules_changed, "reloaded the configuration");
                None
            }
            Err(error) => {
                tracing::error!("keeping the old configuration: {error:#}");
                Some(format!("{error:#}"))
            }
        };
    }

    fn try_reload(&mut self) -> Result<usize> {
        let config = Config::read(&self.file)?;
        if let Some(section) = self.config.needs_restart_for(&config) {
            bail!("{section} has changed, which takes a restart; a restart drops no packet");
        }
        let plane = config.plane();
        self.dataplane
            .stage_config(&plane)
            .map_err(|error| anyhow!("firewall.deny and pull.prefixes: {error}"))?;
        let changed = self.engine.reload(self.clock.now(), config.settings(), &mut self.dataplane);
        let changed = changed.inspect_err(|_| self.dataplane.rollback())?;
        let stored = self.store_batch();
        self.finish(stored.clone());
        stored.map_err(|error| anyhow!("cannot write to {error}"))?;
        self.guard.reload(&plane);
        self.dataplane.adopt_config(plane);
        self.log.set_level(config.log);
        self.usage.path = config.usage_file();
        self.config = config;
        self.review_everything();
        Ok(changed)
    }
}
