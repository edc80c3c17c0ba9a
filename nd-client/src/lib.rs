//! The nd client: finds a server, holds requests through its outages, and shows its units as disks.
//!
//! This library serves the program and its tests, and is not a stable interface.

mod address;
pub mod attach;
mod block_driver;
mod classic;
pub mod commands;
pub mod console;
mod dev_folder;
mod discovery;
pub mod disk;
pub mod export;
mod identity;
mod locate;
mod paths;
mod recovery;
pub mod target;
pub mod unit_spec;
