//! The nd client: finds a server, holds requests through its outages, and shows its units as disks.
//!
//! This library serves the program and its tests, and is not a stable interface.
//!
//! Each layer uses only those after it:
//!
//! | Modules | Job |
//! |---|---|
//! | [`attach`], [`export`], [`commands`] | The subcommands |
//! | [`disk`] | A unit as a disk: its queue, its journal, its links and failover between them |
//! | `recovery` | What a new daemon needs to take over a device |
//! | `block_driver` | ublk and NBD, which show any disk to the kernel or to programs |
//! | `locate`, `discovery`, `classic` | Finding a server, and Sun's own protocol |
//! | [`unit_spec`], [`target`], `paths`, `address` | What the user names |
//! | [`budget`], [`console`], `identity`, `dev_folder` | This machine |
//!
//! ```
//! use nd_client::target::{Choice, Target};
//! use nd_client::unit_spec::UnitSpec;
//!
//! // Only RDMA can open a device of an RNBD server by its name.
//! let spec: UnitSpec = "nd0=vg/lv".parse()?;
//! assert_eq!(spec.device.as_deref(), Some("vg/lv"));
//! assert!(spec.check(&Target::default()).is_err());
//! spec.check(&Target { transport: Choice::Rdma, ..Target::default() })?;
//! # Ok::<(), anyhow::Error>(())
//! ```
#![warn(missing_docs)]

mod address;
pub mod attach;
mod block_driver;
pub mod budget;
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
