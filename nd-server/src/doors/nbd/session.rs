//! Moves the data of one connection's [`nbd::Session`], in pieces that fit the group's buffers.

use crate::doors::stream::{CloseReason, Wire};
use crate::io::disks::{self, runs_in};
use crate::io::group::Units;
use crate::model::message::HandleId;
use crate::model::refused::{BadRequest, Machine};
use nbd::{Inquiry, Intake, Job, JobId, MAX_JOBS, REQUEST_SIZE, Reply, RequestError, Transmission};
use nd_base::{Errno, Op, Request, SECTOR, Transport, UnitName};
use nd_proto::extended::MAX_TRANSFER;
use nd_sys::Buffer;
use std::collections::VecDeque;

/// A cached read of this many bytes is sent at once, while it is still in the processor's cache.
const SENT_AT_ONCE: u32 = 64 << 10;

/// Whether the job is a read that needs several buffers, and so is answered in parts.
fn is_long_read(job: &Job) -> bool {
    job.is_read() && job.command.request.length > MAX_TRANSFER
}

fn next_piece(job: &Job) -> Request {
    let rest: Request = job.remainder();
    let length: u32 = match rest.op {
        Op::Read | Op::Write if job.inquiry.is_none() => rest.length.min(MAX_TRANSFER),
        // A device frees or zeroes only whole sectors by itself, so those go apart from the unaligned ends.
        Op::Discard | Op::Zero => {
            let parts: [Request; 3] = rest.split_at_blocks(SECTOR as u32);
            parts.iter().find(|part| part.length > 0).map_or(rest.length, |part| part.length)
        }
        _ => rest.length,
    };
    Request { length, ..rest }
}

/// A piece of a long read.
struct Part {
    job: JobId,
    /// Its first byte, counted from the start of the read.
    at: u32,
    /// `None` while it is in flight.
    outcome: Option<(Buffer, Result<(), Errno>)>,
}

pub struct Session {
    protocol: nbd::Session,
    unit: UnitName,
    handle: HandleId,
    /// The buffer for the next piece of a write, and how many of its bytes have come.
    filling: Option<(Buffer, usize)>,
    /// In the order in which they must be sent.
    parts: VecDeque<Part>,
    /// Complete jobs, which wait here while a long read's reply is under way.
    finished: VecDeque<(JobId, Option<Buffer>)>,
}

impl Session {
    pub fn new(terms: Transmission, unit: UnitName, handle: HandleId) -> Self {
        Self {
            protocol: nbd::Session::new(terms),
            unit,
            handle,
            filling: None,
            parts: VecDeque::new(),
            finished: VecDeque::new(),
        }
    }

    /// Queues the replies that are ready, and starts the requests that have come. Returns whether any had.
    pub fn advance(&mut self, wire: &mut Wire, units: &mut Units) -> Result<bool, CloseReason> {
        self.reply(wire, units)?;
        let mut any = false;
        while self.step(wire, units)? {
            any = true;
        }
        if self.protocol.is_drained() {
            wire.flush(units)?;
            // Closing would drop the pages that the client has yet to get, so it looks again shortly.
            wire.awaits_disk = wire.holds_pages();
            if wire.is_flushed() && !wire.awaits_disk {
                return Err(CloseReason::Left);
            }
        }
        Ok(any)
    }

    /// Returns whether it got any further.
    fn step(&mut self, wire: &mut Wire, units: &mut Units) -> Result<bool, CloseReason> {
        match self.protocol.intake() {
            Intake::Request => self.take_request(wire, units),
            Intake::Skip => {
                let count: usize = self.protocol.skip(wire.input().len());
                wire.consume(count);
                Ok(count > 0 || wire.fill()?)
            }
            Intake::Refusal => {
                let Some(reply) = self.protocol.take_refusal() else { return Ok(false) };
                wire.send(reply.as_bytes());
                Ok(true)
            }
            Intake::Issue(_) if wire.has_had_its_turn() => Ok(false),
            Intake::Issue(id) => self.issue(id, wire, units),
            Intake::Drain => Ok(false),
        }
    }

    fn take_request(&mut self, wire: &mut Wire, units: &Units) -> Result<bool, CloseReason> {
        let is_full: bool = self.protocol.job_count() >= MAX_JOBS || wire.is_congested();
        if is_full || !wire.gather(REQUEST_SIZE)? {
            return Ok(false);
        }
        if let Some(error) =
            self.protocol.take_request(&mut wire.input()).map_err(CloseReason::fault)?
        {
            self.note_refusal(error, wire, units);
        }
        wire.consume(REQUEST_SIZE);
        wire.requests += 1;
        Ok(true)
    }

    fn note_refusal(&self, error: RequestError, wire: &Wire, units: &Units) {
        let why: BadRequest = match error {
            RequestError::ReadOnly => BadRequest::ReadOnly,
            RequestError::OutOfRange => BadRequest::OutOfRange,
            _ => BadRequest::Invalid,
        };
        Machine::at(wire.peer.ip(), units.layout()).refused_request(Transport::Nbd, self.unit, why);
    }

    /// Gets a buffer for the job's next piece, and a write's data into it. False means not yet.
    fn fill(
        &mut self,
        job: &Job,
        length: usize,
        wire: &mut Wire,
        units: &mut Units,
    ) -> Result<bool, CloseReason> {
        if self.filling.is_none() {
            if !units.has_room_for(self.handle, &job.command.request, 0) {
                wire.awaits_disk = true;
                return Ok(false);
            }
            // Replies that wait for the rest of this read may hold every buffer that it is allowed.
            let is_needed: bool =
                self.protocol.is_mid_reply() && self.parts.is_empty() && wire.is_flushed();
            let Some(buffer) = wire.take_buffer(units, is_needed) else { return Ok(false) };
            self.filling = Some((buffer, 0));
        }
        if job.command.request.op == Op::Write
            && let Some((buffer, filled)) = &mut self.filling
        {
            *filled += wire.read_into(&mut buffer.bytes_mut()[*filled..length])?;
            return Ok(*filled == length);
        }
        Ok(true)
    }

    fn issue(
        &mut self,
        id: JobId,
        wire: &mut Wire,
        units: &mut Units,
    ) -> Result<bool, CloseReason> {
        let Some(&job) = self.protocol.job(id) else { return Ok(false) };
        let piece: Request = next_piece(&job);
        let length: usize = piece.length as usize;
        // With nothing before it, its reply can be sent as soon as it is known to be cached.
        let is_next: bool = self.parts.is_empty()
            && job.in_flight == 0
            && job.result.is_ok()
            && job.inquiry.is_none();
        let may_send_at_once: bool = is_next && wire.suits_zero_copy(&piece);
        if may_send_at_once && !wire.drain(units)? {
            return Ok(false);
        }
        if piece.op.carries_data() && !self.fill(&job, length, wire, units)? {
            return Ok(false);
        }
        if may_send_at_once && units.is_in_memory(self.handle, &piece) {
            self.send_from_cache(id, job.issued, &piece, wire, units)?;
            return Ok(true);
        }
        let mut buffer: Option<Buffer> = self.filling.take().map(|(buffer, _)| buffer);
        let tag: u64 = u64::from(job.issued) << 32 | u64::from(id.0);
        self.protocol.issue(piece.length);
        if is_long_read(&job) {
            self.parts.push_back(Part { job: id, at: job.issued, outcome: None });
        }
        if job.inquiry.is_none()
            && let Some(place) = &mut buffer
            && units.read_at_once(self.handle, &piece, [&mut place.bytes_mut()[..length], &mut []])
        {
            self.on_done(tag, buffer, Ok(()), wire, units);
            self.reply(wire, units)?;
            if piece.length >= SENT_AT_ONCE {
                wire.flush(units)?;
            }
            return Ok(true);
        }
        match (job.inquiry, buffer) {
            (Some(Inquiry::Cache), Some(buffer)) => {
                units.inquire(self.handle, tag, piece, disks::Inquiry::Prefetch, buffer)
            }
            (Some(Inquiry::Extents { .. }), Some(buffer)) => {
                units.inquire(self.handle, tag, piece, disks::Inquiry::Runs, buffer)
            }
            (_, buffer) => units.submit(self.handle, tag, piece, buffer),
        }
        Ok(true)
    }

    /// Answers the piece of a read that starts at its byte `at`.
    fn send_from_cache(
        &mut self,
        id: JobId,
        at: u32,
        piece: &Request,
        wire: &mut Wire,
        units: &mut Units,
    ) -> Result<(), CloseReason> {
        self.protocol.issue(piece.length);
        self.protocol.complete(id, Ok(()));
        let Some(Reply::Data(header)) = self.protocol.reply_up_to(id, at + piece.length) else {
            return Err(CloseReason::Lost);
        };
        let (buffer, _) = self.filling.take().ok_or(CloseReason::Lost)?;
        wire.send_from_cache(header.as_bytes(), self.handle, piece, buffer, units)?;
        self.reply(wire, units)
    }

    pub fn on_done(
        &mut self,
        tag: u64,
        mut buffer: Option<Buffer>,
        result: Result<(), Errno>,
        wire: &mut Wire,
        units: &mut Units,
    ) {
        let id = JobId(tag as u16);
        let at = (tag >> 32) as u32;
        if self.protocol.job(id).is_some_and(is_long_read) {
            if let Some(part) = self.parts.iter_mut().find(|part| part.job == id && part.at == at) {
                part.outcome = buffer.take().map(|buffer| (buffer, result));
            }
        } else {
            self.protocol.complete(id, result);
            if self.protocol.is_complete(id) {
                self.finished.push_back((id, buffer.take()));
            }
        }
        if let Some(buffer) = buffer {
            wire.return_buffer(units, buffer);
        }
    }

    fn reply(&mut self, wire: &mut Wire, units: &mut Units) -> Result<(), CloseReason> {
        loop {
            while !self.protocol.is_mid_reply()
                && let Some((id, buffer)) = self.finished.pop_front()
            {
                self.send_whole(id, buffer, wire, units);
            }
            match self.parts.pop_front_if(|part| part.outcome.is_some()) {
                Some(part) => self.send_part(part, wire, units)?,
                None => return Ok(()),
            }
        }
    }

    fn send_whole(
        &mut self,
        id: JobId,
        mut buffer: Option<Buffer>,
        wire: &mut Wire,
        units: &mut Units,
    ) {
        let Some(&job) = self.protocol.job(id) else { return };
        if job.result.is_ok()
            && let Some(Inquiry::Extents { just_one }) = job.inquiry
            && let Some(found) = &buffer
        {
            let runs = runs_in(found.bytes()).take(if just_one { 1 } else { usize::MAX });
            if let Some(header) = self.protocol.reply_with_extents(id, runs.clone().count() as u32)
            {
                wire.send(header.as_bytes());
                for run in runs {
                    wire.send(&nbd::extent(run.length as u32, run.is_hole));
                }
            }
        } else {
            match self.protocol.reply(id) {
                Some(Reply::Data(header)) => {
                    wire.send(header.as_bytes());
                    if let Some(data) = buffer.take() {
                        wire.send_buffer(data, job.command.request.length as usize);
                    }
                }
                Some(Reply::Status(header)) => wire.send(header.as_bytes()),
                // `send_part` has ended the connection before a job gets here in that state.
                Some(Reply::Close) | None => {}
            }
        }
        if let Some(buffer) = buffer {
            wire.return_buffer(units, buffer);
        }
    }

    /// A part counts as complete only here, so that the parts before a failed one are still sent.
    fn send_part(
        &mut self,
        part: Part,
        wire: &mut Wire,
        units: &mut Units,
    ) -> Result<(), CloseReason> {
        let Part { job: id, at, outcome: Some((buffer, result)) } = part else { return Ok(()) };
        self.protocol.complete(id, result);
        let Some(&job) = self.protocol.job(id) else { return Ok(()) };
        let end: u32 = job.command.request.length.min(at.saturating_add(MAX_TRANSFER));
        if job.result.is_ok()
            && let Some(Reply::Data(header)) = self.protocol.reply_up_to(id, end)
        {
            wire.send(header.as_bytes());
            wire.send_buffer(buffer, (end - at) as usize);
            return Ok(());
        }
        wire.return_buffer(units, buffer);
        if self.protocol.must_close_for(id) {
            return Err(CloseReason::with_remedy(
                "a read failed after its reply had begun",
                "see what the log says of its unit, and connect again",
            ));
        }
        if self.protocol.is_complete(id) {
            self.finished.push_back((id, None));
        }
        Ok(())
    }

    pub fn end(self, units: &mut Units) {
        let parts = self.parts.into_iter().filter_map(|part| Some(part.outcome?.0));
        let finished = self.finished.into_iter().filter_map(|(_, buffer)| buffer);
        let filling = self.filling.map(|(buffer, _)| buffer);
        for buffer in parts.chain(finished).chain(filling) {
            units.return_buffer(buffer);
        }
    }
}
