//! Linux's userspace block driver, as `linux/ublk_cmd.h` defines it.

mod control;
mod data;
mod queue;

pub use control::{Control, DeviceId};
pub use queue::UblkDriver;

/// How a device's queue is made. A daemon that takes a device over finds it as the last one made it.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    /// Requests that it has in flight at once.
    depth: u16,
    /// Most bytes in one read or write.
    max_transfer: u32,
    /// `UBLK_F_USER_COPY`: the daemon reads and writes each request's own pages, and so needs no buffers.
    has_user_copy: bool,
}

impl Shape {
    /// The kernel's memory for requests in flight, and the journal, are what a small machine must bound.
    pub const SMALL: Self = Self { depth: 32, max_transfer: 256 << 10, has_user_copy: true };
    pub const LARGE: Self = Self { depth: 128, max_transfer: 1 << 20, has_user_copy: true };
}
