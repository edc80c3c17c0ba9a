//! The parsers of the server's settings and state files, for programs that check such a file without serving it.

pub use crate::admin::{Keys, StateDir};
pub use crate::config::Flags;
