//! Linux's userspace block driver, as `linux/ublk_cmd.h` defines it.

mod control;
mod queue;

pub use control::{Control, DeviceId};
pub use queue::UblkDriver;

/// Requests that a device has in flight at once. Each has a buffer.
const DEPTH: u16 = 32;
/// Most bytes in one read or write.
const BUFFER_SIZE: u32 = 64 << 10;
