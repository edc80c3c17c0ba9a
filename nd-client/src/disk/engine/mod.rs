//! A disk's state machine: it takes requests and what its links report, and keeps one link open to carry them.
//! It owns no clock.

mod failover;

use super::candidate::Candidate;
use super::journal::Journal;
use super::outage::Outage;
use super::queue::{MAX_REQUESTS, Queue};
use crate::console::Line;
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
/// While anything is amiss, the state is looked over this often.
const REVIEW: Duration = Duration::from_millis(50);
/// A call that comes this much later than was asked shows that the process was stopped or busy elsewhere.
const OVERSLEPT: Duration = Duration::from_secs(1);
/// Between tries at what the server had no room for.
const ROOM_RETRY: Duration = Duration::from_millis(500);

/// Why a disk has stopped for good.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error(transparent)]
    Refused(Refusal),
    #[error("the server was away for longer than --timeout")]
    TimedOut,
}

pub struct Setup {
    pub unit: UnitName,
    pub server: IpAddr,
    /// As last heard. None for a server that does not speak nd.
    pub state: Option<ServerState>,
    pub holder: Holder,
    /// The time since boot, at the engine's start.
    pub uptime: Duration,
    pub timeout: Option<Duration>,
    /// The transports that were wanted and cannot be had, with the reasons.
    pub missing: Vec<(Transport, String)>,
    pub waiting_disks: Arc<AtomicUsize>,
    pub say: fn(fmt::Arguments<'_>),
    /// Unguessable. It is also the lineage of a disk that does not resume another.
    pub seed: u64,
}

/// The link that has been asked to open the unit.
#[derive(Clone, Copy, Debug)]
struct Active {
    index: usize,
    /// Its own, once it is open.
    limits: Option<Geometry>,
}

pub struct Engine {
    setup: Setup,
    started: Instant,
    /// In order of preference.
    candidates: Vec<Candidate>,
    active: Option<Active>,
    queue: Queue,
    /// Requests that have their answer without the server.
    answered: Vec<(u64, Result<(), Errno>)>,
    has_new_requests: bool,
    /// Known from the first open on.
    geometry: Option<Geometry>,
    /// What the first open was made under.
    stamp: Option<TableVersion>,
    last_attempt: u64,
    lineage: u64,
    last_refusal: Option<Refusal>,
    /// The transport that the user was last told of.
    announced: Option<Transport>,
    fault: Option<Fault>,
    outage: Outage,
    /// Some while it waits for room on the server.
    try_for_room_at: Option<Instant>,
    /// Silence before this may have been our own.
    awake_since: Instant,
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
        Self {
            started: now,
            candidates: links
                .into_iter()
                .map(|(link, carries_data)| Candidate::new(now, link, carries_data))
                .collect(),
            active: None,
            queue: Queue::new(Journal::new(journal)),
            answered: Vec::with_capacity(MAX_REQUESTS),
            has_new_requests: false,
            geometry: None,
            stamp: None,
            last_attempt: 0,
            lineage: setup.seed,
            last_refusal: None,
            announced: None,
            fault: None,
            outage: Outage::new(setup.waiting_disks.clone()),
            try_for_room_at: None,
            awake_since: now,
            due_at: now,
            random: fastrand::Rng::with_seed(setup.seed),
            setup,
        }
    }

    /// Goes on where a process that was killed left off, with its journal: as after a reconnect.
    pub fn resume(&mut self, geometry: Geometry, stamp: Option<TableVersion>, lineage: u64) {
        (self.geometry, self.stamp, self.lineage) = (Some(geometry), stamp, lineage);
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

    /// What the first open was made under.
    pub fn stamp(&self) -> Option<TableVersion> {
        self.stamp
    }

    /// None until the unit has been opened once.
    pub fn geometry(&self) -> Option<Geometry> {
        self.geometry
    }

    pub fn fault(&self) -> Option<Fault> {
        self.fault
    }

    /// None while I/O waits for the server.
    pub fn transport(&self) -> Option<Transport> {
        let active =
            self.active.filter(|active| active.limits.is_some() && !self.is_server_off())?;
        self.candidates
            .get(active.index)
            .filter(|_| !self.outage.is_long())
            .map(Candidate::transport)
    }

    pub fn server_state(&self) -> Option<ServerState> {
        self.setup.state
    }

    fn is_server_off(&self) -> bool {
        self.setup.state.is_some_and(|state| !state.serving)
    }

    /// See [`nd_base::BlockDevice::submit`].
    pub fn submit(&mut self, tag: u64, request: Request, data: &[u8]) -> bool {
        let was_journal_full = self.queue.is_journal_full;
        let is_taken = match self.check(&request, data) {
            Ok(()) if request.op == Op::Flush => self.queue.push(tag, Request::FLUSH, &[]),
            Ok(()) if request.length > 0 => {
                self.queue.push(tag, request, if request.op == Op::Write { data } else { &[] })
            }
            result => (self.answered.len() < MAX_REQUESTS)
                .then(|| self.answered.push((tag, result)))
                .is_some(),
        };
        // Offering it again is no news, or its caller would spin until the flush had ended.
        self.has_new_requests |= is_taken || self.queue.is_journal_full && !was_journal_full;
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
        self.active = None;
        self.candidates.iter_mut().for_each(|candidate| candidate.rest(now));
    }

    fn check(&self, request: &Request, data: &[u8]) -> Result<(), Errno> {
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
            Op::Write if data.len() != request.length as usize => Err(Errno::EINVAL),
            Op::Discard if geometry.max_discard == 0 => Err(Errno::EOPNOTSUPP),
            Op::Zero if geometry.max_zero == 0 => Err(Errno::EOPNOTSUPP),
            _ => Ok(()),
        }
    }

    pub fn poll(&mut self, now: Instant, report: &mut dyn FnMut(Progress<'_>)) {
        if now > self.due_at + OVERSLEPT {
            self.awake_since = now;
            self.outage.restart();
        }
        (self.due_at, self.has_new_requests) = (now, false);
        self.answered.drain(..).for_each(|(tag, result)| report(Progress::Done { tag, result }));
        for index in 0..self.candidates.len() {
            self.hear(now, index, report);
        }
        if self.fault.is_none() {
            self.watch_for_room(now);
            self.choose(now);
            self.watch_for_outage(now);
        }
        if self.fault.is_some() {
            return self.queue.fail_all(report);
        }
        if let Some(Active { index, limits: Some(limits) }) = self.active {
            self.queue.dispatch(self.candidates[index].link.as_mut(), &limits);
        }
        self.candidates.iter_mut().for_each(|candidate| candidate.link.transmit(now));
    }

    fn hear(&mut self, now: Instant, index: usize, report: &mut dyn FnMut(Progress<'_>)) {
        let is_active = self.active.is_some_and(|active| active.index == index);
        let (mut has_connected, mut opened, mut state, mut trouble) = (false, None, None, None);
        let mut has_gone_back: bool = false;
        self.candidates[index].link.poll(now, &mut |event| match event {
            LinkEvent::Connected => has_connected = true,
            LinkEvent::State(new) => state = Some(new),
            LinkEvent::Down { reason } => trouble = Some(Line::new(format_args!("{reason}"))),
            _ if !is_active => {}
            LinkEvent::FlushCount(count) => has_gone_back |= !self.queue.note_flush_count(count),
            LinkEvent::Opened(result) => opened = Some(result),
            LinkEvent::Revoked | LinkEvent::Done { result: Err(Refusal::REVOKED), .. } => {
                trouble = Some(Line::new(format_args!("the server closed the unit")));
            }
            LinkEvent::Data { id, at, bytes } => self.queue.on_data(id, at, bytes, report),
            LinkEvent::Done { id, result } => self.queue.on_done(id, result, report),
        });
        if has_connected {
            self.candidates[index].on_connected(now);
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
        if let Some(trouble) = trouble {
            // With RDMA alone to choose from, no "using ..." line will ever give the reason.
            let mut carriers = self.candidates.iter().filter(|link| link.carries_data);
            if self.geometry.is_none()
                && carriers.all(|link| link.transport() == Transport::Rdma)
                && self.candidates[index].carries_data
                && self.candidates[index].to_string() != trouble.as_str()
            {
                (self.setup.say)(format_args!(
                    "{}: still trying, but {}",
                    self.setup.unit,
                    trouble.as_str()
                ));
            }
            self.drop_link(now, index, trouble);
        }
    }

    fn on_opened(&mut self, now: Instant, index: usize, limits: Geometry) {
        let is_same_disk =
            |known: Geometry| limits.size >= known.size && limits.block_size == known.block_size;
        if !limits.block_size.is_power_of_two() || limits.block_size > MAX_REQUEST {
            return self.stop(now, Fault::Refused(Refusal::Invalid));
        } else if !self.geometry.is_none_or(is_same_disk) {
            return self.stop(now, Fault::Refused(Refusal::Superseded));
        }
        self.geometry = Some(Geometry {
            size: limits.size,
            max_transfer: MAX_REQUEST,
            ..self.geometry.unwrap_or(limits)
        });
        (self.active, self.last_refusal) = (Some(Active { index, limits: Some(limits) }), None);
        self.setup.state.iter_mut().for_each(|state| state.serving = true);
        let transport = self.candidates[index].transport();
        if self.announced.replace(transport) != Some(transport) {
            let reasons = fmt::from_fn(|f| {
                let missing = self
                    .setup
                    .missing
                    .iter()
                    .map(|(better, why)| (*better, why as &dyn fmt::Display));
                let failing = self
                    .candidates
                    .iter()
                    .filter(|link| link.carries_data)
                    .map(|link| (link.transport(), link as &dyn fmt::Display));
                missing
                    .chain(failing)
                    .filter(|(better, _)| *better < transport)
                    .try_for_each(|(better, why)| write!(f, "; no {better}: {why}"))
            });
            (self.setup.say)(format_args!(
                "{}: using {transport} with {}{reasons}",
                self.setup.unit, self.setup.server
            ));
        }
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
            return self.stop(now, Fault::Refused(refusal));
        } else if self.last_refusal.replace(refusal) != Some(refusal) {
            (self.setup.say)(format_args!("{}: still trying, but {refusal}", self.setup.unit));
        }
        self.drop_link(now, index, Line::new(format_args!("{refusal}")));
    }

    fn on_state(&mut self, now: Instant, state: ServerState) {
        self.setup.state = Some(state);
        // Only a refused open stops the disk. This just makes an idle one ask.
        if let Some(Active { index, limits: Some(_) }) = self.active
            && self.stamp.is_some_and(|stamp| !stamp.holds_under(state.stamp))
        {
            self.drop_link(now, index, Line::new(format_args!("{}", Refusal::VersionChanged)));
        }
    }

    fn drop_link(&mut self, now: Instant, index: usize, trouble: Line) {
        self.candidates[index].fail(now, trouble, &mut self.random);
        self.active = self.active.filter(|active| active.index != index);
    }

    fn stop(&mut self, now: Instant, fault: Fault) {
        (self.fault, self.active) = (Some(fault), None);
        self.candidates.iter_mut().for_each(|candidate| candidate.rest(now));
        self.outage.end();
        if self.geometry.is_some() {
            (self.setup.say)(format_args!("{}: stopped: {fault}", self.setup.unit));
        }
    }

    fn watch_for_room(&mut self, now: Instant) {
        if self.queue.holding.needs_new_session
            && let Some(Active { index, .. }) = self.active.take()
        {
            self.candidates[index].rest(now);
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
        let away_since = match self.active {
            Some(Active { index, limits: Some(_) }) if !self.is_server_off() => {
                self.silent_since(index).filter(|since| now >= *since + REVIEW * 10)
            }
            // A link that answers is about to carry the disk, once a better one has had its time.
            None if self.geometry.is_none()
                && self.last_refusal.is_none()
                && self.best(now).is_some() =>
            {
                None
            }
            _ => Some(now),
        };
        let length = self.outage.update(now, away_since, self.setup.say);
        if self.setup.timeout.is_some_and(|timeout| length >= timeout) {
            self.stop(now, Fault::TimedOut);
        }
    }

    fn silent_since(&self, index: usize) -> Option<Instant> {
        self.candidates[index].link.silent_since().map(|since| since.max(self.awake_since))
    }

    /// Returns when `poll` is due even if none of `fds` becomes readable.
    pub fn prepare_to_sleep(&mut self, now: Instant) -> Instant {
        let is_well = self.active.is_some_and(|active| {
            active.limits.is_some() && self.silent_since(active.index).is_none()
        });
        let own = match self.fault {
            _ if self.has_new_requests => now,
            None if !is_well || self.outage.is_on() => now + REVIEW,
            None if self.try_for_room_at.is_some() => now + REVIEW,
            _ => now + Duration::from_secs(3600),
        };
        let connect_at = (0..self.candidates.len())
            .filter_map(|index| self.connect_at(now, index))
            .fold(own, Instant::min);
        self.due_at = self
            .candidates
            .iter_mut()
            .filter_map(|candidate| candidate.link.prepare_to_sleep(now))
            .fold(connect_at, Instant::min);
        self.due_at
    }

    pub fn fds(&self) -> impl Iterator<Item = Option<BorrowedFd<'_>>> {
        self.candidates.iter().map(|candidate| candidate.link.fd())
    }
}
