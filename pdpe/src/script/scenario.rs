use std::path::Path;
use std::str::FromStr;

use rwgate_text::{FileError, TextError, parse_toml, read_text};
use serde::Deserialize;
use toml::Spanned;

use super::Step;

/// Steps to play in order.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Scenario {
    /// Each with the line on which it starts.
    pub steps: Vec<(usize, Step)>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default)]
    step: Vec<Spanned<Step>>,
}

impl Scenario {
    pub fn read(path: &Path) -> Result<Self, FileError> {
        read_text(path)?.parse().map_err(|error: TextError| error.in_file(path))
    }
}

impl FromStr for Scenario {
    type Err = TextError;

    fn from_str(text: &str) -> Result<Self, TextError> {
        let line_ends: Vec<_> = text.match_indices('\n').map(|(offset, _)| offset).collect();
        let mut steps = Vec::new();
        for step in parse_toml::<File>(text)?.step {
            let line = line_ends.partition_point(|&end| end < step.span().start) + 1;
            step.get_ref().check().map_err(|reason| TextError { line, reason: reason.into() })?;
            steps.push((line, step.into_inner()));
        }
        if steps.is_empty() {
            return Err(TextError::at(text, 0, "the scenario has no [[step]]"));
        }
        Ok(Self { steps })
    }
}
