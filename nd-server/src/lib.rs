//! The nd server: one core that decides who may open what, poll groups that do the I/O, and a door for each protocol.
//!
//! This library serves the program and its tests, and is not a stable interface.

pub mod core;
pub mod disks;
pub mod door;
pub mod doors;
pub mod group;
pub mod layout;
pub mod local;
mod log;
pub mod message;
pub mod search;
mod server;

pub use server::{Listen, Options, Server, StartError};
