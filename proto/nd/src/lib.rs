//! The nd datagram protocol, classic and extended. `docs/protocol.md` describes both.
//!
//! The state machines take packets and the time, and give packets and a deadline. They own no socket and no clock.
//!
//! ```
//! use nd_proto::extended::client::Client;
//! use nd_proto::extended::packet::{Body, MAX_PACKET, Packet};
//! use std::time::Instant;
//!
//! let now = Instant::now();
//! let mut client = Client::new(now, nd_sys::random_u64(), 1 << 20)?;
//! client.connect(now);
//!
//! // The caller sends each packet, and calls again at the deadline.
//! let mut packet = vec![0; MAX_PACKET];
//! let length = client.emit(now, &mut packet).ok_or("there is nothing to send")?;
//! assert_eq!(Packet::parse(&packet[..length])?.body, Body::Hello);
//! assert!(client.deadline() > Some(now));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
#![forbid(unsafe_code)]
#![warn(missing_docs)]

pub mod boot_set;
pub mod classic;
mod error;
pub mod extended;
mod fields;

pub use error::WireError;

/// nd's number in the IP header.
pub const IP_PROTOCOL: u8 = 77;
/// Where servers listen unless told otherwise.
pub const UDP_PORT: u16 = 7077;
/// Where clients listen for a public flush.
pub const NOTICE_PORT: u16 = 7078;
