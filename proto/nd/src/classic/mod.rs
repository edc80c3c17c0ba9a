//! Sun's own form of the protocol.

pub mod client;
pub mod discovery;
mod packet;
pub mod server;

pub use packet::{Header, Kind};
