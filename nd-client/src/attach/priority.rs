//! The priority of a thread that may carry swap.
//!
//! To send a page the kernel needs memory, and when none is free only sending that page would free some. Real-time
//! priority lets the thread draw on half of `vm.min_free_kbytes`.

use nd_sys::set_real_time;
use std::{io, thread};

#[derive(Clone, Copy, Debug)]
pub(super) enum Priority {
    Ordinary,
    RealTime,
    /// For a single processor. There a real-time thread would be woken by each request before the next was made, so
    /// no batch could form. While it sleeps it needs no memory.
    RealTimeWhileAwake,
}

impl Priority {
    /// Makes the calling thread real-time.
    pub fn raise() -> io::Result<Self> {
        set_real_time(true)?;
        let is_alone: bool = thread::available_parallelism().is_ok_and(|count| count.get() == 1);
        Ok(if is_alone { Self::RealTimeWhileAwake } else { Self::RealTime })
    }

    /// Calls `sleep`, which must take no memory of the kernel's.
    pub fn sleep(self, sleep: impl FnOnce()) {
        if !matches!(self, Self::RealTimeWhileAwake) {
            return sleep();
        }
        let _ = set_real_time(false);
        sleep();
        let _ = set_real_time(true);
    }
}
