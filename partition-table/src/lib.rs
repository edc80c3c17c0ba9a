//! The table, `nd.local`: who may open which bytes.
//!
//! Text is [`decode`]d, parsed into a [`Script`], applied to a [`Table`] and [`resolve`]d to extents. Each step gathers
//! [`Findings`] and goes on, so that one run reports every error. Devices and names come in through [`Machine`].
//!
//! ```
//! use nd_base::Sectors;
//! use partition_table::{Findings, History, Script, Standing, Table, ThisMachine, resolve};
//!
//! let folder = tempfile::tempdir()?;
//! std::fs::File::create(folder.path().join("disk.img"))?.set_len(8 << 20)?;
//! let text = "user 192.0.2.2 0 disk.img 0 4M -1\nuser 192.0.2.2 1 disk.img -1 1M -1\nson";
//!
//! let mut findings = Findings::default();
//! let script = Script::parse(text, "nd.local", folder.path(), &mut findings);
//! let mut table = Table::default();
//! table.apply(script, Standing::New, &mut findings);
//! let resolved = resolve(&table, &History::default(), &mut ThisMachine, &mut findings);
//!
//! assert!(!findings.has_errors());
//! // The second line's offset of -1 puts it just after the first.
//! assert_eq!(resolved.units[1].extent.map(|extent| extent.offset), Some(Sectors(8192)));
//! # Ok::<(), std::io::Error>(())
//! ```
#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod checks;
mod clients;
mod clone_line;
mod cloning;
mod command;
mod extent;
mod fields;
mod file;
mod finding;
mod footprint;
mod history;
mod identity;
mod inventory;
mod known_hosts;
mod machine;
mod name;
mod placing;
mod pooling;
mod probe;
mod reloading;
mod resolve;
mod resolved;
mod subnet;
mod sysfs;
mod table;
mod text;
mod unit;
mod user_line;
mod words;

pub use clients::Client;
pub use clone_line::{CloneLine, CloneUnit, Lifetime, Recipient, Template};
pub use command::Command;
pub use extent::Extent;
pub use file::{TableFile, TableFileError};
pub use finding::{Findings, Origin};
pub use footprint::{Footprint, Tracer, logical_block_size};
pub use history::History;
pub use identity::{DeviceIdentity, DiskIdentity};
pub use machine::{Device, Disk, Machine, Mount};
pub use name::{ClientName, Mac};
pub use pooling::{ceph_image, parse_server};
pub use probe::ThisMachine;
pub use resolve::resolve;
pub use resolved::Resolved;
pub use subnet::Subnet;
pub use table::{Script, Standing, Table};
pub use text::{TextError, decode, printable, read_text};
pub use unit::{Mismatch, Unit};
pub use user_line::{Offset, Size, User};
pub use words::quote;
