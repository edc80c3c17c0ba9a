//! Extended nd on a socket, as a [`Link`](nd_base::Link).
//!
//! ```
//! use nd_base::{Access, Link, ServerState, Transport, UnitName};
//! use nd_link::{Config, NdLink};
//! use nd_proto::extended::packet::{Body, Packet};
//! use nd_sys::datagram::{Sharing, Socket};
//! use std::{net::UdpSocket, time::Duration, time::Instant};
//!
//! let server = UdpSocket::bind("127.0.0.1:0")?;
//! server.set_read_timeout(Some(Duration::from_secs(60)))?;
//! let config = Config {
//!     transport: Transport::Udp,
//!     unit: UnitName::ROOT,
//!     access: Access::ReadOnly,
//!     addresses: vec![server.local_addr()?],
//!     state: ServerState::default(),
//!     key: None,
//!     buffer_size: 256 << 10,
//! };
//! let mut link = NdLink::new(Socket::udp("127.0.0.1:0".parse()?, Sharing::Alone)?, config)?;
//! link.connect(Instant::now());
//! link.transmit(Instant::now());
//!
//! let mut datagram = [0; 2048];
//! let length = server.recv(&mut datagram)?;
//! assert!(matches!(Packet::parse(&datagram[..length])?.body, Body::Hello));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod config;
mod datagram;
mod tcp;

pub use config::Config;
pub use datagram::NdLink;
pub use tcp::TcpLink;
