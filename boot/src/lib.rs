//! Booting a machine from nd.
//!
//! [`Initramfs`] packs `nd-client`, its libraries and kernel modules with `nd-init`, which becomes `/init`.
//! The command `nd-mkinitramfs` does the same for operators.

mod cpio;
pub mod http;
pub mod init;
mod initramfs;
mod libraries;
#[doc(hidden)]
pub mod modules;
pub mod net;

pub use initramfs::Initramfs;

use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

/// Runs one of the system's tools, and returns its standard output.
fn output_of(command: &mut Command) -> Result<Vec<u8>> {
    let tool = command.get_program().display().to_string();
    let output = command
        .stdin(Stdio::null())
        .output()
        .with_context(|| format!("cannot run {tool}; install it"))?;
    ensure!(
        output.status.success(),
        "{command:?} failed: {}",
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(output.stdout)
}
