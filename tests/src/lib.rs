//! The tests are in `tests/`, one file to a subject. They are built on [`nd_lab`], and share what is here.

pub mod conformance;
mod exported;
pub mod raw;
mod tmpfs;
pub mod workload;

pub use exported::{Exported, Load, NbdRequest};
pub use tmpfs::Tmpfs;

use nd_lab::{Guest, Host, Scratch, Server, program, wait_until};
use std::process::Command;

/// nd-client in `host`, with `arguments` split at blanks.
pub fn client(host: &Host, arguments: &str) -> Command {
    let mut command = host.command(program("nd-client"));
    command.args(arguments.split_whitespace());
    command
}

/// As [`client`], in the boot of that machine that has the number `boot`. It keeps a file in `folder`.
pub fn client_in_boot(host: &Host, folder: &Scratch, boot: u8, arguments: &str) -> Command {
    let id = folder.write("boot_id", format!("{boot:032x}\n"));
    let script = r#"mount --bind "$0" /proc/sys/kernel/random/boot_id && exec "$@""#;
    let mut command = host.command("unshare");
    command.args(["--mount", "sh", "-c", script]).arg(id).arg(program("nd-client"));
    command.args(arguments.split_whitespace());
    command
}

pub fn random_bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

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

/// The range in `ND_SEEDS`, or else `default`.
pub fn seeds(default: std::ops::Range<u64>) -> std::ops::Range<u64> {
    let Ok(text) = std::env::var("ND_SEEDS") else { return default };
    let bounds =
        text.split_once("..").and_then(|(first, end)| Some(first.parse().ok()?..end.parse().ok()?));
    bounds.expect("ND_SEEDS is a range, as in 0..1000")
}
