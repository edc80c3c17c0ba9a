//! Units that live on several servers.
//!
//! To a client each is one [`nd_base::Link`], a [`PoolLink`], made of links to the servers. When it loses a server it
//! goes down and opens again, so the disk above it resends and replays as after any reconnect. All that it has to say to
//! a server beyond block requests is a [`Command`], which every transport can carry.
#![forbid(unsafe_code)]

mod caller;
mod command;
mod context;
mod failover;
mod legs;
mod link;
mod member;
pub mod mirror;
pub mod span;
pub mod words;

pub use caller::Caller;
pub use command::{Command, Description, Kind, MAX_FRONTS, identity_of};
pub use context::{Context, Dialer};
pub use failover::{Failover, Take};
pub use legs::{MAX_LEGS, Outcome, Round, Slot};
pub use link::{PoolLink, Scheme};
