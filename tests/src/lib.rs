//! The tests are in `tests/`, one file to a subject. They are built on [`nd_lab`], and share what is here.
//!
//! ```
//! // A test that fails on some data can be run again on the same.
//! assert_eq!(nd_tests::random_bytes(7, 512), nd_tests::random_bytes(7, 512));
//! assert_ne!(nd_tests::random_bytes(7, 512), nd_tests::random_bytes(8, 512));
//! ```

#![warn(missing_docs)]

mod clients;
pub mod conformance;
mod exported;
mod random;
pub mod raw;
mod tmpfs;
pub mod workload;

pub use clients::{client, client_in_boot};
pub use exported::{Exported, Load, NbdRequest};
pub use random::{random_bytes, seeds};
pub use tmpfs::Tmpfs;

use nd_lab::{Guest, Server, wait_until};

/// How many RDMA objects of `kind` (`qp`, `cq`, `mr` or `pd`) a guest's `process` has. The kernel books each to a thread.
pub fn rdma_objects(guest: &Guest, process: u32, kind: &str) -> usize {
    let output =
        guest.check(&format!("echo $(ls /proc/{process}/task); rdma resource show {kind}"));
    let (threads, objects) = output.split_once('\n').unwrap();
    threads.split(' ').map(|thread| objects.matches(&format!(" pid {thread} ")).count()).sum()
}

/// Waits until none of `units` is open, and insists that the clients closed them: none may fall silent and be left to expire.
#[track_caller]
pub fn wait_until_units_are_closed(server: &Server, units: &[&str]) {
    wait_until("the units to be closed", || {
        let status: serde_json::Value = server.status();
        let mut opens = status["open_units"].as_array().unwrap().iter();
        let is_closed: bool = !opens.any(|open| units.iter().any(|unit| open["unit"] == *unit));
        let sessions = status["sessions"].as_array().unwrap();
        let has_silent: bool = sessions.iter().any(|session| session["is_silent"] == true);
        assert!(is_closed || !has_silent, "units were left open: {}", status["open_units"]);
        is_closed
    });
}

/// What the tests' Debian system has beyond a minimal one. They share it, since it takes minutes to install.
pub const DEBIAN_PACKAGES: &[&str] = &[
    "linux-image-6.12-amd64",
    "openssh-server",
    "network-manager",
    "ifupdown",
    "isc-dhcp-client",
    "librdmacm1",
    "ibverbs-providers",
];
