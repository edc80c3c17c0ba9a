//! The nd server: one core that decides who may open what, poll groups that do the I/O, and a door for each protocol.
//!
//! This library serves the program and its tests, and is not a stable interface.

pub mod core;
pub mod disks;
pub mod door;
pub mod doors;
pub mod group;
pub mod images;
pub mod layout;
mod listening;
pub mod local;
mod log;
pub mod message;
pub mod pooled;
pub mod progress;
mod refused;
pub mod search;
mod server;

pub use listening::Sockets;
pub use server::{Listen, Options, Server, StartError};

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Nothing that the server's locks guard is left half-changed by a panic.
pub fn hold<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
