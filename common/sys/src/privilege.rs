//! Capabilities.

use nix::errno::Errno;
use std::{fs, io};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Capability {
    Chown = 0,
    NetBindService = 10,
    NetAdmin = 12,
    NetRaw = 13,
    IpcLock = 14,
    SysAdmin = 21,
}

/// One of this thread's sets, such as `CapEff`.
fn set_named(name: &str) -> u64 {
    let status = fs::read_to_string("/proc/thread-self/status").unwrap_or_default();
    let digits = status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    digits.and_then(|digits| u64::from_str_radix(digits.trim(), 16).ok()).unwrap_or(0)
}

pub fn has(capability: Capability) -> bool {
    set_named("CapEff") >> capability as u8 & 1 != 0
}

/// Leaves this thread, and those that it starts, with just those of `wanted` that it is permitted.
pub fn keep_only(wanted: &[Capability]) -> io::Result<()> {
    const VERSION_3: u32 = 0x2008_0522;
    let kept = wanted.iter().fold(0, |bits, capability| bits | 1 << *capability as u8)
        & set_named("CapPrm") as u32;
    let (mut header, sets): ([u32; 2], [u32; 6]) = ([VERSION_3, 0], [kept, kept, 0, 0, 0, 0]);
    // SAFETY: these are the header, and the two triples of sets, that this version of the call reads.
    Ok(Errno::result(unsafe {
        libc::syscall(libc::SYS_capset, header.as_mut_ptr(), sets.as_ptr())
    })
    .map(drop)?)
}
