//! Checking and dropping Linux capabilities.

use nix::errno::Errno;
use std::{fs, io};

/// The capabilities that nd uses. Each has the kernel's number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Capability {
    /// `CAP_CHOWN`: changing a file's owner.
    Chown = 0,
    /// `CAP_NET_BIND_SERVICE`: listening on a port below 1024.
    NetBindService = 10,
    /// `CAP_NET_ADMIN`: configuring interfaces, and exceeding the limits on socket buffers.
    NetAdmin = 12,
    /// `CAP_NET_RAW`: raw and packet sockets.
    NetRaw = 13,
    /// `CAP_IPC_LOCK`: locking memory, as RDMA registration does.
    IpcLock = 14,
    /// `CAP_SYS_ADMIN`: mounting, and managing block devices.
    SysAdmin = 21,
}

/// One of this thread's sets, such as `CapEff`.
fn set_named(name: &str) -> u64 {
    let status = fs::read_to_string("/proc/thread-self/status").unwrap_or_default();
    let digits = status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    digits.and_then(|digits| u64::from_str_radix(digits.trim(), 16).ok()).unwrap_or(0)
}

/// Whether this thread's effective set has `capability`.
pub fn has(capability: Capability) -> bool {
    set_named("CapEff") & (1 << capability as u8) != 0
}

/// Leaves this thread, and those that it starts, with just those of `wanted` that it is permitted.
pub fn keep_only(wanted: &[Capability]) -> io::Result<()> {
    const VERSION_3: u32 = 0x2008_0522;
    let wanted: u32 = wanted.iter().fold(0, |bits, capability| bits | (1 << *capability as u8));
    let kept: u32 = wanted & set_named("CapPrm") as u32;
    let mut header: [u32; 2] = [VERSION_3, 0];
    let sets: [u32; 6] = [kept, kept, 0, 0, 0, 0];
    // SAFETY: these are the header, and the two triples of sets, that this version of the call reads.
    Errno::result(unsafe { libc::syscall(libc::SYS_capset, header.as_mut_ptr(), sets.as_ptr()) })?;
    Ok(())
}
