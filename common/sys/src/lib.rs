//! Small safe wrappers round the Linux calls that nd needs.
//!
//! A thread that sleeps on descriptors can be woken by a message:
//!
//! ```
//! use std::os::fd::AsFd;
//!
//! let (sender, mailbox) = nd_sys::mailbox()?;
//! std::thread::spawn(move || sender.post("reload"));
//!
//! assert_eq!(nd_sys::wait_readable([Some(mailbox.as_fd())], None), 0b1);
//! assert_eq!(mailbox.drain().next(), Some("reload"));
//! # Ok::<(), std::io::Error>(())
//! ```
#![warn(missing_docs)]

pub mod caches;
mod closing;
mod crc32c;
pub mod datagram;
mod explaining;
mod files;
pub mod interfaces;
pub mod keyed;
pub mod link_layer;
mod locking;
mod memory;
pub mod neighbours;
mod page_cache;
mod panics;
pub mod passing;
mod priority;
pub mod privilege;
pub mod probe;
mod random;
pub mod refusals;
pub mod reserve;
pub mod tcp;
mod wait;

pub use closing::{SlowToClose, close_in_background};
pub use crc32c::crc32c;
pub use explaining::explain;
pub use files::{check_guarded_folder, discard_blocks, guard_folder};
pub use files::{replace_file, replace_file_if, replace_private_file};
pub use locking::lock;
pub use memory::{Buffer, Region, SharedRegion, trim_heap};
pub use page_cache::{PageCache, read_if_cached};
pub use panics::{catch_panic, exit_on_panic};
pub use priority::{lower_priority, set_real_time};
pub use random::random_u64;
pub use wait::{Mailbox, Poller, Postbox, Waker, mailbox, wait_readable};
