//! What a unit's bytes are kept on. A [`Store`] is a backing, or a layer over another store.
//!
//! ```
//! use nd_base::{Op, Request, Sectors};
//! use std::sync::Arc;
//! use store::{FileStore, Slice, Store};
//!
//! let file = tempfile::tempfile()?;
//! file.set_len(4096)?;
//! let whole = Arc::new(FileStore::of(file, true)?);
//! let second_sector = Slice::new(whole.clone(), Sectors(1), Sectors(1))?;
//! second_sector.perform(&Request::new(Op::Write, 0, 2), &mut [7, 8])?;
//!
//! let mut bytes = [0; 2];
//! whole.perform(&Request::new(Op::Read, 512, 2), &mut bytes)?;
//! assert_eq!(bytes, [7, 8]);
//! # Ok::<(), std::io::Error>(())
//! ```
#![deny(unsafe_code)]
#![warn(missing_docs)]

pub mod ceph;
mod clone;
mod counted;
mod disk;
mod file;
mod slice;
mod store;

pub use clone::{CloneError, CloneStore};
pub use counted::CountedStore;
pub use disk::Disk;
pub use file::FileStore;
pub use slice::Slice;
pub use store::{Completion, Direct, Inode, Run, Store};
