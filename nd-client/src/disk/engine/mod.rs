//! A disk's state machine: it takes requests and what its links report, and keeps one link open to carry them.
//! It owns no clock.

mod failover;

use super::journal::{Journal, copy_of};
use super::outage::Outage;
use super::queue::{MAX_REQUESTS, Queue};
use crate::console::Line;
use nd_base::failover::{Candidate, LinkSet};
use nd_base::{
    Errno, Geometry, Holder, Link, LinkEvent, Op, Progress, Refusal, Request, ServerState,
    TableVersion, Transport, UnitName,
};
use nd_sys::Buffer;
use std::sync::{Arc, atomic::AtomicUsize};
use std::time::{Duration, Instant};
use std::{fmt, net::IpAddr, os::fd::BorrowedFd};

/// Most bytes in a read or write that a disk takes.
pub const MAX_REQUEST: u32 = 1 << 20;
/// While anything is wrong, the engine is polled this often.
const RECHECK_INTERVAL: Duration = Duration::from_millis(50);
/// A server that has been silent this long counts as away.
const AWAY_AFTER: Duration = Duration::from_millis(500);
/// A call that comes this much later than was asked shows that the process was stopped or busy elsewhere.
const SUSPENDED_AFTER: Duration = Duration::from_secs(1);
/// Between tries at what the server had no room for.
const ROOM_RETRY: Duration = Duration::from_millis(500);

/// Why a disk has stopped for good.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    /// The server will not open the unit, and waiting cannot change that.
    #[error(transparent)]
    Refused(Refusal),
    /// An outage lasted longer than the user allows.
    #[error(
        "the server was away for longer than --timeout: check that it runs, or raise --timeout"
    )]
    TimedOut,
}

/// What an [`Engine`] is told at its start.
pub struct Setup {
    /// The unit that its links lead to.
    pub unit: UnitName,
    /// The server's address, for messages.
    pub server: IpAddr,
    /// As last heard. None for a server that does not speak nd.
    pub state: Option<ServerState>,
    /// This boot of this machine, as the server knows it.
    pub holder: Holder,
    /// The time since boot, at the engine's start.
    pub uptime: Duration,
    /// How long an outage may last. `None` means for ever.
    pub timeout: Option<Duration>,
    /// The transports that were wanted and cannot be had, with the reasons.
    pub missing: Vec<(Transport, String)>,
    /// Shared by the disks of one server, so that they report an outage only once.
    pub waiting_disks: Arc<AtomicUsize>,
    /// Takes its lines for the console.
    pub say: fn(fmt::Arguments<'_>),
    /// Unguessable. It is also the open id of a disk that does not resume another.
    pub seed: u64,
}

/// Holds a disk's requests through outages, and keeps its changes until a flush covers them.
pub struct Engine {
    setup: Setup,
    started: Instant,
    links: LinkSet,
    /// By link: why it last failed, until it connects again.
    link_errors: Vec<Option<Line>>,
    queue: Queue,
    /// Requests that have their answer without the server.
    answered: Vec<(u64, Result<(), Errno>)>,
    has_new_requests: bool,
    /// Known from the first open on.
    geometry: Option<Geometry>,
    /// The table version of the first open.
    version: Option<TableVersion>,
    last_attempt: u64,
    open_id: u64,
    last_refusal: Option<Refusal>,
    /// The transport that the user was last told of.
    announced: Option<Transport>,
    fault: Option<Fault>,
    outage: Outage,
    /// Some while it waits for room on the server.
    try_for_room_at: Option<Instant>,
    due_at: Instant,
    random: fastrand::Rng,
}

impl Engine {
    /// Each link says whether it may carry data. `journal` must hold two of the longest writes, if any are to come.
    pub fn new(
        now: Instant,
        setup: Setup,
        links: Vec<(Box<dyn Link>, bool)>,
        journal: Buffer,
    ) -> Self {
        let link_errors: Vec<Option<Line>> = vec![None; links.len()];
        let candidates = links
            .into_iter()
            .map(|(link, carries_data)| Some(Candidate::new(now, link, carries_data)));
        Self {
            started: now,
            links: LinkSet::new(now, candidates),
            link_errors,
            queue: Queue::new(Journal::new(journal)),
            answered: Vec::with_capacity(MAX_REQUESTS),
            has_new_requests: false,
            geometry: None,
            version: None,
            last_attempt: 0,
            open_id: setup.seed,
            last_refusal: None,
            announced: None,
            fault: None,
            outage: Outage::new(setup.waiting_disks.clone()),
            try_for_room_at: None,
            due_at: now,
            random: fastrand::Rng::with_seed(setup.seed),
            setup,
        }
    }

    /// Goes on where a process that was killed left off, with its journal: as after a reconnect.
    pub fn resume(&mut self, geometry: Geometry, version: Option<TableVersion>, open_id: u64) {
        self.geometry = Some(geometry);
        self.version = version;
        self.open_id = open_id;
    }

    /// For one of two writers. It cannot know what the other has written, so it must have nothing to replay: each change
    /// is made durable before it is acknowledged.
    pub fn write_through(&mut self) {
        self.queue.writes_through = true;
    }

    /// From now on a change or flush that the server has no room for waits, and does not fail.
    pub fn wait_when_full(&mut self) {
        self.queue.holding.is_enabled = true;
    }

    /// The table version under which the unit was first opened, if the server has one.
    pub fn table_version(&self) -> Option<TableVersion> {
        self.version
    }

    #[doc(hidden)]
    pub fn stamp(&self) -> Option<TableVersion> {
        self.table_version()
    }

    /// None until the unit has been opened once.
    pub fn geometry(&self) -> Option<Geometry> {
        self.geometry
    }

    /// Why it has stopped for good. Every request then fails with EIO.
    pub fn fault(&self) -> Option<Fault> {
        self.fault
    }

    /// None while I/O waits for the server.
    pub fn transport(&self) -> Option<Transport> {
        let (index, _) = self.links.opened()?;
        if self.is_server_off() || self.outage.is_long() {
            return None;
        }
        Some(self.links.get(index)?.link().transport())
    }

    /// What the server last said of itself. `None` if it does not speak extended nd.
    pub fn server_state(&self) -> Option<ServerState> {
        self.setup.state
    }

    fn is_server_off(&self) -> bool {
        self.setup.state.is_some_and(|state| !state.serving)
    }

    /// See [`nd_base::BlockDevice::submit`].
    pub fn submit(&mut self, tag: u64, request: Request, data: &[u8]) -> bool {
        let is_whole: bool = request.op != Op::Write || data.len() == request.length as usize;
        let verdict = self.check(&request).and(if is_whole { Ok(()) } else { Err(Errno::EINVAL) });
        self.take(tag, request, verdict, &mut copy_of(data))
    }

    /// See [`nd_base::BlockDevice::submit_with`].
    pub(crate) fn submit_with(
        &mut self,
        tag: u64,
        request: Request,
        fill: &mut dyn FnMut(&mut [u8]) -> bool,
    ) -> bool {
        self.take(tag, request, self.check(&request), fill)
    }

    /// As `submit`, for a [command](Request::is_command) of at most [`MAX_REQUEST`] bytes. One that writes is not sent
    /// again once it has been answered.
    pub(crate) fn submit_command(&mut self, tag: u64, request: Request, data: &[u8]) -> bool {
        let verdict = if self.fault.is_none() { Ok(()) } else { Err(Errno::EIO) };
        self.take(tag, request, verdict, &mut copy_of(data))
    }

    /// Whether the unit is open, and the server has said that it takes commands.
    pub(crate) fn takes_commands(&mut self) -> bool {
        self.links.open_link().is_some_and(|link| link.takes_commands())
    }

    fn take(
        &mut self,
        tag: u64,
        request: Request,
        verdict: Result<(), Errno>,
        fill: &mut dyn FnMut(&mut [u8]) -> bool,
    ) -> bool {
        let was_journal_full = self.queue.is_journal_full;
        let is_taken = match verdict {
            Ok(()) if request.op == Op::Flush => self.queue.push(tag, Request::FLUSH, fill),
            Ok(()) if request.length > 0 => self.queue.push(tag, request, fill),
            result if self.answered.len() < MAX_REQUESTS => {
                self.answered.push((tag, result));
                true
            }
            _ => false,
        };
        // A request that is offered again is not new, or its caller would spin until the flush had ended.
        let has_filled_journal: bool = self.queue.is_journal_full && !was_journal_full;
        self.has_new_requests |= is_taken || has_filled_journal;
        is_taken
    }

    /// Whether the server owes an answer.
    pub fn is_waiting(&self) -> bool {
        self.queue.has_pieces_out()
    }

    /// Whether the unit is open, and every request has had its answer.
    pub(crate) fn is_open_and_idle(&self) -> bool {
        self.transport().is_some() && self.queue.is_empty() && self.answered.is_empty()
    }

    /// Ends every session. The next `poll` starts to open the unit again.
    pub(crate) fn close(&mut self, now: Instant) {
        self.links.disconnect_all(now);
    }

    /// The error with which `request` would fail at once, if any.
    pub(crate) fn check(&self, request: &Request) -> Result<(), Errno> {
        let geometry = self.geometry.filter(|_| self.fault.is_none()).ok_or(Errno::EIO)?;
        let is_aligned = [request.offset, request.length.into()]
            .iter()
            .all(|bytes| bytes.is_multiple_of(geometry.block_size.into()));
        match request.op {
            Op::Flush => Ok(()),
            op if op.changes_data() && geometry.read_only => Err(Errno::EROFS),
            _ if !is_aligned || request.end() > geometry.size || request.preflush => {
                Err(Errno::EINVAL)
            }
            op if op.carries_data() && request.length > MAX_REQUEST => Err(Errno::EINVAL),
            Op::Discard if geometry.max_discard == 0 => Err(Errno::EOPNOTSUPP),
            Op::Zero if geometry.max_zero == 0 => Err(Errno::EOPNOTSUPP),
            _ => Ok(()),
        }
    }

    /// Takes in what the links have received, reports the progress of requests, and sends what is due.
    pub fn poll(&mut self, now: Instant, report: &mut dyn FnMut(Progress<'_>)) {
        if now > self.due_at + SUSPENDED_AFTER {
            self.links.set_awake_since(now);
            self.outage.restart();
        }
        self.due_at = now;
        self.has_new_requests = false;
        for (tag, result) in self.answered.drain(..) {
            report(Progress::Done { tag, result });
        }
        for index in self.links.indices() {
            if self.links.get(index).is_some_and(|candidate| !candidate.link().is_idle()) {
                self.poll_link(now, index, report);
            }
        }
        if self.fault.is_none() {
            self.watch_for_room(now);
            self.select_link(now);
            self.watch_for_outage(now);
        }
        if self.fault.is_some() {
            self.queue.fail_all(report);
            return;
        }
        if let Some((_, limits)) = self.links.opened()
            && let Some(link) = self.links.open_link()
        {
            self.queue.dispatch(link, &limits);
        }
        self.links.transmit(now);
    }

    fn poll_link(&mut self, now: Instant, index: usize, report: &mut dyn FnMut(Progress<'_>)) {
        let mut opened: Option<Result<Geometry, Refusal>> = None;
        let mut state: Option<ServerState> = None;
        let mut error: Option<Line> = None;
        let mut has_gone_back: bool = false;
        let has_connected: bool = self.links.poll(now, index, |event| match event {
            LinkEvent::Connected => {}
            LinkEvent::State(new) => state = Some(new),
            LinkEvent::Down { reason } => error = Some(Line::new(format_args!("{reason}"))),
            LinkEvent::FlushCount(count) => has_gone_back |= !self.queue.note_flush_count(count),
            LinkEvent::Opened(result) => opened = Some(result),
            LinkEvent::Revoked | LinkEvent::Done { result: Err(Refusal::REVOKED), .. } => {
                error = Some(Line::new(format_args!("the server closed the unit")));
            }
            LinkEvent::Data { id, at, bytes } => self.queue.on_data(id, at, bytes, report),
            LinkEvent::Done { id, result } => self.queue.on_done(id, result, report),
        });
        if has_connected {
            self.link_errors[index] = None;
            self.retry_tcp_before(now, index);
        }
        match opened {
            Some(Ok(_)) if has_gone_back => self.on_refused(now, index, Refusal::Restored),
            Some(Ok(limits)) => self.on_opened(now, index, limits),
            Some(Err(refusal)) => self.on_refused(now, index, refusal),
            None => {}
        }
        if let Some(state) = state {
            self.on_state(now, state);
        }
        if let Some(error) = error {
            self.on_link_down(now, index, error);
        }
    }

    fn on_link_down(&mut self, now: Instant, index: usize, error: Line) {
        // With RDMA alone to choose from, no "using ..." line will ever give the reason.
        let carriers = self.links.iter().filter(|candidate| candidate.carries_data());
        let has_only_rdma: bool = carriers
            .map(|candidate| candidate.link().transport())
            .all(|transport| transport == Transport::Rdma);
        if self.geometry.is_none()
            && has_only_rdma
            && self.links.get(index).is_some_and(Candidate::carries_data)
            && self.link_error(index) != error.as_str()
        {
            let Setup { unit, say, .. } = self.setup;
            say(format_args!("{unit}: still trying, but {}", error.as_str()));
        }
        self.fail_link(now, index, error);
    }

    fn on_opened(&mut self, now: Instant, index: usize, limits: Geometry) {
        let is_same_disk =
            |known: Geometry| limits.size >= known.size && limits.block_size == known.block_size;
        if !limits.block_size.is_power_of_two() || limits.block_size > MAX_REQUEST {
            self.stop(now, Fault::Refused(Refusal::Invalid));
            return;
        }
        if !self.geometry.is_none_or(is_same_disk) {
            self.stop(now, Fault::Refused(Refusal::Superseded));
            return;
        }
        self.geometry = Some(Geometry {
            size: limits.size,
            max_transfer: MAX_REQUEST,
            ..self.geometry.unwrap_or(limits)
        });
        self.links.on_opened(index, limits);
        self.last_refusal = None;
        if let Some(state) = &mut self.setup.state {
            state.serving = true;
        }
        let transport = self.links.get(index).map(|candidate| candidate.link().transport());
        if transport != self.announced
            && let Some(transport) = transport
        {
            self.announced = Some(transport);
            let Setup { unit, server, say, .. } = self.setup;
            let reasons = fmt::from_fn(|f| self.explain_choice(transport, f));
            say(format_args!("{unit}: using {transport} with {server}{reasons}"));
        }
    }

    /// Writes why each transport that is better than `chosen` is not in use.
    fn explain_choice(&self, chosen: Transport, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let missing = self.setup.missing.iter().map(|(transport, why)| (*transport, why.as_str()));
        let failing = self.links.indices().filter_map(|index| {
            let candidate = self.links.get(index).filter(|candidate| candidate.carries_data())?;
            Some((candidate.link().transport(), self.link_error(index)))
        });
        for (transport, why) in missing.chain(failing) {
            if transport < chosen {
                write!(f, "; no {transport}: {why}")?;
            }
        }
        Ok(())
    }

    fn on_refused(&mut self, now: Instant, index: usize, refusal: Refusal) {
        let is_final = match refusal {
            Refusal::Offline => false,
            // Before the first open, a new version only means that ours was heard too early.
            Refusal::VersionChanged | Refusal::Superseded | Refusal::Restored => {
                self.geometry.is_some()
            }
            // A table that has lost the unit may be mended, and a running machine can only wait for that.
            _ => self.geometry.is_none(),
        };
        if is_final {
            self.stop(now, Fault::Refused(refusal));
            return;
        }
        if self.last_refusal.replace(refusal) != Some(refusal) {
            (self.setup.say)(format_args!("{}: still trying, but {refusal}", self.setup.unit));
        }
        self.fail_link(now, index, Line::new(format_args!("{refusal}")));
    }

    fn on_state(&mut self, now: Instant, state: ServerState) {
        self.setup.state = Some(state);
        // Only a refused open stops the disk. This just makes an idle one ask.
        if let Some((index, _)) = self.links.opened()
            && self.version.is_some_and(|version| !version.holds_under(state.stamp))
        {
            self.fail_link(now, index, Line::new(format_args!("{}", Refusal::VersionChanged)));
        }
    }

    fn stop(&mut self, now: Instant, fault: Fault) {
        self.fault = Some(fault);
        self.links.disconnect_all(now);
        self.outage.end();
        if self.geometry.is_some() {
            (self.setup.say)(format_args!("{}: stopped: {fault}", self.setup.unit));
        }
    }

    fn watch_for_room(&mut self, now: Instant) {
        if self.queue.holding.needs_new_session
            && let Some(index) = self.links.active()
        {
            self.links.disconnect(now, index);
        }
        let Setup { unit, say, .. } = self.setup;
        match (self.queue.waits_for_room(), self.try_for_room_at) {
            (true, None) => {
                say(format_args!(
                    "{unit}: the server has no room for more: writes wait until it has. See `ndctl status` there"
                ));
                self.try_for_room_at = Some(now + ROOM_RETRY);
            }
            (true, Some(at)) if at <= now => {
                self.queue.try_for_room();
                self.try_for_room_at = Some(now + ROOM_RETRY);
            }
            (false, Some(_)) => {
                say(format_args!("{unit}: the server has room again"));
                self.try_for_room_at = None;
            }
            _ => {}
        }
    }

    fn watch_for_outage(&mut self, now: Instant) {
        let away_since: Option<Instant> = match self.links.opened() {
            Some((index, _)) if !self.is_server_off() => {
                self.links.silent_since(index).filter(|since| now >= *since + AWAY_AFTER)
            }
            _ if self.is_about_to_open(now) => None,
            _ => Some(now),
        };
        let length = self.outage.update(now, away_since, self.setup.say);
        if self.setup.timeout.is_some_and(|timeout| length >= timeout) {
            self.stop(now, Fault::TimedOut);
        }
    }

    /// Whether a link answers, and the first open only waits in case a better one connects.
    fn is_about_to_open(&self, now: Instant) -> bool {
        self.links.active().is_none()
            && self.geometry.is_none()
            && self.last_refusal.is_none()
            && self.links.best(now, &self.policy()).is_some()
    }

    /// Returns when `poll` is due even if none of `fds` becomes readable.
    pub fn prepare_to_sleep(&mut self, now: Instant) -> Instant {
        let is_healthy: bool =
            self.links.opened().is_some_and(|(index, _)| self.links.silent_since(index).is_none());
        let own = match self.fault {
            _ if self.has_new_requests => now,
            None if !is_healthy || self.outage.is_on() => now + RECHECK_INTERVAL,
            None if self.try_for_room_at.is_some() => now + RECHECK_INTERVAL,
            _ => now + Duration::from_secs(3600),
        };
        let policy = self.policy();
        let connects =
            self.links.indices().filter_map(|index| self.links.connect_at(now, index, &policy));
        let due_at: Instant = connects.fold(own, Instant::min);
        self.due_at = self.links.prepare_to_sleep(now).map_or(due_at, |at| at.min(due_at));
        self.due_at
    }

    /// The links' descriptors. `poll` has work when one is readable.
    pub fn fds(&self) -> impl Iterator<Item = Option<BorrowedFd<'_>>> {
        let links = self.links.iter().map(|candidate| candidate.link());
        links.map(|link| link.fd().filter(|_| !link.is_idle()))
    }
}
