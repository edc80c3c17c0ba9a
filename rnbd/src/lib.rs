//! RNBD, the Linux kernel's block protocol over RTRS: its messages for both sides, and a client for one unit.
//!
//! ```
//! use nd_base::{Access, Errno, UnitName};
//! use rnbd::{DevicePath, Message};
//!
//! // What the kernel's client sends to map `/dev/nd0`.
//! let open = Message::Open { access: Access::ReadWrite, name: b"/dev/nd0" };
//! let bytes = open.emit(<[u8]>::to_vec);
//!
//! assert_eq!(Message::parse(&bytes)?, open);
//! assert_eq!(DevicePath::parse(b"/dev/nd0")?.unit, UnitName::ROOT);
//! # Ok::<(), Errno>(())
//! ```
#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod device_path;
mod link;
mod message;

pub use device_path::DevicePath;
pub use link::{ClientLink, LinkConfig};
pub use message::{DeviceId, FLUSH_COUNT_SIZE, Message, OpenReply, session_info_reply};
