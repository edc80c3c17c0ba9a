//! The words that all of nd shares. Nothing here does I/O.
#![forbid(unsafe_code)]

mod claim;
mod device;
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
