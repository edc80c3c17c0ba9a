//! What the server has refused or ignored since it started.

use crate::images::ago;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::time::SystemTime;

/// The counts of all refusals, and the details of the latest.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Refusals {
    /// How many there have been, by protocol or boot service.
    pub counts: BTreeMap<String, u64>,
    /// Those that are still remembered, the latest first.
    pub recent: Vec<RefusalReport>,
}

/// One kind of refusal, of one machine.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RefusalReport {
    /// The protocol or boot service that refused, such as `NBD` or `DHCP`.
    pub service: String,
    /// The machine, by its name or address.
    pub who: String,
    /// What was refused, and why.
    pub what: String,
    /// What the operator can do about it.
    pub remedy: String,
    /// How many times it has happened.
    pub count: u64,
    /// When it last happened, in seconds since 1970.
    pub last_at: u64,
}

impl Refusals {
    /// What has been passed to [`nd_sys::refusals::refused`] so far.
    pub fn of_this_process() -> Self {
        let counts = nd_sys::refusals::counts().into_iter();
        let recent = nd_sys::refusals::recent().into_iter().map(|refused| RefusalReport {
            service: refused.service.into(),
            who: refused.who,
            what: refused.what,
            remedy: refused.remedy,
            count: refused.count,
            last_at: refused
                .last_at
                .duration_since(SystemTime::UNIX_EPOCH)
                .map_or(0, |since| since.as_secs()),
        });
        Self {
            counts: counts.map(|(service, count)| (service.into(), count)).collect(),
            recent: recent.collect(),
        }
    }
}

impl RefusalReport {
    /// The column headings for [`Self::cells`].
    pub const HEADINGS: [&str; 5] = ["REFUSED", "ON", "TIMES", "LAST", "WHAT, AND THE REMEDY"];

    /// Its row in a table for people.
    pub fn cells(&self) -> [String; 5] {
        let reason: String = format!("{}: {}", self.what, self.remedy);
        [self.who.clone(), self.service.clone(), self.count.to_string(), ago(self.last_at), reason]
    }
}
