//! The nd client: finds a server, holds requests through its outages, and shows its units as disks.
//!
//! This library serves the program and its tests, and is not a stable interface.

pub mod attach;
mod classic;
pub mod commands;
pub mod console;
mod discovery;
pub mod disk;
pub mod export;
mod front;
mod identity;
mod paths;
mod rdma_link;
pub mod target;
pub mod unit_spec;
