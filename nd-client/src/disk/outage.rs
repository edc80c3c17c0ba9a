//! Telling the user that the server is away, once, and that it is back.

use crate::console::{NOT_RESPONDING, OUTAGE_NOTICE_DELAY, SERVER_IS_BACK};
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

/// The shared counter has two fields. Below this it counts the disks that wait. In multiples of this it counts
/// recoveries: the times that a disk has stopped waiting.
const ONE_RECOVERY: usize = 1 << 16;

pub struct Outage {
    since: Option<Instant>,
    is_reported: bool,
    /// The count of recoveries when it last looked.
    recoveries: usize,
    /// When it saw another disk recover during its own outage.
    other_recovered_at: Option<Instant>,
    /// Shared by the disks of one server.
    waiting_disks: Arc<AtomicUsize>,
}

impl Outage {
    pub fn new(waiting_disks: Arc<AtomicUsize>) -> Self {
        Self {
            since: None,
            is_reported: false,
            recoveries: 0,
            other_recovered_at: None,
            waiting_disks,
        }
    }

    /// `away_since` is None while all is well. Returns how long the outage has lasted.
    pub fn update(
        &mut self,
        now: Instant,
        away_since: Option<Instant>,
        say: fn(fmt::Arguments<'_>),
    ) -> Duration {
        self.since = away_since.map(|since| self.since.unwrap_or(since));
        let length =
            self.since.map_or(Duration::ZERO, |since| now.saturating_duration_since(since));
        let recoveries: usize = self.waiting_disks.load(Ordering::Relaxed) / ONE_RECOVERY;
        if recoveries != self.recoveries {
            self.recoveries = recoveries;
            self.other_recovered_at = self.since.map(|_| now);
        }
        // Another disk has just found the server back, so this one is probably about to.
        let expects_recovery: bool =
            self.other_recovered_at.is_some_and(|at| now < at + OUTAGE_NOTICE_DELAY);
        if length >= OUTAGE_NOTICE_DELAY && !self.is_reported && !expects_recovery {
            self.is_reported = true;
            if self.waiting_disks.fetch_add(1, Ordering::Relaxed).is_multiple_of(ONE_RECOVERY) {
                say(format_args!("{NOT_RESPONDING}"));
            }
        } else if self.since.is_none() && self.end() {
            say(format_args!("{SERVER_IS_BACK}"));
        }
        length
    }

    /// Starts the count again, for a process that was stopped and so cannot tell how long the server was away.
    pub fn restart(&mut self) {
        self.since = None;
    }

    pub fn is_on(&self) -> bool {
        self.since.is_some()
    }

    pub fn is_long(&self) -> bool {
        self.is_reported
    }

    /// Returns whether this was the last disk that waited.
    pub fn end(&mut self) -> bool {
        std::mem::take(&mut self.is_reported)
            && self.waiting_disks.fetch_add(ONE_RECOVERY - 1, Ordering::Relaxed) % ONE_RECOVERY == 1
    }
}

impl Drop for Outage {
    fn drop(&mut self) {
        self.end();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::cell::RefCell;

    thread_local!(static SAID: RefCell<Vec<String>> = RefCell::default());

    /// What is said of two disks that are away for these milliseconds.
    fn words(away: [std::ops::Range<u64>; 2]) -> Vec<String> {
        let start: Instant = Instant::now();
        let shared = Arc::<AtomicUsize>::default();
        let mut disks = [Outage::new(shared.clone()), Outage::new(shared)];
        for time in (0..10_000).step_by(50) {
            let now = start + Duration::from_millis(time);
            for (disk, away) in disks.iter_mut().zip(&away) {
                disk.update(now, away.contains(&time).then_some(now), |line| {
                    SAID.with_borrow_mut(|said| said.push(line.to_string()))
                });
            }
        }
        SAID.take()
    }

    #[test]
    fn one_outage_is_told_once_however_the_disks_notice_it() {
        let once = [NOT_RESPONDING, SERVER_IS_BACK];
        assert_eq!(words([0..3000, 100..3100]), once);
        assert_eq!(words([0..2200, 450..2550]), once);
        assert_eq!(words([0..2200, 450..6000]), once.repeat(2), "this disk is still cut off");
        assert_eq!(words([0..2200, 3000..5100]), once.repeat(2));
    }
}
