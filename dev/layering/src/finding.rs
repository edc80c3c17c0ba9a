//! What a rule reports.

use std::fmt;
use std::path::{Path, PathBuf};

/// One place that breaks a rule. It displays as `FILE:LINE: PROBLEM`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct Finding {
    /// Relative to the workspace's root.
    pub file: PathBuf,
    /// Counted from 1.
    pub line: usize,
    /// What is wrong, and how to put it right.
    pub problem: String,
}

impl Finding {
    pub(crate) fn new(file: &Path, line: usize, problem: impl Into<String>) -> Self {
        Self { file: file.to_owned(), line, problem: problem.into() }
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}:{}: {}", self.file.display(), self.line, self.problem)
    }
}
