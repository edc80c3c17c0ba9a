//! Counts and logs what a server refuses or ignores, so that no machine fails without a trace.
//!
//! Like the log, the record is the process's own. Any machine can cause entries at will, so all of it is bounded.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant, SystemTime};

/// Beyond these, the one that was last seen longest ago goes.
const MOST_REMEMBERED: usize = 256;
/// Each refusal is logged once in this time, however often it happens.
const PERIOD: Duration = Duration::from_secs(60);
const LINES_IN_PERIOD: u64 = 120;
/// Beyond these in a second, refusals are only counted.
const MOST_DESCRIBED: u32 = 200;
const MOST_TEXT_BYTES: usize = 500;

static RECORD: Mutex<Record> = Mutex::new(Record::new());

/// One kind of refusal, of one machine. Its texts have no control characters.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Refused {
    /// The protocol or service that refused, such as `NBD` or `DHCP`.
    pub service: &'static str,
    /// The machine, by its name or address.
    pub who: String,
    /// What was refused, and why.
    pub what: String,
    /// What the operator can do about it.
    pub remedy: String,
    /// How many times it has happened.
    pub count: u64,
    /// When it last happened.
    pub last_at: SystemTime,
    logged_at: Option<Instant>,
}

/// Notes that `service`, such as `NBD` or `DHCP`, has refused or ignored something of `who`'s. It is logged as
/// `SERVICE: WHO: WHAT: REMEDY`. Repeats count as one entry, so keep offsets and the like out of `what`. It never waits
/// for a disk or the network, but it allocates, so it is not for requests that succeed.
pub fn refused(service: &'static str, who: impl Display, what: impl Display, remedy: impl Display) {
    let now: Instant = Instant::now();
    if !record().count(now, service) {
        return;
    }
    let refused = Refused {
        service,
        who: plain(who),
        what: plain(what),
        remedy: plain(remedy),
        count: 1,
        last_at: SystemTime::now(),
        logged_at: None,
    };
    let line: Option<String> = record().describe(now, refused);
    if let Some(line) = line {
        tracing::warn!("{line}");
    }
}

/// The number of refusals of each service since the process started.
pub fn counts() -> BTreeMap<&'static str, u64> {
    record().counts.clone()
}

/// The refusals that are still remembered, the latest first.
pub fn recent() -> Vec<Refused> {
    record().recent.iter().rev().cloned().collect()
}

fn record() -> MutexGuard<'static, Record> {
    crate::lock(&RECORD)
}

fn plain(text: impl Display) -> String {
    let mut text: String = text.to_string().replace(char::is_control, "?");
    text.truncate(text.floor_char_boundary(MOST_TEXT_BYTES));
    text
}

/// Counts events in windows of a fixed length.
struct Window(Option<(Instant, u64)>);

impl Window {
    /// Returns how many this window has had, with this one.
    fn add(&mut self, now: Instant, length: Duration) -> u64 {
        let current = self.0.filter(|(since, _)| now.saturating_duration_since(*since) < length);
        let (since, count) = current.unwrap_or((now, 0));
        self.0 = Some((since, count + 1));
        count + 1
    }
}

struct Record {
    counts: BTreeMap<&'static str, u64>,
    /// The latest last.
    recent: Vec<Refused>,
    described: Window,
    logged: Window,
}

impl Record {
    const fn new() -> Self {
        Self {
            counts: BTreeMap::new(),
            recent: Vec::new(),
            described: Window(None),
            logged: Window(None),
        }
    }

    /// Returns whether to describe it too.
    fn count(&mut self, now: Instant, service: &'static str) -> bool {
        *self.counts.entry(service).or_default() += 1;
        self.described.add(now, Duration::from_secs(1)) <= MOST_DESCRIBED.into()
    }

    /// Returns the line for the log, if one is due.
    fn describe(&mut self, now: Instant, mut refused: Refused) -> Option<String> {
        let is_same = |old: &Refused| {
            old.service == refused.service && old.who == refused.who && old.what == refused.what
        };
        if let Some(index) = self.recent.iter().rposition(is_same) {
            let earlier: Refused = self.recent.remove(index);
            refused.count += earlier.count;
            refused.logged_at = earlier.logged_at;
        } else if self.recent.len() >= MOST_REMEMBERED {
            self.recent.remove(0);
        }
        let mut line: Option<String> = None;
        if refused.logged_at.is_none_or(|then| now.saturating_duration_since(then) >= PERIOD) {
            refused.logged_at = Some(now);
            let Refused { service, who, what, remedy, .. } = &refused;
            line = match self.logged.add(now, PERIOD) {
                ..=LINES_IN_PERIOD => Some(format!("{service}: {who}: {what}: {remedy}")),
                lines if lines == LINES_IN_PERIOD + 1 => {
                    Some("further refusals are left out of the log for a minute: `ndctl status` has them".into())
                }
                _ => None,
            };
        }
        self.recent.push(refused);
        line
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refusal(who: u64) -> Refused {
        let [who, what, remedy] = [plain(who), plain("asked for nd1\n"), plain("add a line")];
        Refused {
            service: "NBD",
            who,
            what,
            remedy,
            count: 1,
            last_at: SystemTime::now(),
            logged_at: None,
        }
    }

    #[test]
    fn a_repeat_is_counted_each_time_and_logged_once_a_minute() {
        let mut record = Record::new();
        let start: Instant = Instant::now();
        let lines: Vec<String> = (0..90)
            .filter_map(|second| record.describe(start + Duration::from_secs(second), refusal(1)))
            .collect();
        assert_eq!(lines, ["NBD: 1: asked for nd1?: add a line"; 2]);
        assert_eq!(record.recent.iter().map(|entry| entry.count).collect::<Vec<u64>>(), [90]);
    }

    #[test]
    fn a_flood_is_counted_whole_and_costs_bounded_memory_and_lines() {
        let mut record = Record::new();
        let start: Instant = Instant::now();
        let mut lines: u64 = 0;
        for who in 0..10_000 {
            let now: Instant = start + Duration::from_millis(who);
            if record.count(now, "NBD") {
                lines += u64::from(record.describe(now, refusal(who)).is_some());
            }
        }
        assert_eq!(
            (record.counts["NBD"], record.recent.len(), lines),
            (10_000, MOST_REMEMBERED, LINES_IN_PERIOD + 1)
        );
    }
}
