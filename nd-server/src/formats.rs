//! The parsers of the server's settings, state files and broadcasts, for programs that check them without serving.

pub use crate::admin::{Keys, StateDir, parse_announcement};
pub use crate::config::Flags;
