//! Errors and warnings, each tied to its line.

use crate::printable;
use std::{fmt, sync::Arc};

/// Where a command was written.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Origin {
    /// The file's name, or words such as `command line`.
    pub source: Arc<str>,
    /// The line's number, from 1. A command that is not in a file has none.
    pub line: Option<usize>,
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.source)?;
        match self.line {
            Some(line) => write!(f, ":{line}"),
            None => Ok(()),
        }
    }
}

/// The errors and warnings of one attempt to load or change a table.
#[derive(Clone, Debug, Default)]
pub struct Findings {
    errors: Vec<(Origin, String)>,
    warnings: Vec<(Origin, String)>,
}

/// The most errors, and the most warnings, that are listed.
const MAX_SHOWN: usize = 1000;

impl Findings {
    /// Adds a problem that stops the table from being used. `message` has the form `cause: remedy`.
    pub fn error(&mut self, origin: &Origin, message: String) {
        self.errors.push((origin.clone(), message));
    }

    /// Adds a problem that the table can be used in spite of.
    pub fn warn(&mut self, origin: &Origin, message: String) {
        self.warnings.push((origin.clone(), message));
    }

    /// Whether the table must be refused.
    pub fn has_errors(&self) -> bool {
        !self.errors.is_empty()
    }

    /// As `FILE:LINE: cause: remedy`, in the order of the lines, and safe to print.
    pub fn errors(&self) -> Vec<String> {
        render(&self.errors)
    }

    /// In the form of [`Findings::errors`].
    pub fn warnings(&self) -> Vec<String> {
        render(&self.warnings)
    }
}

fn render(findings: &[(Origin, String)]) -> Vec<String> {
    let mut sorted: Vec<_> = findings.iter().collect();
    sorted.sort_by_key(|(origin, _)| origin);
    let shown = sorted.iter().take(MAX_SHOWN);
    let left_out = findings.len().saturating_sub(MAX_SHOWN);
    shown
        .map(|(origin, message)| printable(&format!("{origin}: {message}")))
        .chain((left_out > 0).then(|| format!("and {left_out} more")))
        .collect()
}
