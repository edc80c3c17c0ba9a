//! Booting a machine from nd.
//!
//! - [`net`] answers a machine's firmware with DHCP, TFTP and [`http`], and gives it a kernel.
//! - [`Initramfs`] packs `nd-client`, its libraries and kernel modules with `nd-init`, which becomes `/init`. The command
//!   `nd-mkinitramfs` does the same for operators.
//! - [`init`] has the parsers and state machines of `nd-init`.
//!
//! ```
//! use nd_boot::init::Options;
//!
//! let line = "ro ip=192.0.2.2:::255.255.255.0 nd.server=192.0.2.1";
//! let options = Options::parse(line, &mut |warning| eprintln!("{warning}"))?;
//! assert_eq!(options.client_flags, ["--server=192.0.2.1"]);
//! assert_eq!(options.ip.fixed.unwrap().address.to_string(), "192.0.2.2/24");
//! # Ok::<(), anyhow::Error>(())
//! ```
#![warn(missing_docs)]

mod cpio;
pub mod http;
pub mod init;
mod initramfs;
mod libraries;
#[doc(hidden)]
pub mod modules;
pub mod net;
mod tool;

pub use initramfs::Initramfs;
