//! A table's file.

use crate::{TextError, read_text};
use std::{
    fs::File,
    io::ErrorKind,
    path::{self, Path, PathBuf},
};

/// The text of a table, and where it came from.
#[derive(Clone, Debug)]
pub struct TableFile {
    /// Its path, for findings.
    pub name: String,
    /// The canonical path of the folder that its relative devices are taken from.
    pub folder: PathBuf,
    /// Its contents, [decoded](crate::decode).
    pub text: String,
}

/// Why a table's file could not be read. The message names the file and a remedy.
#[derive(Debug, thiserror::Error)]
#[error("cannot read the table {path:?} ({cause}): {}", remedy(cause))]
pub struct TableFileError {
    path: PathBuf,
    cause: TextError,
}

fn remedy(cause: &TextError) -> &'static str {
    match cause {
        TextError::Io(error) if error.kind() == ErrorKind::NotFound => {
            "correct the path, or write a table there, starting from nd.local.example"
        }
        TextError::Io(error) if error.kind() == ErrorKind::PermissionDenied => {
            "run as root, or let this user read it"
        }
        _ => "name a text file in the form of nd.local.example",
    }
}

impl TableFile {
    /// Reads and decodes the file at `path`, without parsing it.
    pub fn read(path: &Path) -> Result<Self, TableFileError> {
        let read = || {
            let text = read_text(File::open(path)?)?;
            let mut folder = path::absolute(path)?;
            folder.pop();
            Ok(Self { name: path.display().to_string(), folder: folder.canonicalize()?, text })
        };
        read().map_err(|cause| TableFileError { path: path.into(), cause })
    }
}
