//! Who this machine is to a server, and which of its programs may write a unit.

use anyhow::{Context, Result, bail};
use nd_base::{Holder, Refusal, UnitName};
use nix::time::{ClockId, clock_gettime};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::{fs, io, time::Duration};

pub fn this_holder() -> Result<Holder> {
    let read = || -> Result<Holder> {
        let boot = u128::from_str_radix(
            &fs::read_to_string("/proc/sys/kernel/random/boot_id")?.trim().replace('-', ""),
            16,
        )?;
        Ok(Holder {
            boot: (boot >> 64) as u64 ^ boot as u64,
            scope: fs::metadata("/proc/thread-self/ns/net")?.ino(),
        })
    };
    read().context("cannot tell which boot of this machine this is: mount /proc")
}

/// The time since boot, which orders opens across all of this machine's programs.
pub fn uptime() -> Result<Duration> {
    Ok(clock_gettime(ClockId::CLOCK_MONOTONIC)?.into())
}

/// Shows that no other program of this holder writes the unit. The kernel ends it with the process, so the server can
/// give the unit to the next one at once, and need never guess whether a silent writer is dead or only stopped.
#[derive(Debug)]
pub struct WriterLock {
    _socket: UnixDatagram,
}

impl WriterLock {
    pub fn take(server: &str, unit: UnitName) -> Result<Self> {
        let address = SocketAddr::from_abstract_name(format!("nd/writer/{server}/{unit}"))?;
        match UnixDatagram::bind_addr(&address) {
            Ok(socket) => Ok(Self { _socket: socket }),
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
                bail!("cannot open {unit}: {}", Refusal::Busy)
            }
            Err(error) => Err(error).with_context(|| format!("cannot make the socket that marks the writer of {unit}: allow this program Unix sockets, and check its limit on open files")),
        }
    }
}
