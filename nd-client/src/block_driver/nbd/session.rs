//! One connection's transmission phase.
//!
//! A command goes to the disk in pieces, so a fixed amount of memory serves commands of any length. Commands are
//! started in the order in which they came, and answered in the order in which they end.

use super::outbox::{Outbox, Piece};
use super::stream::Stream;
use crate::console::say;
use nbd::{Command, Message, Transmission};
use nd_base::{BlockDevice, Errno, Op, Progress, Request};
use nd_sys::Buffer;
use slab::Slab;

/// Most commands that have been taken in and not yet answered.
const MAX_COMMANDS: usize = 256;
/// The job number of the flush that ends a session.
const LAST_FLUSH: u16 = u16::MAX;

/// What the disk is told to call a piece.
#[derive(Clone, Copy)]
pub struct Tag {
    pub connection: u32,
    job: u16,
    buffer: u16,
}

impl From<u64> for Tag {
    fn from(tag: u64) -> Self {
        Self { connection: (tag >> 32) as u32, job: (tag >> 16) as u16, buffer: tag as u16 }
    }
}

impl From<Tag> for u64 {
    fn from(tag: Tag) -> Self {
        u64::from(tag.connection) << 32 | u64::from(tag.job) << 16 | u64::from(tag.buffer)
    }
}

struct Job {
    command: Command,
    /// Bytes that the disk has been given.
    issued: u32,
    /// Bytes of a read that have gone to the outbox.
    delivered: u32,
    in_flight: u32,
    result: Result<(), Errno>,
    /// The first and last of a read's undelivered buffers. `Session::next_piece` links them.
    pieces: Option<(Piece, u16)>,
}

/// What the input is waiting to do.
#[derive(Clone, Copy)]
enum Intake {
    Parse,
    Issue {
        job: u16,
    },
    /// A read that is longer than all the buffers is answered in parts, with no other reply between them.
    Stream {
        job: u16,
    },
    Skip {
        bytes: u32,
        reply: nbd::Header,
    },
    /// No more commands will be taken.
    Drain,
}

pub struct Session {
    connection: u32,
    agreed: Transmission,
    intake: Intake,
    jobs: Slab<Job>,
    outbox: Outbox,
    next_piece: Vec<Option<Piece>>,
    piece_size: u32,
    unflushed: bool,
    flushing: bool,
}

impl Session {
    /// The buffers are all of one size, which is at most half of the stream's.
    pub fn new(connection: u32, agreed: Transmission, buffers: Vec<Buffer>) -> Self {
        Self {
            connection,
            agreed,
            intake: Intake::Parse,
            jobs: Slab::with_capacity(MAX_COMMANDS),
            next_piece: vec![None; buffers.len()],
            piece_size: buffers.first().map_or(0, |buffer| buffer.size() as u32),
            outbox: Outbox::new(buffers, MAX_COMMANDS),
            unflushed: false,
            flushing: false,
        }
    }

    pub fn is_finished(&self) -> bool {
        self.is_drained() && !self.unflushed && !self.flushing && self.outbox.backlog() == 0
    }

    fn is_drained(&self) -> bool {
        matches!(self.intake, Intake::Drain) && self.jobs.is_empty()
    }

    /// Takes no more commands. One that has been started in part fails.
    pub fn drain(&mut self, stream: &mut Stream) {
        let intake = std::mem::replace(&mut self.intake, Intake::Drain);
        if let Intake::Issue { job } | Intake::Stream { job } = intake {
            self.jobs[job.into()].result = Err(Errno::ESHUTDOWN);
            self.settle(job, stream);
        }
    }

    pub fn hear(&mut self, tag: Tag, news: Progress<'_>, stream: &mut Stream) {
        match news {
            Progress::Data { at, bytes, .. } => {
                crate::block_driver::place(self.outbox.buffer(tag.buffer), at, bytes);
            }
            Progress::Done { result, .. } if tag.job == LAST_FLUSH => {
                self.flushing = false;
                if let Err(errno) = result {
                    say(format_args!("the flush after an NBD client's last write failed: {errno}"));
                }
            }
            Progress::Done { result, .. } => {
                if let Some(job) = self.jobs.get_mut(tag.job.into()) {
                    job.in_flight = job.in_flight.saturating_sub(1);
                    job.result = job.result.and(result);
                    self.settle(tag.job, stream);
                }
            }
        }
    }

    /// True if there may be more to do after the disk has been polled.
    pub fn advance(&mut self, stream: &mut Stream, disk: &mut dyn BlockDevice) -> bool {
        self.outbox.send(stream);
        let mut busy = false;
        // The bound gives other connections their turn.
        for _ in 0..2 * MAX_COMMANDS {
            let stepped = match self.intake {
                Intake::Parse => self.parse(stream),
                Intake::Issue { job } => self.issue(job, stream, disk),
                Intake::Stream { job } => self.jobs.len() == 1 && self.issue(job, stream, disk),
                Intake::Skip { bytes, reply } => self.skip(bytes, reply, stream),
                Intake::Drain => self.flush_at_end(disk),
            };
            if !stepped {
                break;
            }
            busy = true;
        }
        busy
    }

    fn need_input(&mut self, stream: &mut Stream) -> bool {
        if stream.input_ended() {
            self.drain(stream);
            return true;
        }
        stream.receive()
    }

    fn parse(&mut self, stream: &mut Stream) -> bool {
        if self.jobs.len() + self.outbox.backlog() >= MAX_COMMANDS {
            return false;
        }
        self.intake = match self.agreed.parse(&mut stream.unread()) {
            Ok(None) => return self.need_input(stream),
            Ok(Some(Message::Command(command))) => self.admit(command),
            Ok(Some(Message::Refused { skip, reply })) => Intake::Skip { bytes: skip, reply },
            Ok(Some(Message::Disconnect | Message::Inquiry(..))) => Intake::Drain,
            Err(violation) => {
                super::report(violation);
                Intake::Drain
            }
        };
        stream.consume(nbd::REQUEST_SIZE);
        true
    }

    fn admit(&mut self, command: Command) -> Intake {
        let job =
            Job { command, issued: 0, delivered: 0, in_flight: 0, result: Ok(()), pieces: None };
        let job = self.jobs.insert(job) as u16;
        let Request { op, length, .. } = command.request;
        if op == Op::Read && length > self.piece_size * self.next_piece.len() as u32 {
            Intake::Stream { job }
        } else {
            Intake::Issue { job }
        }
    }

    fn skip(&mut self, bytes: u32, reply: nbd::Header, stream: &mut Stream) -> bool {
        let count = stream.unread().len().min(bytes as usize);
        if bytes == 0 {
            self.outbox.push_header(reply);
            self.intake = Intake::Parse;
        } else if count == 0 {
            return self.need_input(stream);
        } else {
            stream.consume(count);
            self.intake = Intake::Skip { bytes: bytes - count as u32, reply };
        }
        true
    }

    /// Offers the disk the job's next piece.
    fn issue(&mut self, number: u16, stream: &mut Stream, disk: &mut dyn BlockDevice) -> bool {
        let job = &mut self.jobs[number.into()];
        let whole = job.command.request;
        let streaming = matches!(self.intake, Intake::Stream { .. });
        if streaming && (job.issued == whole.length || job.result.is_err()) {
            return false;
        }
        let geometry = disk.geometry();
        let most = match whole.op {
            Op::Discard => geometry.max_discard,
            Op::Zero => geometry.max_zero,
            _ => geometry.max_transfer.min(self.piece_size),
        };
        let length = (whole.length - job.issued).min(most - most % geometry.block_size);
        let request = Request { offset: whole.offset + u64::from(job.issued), length, ..whole };
        let payload = if whole.op == Op::Write { length as usize } else { 0 };
        let Some(data) = stream.unread().get(..payload) else { return self.need_input(stream) };
        let piece = if whole.op == Op::Read { self.outbox.take_buffer(length) } else { None };
        let buffer = piece.map_or(u16::MAX, |piece| piece.index);
        let tag = Tag { connection: self.connection, job: number, buffer };
        if whole.op == Op::Read && piece.is_none() || !disk.submit(tag.into(), request, data) {
            piece.inspect(|piece| self.outbox.give_back(*piece));
            return false;
        }
        stream.consume(payload);
        if let Some(piece) = piece {
            let first = job.pieces.map_or(piece, |(first, last)| {
                self.next_piece[usize::from(last)] = Some(piece);
                first
            });
            job.pieces = Some((first, piece.index));
        }
        job.issued += length;
        job.in_flight += 1;
        self.unflushed |= whole.op.changes_data();
        if job.issued == whole.length && !streaming {
            self.intake = Intake::Parse;
        }
        true
    }

    /// Answers as much of the job as can be answered.
    fn settle(&mut self, number: u16, stream: &mut Stream) {
        let job = &mut self.jobs[number.into()];
        if job.in_flight > 0 || matches!(self.intake, Intake::Issue { job } if job == number) {
            return;
        }
        let broken = job.result.is_err() && job.delivered > 0 && !self.agreed.can_fail_after_data();
        self.outbox.push_header(match job.result {
            _ if broken => nbd::Header::default(),
            Err(errno) => self.agreed.failure(job.command.cookie, errno),
            Ok(()) if job.command.request.op == Op::Read => {
                self.agreed.before_data(&job.command, job.delivered..job.issued)
            }
            Ok(()) => self.agreed.success(&job.command),
        });
        let mut next = job.pieces.take().map(|(first, _)| first);
        while let Some(piece) = next {
            next = self.next_piece[usize::from(piece.index)].take();
            match job.result {
                Ok(()) => self.outbox.push_data(piece),
                Err(_) => self.outbox.give_back(piece),
            }
        }
        job.delivered = job.issued;
        if job.result.is_err() || job.issued == job.command.request.length {
            self.jobs.remove(number.into());
            if matches!(self.intake, Intake::Stream { job } if job == number) {
                self.intake = Intake::Parse;
            }
        }
        if broken {
            stream.stop_sending();
            self.intake = Intake::Drain;
        }
    }

    fn flush_at_end(&mut self, disk: &mut dyn BlockDevice) -> bool {
        let tag = Tag { connection: self.connection, job: LAST_FLUSH, buffer: u16::MAX };
        let taken =
            self.unflushed && self.is_drained() && disk.submit(tag.into(), Request::FLUSH, &[]);
        if taken {
            (self.unflushed, self.flushing) = (false, true);
        }
        taken
    }
}
