//! The table, `nd.local`: who may open which bytes.
//!
//! Text is [`decode`]d, parsed into a [`Script`], applied to a [`Table`] and [`resolve`]d to extents. Each step gathers
//! [`Findings`] and goes on, so that one run reports every error. Devices and names come in through [`Machine`].
#![forbid(unsafe_code)]

mod checks;
mod clients;
mod clone_line;
mod cloning;
mod command;
mod file;
mod finding;
mod footprint;
mod history;
mod identity;
mod ledger;
mod machine;
mod name;
mod placing;
mod pooling;
mod probe;
mod reloading;
mod resolve;
mod subnet;
mod table;
mod text;
mod words;

pub use clients::Client;
pub use clone_line::{CloneLine, CloneUnit, Lifetime, Recipient, Template};
pub use command::{Command, Offset, Size, User};
pub use file::{TableFile, TableFileError};
pub use finding::{Findings, Origin};
pub use footprint::{Footprint, Tracer, logical_block_size};
pub use history::History;
pub use identity::{DeviceIdentity, DiskIdentity};
pub use ledger::Mismatch;
pub use machine::{Device, Disk, Machine, Mount};
pub use name::{ClientName, Mac};
pub use pooling::{ceph_image, parse_server};
pub use probe::ThisMachine;
pub use resolve::{Extent, Resolved, Unit, resolve};
pub use subnet::Subnet;
pub use table::{Script, Standing, Table};
pub use text::{TextError, decode, printable, read_text};
pub use words::quote;
