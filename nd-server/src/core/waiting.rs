//! The opens that have no answer yet, and the background jobs that they wait for.

use super::Core;
use super::lease::{Key, record_name};
use crate::model::Job;
use crate::model::backend::{Halt, Open};
use crate::model::message::{OpenRequest, Target, ToGroup};
use std::collections::{HashMap, HashSet};

#[derive(Debug, Default)]
pub(super) struct Waiting {
    /// Oldest first.
    pub opens: Vec<(Key, OpenRequest)>,
    /// Those whose wait the operator has been told of.
    pub noted: HashSet<Key>,
    /// A job stays here until it is done, even if its open has gone.
    jobs: HashMap<Key, StartedJob>,
}

#[derive(Debug)]
struct StartedJob {
    job: Job,
    /// The name in the records of the private unit that it is for.
    record: Option<String>,
}

impl Waiting {
    /// Whether a backend is working for another open of a private unit. It may be about to reset the unit for that
    /// open, so such opens go one at a time.
    pub fn has_job_for(&self, record: &str) -> bool {
        self.jobs.values().any(|started| started.record.as_deref() == Some(record))
    }

    #[cfg(test)]
    pub fn has_running_job(&self) -> bool {
        self.jobs.values().any(|started| !started.job.is_done())
    }

    fn drop_unwanted_answers(&mut self) {
        if !self.jobs.is_empty() {
            let wanted: HashSet<Key> = self.opens.iter().map(|(key, _)| *key).collect();
            self.jobs.retain(|key, started| wanted.contains(key) || !started.job.is_done());
        }
    }
}

impl Core {
    pub(super) fn answer_waiting_opens(&mut self) {
        // An answer may be what an earlier open waits for.
        let mut count_before: usize = usize::MAX;
        while self.waiting.opens.len() < count_before {
            count_before = self.waiting.opens.len();
            self.waiting.drop_unwanted_answers();
            for (key, request) in std::mem::take(&mut self.waiting.opens) {
                self.try_to_answer(key, request);
            }
        }
    }

    fn try_to_answer(&mut self, key: Key, request: OpenRequest) {
        let (group, handle) = key;
        let target = self.unit_meant(&request).map_or_else(|| request.target.clone(), Target::Unit);
        let mut open: Open = self.open_for(OpenRequest { target, ..request.clone() });
        open.job = self.waiting.jobs.remove(&key).map(|started| started.job);
        let result = self.admit(key, &mut open);
        self.keep_job(key, open);
        match result {
            Ok(grant) if self.awaits_records(key) => {
                self.storing.withheld.insert(key, grant);
            }
            Ok(grant) => self.outgoing.push((group, ToGroup::Opened { handle, result: Ok(grant) })),
            Err(Halt::Wait) => self.waiting.opens.push((key, request)),
            Err(Halt::Refuse(refusal)) => {
                self.note_refusal(&request, refusal);
                self.outgoing.push((group, ToGroup::Opened { handle, result: Err(refusal) }));
            }
            Err(Halt::Deny { errno, reason }) => {
                self.note_denial(&request, reason);
                self.outgoing.push((group, ToGroup::Denied { handle, errno }));
            }
        }
    }

    pub(super) fn open_for(&self, request: OpenRequest) -> Open {
        Open { request, layout: self.layout.clone(), job: None, core: self.waker.clone() }
    }

    fn keep_job(&mut self, key: Key, open: Open) {
        let Some(job) = open.job else { return };
        let is_private = matches!(open.request.target, Target::Unit(name) if !name.is_public());
        let record: Option<String> =
            is_private.then(|| record_name(&self.layout.name_of(open.request.peer), &open.request));
        self.waiting.jobs.insert(key, StartedJob { job, record });
    }
}
