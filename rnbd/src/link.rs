//! One unit over one RTRS session, from nd-server or from the kernel's rnbd_server.
//!
//! All of a link's sessions have one name, and neither server starts a session until the last of that name has
//! finished its requests. So nothing from an old session can land after a new open, even where claims are unknown.

use crate::message::{CAN_WAIT_AT, FLUSH_COUNT_SIZE, MAX_NAME, SESSION_INFO_SIZE};
use crate::{DeviceId, DevicePath, Message, OpenReply};
use nd_base::{
    Access, Claim, Errno, Link, LinkEvent, Op, Refusal, Request, RequestId, SECTOR, Transport,
    UnitName,
};
use rtrs::{Client, ClientConfig, ClientEvent, Lane, Payload, Policy, Route, Standing};
use std::collections::VecDeque;
use std::io::Write;
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

/// Together, just under the usual RLIMIT_MEMLOCK of 8 MiB.
const QUEUE_DEPTH: u16 = 56;
const MAX_IO_SIZE: u32 = 128 << 10;
/// Longer than the kernel's server takes to notice a dead session.
const DEAD_SESSION_TIMEOUT: Duration = Duration::from_secs(60);
/// Tags above those of requests.
const CONTROL: u64 = 1 << 16;
const PREFLUSH: u64 = CONTROL + 1;
/// Set in the tag of a flush whose answer is the count of flushes.
const COUNTED: u64 = 1 << 17;

/// What a [`ClientLink`] connects to, and how.
#[derive(Clone, Debug)]
pub struct LinkConfig {
    /// The paths, all to one server.
    pub routes: Vec<(Route, Standing)>,
    /// How requests are shared among the paths.
    pub policy: Policy,
    /// The unit to open.
    pub unit: UnitName,
    /// Whether it is to be written.
    pub access: Access,
    /// A device to open in place of the unit, with no claim.
    pub plain_name: Option<String>,
    /// The most requests in flight. The link pins a little more memory than this times `max_io_size`.
    pub queue_depth: u16,
    /// The most bytes of data in one request.
    pub max_io_size: u32,
}

impl LinkConfig {
    /// One path, from whichever address the routing table gives.
    pub fn new(server: SocketAddr, unit: UnitName, access: Access) -> Self {
        Self {
            routes: vec![(Route { source: None, server }, Standing::Proven)],
            policy: Policy::default(),
            unit,
            access,
            plain_name: None,
            queue_depth: QUEUE_DEPTH,
            max_io_size: MAX_IO_SIZE,
        }
    }
}

#[derive(Clone, Copy, Debug, thiserror::Error)]
enum Fault {
    #[error(transparent)]
    Transport(rtrs::Error),
    #[error(
        "the server's reply to an RNBD open is malformed: check that it is nd-server or Linux's rnbd_server"
    )]
    BadReply,
    #[error("the server would not start an RNBD session ({}): see its log", .0.desc())]
    SessionInfo(Errno),
    #[error(
        "the server says that the unit is busy, perhaps with this client's last session: wait a minute for it to expire"
    )]
    StillHeld,
}

#[derive(Clone, Copy)]
enum State {
    Connecting,
    SessionInfo,
    Connected,
    Opening { plain: bool, resume: bool },
    Open { device: DeviceId, plain: bool },
}

/// What a poll has learned, to be acted on once the RTRS client is no longer borrowed.
enum Step {
    SendSessionInfo,
    Opened([u8; OpenReply::SIZE]),
    Refused(Errno),
    Fail(Fault),
}

/// A [`Link`] over RDMA.
pub struct ClientLink {
    client: Client,
    unit: UnitName,
    access: Access,
    plain_name: String,
    /// False for a device that was named outright.
    sends_claim: bool,
    state: State,
    /// The server told a count of flushes at the open.
    has_flush_count: bool,
    /// A fault met outside `poll`.
    fault: Option<Fault>,
    /// Requests that failed before they were sent.
    rejected: VecDeque<(RequestId, Errno)>,
    /// Most kernels ignore PREFLUSH. There this request waits for a flush of our own, whose result comes beside it.
    preflush: Option<(Request, Option<Result<(), Errno>>)>,
    /// When a resumed open was first told that the unit is busy.
    busy_since: Option<Instant>,
}

impl ClientLink {
    /// Fails, saying what is missing, where this machine has no RDMA. Nothing is sent until `connect`.
    pub fn new(config: LinkConfig) -> Result<Self, rtrs::Error> {
        let LinkConfig { routes, policy, unit, access, plain_name, queue_depth, max_io_size } =
            config;
        let sends_claim = plain_name.is_none();
        let plain_name = plain_name.unwrap_or_else(|| unit.to_string());
        if !(1..=MAX_NAME).contains(&plain_name.len()) || plain_name.contains('\0') {
            return Err(rtrs::Error::Invalid("a device's name must have 1 to 254 bytes"));
        }
        if routes.is_empty() {
            return Err(rtrs::Error::Invalid("an RDMA link needs the address of a server"));
        }
        // Random, so that a second program on this machine cannot end the first one's session.
        let name = format!("{unit}-{:016x}", nd_sys::random_u64());
        let mut client = Client::new(ClientConfig { name, queue_depth, max_io_size, policy })?;
        for (route, standing) in routes {
            client.add_path_as(route, standing)?;
        }
        Ok(Self {
            client,
            unit,
            access,
            plain_name,
            sends_claim,
            state: State::Connecting,
            has_flush_count: false,
            fault: None,
            rejected: VecDeque::with_capacity(RequestId::COUNT),
            preflush: None,
            busy_since: None,
        })
    }

    /// The RTRS session, for adding, removing and watching paths.
    pub const fn session(&mut self) -> &mut Client {
        &mut self.client
    }

    fn send_control(client: &mut Client, message: Message<'_>, reply_size: usize) -> Option<Fault> {
        let sent = message.emit(|bytes| {
            client.submit(CONTROL, Lane::Control, bytes, Payload::Read(reply_size as u32))
        });
        sent.err().map(Fault::SessionInfo)
    }

    fn open_plain(&mut self, resume: bool) -> Option<Fault> {
        self.state = State::Opening { plain: true, resume };
        let open = Message::Open { access: self.access, name: self.plain_name.as_bytes() };
        Self::send_control(&mut self.client, open, OpenReply::SIZE)
    }

    fn send_io(
        &mut self,
        mut tag: u64,
        device: DeviceId,
        request: Request,
        data: &[u8],
    ) -> Result<(), Errno> {
        let payload = match request.op {
            _ if !request.offset.is_multiple_of(SECTOR) => return Err(Errno::EINVAL),
            // The kernel's server does not check this itself.
            op if op.changes_data() && !self.access.writes() => return Err(Errno::EROFS),
            Op::Read => Payload::Read(request.length),
            Op::Flush if self.has_flush_count => {
                tag |= COUNTED;
                Payload::Read(FLUSH_COUNT_SIZE as u32)
            }
            Op::Flush => Payload::Read(0),
            Op::Write if data.len() != request.length as usize => return Err(Errno::EINVAL),
            Op::Write => Payload::Write(data),
            Op::Discard | Op::Zero => Payload::Write(&[]),
        };
        Message::Io(device, request)
            .emit(|bytes| self.client.submit(tag, Lane::Data, bytes, payload))
    }

    /// EAGAIN until a flush sent after `request` was first offered has been answered.
    fn flush_before(&mut self, device: DeviceId, request: Request) -> Result<(), Errno> {
        match self.preflush {
            Some((waiting, Some(result))) if waiting == request => return result,
            Some((_, None)) => {}
            _ => {
                self.send_io(PREFLUSH, device, Request::FLUSH, &[])?;
                self.preflush = Some((request, None));
            }
        }
        Err(Errno::EAGAIN)
    }

    fn take_step(
        &mut self,
        step: Step,
        now: Instant,
        report: &mut dyn FnMut(LinkEvent<'_>),
    ) -> Option<Fault> {
        match (step, self.state) {
            (Step::Fail(fault), _) => Some(fault),
            (Step::SendSessionInfo, _) => {
                self.state = State::SessionInfo;
                Self::send_control(&mut self.client, Message::HELLO, SESSION_INFO_SIZE)
            }
            (Step::Opened(bytes), State::Opening { plain, .. }) => {
                let reply = self
                    .client
                    .max_io_size()
                    .and_then(|size| OpenReply::parse(&bytes, size, self.access));
                let Some(OpenReply { device, geometry }) = reply else {
                    return Some(Fault::BadReply);
                };
                self.state = State::Open { device, plain };
                self.busy_since = None;
                let count: Option<u64> = OpenReply::flush_count_in(&bytes).filter(|_| !plain);
                self.has_flush_count = count.is_some();
                if let Some(count) = count {
                    report(LinkEvent::FlushCount(count));
                }
                report(LinkEvent::Opened(Ok(geometry)));
                None
            }
            (Step::Refused(Errno::ENOENT), State::Opening { plain: false, resume }) => {
                self.open_plain(resume)
            }
            (Step::Refused(Errno::EPERM), State::Opening { plain: true, resume: true })
                if now < *self.busy_since.get_or_insert(now) + DEAD_SESSION_TIMEOUT =>
            {
                Some(Fault::StillHeld)
            }
            (Step::Refused(errno), _) => {
                self.state = State::Connected;
                let refusal: Refusal = match errno {
                    DevicePath::NO_SUCH_UNIT => Refusal::NoSuchUnit,
                    _ => Refusal::from_errno(errno),
                };
                report(LinkEvent::Opened(Err(refusal)));
                None
            }
            (Step::Opened(_), _) => Some(Fault::BadReply),
        }
    }
}

impl Link for ClientLink {
    fn transport(&self) -> Transport {
        Transport::Rdma
    }

    fn connect(&mut self, _now: Instant) {
        self.abort();
        self.client.start();
    }

    fn abort(&mut self) {
        self.client.stop();
        self.rejected.clear();
        self.state = State::Connecting;
        self.fault = None;
        self.preflush = None;
    }

    fn open(&mut self, claim: &Claim) {
        if !self.sends_claim {
            self.fault = self.open_plain(claim.resume);
            return;
        }
        let mut name = [0; MAX_NAME];
        // The longest is under 160 bytes, and the zeros after it end the name.
        let _ = write!(&mut name[..], "{}", DevicePath { unit: self.unit, claim: Some(*claim) });
        name[CAN_WAIT_AT] = 1;
        self.state = State::Opening { plain: false, resume: claim.resume };
        self.fault = Self::send_control(
            &mut self.client,
            Message::Open { access: self.access, name: &name },
            OpenReply::SIZE,
        );
    }

    fn submit(&mut self, id: RequestId, request: Request, data: &[u8]) -> bool {
        let result = match self.state {
            State::Open { device, plain: true } if request.preflush => {
                let result = self
                    .flush_before(device, request)
                    .and_then(|()| self.send_io(id.0.into(), device, request, data));
                if result != Err(Errno::EAGAIN) {
                    self.preflush = None;
                }
                result
            }
            State::Open { device, .. } => self.send_io(id.0.into(), device, request, data),
            _ => Err(Refusal::REVOKED),
        };
        match result {
            Ok(()) => {}
            Err(Errno::EAGAIN) => return false,
            Err(errno) => self.rejected.push_back((id, errno)),
        }
        true
    }

    fn poll(&mut self, now: Instant, report: &mut dyn FnMut(LinkEvent<'_>)) {
        for (id, errno) in self.rejected.drain(..) {
            report(LinkEvent::Done { id, result: Err(errno) });
        }
        let mut step = None;
        self.client.poll(now, &mut |event| match event {
            ClientEvent::Up => step = Some(Step::SendSessionInfo),
            ClientEvent::Down(error) => step = Some(Step::Fail(Fault::Transport(error))),
            ClientEvent::Answer { tag: CONTROL, result } => match (self.state, result) {
                (State::SessionInfo, Ok(_)) => {
                    self.state = State::Connected;
                    report(LinkEvent::Connected);
                }
                (State::SessionInfo, Err(errno)) => {
                    step = Some(Step::Fail(Fault::SessionInfo(errno)))
                }
                (_, Ok(reply)) => {
                    step = Some(reply.try_into().map_or(Step::Fail(Fault::BadReply), Step::Opened))
                }
                (_, Err(errno)) => step = Some(Step::Refused(errno)),
            },
            ClientEvent::Answer { tag: PREFLUSH, result } => {
                if let Some((_, flushed)) = &mut self.preflush {
                    *flushed = Some(result.map(drop));
                }
            }
            ClientEvent::Answer { tag, result } => {
                let id = RequestId(tag as u16);
                match result {
                    Ok(bytes) if tag & COUNTED != 0 => {
                        if let Ok(count) = bytes.try_into() {
                            report(LinkEvent::FlushCount(u64::from_le_bytes(count)));
                        }
                    }
                    Ok(bytes @ [_, ..]) => report(LinkEvent::Data { id, at: 0, bytes }),
                    _ => {}
                }
                report(LinkEvent::Done { id, result: result.map(drop) });
            }
        });
        if let Some(fault) = step.and_then(|step| self.take_step(step, now, report)).or(self.fault)
        {
            self.abort();
            report(LinkEvent::Down { reason: &fault });
        }
        self.client.transmit();
    }

    fn has_room(&self, _: usize) -> bool {
        self.client.has_room()
    }

    fn transmit(&mut self, _now: Instant) {
        self.client.transmit();
    }

    fn silent_since(&self) -> Option<Instant> {
        self.client.silent_since()
    }

    fn prepare_to_sleep(&mut self, now: Instant) -> Option<Instant> {
        if self.fault.is_some() || !self.rejected.is_empty() {
            Some(now)
        } else {
            self.client.prepare_to_sleep(now)
        }
    }

    fn fd(&self) -> Option<BorrowedFd<'_>> {
        Some(self.client.as_fd())
    }
}
