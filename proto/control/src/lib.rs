//! The protocol of nd-server's control socket.
//!
//! A connection carries one [`Request`] and one [`Reply`], each a line of JSON: `{"protocol": 1, "body": ...}`.
#![forbid(unsafe_code)]

pub mod accept;
mod defaults;
pub mod images;
mod message;
pub mod pools;
pub mod rates;
pub mod refusals;
mod socket;
pub mod status;
pub mod wire;

pub use defaults::Defaults;
pub use message::{KeyChange, Reply, Request, Status, UnitReport};
pub use socket::{Listener, SocketError, ask, ask_with_file};
pub use wire::WireError;
