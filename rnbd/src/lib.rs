//! RNBD, the Linux kernel's block protocol over RTRS: its messages for both sides, and a client for one unit.
#![forbid(unsafe_code)]

mod device_path;
mod link;
mod message;

pub use device_path::DevicePath;
pub use link::{ClientLink, LinkConfig};
pub use message::{DeviceId, FLUSH_COUNT_SIZE, Message, OpenReply, session_info_reply};
