//! Poll groups and their disks.

pub mod disks;
pub mod door;
pub mod group;
pub(crate) mod log;
