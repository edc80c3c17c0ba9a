//! The protocol of nd-server's control socket.
//!
//! A connection carries one [`Request`] and one [`Reply`], each a line of JSON: `{"protocol": 1, "body": ...}`.
//!
//! ```
//! use nd_control::{Listener, Reply, Request, ask};
//!
//! let folder = tempfile::tempdir()?;
//! let path = folder.path().join("control.sock");
//! let listener = Listener::bind(&path)?;
//! listener.serve(|request, _file| match request {
//!     Request::Dump => Reply::Table("clear\nsoff\n".into()),
//!     _ => Reply::refused("this server only dumps its table"),
//! })?;
//!
//! assert_eq!(ask(&path, &Request::Dump)?, Reply::Table("clear\nsoff\n".into()));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
#![forbid(unsafe_code)]
#![warn(missing_docs)]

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
