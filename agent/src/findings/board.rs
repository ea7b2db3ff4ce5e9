//! The findings that hold at present.

use std::collections::BTreeMap;

use super::{Finding, Kind, Level};

/// The most problems, and the most warnings, that are spelled out. All are counted.
const MOST_SHOWN: usize = 100;

/// Who keeps a set of findings true. Each has a few, so the board grows only with the interfaces.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Source {
    /// The listed names, and the maps of interfaces and addresses.
    Host,
    Listeners,
    Guard,
    Routing,
    Cluster,
    /// By index.
    Interface(u32),
    /// What was lately put right on an interface.
    Repair(u32),
}

#[derive(Default)]
pub(crate) struct Board(BTreeMap<Source, Vec<Finding>>);

impl Board {
    /// Replaces the findings of `source`, and logs those that begin and those that end.
    pub(crate) fn set(&mut self, source: Source, findings: impl IntoIterator<Item = Finding>) {
        let new: Vec<_> = findings.into_iter().filter(Finding::is_trouble).collect();
        let old = self.0.remove(&source).unwrap_or_default();
        for ended in old.iter().filter(|finding| !new.contains(finding)) {
            tracing::info!(kind = ended.kind.map(Kind::label), "cleared: {}", ended.detail);
        }
        for begun in new.iter().filter(|finding| !old.contains(finding)) {
            if begun.level == Level::Problem {
                tracing::error!(kind = begun.kind.map(Kind::label), "{begun}");
            } else {
                tracing::warn!(kind = begun.kind.map(Kind::label), "{begun}");
            }
        }
        if !new.is_empty() {
            self.0.insert(source, new);
        }
    }

    pub(crate) fn at(&self, level: Level) -> impl Iterator<Item = &Finding> {
        self.0.values().flatten().filter(move |finding| finding.level == level)
    }

    pub(crate) fn lines(&self, level: Level) -> Vec<String> {
        let mut findings = self.at(level);
        let mut lines: Vec<_> =
            findings.by_ref().take(MOST_SHOWN).map(Finding::to_string).collect();
        match findings.count() {
            0 => {}
            more => lines.push(format!("and {more} more, which the metrics count by kind")),
        }
        lines
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn findings_beyond_the_limit_are_counted_but_not_spelled_out() {
        let mut board = Board::default();
        for index in 0..250 {
            board.set(Source::Interface(index), [Finding::new(Kind::Lro, "eth", index)]);
        }
        board.set(Source::Interface(0), [Finding::ok("eth", "fine")]);
        let lines = board.lines(Level::Warning);
        assert_eq!(lines.len(), MOST_SHOWN + 1);
        assert!(lines[MOST_SHOWN].starts_with("and 149 more"));
        assert_eq!(board.at(Level::Warning).count(), 249);
        assert!(board.lines(Level::Problem).is_empty());
    }
}
