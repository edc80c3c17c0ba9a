//! The requests that a disk holds: their order, their pieces on the link, and what is sent again after a reconnect.

mod holding;

use super::journal::{Journal, Replay, Serial};
use holding::{Holding, Room};
use nd_base::{Errno, Geometry, Link, Op, Progress, Request, RequestId};
use slab::Slab;
use std::collections::VecDeque;

/// Requests that a disk takes at once.
pub const MAX_REQUESTS: usize = 128;

#[derive(Debug)]
struct Job {
    /// None for a flush of our own, which makes room in the journal.
    tag: Option<u64>,
    /// Its place in the order of submission.
    number: u64,
    request: Request,
    /// A change's own entry. For a flush, the first entry that it does not cover.
    serial: Serial,
    sent: u32,
    is_all_sent: bool,
    pieces: usize,
    result: Result<(), Errno>,
    room: Room,
}

impl Job {
    fn restart(&mut self) {
        self.sent = 0;
        self.is_all_sent = false;
        self.pieces = 0;
        self.result = Ok(());
    }
}

/// One request on the link.
#[derive(Clone, Copy, Debug)]
struct Piece {
    /// None for a replay.
    job: Option<usize>,
    request: Request,
    /// No change that overlaps this may be sent meanwhile, since a server keeps no order among those in flight.
    guards: Option<Request>,
    /// Bytes of a read that have come.
    arrived: u32,
}

#[derive(Debug)]
pub struct Queue {
    journal: Journal,
    jobs: Slab<Job>,
    last_number: u64,
    /// Jobs with something still to send, in order.
    unsent: VecDeque<usize>,
    /// By request id.
    pieces: Slab<Piece>,
    /// Nothing else is sent until it has ended.
    replay: Option<Replay>,
    flushes: usize,
    pub is_journal_full: bool,
    must_flush_again: bool,
    /// Each change is durable before it is acknowledged, and so is never replayed.
    pub writes_through: bool,
    pub holding: Holding,
}

/// As much of `request` as the link takes at once, after the first `sent` bytes.
fn piece_of(request: &Request, sent: u32, limits: &Geometry) -> Request {
    let most = match request.op {
        Op::Discard => limits.max_discard,
        Op::Zero => limits.max_zero,
        _ => limits.max_transfer,
    };
    let block: u32 = limits.block_size.max(1);
    let most: u32 = (most / block).max(1) * block;
    Request {
        offset: request.offset + u64::from(sent),
        length: (request.length - sent).min(most),
        ..*request
    }
}

impl Queue {
    pub fn new(journal: Journal) -> Self {
        Self {
            journal,
            jobs: Slab::with_capacity(MAX_REQUESTS + 1),
            last_number: 0,
            unsent: VecDeque::with_capacity(MAX_REQUESTS + 1),
            pieces: Slab::with_capacity(RequestId::COUNT),
            replay: None,
            flushes: 0,
            is_journal_full: false,
            must_flush_again: false,
            writes_through: false,
            holding: Holding::default(),
        }
    }

    /// Takes a checked request. False if there is no room, or `fill` has failed to put a write's data in place.
    pub fn push(
        &mut self,
        tag: u64,
        mut request: Request,
        fill: &mut dyn FnMut(&mut [u8]) -> bool,
    ) -> bool {
        request.fua |= self.writes_through && request.op.changes_data();
        if self.jobs.len() >= MAX_REQUESTS {
            return false;
        }
        let serial = if request.op.changes_data() {
            self.journal.push(request, fill)
        } else {
            Some(Serial::default())
        };
        let Some(serial) = serial else {
            self.is_journal_full = true;
            return false;
        };
        self.add(Some(tag), request, serial);
        true
    }

    /// See [`Journal::note_flush_count`].
    pub fn note_flush_count(&mut self, count: u64) -> bool {
        self.journal.note_flush_count(count)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.jobs.is_empty() && self.pieces.is_empty()
    }

    pub fn has_pieces_out(&self) -> bool {
        !self.pieces.is_empty()
    }

    fn add(&mut self, tag: Option<u64>, request: Request, serial: Serial) {
        self.last_number += 1;
        self.flushes += usize::from(request.op == Op::Flush);
        let job = Job {
            tag,
            number: self.last_number,
            request,
            serial,
            sent: 0,
            is_all_sent: false,
            pieces: 0,
            result: Ok(()),
            room: Room::Available,
        };
        // Our own flush waits for nothing, since it covers only what has been acknowledged.
        let key = self.jobs.insert(job);
        if tag.is_some() { self.unsent.push_back(key) } else { self.unsent.push_front(key) }
    }

    /// Forgets the session. What it had not finished is sent on the next, after what it had acknowledged.
    pub fn rewind(&mut self) {
        self.pieces.clear();
        self.unsent.clear();
        for (key, job) in &mut self.jobs {
            job.restart();
            if job.room != Room::Held {
                self.unsent.push_back(key);
            }
        }
        self.sort_unsent();
        self.replay = Some(Replay::default());
        self.holding.on_new_session();
    }

    fn sort_unsent(&mut self) {
        self.unsent.make_contiguous().sort_unstable_by_key(|key| self.jobs[*key].number);
    }

    /// Sends all that may be sent.
    pub fn dispatch(&mut self, link: &mut dyn Link, limits: &Geometry) {
        while self.replay.is_some() {
            if !self.replay_one(link, limits) {
                return;
            }
        }
        if self.flushes == 0 && self.needs_own_flush() {
            self.add(None, Request::FLUSH, Serial::default());
        }
        while self.send_one(link, limits) {}
    }

    /// Whether to flush unasked, to make room in the journal.
    fn needs_own_flush(&mut self) -> bool {
        if self.journal.is_worth_flushing() {
            return true;
        }
        let wants_room: bool = self.is_journal_full || std::mem::take(&mut self.must_flush_again);
        wants_room && self.journal.has_completed_entries()
    }

    /// Sends the replay's next piece, or ends the replay. False if it can do neither yet.
    fn replay_one(&mut self, link: &mut dyn Link, limits: &Geometry) -> bool {
        let Some(replay) = &mut self.replay else { return false };
        let Some((serial, run)) = self.journal.next_to_replay(replay) else {
            let is_over: bool = self.pieces.is_empty() && !self.holding.is_replay_held;
            if is_over {
                self.replay = None;
            }
            return is_over;
        };
        let request: Request = piece_of(&run, 0, limits);
        let piece = Piece { job: None, request, guards: Some(request), arrived: 0 };
        if !self.is_clear(&request) || !self.send(link, serial, piece) {
            return false;
        }
        if let Some(replay) = &mut self.replay {
            replay.pass(&request);
        }
        true
    }

    /// Sends the next piece of the oldest job, or holds that job. False if it can do neither yet.
    fn send_one(&mut self, link: &mut dyn Link, limits: &Geometry) -> bool {
        let Some(&key) = self.unsent.front() else { return false };
        if self.follows_held_change(key) {
            self.unsent.pop_front();
            self.hold(key);
            return true;
        }
        let job = &self.jobs[key];
        let request: Request = piece_of(&job.request, job.sent, limits);
        let guards: Option<Request> = job.request.op.changes_data().then_some(job.request);
        if job.sent == 0 && guards.is_some_and(|whole| !self.is_clear(&whole)) {
            return false;
        }
        let serial = if request.op == Op::Flush { self.journal.completed() } else { job.serial };
        if !self.send(link, serial, Piece { job: Some(key), request, guards, arrived: 0 }) {
            return false;
        }
        let job = &mut self.jobs[key];
        job.serial = serial;
        job.sent += request.length;
        job.pieces += 1;
        job.is_all_sent = job.sent == job.request.length;
        if job.is_all_sent {
            self.unsent.pop_front();
        }
        true
    }

    /// Whether no change in flight overlaps this one.
    fn is_clear(&self, change: &Request) -> bool {
        self.pieces
            .iter()
            .all(|(_, piece)| !piece.guards.is_some_and(|guarded| guarded.overlaps(change)))
    }

    fn send(&mut self, link: &mut dyn Link, serial: Serial, piece: Piece) -> bool {
        let id = RequestId(self.pieces.vacant_key() as u16);
        let is_taken = self.pieces.len() < RequestId::COUNT
            && link.submit(id, piece.request, self.journal.data(serial, &piece.request));
        if is_taken {
            self.pieces.insert(piece);
        }
        is_taken
    }

    pub fn on_data(
        &mut self,
        id: RequestId,
        at: usize,
        bytes: &[u8],
        report: &mut dyn FnMut(Progress<'_>),
    ) {
        let Some(piece) =
            self.pieces.get_mut(id.0.into()).filter(|piece| piece.request.op == Op::Read)
        else {
            return;
        };
        if let Some(Job { tag: Some(tag), request, .. }) =
            piece.job.and_then(|key| self.jobs.get(key))
            && at.saturating_add(bytes.len()) <= piece.request.length as usize
        {
            piece.arrived = piece.arrived.saturating_add(bytes.len() as u32);
            report(Progress::Data {
                tag: *tag,
                at: (piece.request.offset - request.offset) as usize + at,
                bytes,
            });
        }
    }

    pub fn on_done(
        &mut self,
        id: RequestId,
        mut result: Result<(), Errno>,
        report: &mut dyn FnMut(Progress<'_>),
    ) {
        let Some(piece) = self.pieces.try_remove(id.0.into()) else { return };
        if piece.request.op == Op::Read && piece.arrived != piece.request.length {
            result = result.and(Err(Errno::EIO));
        }
        let Some(key) = piece.job else {
            if piece.request.op != Op::Discard && !self.holding.holds_replay(result) {
                let _ = self.journal.note_result(result);
            }
            return;
        };
        let job = &mut self.jobs[key];
        job.pieces -= 1;
        job.result = job.result.and(result);
        if job.pieces == 0 && job.is_all_sent && !self.hold_for_room(key) {
            let Job { tag, request, serial, mut result, .. } = self.jobs.remove(key);
            if request.op == Op::Flush {
                result = self.journal.note_result(result);
                self.journal.forget_before(serial);
                // Where writes had to wait for this flush the disk is what limits them, so it is not left idle.
                self.must_flush_again = self.is_journal_full;
                self.flushes -= 1;
                self.is_journal_full = false;
            } else if request.op.changes_data() {
                let is_cached: bool = !self.writes_through && !request.is_command();
                self.journal.complete(serial, result.is_ok() && is_cached);
            }
            if let Some(tag) = tag {
                report(Progress::Done { tag, result });
            }
        }
    }

    /// For a disk that has stopped for good.
    pub fn fail_all(&mut self, report: &mut dyn FnMut(Progress<'_>)) {
        self.pieces.clear();
        self.unsent.clear();
        self.holding = Holding::default();
        for tag in self.jobs.drain().filter_map(|job| job.tag) {
            report(Progress::Done { tag, result: Err(Errno::EIO) });
        }
    }
}
