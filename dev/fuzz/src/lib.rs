//! What each fuzz target does with its input. None touches a socket or a device, and a panic is a finding.
//!
//! `cargo xtask fuzz` runs them under libFuzzer. To look into a finding, give its bytes to the target:
//!
//! ```
//! let input: &[u8] = b"user 192.0.2.2 0 /srv/disk.img 0 99999999999999999999 -1";
//! assert!(std::panic::catch_unwind(|| nd_fuzz::table(input)).is_ok());
//! ```

#![warn(missing_docs)]

mod datagrams;
mod fixtures;
mod network_boot;
mod nvme;
mod pools;
mod stored;
mod streams;
mod texts;

pub use datagrams::{classic, extended_client, extended_packet, extended_server};
pub use network_boot::network_boot;
pub use nvme::nvme;
pub use pools::pool;
pub use stored::stored;
pub use streams::{nbd, rdma};
pub use texts::{boot, settings, table, words};
