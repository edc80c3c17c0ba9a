//! RTRS 2.0, the Linux kernel's request and answer transport over RDMA. It knows nothing of blocks.
//!
//! A *session* joins one client to one server, and owns a fixed number of *chunks* of the server's memory: one for
//! each request in flight. It runs over one or more *paths*, each a pair of addresses with a few *connections*.
//! A request is a short message, with data that goes to the server (a write) or comes back from it (a read).
//!
//! Neither [`ServerGroup`] nor [`Client`] waits for the network. Drive each from a loop of `poll`, `transmit`,
//! `prepare_to_sleep` and a sleep on its descriptor, or leave out the last two to spin.
//!
//! ```
//! use nix::errno::Errno;
//! use rtrs::{Client, ClientConfig, Lane, Payload, Policy, Route};
//!
//! let config = ClientConfig {
//!     name: "example".into(),
//!     queue_depth: 8,
//!     max_io_size: 4096,
//!     policy: Policy::RoundRobin,
//! };
//! match Client::new(config) {
//!     Ok(mut client) => {
//!         client.add_path(Route { source: None, server: "127.0.0.1:1234".parse()? })?;
//!         // There is no session until `start` has been called and `poll` has reported `Up`.
//!         let result = client.submit(0, Lane::Data, b"key", Payload::Read(512));
//!         assert_eq!(result, Err(Errno::ENOTCONN));
//!     }
//!     // The libraries are loaded at run time, so a program can fall back where there is no RDMA.
//!     Err(error) => assert!(error.is_unavailable()),
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! `examples/dictionary.rs` is a key-value store with both ends in a hundred lines. On a machine whose adapter has the
//! address 192.0.2.1, run `cargo run -p rtrs --example dictionary 192.0.2.1:1236 some words`.
#![warn(missing_docs)]

mod client;
mod counters;
mod error;
mod server;
pub mod verbs;
/// Public only to be fuzzed.
#[doc(hidden)]
pub mod wire;

pub use client::{
    Client, ClientConfig, ClientEvent, ClientPathStatus, Lane, PathId, Payload, Policy, Route,
    Standing,
};
pub use counters::PathCounters;
pub use error::Error;
pub use server::{
    Incoming, Listener, RequestKey, ServerConfig, ServerEvent, ServerGroup, ServerPathStatus,
    SessionId,
};
pub use wire::{DEFAULT_PORT, Direction, MAX_MESSAGE, Message};
