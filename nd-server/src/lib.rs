//! The nd server: one core that decides who may open what, poll groups that do the I/O, a door for each protocol and a
//! backend for each kind of storage.
//!
//! [`Program`] is nd-server itself, to which a door or a backend can be added. [`Server`] is the data path alone:
//!
//! ```
//! use nd_base::{TableVersion, Transport};
//! use nd_server::model::layout::Layout;
//! use nd_server::{Listen, Options, Server};
//!
//! let state = tempfile::tempdir()?;
//! let options = Options {
//!     state_dir: state.path().into(),
//!     udp: Some(Listen::At("127.0.0.1:0".parse()?)),
//!     raw_ip: Some(false),
//!     rdma: Some(Listen::Off),
//!     ..Options::default()
//! };
//! let no_units = Layout::new(TableVersion::default(), true, Vec::new(), Default::default());
//! let server = Server::start(options, no_units)?;
//! assert!(server.status().transports.contains_key(&Transport::Udp));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Each folder imports only those below it: `admin`, `web` and `config`; [`doors`]; [`backends`]; [`core`]; [`io`];
//! [`model`]. The library serves the program, its examples and its tests, and is not a stable interface.
#![warn(missing_docs)]

mod admin;
pub mod backends;
mod compat;
mod config;
pub mod core;
pub mod doors;
pub mod formats;
pub mod io;
pub mod model;
mod options;
mod program;
mod server;
mod web;

#[doc(hidden)]
pub use compat::*;
pub use model::listen::Listen;
pub use options::Options;
pub use program::{Program, main};
pub use server::{Server, StartError};
