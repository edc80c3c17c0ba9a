//! Extended nd: a handshake, then a reliable stream each way, which carries block requests and their answers.
//!
//! A session delivers each byte once and in order, and its number is never used again. That is why a duplicate or
//! late packet cannot repeat a write.

pub mod client;
mod key;
pub mod message;
pub mod packet;
pub mod seal;
pub mod server;
mod stream;
pub mod tcp;

pub use key::Key;
pub use stream::backoff;

/// Most bytes in one read or write.
pub const MAX_TRANSFER: u32 = 128 << 10;
