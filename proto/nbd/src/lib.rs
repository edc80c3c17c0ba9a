//! The server side of the NBD protocol, after the NetworkBlockDevice project's `doc/proto.md`.
//!
//! Nothing here owns a socket, a clock or a data buffer. A connection starts as a [`Handshake`], which agrees on a
//! [`Transmission`], and goes on as a [`Session`]. Linux's driver has no handshake, so it starts from
//! [`Transmission::new`].
//!
//! ```
//! use nbd::{Intake, Reply, Session, Transmission};
//! use nd_base::{Geometry, Request};
//!
//! let disk = Geometry { size: 1 << 20, block_size: 512, ..Geometry::default() };
//! let mut session = Session::new(Transmission::new(disk));
//!
//! // The magic, no flags and the command FLUSH. Its cookie, offset and length are 0.
//! let mut flush = vec![0x25, 0x60, 0x95, 0x13, 0, 0, 0, 3];
//! flush.resize(nbd::REQUEST_SIZE, 0);
//! session.take_request(&mut flush.as_slice())?;
//! let Intake::Issue(id) = session.intake() else { panic!("the flush was refused") };
//! assert_eq!(session.job(id).unwrap().remainder(), Request::FLUSH);
//!
//! session.issue(0);
//! session.complete(id, Ok(()));
//! let Some(Reply::Status(reply)) = session.reply(id) else { panic!("there is no reply") };
//! assert_eq!(reply.as_bytes()[..8], [0x67, 0x44, 0x66, 0x98, 0, 0, 0, 0]);
//! # Ok::<(), nbd::Violation>(())
//! ```
#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod handshake;
mod session;
mod transmission;
mod violation;
mod wire;

pub use handshake::{Handshake, Offer, RefusedOption, Step, Tls};
pub use session::{Intake, Job, JobId, MAX_JOBS, Reply, Session};
pub use transmission::{
    Command, Inquiry, MAX_PAYLOAD, Message, REQUEST_SIZE, RequestError, Transmission, extent,
};
pub use violation::Violation;
pub use wire::Header;
