//! The types that all of nd shares: unit names, sizes, block requests and the traits of a client. Nothing here does I/O.
//!
//! ```
//! use nd_base::{Op, Request, UnitName, parse_size};
//!
//! let unit: UnitName = "ndp0".parse()?;
//! assert!(unit.is_public());
//!
//! let write = Request::new(Op::Write, parse_size("4K")?, 512);
//! assert_eq!(write.end(), 4608);
//! assert!(write.overlaps(&Request::new(Op::Read, 0, 8192)));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod claim;
mod device;
pub mod failover;
mod link;
mod refusal;
mod request;
mod size;
mod transport;
mod unit;
pub mod wire;

#[doc(hidden)]
pub use claim::TableVersion as Stamp;
pub use claim::{Access, Claim, Holder, Role, ServerState, TableVersion};
pub use device::{BlockDevice, Geometry, Progress};
pub use link::{Link, LinkEvent, Reason, RequestId};
pub use nix::errno::Errno;
pub use refusal::Refusal;
pub use request::{Op, Request};
pub use size::{SECTOR, Sectors, SizeError, human_size, parse_size};
pub use transport::Transport;
pub use unit::{UnitName, UnitNameError};
