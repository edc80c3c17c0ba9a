//! The state of one connection in the transmission phase: its jobs, what its input holds next, and what may be sent.

use crate::transmission::{Command, Inquiry, Message, REQUEST_SIZE, RequestError, Transmission};
use crate::violation::Violation;
use crate::wire::Header;
use nd_base::{Errno, Op, Request};
use slab::Slab;

/// The most commands that a session has taken in and not yet answered.
pub const MAX_JOBS: usize = 256;

/// Names a job until it has been answered. It is below [`MAX_JOBS`], and is then used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct JobId(pub u16);

/// A command that has been taken in and not yet answered. The caller carries it out in pieces of any size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Job {
    /// What the client asked for.
    pub command: Command,
    /// If there is one, the command's range is asked about and not read.
    pub inquiry: Option<Inquiry>,
    /// Bytes of the command that have been issued.
    pub issued: u32,
    /// Pieces that have been issued and have not completed.
    pub in_flight: u32,
    /// The first error among its pieces.
    pub result: Result<(), Errno>,
    /// Bytes of a read that have had their reply header.
    replied: u32,
}

impl Job {
    /// Whether a successful reply carries the bytes of the range.
    pub fn is_read(&self) -> bool {
        self.inquiry.is_none() && self.command.request.op == Op::Read
    }

    /// The part of the command that has not been issued.
    pub fn remainder(&self) -> Request {
        let whole: Request = self.command.request;
        let offset: u64 = whole.offset + u64::from(self.issued);
        Request { offset, length: whole.length - self.issued, ..whole }
    }
}

/// What a [`Session`] needs before it can go further in its input.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intake {
    /// Call [`Session::take_request`].
    Request,
    /// The data of a refused write comes next. Call [`Session::skip`].
    Skip,
    /// A refused request is owed its reply. Call [`Session::take_refusal`].
    Refusal,
    /// Start the job's next piece, and call [`Session::issue`]. A write's data comes next in the input.
    Issue(JobId),
    /// No more requests are taken. Close the connection once [`Session::is_drained`].
    Drain,
}

/// What to send for a job.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reply {
    /// This header, which may be empty, and then the read's next bytes.
    Data(Header),
    /// This header alone. It tells of success or failure.
    Status(Header),
    /// Nothing: the read failed after its simple reply had begun, which only closing the connection can tell.
    Close,
}

#[derive(Clone, Copy, Debug)]
enum State {
    Request,
    Refusing { unskipped: u32, reply: Header },
    Issue(JobId),
    Drain,
}

/// One connection's transmission phase. The caller owns the socket, the buffers and the disk.
///
/// Jobs are issued in the order in which they came, and may be answered in any order.
#[derive(Debug)]
pub struct Session {
    agreed: Transmission,
    state: State,
    jobs: Slab<Job>,
    /// The read whose reply has begun and not ended.
    mid_reply: Option<JobId>,
}

impl Session {
    /// A session whose table of jobs grows as it is used.
    pub fn new(agreed: Transmission) -> Self {
        Self { agreed, state: State::Request, jobs: Slab::new(), mid_reply: None }
    }

    /// A session that never allocates again.
    pub fn preallocated(agreed: Transmission) -> Self {
        Self { jobs: Slab::with_capacity(MAX_JOBS), ..Self::new(agreed) }
    }

    /// What to do next with the input.
    pub fn intake(&self) -> Intake {
        match self.state {
            State::Request => Intake::Request,
            State::Refusing { unskipped: 0, .. } => Intake::Refusal,
            State::Refusing { .. } => Intake::Skip,
            State::Issue(id) => Intake::Issue(id),
            State::Drain => Intake::Drain,
        }
    }

    /// `None` once the job has been answered.
    pub fn job(&self, id: JobId) -> Option<&Job> {
        self.jobs.get(id.0.into())
    }

    /// How many jobs have not been answered in full.
    pub fn job_count(&self) -> usize {
        self.jobs.len()
    }

    /// Whether it takes no more requests, and has answered every job.
    pub fn is_drained(&self) -> bool {
        self.intake() == Intake::Drain && self.jobs.is_empty()
    }

    /// Whether a read has been answered in part. No other job may be answered until that reply ends.
    pub fn is_mid_reply(&self) -> bool {
        self.mid_reply.is_some()
    }

    /// Takes a request from the front of `input`, and returns why if it refuses that request.
    ///
    /// It takes nothing unless the intake is [`Intake::Request`], there are fewer than [`MAX_JOBS`] jobs, and `input`
    /// has [`REQUEST_SIZE`] bytes. After a violation the session drains.
    pub fn take_request(&mut self, input: &mut &[u8]) -> Result<Option<RequestError>, Violation> {
        let has_room: bool = self.intake() == Intake::Request && self.jobs.len() < MAX_JOBS;
        let Some(request) = input.get(..REQUEST_SIZE).filter(|_| has_room) else { return Ok(None) };
        match self.agreed.parse(input) {
            Ok(Some(Message::Command(command))) => self.admit(command, None),
            Ok(Some(Message::Inquiry(command, inquiry))) => self.admit(command, Some(inquiry)),
            Ok(Some(Message::Refused { skip, reply })) => {
                self.state = State::Refusing { unskipped: skip, reply };
                return Ok(self.agreed.error_in(request));
            }
            Ok(Some(Message::Disconnect)) => self.state = State::Drain,
            Ok(None) => {}
            Err(violation) => {
                self.state = State::Drain;
                return Err(violation);
            }
        }
        Ok(None)
    }

    fn admit(&mut self, command: Command, inquiry: Option<Inquiry>) {
        let job = Job { command, inquiry, issued: 0, in_flight: 0, result: Ok(()), replied: 0 };
        self.state = State::Issue(JobId(self.jobs.insert(job) as u16));
    }

    /// Returns how many of the `available` bytes of input belong to a refused write. The caller throws those away.
    pub fn skip(&mut self, available: usize) -> usize {
        let State::Refusing { unskipped, .. } = &mut self.state else { return 0 };
        let count: usize = available.min(*unskipped as usize);
        *unskipped -= count as u32;
        count
    }

    /// The reply to the refused request. `None` while another reply is under way.
    pub fn take_refusal(&mut self) -> Option<Header> {
        let State::Refusing { unskipped: 0, reply } = self.state else { return None };
        if self.is_mid_reply() {
            return None;
        }
        self.state = State::Request;
        Some(reply)
    }

    /// Notes that the next `length` bytes of the job in [`Intake::Issue`] have been started, as one piece.
    pub fn issue(&mut self, length: u32) {
        let State::Issue(id) = self.state else { return };
        let Some(job) = self.jobs.get_mut(id.0.into()) else { return };
        job.issued += length.min(job.remainder().length);
        job.in_flight += 1;
        if job.issued == job.command.request.length {
            self.state = State::Request;
        }
    }

    /// Notes that one of the job's pieces has ended.
    pub fn complete(&mut self, id: JobId, result: Result<(), Errno>) {
        let Some(job) = self.jobs.get_mut(id.0.into()) else { return };
        job.in_flight = job.in_flight.saturating_sub(1);
        job.result = job.result.and(result);
        // No more of its data will be sent, and an error chunk may follow other replies.
        if result.is_err() && self.mid_reply == Some(id) && self.agreed.can_fail_after_data() {
            self.mid_reply = None;
        }
    }

    /// Whether none of the job's pieces is in flight, and no more will be issued.
    pub fn is_complete(&self, id: JobId) -> bool {
        self.intake() != Intake::Issue(id) && self.job(id).is_some_and(|job| job.in_flight == 0)
    }

    /// Whether the job's reply will be [`Reply::Close`].
    pub fn must_close_for(&self, id: JobId) -> bool {
        !self.agreed.can_fail_after_data()
            && self.job(id).is_some_and(|job| job.result.is_err() && job.replied > 0)
    }

    /// Takes no more requests. A job that has been issued only in part fails with `ESHUTDOWN`, and is returned.
    pub fn drain(&mut self) -> Option<JobId> {
        let State::Issue(id) = std::mem::replace(&mut self.state, State::Drain) else {
            return None;
        };
        self.cancel(id);
        Some(id)
    }

    /// Makes the job fail with `ESHUTDOWN`, whatever becomes of its pieces.
    pub fn cancel(&mut self, id: JobId) {
        if let Some(job) = self.jobs.get_mut(id.0.into()) {
            job.result = Err(Errno::ESHUTDOWN);
        }
    }

    /// Answers all that has been issued of the job. None of its pieces may be in flight.
    pub fn reply(&mut self, id: JobId) -> Option<Reply> {
        self.reply_up_to(id, self.job(id)?.issued)
    }

    /// As [`Self::reply`], but a read that has not failed is answered only as far as its byte `end`.
    ///
    /// The job ends, unless more of its data is to come. `None` means that there is no such job.
    pub fn reply_up_to(&mut self, id: JobId, end: u32) -> Option<Reply> {
        let must_close: bool = self.must_close_for(id);
        let job: &mut Job = self.jobs.get_mut(id.0.into())?;
        let reply: Reply = match job.result {
            Err(_) if must_close => Reply::Close,
            Err(errno) => Reply::Status(self.agreed.failure(job.command.cookie, errno)),
            Ok(()) if job.is_read() => {
                let header: Header = self.agreed.before_data(&job.command, job.replied..end);
                if end < job.command.request.length {
                    job.replied = end;
                    self.mid_reply = Some(id);
                    return Some(Reply::Data(header));
                }
                Reply::Data(header)
            }
            Ok(()) => Reply::Status(self.agreed.success(&job.command)),
        };
        self.remove(id);
        if must_close {
            self.state = State::Drain;
        }
        Some(reply)
    }

    /// Ends a job that asked for extents and has not failed. Send the header, and then each of `count` extents.
    pub fn reply_with_extents(&mut self, id: JobId, count: u32) -> Option<Header> {
        let job: Job = self.remove(id)?;
        Some(self.agreed.before_extents(&job.command, count))
    }

    fn remove(&mut self, id: JobId) -> Option<Job> {
        let job: Job = self.jobs.try_remove(id.0.into())?;
        if self.mid_reply == Some(id) {
            self.mid_reply = None;
        }
        if self.intake() == Intake::Issue(id) {
            // The rest of a write's data would be taken for requests.
            let has_data_to_come: bool = job.command.request.op == Op::Write;
            self.state = if has_data_to_come { State::Drain } else { State::Request };
        }
        Some(job)
    }
}
