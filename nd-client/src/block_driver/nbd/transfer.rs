//! Moves the data of one connection's [`nbd::Session`] between its socket and the disk.
//!
//! A command goes to the disk in pieces, so a fixed amount of memory serves commands of any length.

use super::outbox::{Outbox, Piece};
use super::stream::Stream;
use crate::block_driver::place;
use crate::console::say;
use nbd::{Intake, Job, JobId, MAX_JOBS, REQUEST_SIZE, Reply, Transmission};
use nd_base::{BlockDevice, Geometry, Op, Progress, Request};
use nd_sys::Buffer;

/// The job number of the flush that ends a session.
const LAST_FLUSH: JobId = JobId(u16::MAX);
/// The buffer number of a piece that is not a read.
const NO_BUFFER: u16 = u16::MAX;

/// Names a piece while the disk has it.
#[derive(Clone, Copy)]
pub struct Tag {
    pub connection: u32,
    job: JobId,
    buffer: u16,
}

impl From<u64> for Tag {
    fn from(tag: u64) -> Self {
        Self { connection: (tag >> 32) as u32, job: JobId((tag >> 16) as u16), buffer: tag as u16 }
    }
}

impl From<Tag> for u64 {
    fn from(tag: Tag) -> Self {
        u64::from(tag.connection) << 32 | u64::from(tag.job.0) << 16 | u64::from(tag.buffer)
    }
}

/// The buffers of a read that have not gone to the outbox. `Transfer::next_piece` links them.
#[derive(Clone, Copy)]
struct Chain {
    first: Piece,
    last: u16,
}

/// A connection in the transmission phase. It allocates nothing once it is made.
pub struct Transfer {
    connection: u32,
    session: nbd::Session,
    /// A read that is longer than all the buffers. It runs alone, and is answered in parts.
    long_read: Option<JobId>,
    outbox: Outbox,
    /// By job.
    chains: Vec<Option<Chain>>,
    /// By buffer.
    next_piece: Vec<Option<Piece>>,
    piece_size: u32,
    unflushed: bool,
    flushing: bool,
}

impl Transfer {
    /// The buffers are all of one size, which is at most half of the stream's.
    pub fn new(connection: u32, agreed: Transmission, buffers: Vec<Buffer>) -> Self {
        Self {
            connection,
            session: nbd::Session::preallocated(agreed),
            long_read: None,
            chains: vec![None; MAX_JOBS],
            next_piece: vec![None; buffers.len()],
            piece_size: buffers.first().map_or(0, |buffer| buffer.size() as u32),
            outbox: Outbox::new(buffers, MAX_JOBS),
            unflushed: false,
            flushing: false,
        }
    }

    pub fn is_finished(&self) -> bool {
        self.session.is_drained() && !self.unflushed && !self.flushing && self.outbox.backlog() == 0
    }

    /// Takes no more commands. One that has been started in part fails.
    pub fn drain(&mut self, stream: &mut Stream) {
        let unfinished: Option<JobId> = self.session.drain();
        if let Some(id) = self.long_read.take().or(unfinished) {
            self.session.cancel(id);
            self.reply(id, stream);
        }
    }

    pub fn on_progress(&mut self, tag: Tag, progress: Progress<'_>, stream: &mut Stream) {
        match progress {
            Progress::Data { at, bytes, .. } => place(self.outbox.buffer(tag.buffer), at, bytes),
            Progress::Done { result, .. } if tag.job == LAST_FLUSH => {
                self.flushing = false;
                if let Err(errno) = result {
                    say(format_args!(
                        "the flush after an NBD client's last write failed: {errno}. Its last writes may be lost: see the server's log"
                    ));
                }
            }
            Progress::Done { result, .. } => {
                self.session.complete(tag.job, result);
                self.reply(tag.job, stream);
            }
        }
    }

    /// True if there may be more to do after the disk has been polled.
    pub fn advance(&mut self, stream: &mut Stream, disk: &mut dyn BlockDevice) -> bool {
        self.outbox.send(stream);
        // The bound gives other connections their turn.
        let mut steps: usize = 0;
        while steps < 2 * MAX_JOBS && self.step(stream, disk) {
            steps += 1;
        }
        steps > 0
    }

    /// Returns whether it got any further.
    fn step(&mut self, stream: &mut Stream, disk: &mut dyn BlockDevice) -> bool {
        match self.session.intake() {
            Intake::Issue(id) => self.issue(id, stream, disk),
            Intake::Request => self.take_request(stream),
            Intake::Skip if stream.unread().is_empty() => self.receive(stream),
            Intake::Skip => {
                stream.consume(self.session.skip(stream.unread().len()));
                true
            }
            Intake::Refusal => {
                let Some(reply) = self.session.take_refusal() else { return false };
                self.outbox.push_header(reply);
                true
            }
            Intake::Drain => self.flush_at_end(disk),
        }
    }

    fn receive(&mut self, stream: &mut Stream) -> bool {
        if stream.input_ended() {
            self.drain(stream);
            return true;
        }
        stream.receive()
    }

    fn take_request(&mut self, stream: &mut Stream) -> bool {
        let is_full: bool = self.session.job_count() + self.outbox.backlog() >= MAX_JOBS;
        if is_full || self.long_read.is_some() {
            return false;
        }
        if stream.unread().len() < REQUEST_SIZE {
            return self.receive(stream);
        }
        if let Err(violation) = self.session.take_request(&mut stream.unread()) {
            super::report(violation);
        }
        stream.consume(REQUEST_SIZE);
        let all_buffers: u32 = self.piece_size * self.next_piece.len() as u32;
        if let Intake::Issue(id) = self.session.intake()
            && let Some(job) = self.session.job(id)
            && job.is_read()
            && job.command.request.length > all_buffers
        {
            self.long_read = Some(id);
        }
        true
    }

    /// The start of `rest` that the disk and a buffer can take at once.
    fn first_piece(&self, rest: Request, geometry: Geometry) -> Request {
        let most: u32 = match rest.op {
            Op::Discard => geometry.max_discard,
            Op::Zero => geometry.max_zero,
            _ => geometry.max_transfer.min(self.piece_size),
        };
        Request { length: rest.length.min(most - most % geometry.block_size), ..rest }
    }

    /// Offers the disk the job's next piece.
    fn issue(&mut self, id: JobId, stream: &mut Stream, disk: &mut dyn BlockDevice) -> bool {
        let Some(job) = self.session.job(id) else { return false };
        if self.long_read.is_some() && (self.session.job_count() > 1 || job.result.is_err()) {
            return false;
        }
        let request: Request = self.first_piece(job.remainder(), disk.geometry());
        let payload: usize = if request.op == Op::Write { request.length as usize } else { 0 };
        let Some(data) = stream.unread().get(..payload) else { return self.receive(stream) };
        let mut piece: Option<Piece> = None;
        if request.op == Op::Read {
            piece = self.outbox.take_buffer(request.length);
            if piece.is_none() {
                return false;
            }
        }
        let buffer: u16 = piece.map_or(NO_BUFFER, |piece| piece.index);
        let tag = Tag { connection: self.connection, job: id, buffer };
        if !disk.submit(tag.into(), request, data) {
            if let Some(piece) = piece {
                self.outbox.give_back(piece);
            }
            return false;
        }
        stream.consume(payload);
        if let Some(piece) = piece {
            self.append(id, piece);
        }
        self.session.issue(request.length);
        self.unflushed |= request.op.changes_data();
        true
    }

    fn append(&mut self, id: JobId, piece: Piece) {
        match &mut self.chains[usize::from(id.0)] {
            Some(chain) => {
                self.next_piece[usize::from(chain.last)] = Some(piece);
                chain.last = piece.index;
            }
            empty => *empty = Some(Chain { first: piece, last: piece.index }),
        }
    }

    /// Answers as much of the job as can be answered.
    fn reply(&mut self, id: JobId, stream: &mut Stream) {
        let is_long_read: bool = self.long_read == Some(id);
        let is_ready: bool = if is_long_read {
            self.session.job(id).is_some_and(|job: &Job| job.in_flight == 0)
        } else {
            self.session.is_complete(id)
        };
        if !is_ready {
            return;
        }
        let Some(reply) = self.session.reply(id) else { return };
        match reply {
            Reply::Data(header) | Reply::Status(header) => self.outbox.push_header(header),
            Reply::Close => stream.stop_sending(),
        }
        let mut next: Option<Piece> =
            self.chains[usize::from(id.0)].take().map(|chain| chain.first);
        while let Some(piece) = next {
            next = self.next_piece[usize::from(piece.index)].take();
            match reply {
                Reply::Data(_) => self.outbox.push_data(piece),
                Reply::Status(_) | Reply::Close => self.outbox.give_back(piece),
            }
        }
        if is_long_read && self.session.job(id).is_none() {
            self.long_read = None;
        }
    }

    fn flush_at_end(&mut self, disk: &mut dyn BlockDevice) -> bool {
        if !self.unflushed || !self.session.is_drained() {
            return false;
        }
        let tag = Tag { connection: self.connection, job: LAST_FLUSH, buffer: NO_BUFFER };
        let is_taken: bool = disk.submit(tag.into(), Request::FLUSH, &[]);
        if is_taken {
            self.unflushed = false;
            self.flushing = true;
        }
        is_taken
    }
}
