//! The clock for leases, which all of nd-init's processes share.

use std::time::Duration;

use nix::time::{ClockId, clock_gettime};

/// The time since the machine booted.
pub fn uptime() -> Duration {
    clock_gettime(ClockId::CLOCK_MONOTONIC).map_or(Duration::ZERO, Into::into)
}
