//! Errors and warnings, each tied to its line.

use crate::printable;
use std::{fmt, sync::Arc};

/// Where a command was written.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Origin {
    pub source: Arc<str>,
    /// From 1. A command that is not in a file has none.
    pub line: Option<usize>,
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.source)?;
        self.line.map_or(Ok(()), |line| write!(f, ":{line}"))
    }
}

#[derive(Clone, Debug, Default)]
pub struct Findings {
    errors: Vec<(Origin, String)>,
    warnings: Vec<(Origin, String)>,
}

/// Of each kind. A file with more is hardly a table.
const MAX_SHOWN: usize = 1000;

impl Findings {
    pub fn error(&mut self, origin: &Origin, message: String) {
        self.errors.push((origin.clone(), message));
    }

    pub fn warn(&mut self, origin: &Origin, message: String) {
        self.warnings.push((origin.clone(), message));
    }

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
