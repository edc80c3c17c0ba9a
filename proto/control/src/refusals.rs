//! What the server has refused or ignored since it started.

use crate::images::ago;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::time::SystemTime;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Refusals {
    /// By door or boot service.
    pub counts: BTreeMap<String, u64>,
    /// The latest first.
    pub recent: Vec<RefusalReport>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RefusalReport {
    pub service: String,
    pub who: String,
    pub what: String,
    pub remedy: String,
    pub count: u64,
    /// Seconds since 1970.
    pub last_at: u64,
}

impl Refusals {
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
    pub const HEADINGS: [&str; 5] = ["REFUSED", "ON", "TIMES", "LAST", "WHAT, AND THE REMEDY"];

    pub fn cells(&self) -> [String; 5] {
        let reason: String = format!("{}: {}", self.what, self.remedy);
        [self.who.clone(), self.service.clone(), self.count.to_string(), ago(self.last_at), reason]
    }
}
