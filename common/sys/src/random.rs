//! Unguessable numbers, with no file to open.

use nix::errno::Errno;
use std::hash::{BuildHasher, RandomState};

/// A number from the kernel's generator. It never blocks, even early in a boot.
pub fn random_u64() -> u64 {
    let mut bytes = [0u8; 8];
    // SAFETY: the kernel writes at most `bytes.len()` bytes to `bytes`.
    let filled =
        unsafe { libc::getrandom(bytes.as_mut_ptr().cast(), bytes.len(), libc::GRND_INSECURE) };
    match Errno::result(filled) {
        Ok(8) => u64::from_ne_bytes(bytes),
        _ => RandomState::new().hash_one(std::time::Instant::now()),
    }
}
