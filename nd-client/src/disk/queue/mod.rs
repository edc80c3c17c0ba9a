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
    let most = (most / limits.block_size.max(1)).max(1) * limits.block_size.max(1);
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

    /// Takes a checked request. False if there is no room.
    pub fn push(&mut self, tag: u64, mut request: Request, data: &[u8]) -> bool {
        request.fua |= self.writes_through && request.op.changes_data();
        if self.jobs.len() >= MAX_REQUESTS {
            return false;
        }
        let serial = if request.op.changes_data() {
            self.journal.push(request, data)
        } else {
            Some(Serial::default())
        };
        self.is_journal_full |= serial.is_none();
        serial.map(|serial| self.add(Some(tag), request, serial)).is_some()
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
            room: Room::Assumed,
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
            if job.room != Room::Awaited {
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
            if self.replay_one(link, limits).is_none() {
                return;
            }
        }
        if self.flushes == 0
            && (self.journal.is_worth_flushing()
                || (self.is_journal_full || std::mem::take(&mut self.must_flush_again))
                    && self.journal.has_settled_entries())
        {
            self.add(None, Request::FLUSH, Serial::default());
        }
        while self.send_one(link, limits).is_some() {}
    }

    fn replay_one(&mut self, link: &mut dyn Link, limits: &Geometry) -> Option<()> {
        let Some((serial, run)) = self.journal.next_to_replay(self.replay.as_mut()?) else {
            let is_over: bool = self.pieces.is_empty() && !self.holding.is_replay_held;
            return is_over.then(|| self.replay = None);
        };
        let request = piece_of(&run, 0, limits);
        self.is_clear(&request).then_some(())?;
        self.send(link, serial, Piece { job: None, request, guards: Some(request), arrived: 0 })?;
        self.replay.as_mut().map(|replay| replay.pass(&request))
    }

    fn send_one(&mut self, link: &mut dyn Link, limits: &Geometry) -> Option<()> {
        let key = *self.unsent.front()?;
        if self.follows_held_change(key) {
            self.unsent.pop_front();
            self.hold(key);
            return Some(());
        }
        let job = &self.jobs[key];
        let (request, guards) = (
            piece_of(&job.request, job.sent, limits),
            job.request.op.changes_data().then_some(job.request),
        );
        if job.sent == 0 && guards.is_some_and(|whole| !self.is_clear(&whole)) {
            return None;
        }
        let serial = if request.op == Op::Flush { self.journal.settled() } else { job.serial };
        self.send(link, serial, Piece { job: Some(key), request, guards, arrived: 0 })?;
        let job = &mut self.jobs[key];
        (job.serial, job.sent, job.pieces) = (serial, job.sent + request.length, job.pieces + 1);
        job.is_all_sent = job.sent == job.request.length;
        if job.is_all_sent {
            self.unsent.pop_front();
        }
        Some(())
    }

    fn is_clear(&self, change: &Request) -> bool {
        self.pieces
            .iter()
            .all(|(_, piece)| !piece.guards.is_some_and(|guarded| guarded.overlaps(change)))
    }

    fn send(&mut self, link: &mut dyn Link, serial: Serial, piece: Piece) -> Option<()> {
        let id = RequestId(self.pieces.vacant_key() as u16);
        let is_taken = self.pieces.len() < RequestId::COUNT
            && link.submit(id, piece.request, self.journal.data(serial, &piece.request));
        is_taken.then(|| _ = self.pieces.insert(piece))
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
                let _ = self.journal.vouch(result);
            }
            return;
        };
        let job = &mut self.jobs[key];
        job.pieces -= 1;
        job.result = job.result.and(result);
        if job.pieces == 0 && job.is_all_sent && !self.hold_for_room(key) {
            let Job { tag, request, serial, mut result, .. } = self.jobs.remove(key);
            if request.op == Op::Flush {
                result = self.journal.vouch(result);
                self.journal.forget_before(serial);
                // Where writes had to wait for this flush the disk is what limits them, so it is not left idle.
                self.must_flush_again = self.is_journal_full;
                (self.flushes, self.is_journal_full) = (self.flushes - 1, false);
            } else if request.op.changes_data() {
                self.journal.settle(serial, result.is_ok() && !self.writes_through);
            }
            tag.inspect(|tag| report(Progress::Done { tag: *tag, result }));
        }
    }

    /// For a disk that has stopped for good.
    pub fn fail_all(&mut self, report: &mut dyn FnMut(Progress<'_>)) {
        self.pieces.clear();
        self.unsent.clear();
        self.holding = Holding::default();
        self.jobs
            .drain()
            .filter_map(|job| job.tag)
            .for_each(|tag| report(Progress::Done { tag, result: Err(Errno::EIO) }));
    }
}
