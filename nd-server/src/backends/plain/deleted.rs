//! A unit's file that has been deleted, or replaced by another, while the server has it open.
//!
//! Its bytes last only until the server lets go of it, so no new writer is given it. It is kept open, since it may be
//! the last copy.

use crate::model::backend::{Backend, Export, Open};
use nd_base::Refusal;
use nd_control::images::Problem;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use store::FileStore;

/// A regular file that had a name when it was opened.
#[derive(Clone, Debug)]
pub(super) struct NamedFile {
    path: PathBuf,
    file: Arc<FileStore>,
}

impl NamedFile {
    pub fn new(path: PathBuf, file: Arc<FileStore>) -> Option<Self> {
        let has_name =
            file.file().metadata().is_ok_and(|found| found.is_file() && found.nlink() > 0);
        has_name.then_some(Self { path, file })
    }

    fn is_deleted(&self) -> bool {
        self.file.file().metadata().is_ok_and(|found| found.nlink() == 0)
    }

    pub fn problem(&self) -> Option<Problem> {
        if !self.is_deleted() {
            return None;
        }
        let path = self.path.display();
        let descriptor: i32 = self.file.file().as_raw_fd();
        Some(Problem::fault(
            format!(
                "{path} has been deleted or replaced, so its units are offline to new writers, and what is written to them is lost when the server stops"
            ),
            format!(
                "to keep the old contents, copy /proc/{}/fd/{descriptor} to {path}. Then run `ndctl accept {path}`",
                std::process::id()
            ),
        ))
    }
}

#[derive(Debug)]
pub(crate) struct PlainBackend;

impl Backend for PlainBackend {
    fn check(&self, open: &Open, export: &mut Export) -> Result<(), Refusal> {
        let file: Option<&NamedFile> = export.unit.details.get();
        if open.request.access.writes() && file.is_some_and(NamedFile::is_deleted) {
            return Err(Refusal::Offline);
        }
        Ok(())
    }
}
