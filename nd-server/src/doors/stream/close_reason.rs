//! Why a TCP connection ends, and what the log says of it.

use crate::model::refused::CHECK_CLIENT;
use std::{fmt, io};

/// Why a connection ends.
#[derive(Debug)]
#[non_exhaustive]
pub enum CloseReason {
    /// The client has closed it.
    Left,
    /// It ends with nothing for the log.
    Lost,
    /// The server drops it, and counts and logs that as a refusal.
    Fault {
        /// What was wrong.
        reason: String,
        /// What the operator can do about it.
        remedy: &'static str,
    },
}

impl CloseReason {
    /// The client has broken the protocol.
    pub fn fault(reason: impl fmt::Display) -> Self {
        Self::with_remedy(reason, CHECK_CLIENT)
    }

    /// A fault with a remedy of its own.
    pub fn with_remedy(reason: impl fmt::Display, remedy: &'static str) -> Self {
        Self::Fault { reason: reason.to_string(), remedy }
    }
}

impl From<io::Error> for CloseReason {
    fn from(error: io::Error) -> Self {
        use io::ErrorKind::{BrokenPipe, ConnectionReset, TimedOut, UnexpectedEof};
        match error.kind() {
            UnexpectedEof | ConnectionReset | BrokenPipe => Self::Left,
            TimedOut => Self::Lost,
            _ if error.get_ref().is_some_and(|cause| cause.is::<rustls::Error>()) => {
                Self::with_remedy(
                    error,
                    "check the certificates on both sides, and who signed them",
                )
            }
            _ => Self::fault(error),
        }
    }
}
