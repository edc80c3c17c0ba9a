//! The caller's requests: a change goes to every active leg, and a read to one that is current.

use super::sweep::COPIES;
use super::{Chore, Mirror, Phase};
use crate::Context;
use crate::legs::{LegSet, Members};
use crate::member::Answer;
use nd_base::{Errno, LinkEvent, Op, Request, RequestId};
use std::time::Instant;

/// The other ids are the sweep's and the round's.
pub(super) const PIECES: usize = RequestId::COUNT - COPIES - 1;

/// Reads go to one leg for so many bytes, so that they and their answers travel in batches.
const RUN: u32 = 1 << 20;

#[derive(Clone, Copy, Debug)]
struct Piece {
    /// The caller's.
    id: RequestId,
    request: Request,
    /// Empty for a read that waits for room on another leg.
    awaited: LegSet,
    failed: LegSet,
}

pub(super) struct Traffic {
    pieces: [Option<Piece>; PIECES],
    has_reads_to_resend: bool,
    /// Requests that failed, so that the legs may differ there, or one cannot read it.
    pub doubtful: Vec<Request>,
    pub lease_until: Option<Instant>,
    pub wants_lease: bool,
    pub max_transfer: u32,
    /// The leg that was last read, and the bytes that remain of its run.
    turn: (usize, u32),
}

impl Traffic {
    pub fn new() -> Self {
        Self {
            pieces: [None; _],
            has_reads_to_resend: false,
            doubtful: Vec::with_capacity(PIECES * crate::MAX_LEGS),
            lease_until: None,
            wants_lease: false,
            max_transfer: 0,
            turn: (0, 0),
        }
    }

    pub fn forget(&mut self) {
        self.pieces = [None; _];
    }

    pub fn is_empty(&self) -> bool {
        self.pieces.iter().all(Option::is_none)
    }

    pub fn changes(&self) -> impl Iterator<Item = &Request> {
        self.pieces
            .iter()
            .flatten()
            .map(|piece| &piece.request)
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
        let place = &mut self.pieces[usize::from(id.0)];
        let Some(piece) = place else { return LegSet::NONE };
        let result = match answer {
            Answer::Data { at, bytes, .. } => {
                report(LinkEvent::Data { id: piece.id, at, bytes });
                return LegSet::NONE;
            }
            Answer::Done { result, .. } => result,
        };
        piece.awaited = piece.awaited.without(LegSet::only(leg));
        piece.failed =
            piece.failed.with(if result.is_ok() { LegSet::NONE } else { LegSet::only(leg) });
        let (is_read, has_good_leg) =
            (piece.request.op == Op::Read, !current.without(piece.failed).is_empty());
        if result.is_err()
            && piece.request.op != Op::Flush
            && self.doubtful.len() < self.doubtful.capacity()
        {
            self.doubtful.push(piece.request);
        }
        if is_read && result.is_err() && has_good_leg {
            self.has_reads_to_resend = true;
        } else if piece.awaited.is_empty() {
            if !is_read && !piece.failed.is_empty() && has_good_leg {
                return piece.failed;
            }
            // A healing leg may have been the last to answer.
            let result = if has_good_leg { Ok(()) } else { result.and(Err(Errno::EIO)) };
            report(LinkEvent::Done { id: piece.id, result });
            *place = None;
        }
        LegSet::NONE
    }

    pub fn resend_reads(&mut self, now: Instant, members: &mut Members, current: LegSet) {
        if !std::mem::take(&mut self.has_reads_to_resend) {
            return;
        }
        for (index, piece) in self.pieces.iter_mut().enumerate() {
            let Some(piece) = piece
                .as_mut()
                .filter(|piece| piece.awaited.is_empty() && piece.request.op == Op::Read)
            else {
                continue;
            };
            let takes = |leg: &usize| {
                members[*leg].as_mut().is_some_and(|member| {
                    member.submit(now, RequestId(index as u16), piece.request, &[])
                })
            };
            piece.awaited =
                current.without(piece.failed).iter().find(takes).map_or(LegSet::NONE, LegSet::only);
            self.has_reads_to_resend |= piece.awaited.is_empty();
        }
    }
}

impl Mirror {
    pub(super) fn start_request(
        &mut self,
        context: &mut Context,
        id: RequestId,
        mut request: Request,
        data: &[u8],
    ) -> bool {
        let Some(free) = self.traffic.pieces.iter().position(Option::is_none) else { return false };
        let regions = self.view().regions(&request);
        let has_room = |leg: &usize| {
            self.members[*leg].as_ref().is_some_and(|member| member.has_room(data.len()))
        };
        let legs = if request.op == Op::Read || !self.access.writes() {
            let mut choice = self.current;
            if !self.access.writes() {
                self.traffic.wants_lease = true;
                if self.traffic.lease_until.is_none_or(|until| context.now >= until) {
                    return false;
                }
                // Until a writer has reconciled them, the legs may differ there.
                choice = choice
                    .iter()
                    .next()
                    .filter(|_| self.recent.meets(regions.clone()))
                    .map_or(choice, LegSet::only);
            }
            let (last, run) = self.traffic.turn;
            let load = |leg: &usize| {
                (
                    *leg != last || run == 0,
                    self.members[*leg].as_ref().map(|member| member.in_flight()),
                    *leg <= last,
                )
            };
            let Some(leg) = choice.iter().filter(has_room).min_by_key(load) else { return false };
            self.traffic.turn = (
                leg,
                if leg == last && run > 0 { run } else { RUN }.saturating_sub(request.length),
            );
            LegSet::only(leg)
        } else {
            let is_being_unmarked = self.phase == Phase::Serving(Chore::Settling)
                && self.record.recent.meets(regions.clone());
            let must_wait =
                request.op.changes_data() && (is_being_unmarked || self.sweep.is_copying(&request));
            if must_wait
                || self.timers.is_closing()
                || !self.active.iter().all(|leg| has_room(&leg))
            {
                return false;
            }
            self.active
        };
        if request.op.changes_data() {
            // A discard could leave each leg with other bytes.
            request.op = if request.op == Op::Discard { Op::Zero } else { request.op };
            self.recent.mark(regions.clone());
            self.hot.mark(regions);
        }
        self.traffic.pieces[free] =
            Some(Piece { id, request, awaited: legs, failed: LegSet::NONE });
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
