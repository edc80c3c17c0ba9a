//! Equal shares of a group's time. What a bulk writer sends costs the machine several times as much again, in the page
//! cache and on its way to the disk. So while others are busy it rests between turns, even if the group has time.

use std::time::{Duration, Instant};

/// A connection counts as busy for one to two of these after a turn.
const WINDOW: Duration = Duration::from_millis(1);
/// A turn may have been stretched by another thread, so no rest is longer than this.
const LONGEST_REST: Duration = Duration::from_millis(4);

/// Counts the connections that have had a turn lately.
#[derive(Debug)]
pub struct Company {
    window_start: Instant,
    in_this_window: u32,
    in_last_window: u32,
}

impl Company {
    pub fn new(now: Instant) -> Self {
        Self { window_start: now, in_this_window: 0, in_last_window: 0 }
    }

    /// Notes a turn of a connection that had its last at `last_turn`. Returns how many others are busy.
    pub fn note_turn(&mut self, now: Instant, last_turn: Option<Instant>) -> u32 {
        if now >= self.window_start + WINDOW {
            let follows: bool = now < self.window_start + 2 * WINDOW;
            self.in_last_window = if follows { self.in_this_window } else { 0 };
            self.in_this_window = 0;
            self.window_start = now;
        }
        self.in_this_window += u32::from(last_turn.is_none_or(|at| at < self.window_start));
        self.in_this_window.max(self.in_last_window).saturating_sub(1)
    }
}

/// How long to rest after a `turn` that took in all that it was allowed.
pub fn rest_after(turn: Duration, others: u32) -> Duration {
    (turn * others).min(LONGEST_REST)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_connections_that_are_busy_now_count_and_each_counts_once() {
        let now: Instant = Instant::now();
        let mut company = Company::new(now);
        assert_eq!(
            [None, Some(now), None, None].map(|last| company.note_turn(now, last)),
            [0, 0, 1, 2]
        );
        assert_eq!(company.note_turn(now + WINDOW, Some(now)), 2);
        assert_eq!(company.note_turn(now + 3 * WINDOW, Some(now + WINDOW)), 0);
        assert_eq!(rest_after(WINDOW, 0), Duration::ZERO);
    }
}
