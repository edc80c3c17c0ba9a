//! The nd server: one core that decides who may open what, poll groups that do the I/O, and a door for each protocol.
//!
//! This library serves the program and its tests, and is not a stable interface.

mod admin;
pub mod backends;
mod config;
pub mod core;
pub mod doors;
pub mod formats;
pub mod io;
pub mod model;
mod options;
mod server;
mod web;

pub use admin::program::{Program, main};
pub use backends::{images, local, search};
pub use io::{disks, door, group};
pub use model::listen::Listen;
pub use model::{layout, message, pooled, progress};
pub use nd_sys::lock as hold;
pub use options::Options;
pub use server::{Server, StartError};
