//! Sun's own form of the protocol.

pub mod discovery;
mod packet;

pub use packet::{Header, Kind};
