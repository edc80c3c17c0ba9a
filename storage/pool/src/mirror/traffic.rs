//! The caller's requests: a change goes to every active leg, and a read to one that is current.

use super::{Job, MAX_IN_FLIGHT, Mirror, Phase};
use crate::Context;
use crate::member::{Answer, Member};
use crate::round::{LegSet, Members};
use nd_base::{Errno, LinkEvent, Op, Request, RequestId};
use std::time::Instant;

/// Reads go to one leg for so many bytes, so that they and their answers travel in batches.
const RUN: u32 = 1 << 20;

#[derive(Clone, Copy, Debug)]
struct InFlight {
    /// The id that the caller gave it.
    id: RequestId,
    request: Request,
    /// The legs that have yet to answer. It is empty for a read that waits for room on another leg.
    awaited: LegSet,
    failed: LegSet,
}

pub(super) struct Traffic {
    requests: [Option<InFlight>; MAX_IN_FLIGHT],
    has_reads_to_resend: bool,
    /// Requests that failed, so that the legs may differ there, or one cannot read it.
    pub suspect: Vec<Request>,
    pub lease_until: Option<Instant>,
    pub wants_lease: bool,
    pub max_transfer: u32,
    /// The leg that was last read.
    read_leg: usize,
    /// The bytes that remain of that leg's run.
    run_left: u32,
}

impl Traffic {
    pub fn new() -> Self {
        Self {
            requests: [None; _],
            has_reads_to_resend: false,
            suspect: Vec::with_capacity(MAX_IN_FLIGHT * crate::MAX_LEGS),
            lease_until: None,
            wants_lease: false,
            max_transfer: 0,
            read_leg: 0,
            run_left: 0,
        }
    }

    pub fn forget(&mut self) {
        self.requests = [None; _];
    }

    pub fn is_empty(&self) -> bool {
        self.requests.iter().all(Option::is_none)
    }

    pub fn changes(&self) -> impl Iterator<Item = &Request> {
        self.requests
            .iter()
            .flatten()
            .map(|in_flight| &in_flight.request)
            .filter(|request| request.op.changes_data())
    }

    /// Returns the legs that have failed where a current one has not. The request then gets no answer.
    pub fn on_answer(
        &mut self,
        leg: usize,
        answer: Answer<'_>,
        current: LegSet,
        report: &mut dyn FnMut(LinkEvent<'_>),
    ) -> LegSet {
        let (Answer::Data { id, .. } | Answer::Done { id, .. }) = answer;
        let place = &mut self.requests[usize::from(id.0)];
        let Some(in_flight) = place else { return LegSet::NONE };
        let result = match answer {
            Answer::Data { at, bytes, .. } => {
                report(LinkEvent::Data { id: in_flight.id, at, bytes });
                return LegSet::NONE;
            }
            Answer::Done { result, .. } => result,
        };
        in_flight.awaited = in_flight.awaited.without(LegSet::only(leg));
        if result.is_err() {
            in_flight.failed = in_flight.failed.with(LegSet::only(leg));
        }
        let is_read = in_flight.request.op == Op::Read;
        let has_good_leg = !current.without(in_flight.failed).is_empty();
        if result.is_err()
            && in_flight.request.op != Op::Flush
            && self.suspect.len() < self.suspect.capacity()
        {
            self.suspect.push(in_flight.request);
        }
        if is_read && result.is_err() && has_good_leg {
            self.has_reads_to_resend = true;
        } else if in_flight.awaited.is_empty() {
            if !is_read && !in_flight.failed.is_empty() && has_good_leg {
                return in_flight.failed;
            }
            // A healing leg may have been the last to answer.
            let result = if has_good_leg { Ok(()) } else { result.and(Err(Errno::EIO)) };
            report(LinkEvent::Done { id: in_flight.id, result });
            *place = None;
        }
        LegSet::NONE
    }

    pub fn resend_reads(&mut self, now: Instant, members: &mut Members, current: LegSet) {
        if !std::mem::take(&mut self.has_reads_to_resend) {
            return;
        }
        for (index, in_flight) in self.requests.iter_mut().enumerate() {
            let Some(in_flight) = in_flight else { continue };
            if !in_flight.awaited.is_empty() || in_flight.request.op != Op::Read {
                continue;
            }
            let takes = |leg: &usize| {
                members[*leg].as_mut().is_some_and(|member| {
                    member.submit(now, RequestId(index as u16), in_flight.request, &[])
                })
            };
            in_flight.awaited = current
                .without(in_flight.failed)
                .iter()
                .find(takes)
                .map_or(LegSet::NONE, LegSet::only);
            self.has_reads_to_resend |= in_flight.awaited.is_empty();
        }
    }
}

impl Mirror {
    fn has_room_on(&self, leg: usize, data: &[u8]) -> bool {
        self.members[leg].as_ref().is_some_and(|member| member.has_room(data.len()))
    }

    /// Chooses the leg for a read, or for any request of a read-only open. None if the request must wait.
    fn choose_leg(&mut self, now: Instant, request: &Request, data: &[u8]) -> Option<usize> {
        let mut choice: LegSet = self.current;
        if !self.access.writes() {
            self.traffic.wants_lease = true;
            if self.traffic.lease_until.is_none_or(|until| now >= until) {
                return None;
            }
            // Until a writer has reconciled them, the legs may differ there.
            if self.recent.has_any(self.view().regions(request)) {
                choice = choice.first_alone();
            }
        }
        let Traffic { read_leg, run_left, .. } = self.traffic;
        let continues_run = |leg: usize| leg == read_leg && run_left > 0;
        // The present run comes first, then the shortest queue, and then the next leg in turn.
        let rank = |leg: &usize| {
            let queued = self.members[*leg].as_ref().map(Member::in_flight);
            (!continues_run(*leg), queued, *leg <= read_leg)
        };
        let leg: usize =
            choice.iter().filter(|leg| self.has_room_on(*leg, data)).min_by_key(rank)?;
        let run: u32 = if continues_run(leg) { run_left } else { RUN };
        self.traffic.read_leg = leg;
        self.traffic.run_left = run.saturating_sub(request.length);
        Some(leg)
    }

    /// Whether a change or a flush can go to every active leg now.
    fn may_send_to_all(&self, request: &Request, data: &[u8]) -> bool {
        let is_being_unmarked = self.phase == Phase::Serving(Job::Committing)
            && self.record.recent.has_any(self.view().regions(request));
        let must_wait =
            request.op.changes_data() && (is_being_unmarked || self.resync.is_copying(request));
        !must_wait
            && !self.timers.is_closing()
            && self.active.iter().all(|leg| self.has_room_on(leg, data))
    }

    /// Returns false if the request must wait.
    pub(super) fn start_request(
        &mut self,
        context: &mut Context,
        id: RequestId,
        mut request: Request,
        data: &[u8],
    ) -> bool {
        let Some(free) = self.traffic.requests.iter().position(Option::is_none) else {
            return false;
        };
        let legs: LegSet = if request.op == Op::Read || !self.access.writes() {
            let Some(leg) = self.choose_leg(context.now, &request, data) else { return false };
            LegSet::only(leg)
        } else if self.may_send_to_all(&request, data) {
            self.active
        } else {
            return false;
        };
        if request.op.changes_data() {
            // A discard could leave each leg with other bytes.
            if request.op == Op::Discard {
                request.op = Op::Zero;
            }
            let regions = self.view().regions(&request);
            self.recent.mark(regions.clone());
            self.hot.mark(regions);
        }
        self.traffic.requests[free] =
            Some(InFlight { id, request, awaited: legs, failed: LegSet::NONE });
        let takes = |leg: usize| {
            self.members[leg].as_mut().is_some_and(|member| {
                member.submit(context.now, RequestId(free as u16), request, data)
            })
        };
        if !legs.iter().all(takes) {
            crate::Scheme::forget_requests(self, context);
            context.must_replay = true;
        }
        true
    }
}
