//! `nd-client export`: a unit as NBD on a Unix socket.

use crate::block_driver::{self, byte_disk::ByteDisk, nbd::NbdDriver, socket::Listener, stop};
use crate::console::say;
use crate::disk::{Disk, DiskOptions, WhenFull};
use crate::target::Target;
use crate::unit_spec::{AccessArgs, UnitSpec};
use anyhow::{Context, Result};
use std::path::PathBuf;

/// The arguments of `nd-client export`.
#[derive(clap::Args, Debug)]
pub struct ExportArgs {
    /// The unit, as in nd0 or ndp0. nd0=NAME is the device NAME of an RNBD server
    unit: UnitSpec,
    #[command(flatten)]
    access: AccessArgs,
    /// Where to listen. The socket appears once it can be served
    #[arg(long, value_name = "PATH")]
    socket: PathBuf,
    /// What becomes of a write that the server has no room for
    #[arg(long, value_enum, default_value = "fail", value_name = "ACTION")]
    when_full: WhenFull,
}

/// Serves until SIGINT or SIGTERM.
pub fn export(
    target: &Target,
    ExportArgs { unit: spec, access, socket, when_full }: ExportArgs,
) -> Result<()> {
    Listener::check(&socket)?;
    let mut disk = Disk::open(&spec.locate(target)?, &spec, DiskOptions::roomy(access.into()))?;
    if when_full == WhenFull::Wait {
        disk.wait_when_full();
    }
    let unit = spec.unit;
    let stop = stop::catch()?;
    let mut driver = NbdDriver::listening(unit, Listener::bind(&socket)?, &stop)?;
    say(format_args!("{unit} is served as NBD on {socket:?}"));
    block_driver::serve(&mut driver, &mut ByteDisk::new(&mut disk), |_| {});
    block_driver::flush(&mut disk).with_context(|| match disk.fault() {
        Some(fault) => format!("{unit} could not be flushed: {fault}"),
        None => format!(
            "{unit} could not be flushed, so its last writes may be lost: see the server's log"
        ),
    })
}
