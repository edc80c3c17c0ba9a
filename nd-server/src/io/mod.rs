//! Poll groups and their disks.

pub mod disks;
pub mod door;
mod event;
pub mod group;
pub(crate) mod group_thread;
pub(crate) mod log;
