//! A connection's commands, cut into pieces that fit the group's buffers, and their replies.

use crate::doors::stream::{Ending, Wire};
use crate::io::disks::{self, runs_in};
use crate::io::group::Units;
use crate::model::message::HandleId;
use crate::model::refused::{BadRequest, Machine};
use nbd::{Command, Header, Inquiry, Message, Objection, REQUEST_SIZE, Transmission};
use nd_base::{Errno, Op, Request, SECTOR, Transport, UnitName};
use nd_proto::extended::MAX_TRANSFER;
use nd_sys::Buffer;
use slab::Slab;
use std::collections::VecDeque;

const MOST_COMMANDS: usize = 256;
const SENT_AT_ONCE: u32 = 64 << 10;

struct Job {
    command: Command,
    inquiry: Option<Inquiry>,
    /// Bytes that have gone to the units.
    issued: u32,
    running: u32,
    result: Result<(), Errno>,
}

impl Job {
    fn is_long_read(&self) -> bool {
        self.inquiry.is_none()
            && self.command.request.op == Op::Read
            && self.command.request.length > MAX_TRANSFER
    }

    /// Of the next piece.
    fn next_length(&self) -> u32 {
        let whole: Request = self.command.request;
        let left: u32 = whole.length - self.issued;
        match whole.op {
            Op::Read | Op::Write if self.inquiry.is_none() => left.min(MAX_TRANSFER),
            // A device frees or zeroes only whole sectors by itself, so those go apart from the ragged ends.
            Op::Discard | Op::Zero => {
                let rest = Request::new(whole.op, whole.offset + u64::from(self.issued), left);
                let parts: [Request; 3] = rest.split_at_blocks(SECTOR as u32);
                parts.iter().find(|part| part.length > 0).map_or(left, |part| part.length)
            }
            _ => left,
        }
    }
}

/// A piece of a long read. Its outcome is there once it has one.
struct Part {
    job: usize,
    at: u32,
    outcome: Option<(Buffer, Result<(), Errno>)>,
}

enum Intake {
    Request,
    Skip {
        bytes: u32,
        reply: Header,
    },
    /// `filling` is a piece of a write, with how much of it has come.
    Issue {
        job: usize,
        filling: Option<(Buffer, usize)>,
    },
    Drain,
}

pub struct Session {
    terms: Transmission,
    unit: UnitName,
    handle: HandleId,
    intake: Intake,
    jobs: Slab<Job>,
    /// In the order in which they must be sent.
    parts: VecDeque<Part>,
    /// A long read's reply has begun, so others wait in `finished`.
    is_mid_reply: bool,
    finished: VecDeque<(usize, Option<Buffer>)>,
}

impl Session {
    pub fn new(terms: Transmission, unit: UnitName, handle: HandleId) -> Self {
        Self {
            terms,
            unit,
            handle,
            intake: Intake::Request,
            jobs: Slab::new(),
            parts: VecDeque::new(),
            is_mid_reply: false,
            finished: VecDeque::new(),
        }
    }

    /// Queues the replies that are ready, and starts the requests that have come. Returns whether any had.
    pub fn advance(&mut self, wire: &mut Wire, units: &mut Units) -> Result<bool, Ending> {
        self.reply(wire, units)?;
        let mut any = false;
        while self.step(wire, units)? {
            any = true;
        }
        if matches!(self.intake, Intake::Drain) && self.jobs.is_empty() {
            wire.flush(units)?;
            if wire.is_flushed() {
                return Err(Ending::Left);
            }
        }
        Ok(any)
    }

    /// Returns whether it got any further.
    fn step(&mut self, wire: &mut Wire, units: &mut Units) -> Result<bool, Ending> {
        match &mut self.intake {
            Intake::Request => {
                if self.jobs.len() >= MOST_COMMANDS
                    || wire.is_congested()
                    || !wire.gather(REQUEST_SIZE)?
                {
                    return Ok(false);
                }
                let message = self.terms.parse(&mut wire.input()).map_err(Ending::fault)?;
                if let Some(Message::Refused { .. }) = message {
                    self.note_refusal(wire, units);
                }
                wire.consume(REQUEST_SIZE);
                wire.requests += 1;
                let mut admit = |command: Command, inquiry: Option<Inquiry>| {
                    let job = self.jobs.insert(Job {
                        command,
                        inquiry,
                        issued: 0,
                        running: 0,
                        result: Ok(()),
                    });
                    Intake::Issue { job, filling: None }
                };
                self.intake = match message {
                    Some(Message::Command(command)) => admit(command, None),
                    Some(Message::Inquiry(command, inquiry)) => admit(command, Some(inquiry)),
                    Some(Message::Refused { skip, reply }) => Intake::Skip { bytes: skip, reply },
                    Some(Message::Disconnect) | None => Intake::Drain,
                };
                Ok(true)
            }
            Intake::Skip { bytes: 0, reply } if !self.is_mid_reply => {
                wire.send(reply.as_bytes());
                self.intake = Intake::Request;
                Ok(true)
            }
            Intake::Skip { bytes: 0, .. } | Intake::Drain => Ok(false),
            Intake::Skip { bytes, .. } => {
                let count = wire.input().len().min(*bytes as usize);
                wire.consume(count);
                *bytes -= count as u32;
                Ok(count > 0 || wire.fill()?)
            }
            Intake::Issue { .. } if wire.has_had_its_turn() => Ok(false),
            Intake::Issue { .. } => self.issue(wire, units),
        }
    }

    /// For the request at the front of the input.
    fn note_refusal(&self, wire: &Wire, units: &Units) {
        let why: BadRequest = match self.terms.objection_to(wire.input()) {
            Some(Objection::ReadOnly) => BadRequest::ReadOnly,
            Some(Objection::OutOfRange) => BadRequest::OutOfRange,
            _ => BadRequest::Invalid,
        };
        Machine::at(wire.peer.ip(), units.layout()).refused_request(Transport::Nbd, self.unit, why);
    }

    fn issue(&mut self, wire: &mut Wire, units: &mut Units) -> Result<bool, Ending> {
        let Intake::Issue { job: key, filling } = &mut self.intake else { return Ok(false) };
        let Some(job) = self.jobs.get_mut(*key) else { return Ok(false) };
        let (whole, at) = (job.command.request, job.issued);
        let is_cut = whole.op.carries_data() && job.inquiry.is_none();
        let length: u32 = job.next_length();
        if whole.op.carries_data() && filling.is_none() {
            if !units.has_room_for(self.handle, &whole, 0) {
                wire.awaits_disk = true;
                return Ok(false);
            }
            // Replies that wait for the rest of this read may hold every buffer that it is allowed.
            let is_needed = self.is_mid_reply && self.parts.is_empty() && wire.is_flushed();
            let Some(buffer) = wire.take_buffer(units, is_needed) else { return Ok(false) };
            *filling = Some((buffer, 0));
        }
        if let Some((buffer, filled)) = filling.as_mut().filter(|_| whole.op == Op::Write) {
            *filled += wire.read_into(&mut buffer.bytes_mut()[*filled..length as usize])?;
            if *filled < length as usize {
                return Ok(false);
            }
        }
        let (tag, piece) = (
            u64::from(at) << 32 | *key as u64,
            Request { offset: whole.offset + u64::from(at), length, ..whole },
        );
        let is_long_read = job.is_long_read();
        (job.issued, job.running) = (at + length, job.running + 1);
        let (key, inquiry, is_last) = (*key, job.inquiry, job.issued == whole.length);
        let mut filled = filling.take();
        if is_long_read {
            self.parts.push_back(Part { job: key, at, outcome: None });
        }
        if is_last {
            self.intake = Intake::Request;
        }
        if let Some((buffer, _)) = filled.take_if(|(buffer, _)| {
            is_cut
                && units.read_at_once(
                    self.handle,
                    &piece,
                    [&mut buffer.bytes_mut()[..length as usize], &mut []],
                )
        }) {
            self.on_done(tag, Some(buffer), Ok(()), wire, units);
            self.reply(wire, units)?;
            // While it is still in the processor's cache.
            if length >= SENT_AT_ONCE {
                wire.flush(units)?;
            }
            return Ok(true);
        }
        match (inquiry, filled) {
            (Some(Inquiry::Cache), Some((buffer, _))) => {
                units.inquire(self.handle, tag, piece, disks::Inquiry::Prefetch, buffer)
            }
            (Some(_), Some((buffer, _))) => {
                units.inquire(self.handle, tag, piece, disks::Inquiry::Runs, buffer)
            }
            (_, filled) => units.submit(self.handle, tag, piece, filled.map(|(buffer, _)| buffer)),
        }

        Ok(true)
    }

    pub fn on_done(
        &mut self,
        tag: u64,
        mut buffer: Option<Buffer>,
        result: Result<(), Errno>,
        wire: &mut Wire,
        units: &mut Units,
    ) {
        let (key, at) = (tag as u32 as usize, (tag >> 32) as u32);
        match self.jobs.get_mut(key) {
            Some(job) if job.is_long_read() => {
                if let Some(part) =
                    self.parts.iter_mut().find(|part| (part.job, part.at) == (key, at))
                {
                    part.outcome = buffer.take().map(|buffer| (buffer, result));
                }
            }
            Some(job) => {
                (job.running, job.result) = (job.running - 1, job.result.and(result));
                if job.running == 0 && job.issued == job.command.request.length {
                    self.finished.push_back((key, buffer.take()));
                }
            }
            None => {}
        }
        buffer.into_iter().for_each(|buffer| wire.return_buffer(units, buffer));
    }

    fn reply(&mut self, wire: &mut Wire, units: &mut Units) -> Result<(), Ending> {
        loop {
            while let Some((key, buffer)) = self.finished.pop_front_if(|_| !self.is_mid_reply) {
                if let Some(job) = self.jobs.try_remove(key) {
                    self.send_whole(&job, buffer, wire, units);
                }
            }
            match self.parts.pop_front_if(|part| part.outcome.is_some()) {
                Some(part) => self.send_part(part, wire, units)?,
                None => return Ok(()),
            }
        }
    }

    fn send_whole(
        &self,
        Job { command, inquiry, result, .. }: &Job,
        mut buffer: Option<Buffer>,
        wire: &mut Wire,
        units: &mut Units,
    ) {
        match (*result, *inquiry, &buffer) {
            (Err(errno), ..) => wire.send(self.terms.failure(command.cookie, errno).as_bytes()),
            (_, Some(Inquiry::Extents { just_one }), Some(found)) => {
                let runs = runs_in(found.bytes()).take(if just_one { 1 } else { usize::MAX });
                wire.send(
                    self.terms.before_extents(command, runs.clone().count() as u32).as_bytes(),
                );
                runs.for_each(|run| wire.send(&nbd::extent(run.length as u32, run.is_hole)));
            }
            (_, None, Some(_)) if command.request.op == Op::Read => {
                wire.send(self.terms.before_data(command, 0..command.request.length).as_bytes());
                buffer
                    .take()
                    .into_iter()
                    .for_each(|data| wire.send_buffer(data, command.request.length as usize));
            }
            _ => wire.send(self.terms.success(command).as_bytes()),
        }
        buffer.into_iter().for_each(|buffer| wire.return_buffer(units, buffer));
    }

    fn send_part(
        &mut self,
        Part { job: key, at, outcome }: Part,
        wire: &mut Wire,
        units: &mut Units,
    ) -> Result<(), Ending> {
        let (Some(job), Some((buffer, result))) = (self.jobs.get_mut(key), outcome) else {
            return Ok(());
        };
        let end = job.command.request.length.min(at.saturating_add(MAX_TRANSFER));
        job.result = job.result.and(result);
        if job.result.is_ok() {
            wire.send(self.terms.before_data(&job.command, at..end).as_bytes());
            wire.send_buffer(buffer, (end - at) as usize);
            self.is_mid_reply = true;
        } else {
            wire.return_buffer(units, buffer);
            if std::mem::take(&mut self.is_mid_reply) && !self.terms.can_fail_after_data() {
                return Err(Ending::with_remedy(
                    "a read failed after its reply had begun",
                    "see what the log says of its unit, and connect again",
                ));
            }
        }
        if end == job.command.request.length {
            self.is_mid_reply = false;
            match job.result {
                Ok(()) => drop(self.jobs.remove(key)),
                Err(_) => self.finished.push_back((key, None)),
            }
        }
        Ok(())
    }

    pub fn end(self, units: &mut Units) {
        let filling = match self.intake {
            Intake::Issue { filling, .. } => filling.map(|(buffer, _)| buffer),
            _ => None,
        };
        let parts = self.parts.into_iter().filter_map(|part| Some(part.outcome?.0));
        let finished = self.finished.into_iter().filter_map(|(_, buffer)| buffer);
        parts.chain(finished).chain(filling).for_each(|buffer| units.return_buffer(buffer));
    }
}
