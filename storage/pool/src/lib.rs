//! Units that live on several servers: [`mirror`]ed, [`span`]ned, or behind several gateways to Ceph.
//!
//! To a client each is one [`nd_base::Link`], a [`PoolLink`], made of links to the servers. When it loses a server it
//! goes down and opens again, so the disk above it resends and replays as after any reconnect. Whatever it has to say to
//! a server beyond block requests is a [`Command`]. That is a read or write of a reserved block, so every transport
//! can carry it:
//!
//! ```
//! use pool::{Command, Description, Kind};
//!
//! // The client sends a request, and the server recognises the command in it.
//! let request = Command::Describe.request();
//! assert_eq!(Command::parse(&request), Some(Command::Describe));
//!
//! // The server's answer is the data of that read.
//! let servers = ["192.0.2.11:7077".parse()?, "192.0.2.12:7077".parse()?];
//! let mut answer = vec![0; request.length as usize];
//! Description::new(Kind::Mirror, pool::identity_of("nd0 of joan"), servers).emit(&mut answer);
//!
//! let description = Description::parse(&answer).ok_or("an unknown kind of pool")?;
//! assert!(description.servers().eq(servers));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod command;
mod compat;
mod context;
mod failover;
mod link;
mod member;
pub mod mirror;
mod round;
mod rpc;
pub mod span;
pub mod words;

pub use command::{Command, Description, Kind, MAX_GATEWAYS, identity_of};
pub use context::{Context, Dialer};
pub use failover::{Failover, Take};
pub use link::{PoolLink, Scheme};
pub use round::{MAX_LEGS, Outcome, Round, Slot};
pub use rpc::RpcClient;

#[doc(hidden)]
pub use {command::MAX_GATEWAYS as MAX_FRONTS, rpc::RpcClient as Caller};
