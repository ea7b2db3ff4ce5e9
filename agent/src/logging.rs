//! Where the log goes, and the limit on repeated warnings.

use std::{
    collections::HashMap,
    io::IsTerminal,
    sync::{Arc, Mutex, PoisonError},
};

use anyhow::{Context as _, Result};
use serde::Deserialize;
use tracing::{Event, Level, Subscriber, level_filters::LevelFilter};
use tracing_subscriber::{
    Layer, Registry, filter::Targets, fmt, layer::Context, prelude::*, reload,
};

/// The warnings and errors that one place in the code may log between two calls of `end_period`.
const MAX_REPEATS: u32 = 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct LogSection {
    #[serde(deserialize_with = "rwgate_text::any_case")]
    level: LogLevel,
    #[serde(deserialize_with = "rwgate_text::any_case")]
    pub(crate) format: Format,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum LogLevel {
    Error,
    #[serde(alias = "warning")]
    Warn,
    #[default]
    Info,
    Debug,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Format {
    /// The journal under systemd, and otherwise text.
    #[default]
    Auto,
    Text,
    Json,
    Journald,
}

/// How often each place, by its name, has logged in this period.
#[derive(Clone, Default)]
struct Repeats(Arc<Mutex<HashMap<&'static str, u32>>>);

impl<S: Subscriber> Layer<S> for Repeats {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        let place = event.metadata();
        if *place.level() > Level::WARN {
            return true;
        }
        let mut counts = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let count = counts.entry(place.name()).or_default();
        *count = count.saturating_add(1);
        *count <= MAX_REPEATS
    }
}

pub(crate) struct Log {
    filter: reload::Handle<Targets, Registry>,
    repeats: Repeats,
    diagnostics: bool,
}

fn targets(section: LogSection, diagnostics: bool) -> Targets {
    let level = match section.level {
        LogLevel::Error => LevelFilter::ERROR,
        LogLevel::Warn => LevelFilter::WARN,
        LogLevel::Info => LevelFilter::INFO,
        LogLevel::Debug => LevelFilter::DEBUG,
    };
    let own = Targets::new().with_default(LevelFilter::ERROR).with_target("rwgate", level);
    if diagnostics { own.with_target("rwgate_programs", LevelFilter::DEBUG) } else { own }
}

impl Log {
    pub(crate) fn start(section: LogSection, diagnostics: bool) -> Result<Self> {
        let (filter, handle) = reload::Layer::new(targets(section, diagnostics));
        let journal = match section.format {
            Format::Journald => Some(tracing_journald::layer().context("cannot reach journald")?),
            Format::Auto
                if std::env::var_os("JOURNAL_STREAM").is_some()
                    && !std::io::stderr().is_terminal() =>
            {
                tracing_journald::layer().ok()
            }
            Format::Auto | Format::Text | Format::Json => None,
        };
        let stream = fmt::layer().with_writer(std::io::stderr).with_target(false);
        let output = match journal {
            Some(journal) => journal.with_field_prefix(None).boxed(),
            None if section.format == Format::Json => stream.json().flatten_event(true).boxed(),
            None => stream.with_ansi(std::io::stderr().is_terminal()).boxed(),
        };
        let repeats = Repeats::default();
        tracing_subscriber::registry()
            .with(filter)
            .with(repeats.clone())
            .with(output)
            .try_init()?;
        Ok(Self { filter: handle, repeats, diagnostics })
    }

    pub(crate) fn set_level(&self, section: LogSection) {
        // It fails only once the subscriber is gone.
        drop(self.filter.reload(targets(section, self.diagnostics)));
    }

    /// Says how much was left out, and lets every place log again.
    pub(crate) fn end_period(&self) {
        let counts =
            std::mem::take(&mut *self.repeats.0.lock().unwrap_or_else(PoisonError::into_inner));
        let repeats: u32 = counts.values().map(|count| count.saturating_sub(MAX_REPEATS)).sum();
        if repeats != 0 {
            tracing::warn!(repeats, "left out repeats of the warnings and errors above");
        }
    }
}
