//! Waiting for a condition.

use std::time::{Duration, Instant};

/// How long the lab waits for anything. It is long because a loaded machine is not a failure.
pub const PATIENCE: Duration = Duration::from_secs(300);

/// Waits up to [`PATIENCE`] until `condition` holds. `what` completes "waiting for ...".
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, PATIENCE, || condition().then_some(()));
}

/// Waits up to `timeout` until `probe` yields a value.
#[track_caller]
pub fn wait_for<T>(what: &str, timeout: Duration, mut probe: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        let probed_at = Instant::now();
        if let Some(value) = probe() {
            return value;
        }
        let waited = start.elapsed();
        assert!(waited < timeout, "gave up waiting for {what} after {timeout:?}");
        // An expensive probe, such as a command in a guest, must leave the processor to what is being waited for.
        let longest =
            (4 * probed_at.elapsed()).clamp(Duration::from_millis(100), Duration::from_secs(4));
        std::thread::sleep((waited / 4).clamp(Duration::from_millis(1), longest));
    }
}
