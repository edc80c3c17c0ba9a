//! The harness of nd's tests, demo and benchmarks: private networks, emulated machines and our programs.
//!
//! Whatever goes wrong here panics with the reason, as a test wants. Everything is undone on drop, and
//! also when the process is killed.
//!
//! ```
//! use nd_lab::{Run, Scratch};
//!
//! let folder = Scratch::new();
//! let script = folder.script("greet", "#!/bin/sh\necho hello");
//! assert_eq!(std::process::Command::new(&script).check(), "hello\n");
//! drop(folder);
//! assert!(!script.exists());
//! ```
//!
//! Networks need root, and guests need Debian packages too:
//!
//! ```no_run
//! use nd_lab::{Guest, Network, Run, Server, program};
//!
//! let network = Network::new();
//! let mut server = Server::new(&network.host(1)); // 192.0.2.1
//! server.disk("disk.img", 8 << 20);
//! server.start("user 192.0.2.2 0 disk.img 0 8192 -1\nuser 192.0.2.3 0 disk.img 8192 8192 -1\nson\n");
//!
//! // A host is a network namespace: it costs milliseconds.
//! let client = network.host(2);
//! client.command(program("nd-client")).args(["write", "nd0"]).feed(b"hello").success();
//! assert!(client.command(program("nd-client")).arg("list").check().contains("nd0"));
//!
//! // A guest has a kernel of its own and this machine's files: it costs seconds.
//! let guest = Guest::builder().nic(&network, 3).rdma().boot();
//! guest.check(&format!("{} attach nd0; mkfs.ext4 /dev/nd0", program("nd-client").display()));
//! guest.assert_kernel_quiet();
//! ```
//!
//! | For | See |
//! |---|---|
//! | Bridges, namespaces, packet filters | [`Network`], [`Host`] |
//! | Running and starting commands | [`Run`], [`Process`] |
//! | Our programs | [`program`], [`Server`], [`released_programs`] |
//! | Machines | [`Guest`], [`GuestBuilder`], [`Job`], [`Kernel`] |
//! | Booting from nd | [`BootDisk`], [`initramfs`], [`Dhcp`]; from [`Firmware`], a [`boot_image()`] or a [`debian_image`] |
//! | Waiting, and temporary files | [`wait_until`], [`wait_for`], [`Scratch`] |
//! | Debian packages | `packages.txt`, [`packages`] |

#![warn(missing_docs)]

mod block_device;
mod boot_image;
mod cache;
mod ceph;
mod debian;
mod diskless;
mod firmware;
mod guest;
mod job;
mod kernel;
mod limits;
mod machine;
mod namespace;
mod network;
pub mod packages;
mod process;
mod programs;
mod quick;
mod releases;
mod scratch;
mod server;
mod shell;
mod wait;

pub use block_device::perform;
pub use boot_image::boot_image;
pub use cache::cached;
pub use ceph::Ceph;
pub use debian::{debian_desktop_image, debian_image, debian_package, debian_system, image_build};
pub use diskless::{BootDisk, Dhcp, Slice, initramfs};
pub use firmware::Firmware;
pub use guest::Guest;
pub use job::Job;
pub use kernel::Kernel;
pub use limits::raise_descriptor_limit;
pub use machine::{GuestBuilder, kernel_arguments};
pub use network::{Host, Network, address, mac};
pub use nix::sys::signal::Signal;
pub use process::{Outcome, Process, Run};
pub use programs::{cargo, distribution, example, program, use_programs_in, workspace};
pub use releases::{RELEASES, released_programs};
pub use scratch::Scratch;
pub use server::Server;
pub use shell::{AGENT, quote};
pub use wait::{PATIENCE, wait_for, wait_until};

/// A new user's first steps, as shell text for a network namespace of its own. It uses the programs on the PATH.
pub const FIRST_DISK: &str = include_str!("scripts/first-disk.sh");
