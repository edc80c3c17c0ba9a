//! Small safe wrappers round the Linux calls that nd needs.

pub mod caches;
pub mod datagram;
mod files;
pub mod interfaces;
pub mod keyed;
pub mod link_layer;
mod memory;
mod random;
mod wait;

pub use files::replace_file;
pub use memory::{Buffer, Region};
pub use random::random_u64;
pub use wait::{Mailbox, Poller, Postbox, Waker, mailbox, wait_readable};
