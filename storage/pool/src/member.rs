//! One server of a pool: a link for each transport, of which the best that answers has the unit open.
//!
//! A pool has other servers, so a member gives up a silent link at once. It never moves an open unit to a better link.

use crate::context::Context;
use nd_base::failover::{Candidate, LinkSet, Phase, Policy};
use nd_base::{
    Errno, Geometry, LinkEvent, Op, Refusal, Request, RequestId, Role, ServerState, Transport,
};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

/// By index in the link set.
const TRANSPORTS: [Transport; 3] = [Transport::Rdma, Transport::Udp, Transport::Ip];
const RDMA: usize = 0;
const UDP: usize = 1;
const IP: usize = 2;
/// A link on which the server has been silent for this long has failed.
const SILENCE_TIMEOUT: Duration = Duration::from_millis(1500);
/// A server that holds requests for this long and finishes none has failed.
const STALL_TIMEOUT: Duration = Duration::from_secs(20);
/// Raw IP is tried when UDP has not answered for this long.
const UDP_CONNECT_WAIT: Duration = Duration::from_millis(500);
/// An open waits this long for RDMA to connect.
const RDMA_CONNECT_WAIT: Duration = Duration::from_secs(3);
const RETRY: Duration = Duration::from_millis(50);
/// A link with no session is drained of late packets only this often.
const IDLE_POLL: Duration = Duration::from_millis(2);
/// A transport that cannot carry this much at once is not used.
pub(crate) const MIN_TRANSFER: u32 = 32 << 10;

struct MemberPolicy {
    knows_state: bool,
    awaits_udp_until: Instant,
}

impl Policy for MemberPolicy {
    fn is_wanted(&self, links: &LinkSet, now: Instant, index: usize) -> bool {
        match (index, links.get(UDP)) {
            (RDMA, _) => links.active().is_none() && self.knows_state,
            (IP, Some(udp)) => {
                udp.phase() == Phase::Connecting && now >= udp.since() + UDP_CONNECT_WAIT
            }
            _ => true,
        }
    }

    fn silence_limit(&self, _: bool) -> Duration {
        SILENCE_TIMEOUT
    }

    fn waits_for(&self, links: &LinkSet, now: Instant, better: usize, _: &Candidate) -> bool {
        match links.get(better).filter(|link| link.phase() == Phase::Connecting) {
            Some(rdma) if better == RDMA => now < rdma.since() + RDMA_CONNECT_WAIT,
            Some(_) => now < self.awaits_udp_until,
            None => false,
        }
    }
}

/// How to open the unit.
#[derive(Clone, Copy, Debug)]
pub(crate) struct OpenMode {
    pub role: Role,
    pub resume: bool,
}

pub(crate) enum Answer<'a> {
    Data { id: RequestId, at: usize, bytes: &'a [u8] },
    Done { id: RequestId, result: Result<(), Errno> },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    Opened,
    Refused(Refusal),
    /// It was open. No more answers come.
    Lost,
}

/// A pool's connection to one of its servers.
pub struct Member {
    pub(crate) address: SocketAddr,
    links: LinkSet,
    /// Known while an nd link is connected.
    pub(crate) state: Option<ServerState>,
    /// Why the last open failed.
    pub(crate) refusal: Option<Refusal>,
    /// Whether a request may take any time.
    pub(crate) ignores_stalls: bool,
    may_dial_rdma: bool,
    awaits_udp_until: Instant,
    reopen_at: Instant,
    refusals: u32,
    /// By request id: the bytes that a request in flight has yet to bring.
    owed: [Option<u32>; RequestId::COUNT],
    in_flight: usize,
    progress_at: Instant,
    drained_at: Instant,
}

fn dial(
    context: &mut Context,
    server: SocketAddr,
    index: usize,
    state: Option<ServerState>,
) -> Option<Candidate> {
    let link = context.dialer.dial(server, TRANSPORTS[index], state)?;
    if let Some(fd) = link.fd() {
        context.poller.add(fd, 0).ok()?;
    }
    Some(Candidate::new(context.now, link, context.dialer.carries_data(TRANSPORTS[index])))
}

impl Member {
    pub(crate) fn new(context: &mut Context, address: SocketAddr) -> Self {
        let now = context.now;
        // RDMA is dialled once the server has told its port.
        let links = [None, dial(context, address, UDP, None), dial(context, address, IP, None)];
        Self {
            address,
            links: LinkSet::new(now, links),
            state: None,
            refusal: None,
            ignores_stalls: false,
            may_dial_rdma: true,
            awaits_udp_until: now,
            reopen_at: now,
            refusals: 0,
            owed: [None; _],
            in_flight: 0,
            progress_at: now,
            drained_at: now,
        }
    }

    /// None unless it is open.
    pub(crate) fn limits(&self) -> Option<Geometry> {
        self.links.opened().map(|(_, limits)| limits)
    }

    pub(crate) fn is_open(&self) -> bool {
        self.limits().is_some()
    }

    /// Whether its server answers, and has not refused.
    pub(crate) fn is_expected_to_open(&self, now: Instant) -> bool {
        self.state.is_some_and(|state| state.serving)
            && self.refusal.is_none()
            && !self.is_backing_off(now)
    }

    pub(crate) fn is_backing_off(&self, now: Instant) -> bool {
        now < self.reopen_at
    }

    pub(crate) fn transport(&self) -> Option<Transport> {
        self.links.opened().map(|(index, _)| TRANSPORTS[index])
    }

    pub(crate) fn in_flight(&self) -> usize {
        self.in_flight
    }

    pub(crate) fn has_room(&self, data: usize) -> bool {
        let open = self.links.opened().and_then(|(index, _)| self.links.get(index));
        open.is_some_and(|candidate| candidate.link().has_room(data))
    }

    pub(crate) fn submit(
        &mut self,
        now: Instant,
        id: RequestId,
        request: Request,
        data: &[u8],
    ) -> bool {
        let is_taken = self.links.open_link().is_some_and(|link| link.submit(id, request, data));
        if is_taken {
            self.owed[usize::from(id.0)] =
                Some(if request.op == Op::Read { request.length } else { 0 });
            if self.in_flight == 0 {
                self.progress_at = now;
            }
            self.in_flight += 1;
        }
        is_taken
    }

    /// Ends its open, and makes no other before `until`.
    pub(crate) fn close(&mut self, now: Instant, until: Instant) {
        if let Some(index) = self.links.active() {
            self.links.disconnect(now, index);
        }
        self.owed = [None; _];
        self.in_flight = 0;
        self.reopen_at = until;
    }

    /// With no `mode` it stays connected, and does not open the unit.
    pub(crate) fn poll(
        &mut self,
        context: &mut Context,
        mode: Option<OpenMode>,
        report: &mut dyn FnMut(Answer<'_>),
    ) -> Option<Change> {
        let now: Instant = context.now;
        let was_open: bool = self.is_open();
        self.links.set_awake_since(context.awake_since);
        let refusal: Option<Refusal> = self.poll_links(now, report);
        let has_stalled: bool = self.in_flight > 0
            && !self.ignores_stalls
            && now >= self.progress_at.max(context.awake_since) + STALL_TIMEOUT;
        let is_off: bool = self.state.is_some_and(|state| !state.serving);
        if self.links.active().is_some() && (has_stalled || is_off) {
            self.close(now, now);
        }
        let change = match (was_open, self.is_open()) {
            (true, false) => Some(Change::Lost),
            (false, true) => Some(Change::Opened),
            _ => refusal.map(Change::Refused),
        };
        self.connect(context);
        if let Some(mode) = mode
            && change.is_none()
        {
            self.open(context, mode);
        }
        change
    }

    /// Returns the refusal of an open, if one has come.
    fn poll_links(&mut self, now: Instant, report: &mut dyn FnMut(Answer<'_>)) -> Option<Refusal> {
        let drains_idle_links: bool = now >= self.drained_at + IDLE_POLL;
        if drains_idle_links {
            self.drained_at = now;
        }
        let mut refusal: Option<Refusal> = None;
        for index in self.links.indices() {
            let Some(phase) = self.links.phase(index) else { continue };
            if drains_idle_links || phase != Phase::Idle {
                refusal = refusal.or(self.poll_link(now, index, report));
            }
        }
        if ![UDP, IP].iter().any(|index| self.links.phase(*index) == Some(Phase::Connected)) {
            self.state = None;
        }
        refusal
    }

    fn poll_link(
        &mut self,
        now: Instant,
        index: usize,
        report: &mut dyn FnMut(Answer<'_>),
    ) -> Option<Refusal> {
        let was_active: bool = self.links.active() == Some(index);
        let mut is_down: bool = false;
        let mut opened: Option<Result<Geometry, Refusal>> = None;
        let has_connected: bool = self.links.poll(now, index, |event| match event {
            LinkEvent::Connected | LinkEvent::FlushCount(_) => {}
            LinkEvent::State(state) => self.state = Some(state),
            LinkEvent::Down { .. } => is_down = true,
            _ if is_down => {}
            LinkEvent::Opened(result) => opened = Some(result),
            // The unit has been taken away, its leg has changed under this open, or its server has been fenced.
            LinkEvent::Revoked
            | LinkEvent::Done {
                result: Err(Refusal::REVOKED | Errno::ESTALE | Errno::ESHUTDOWN),
                ..
            } => is_down = true,
            LinkEvent::Data { id, at, bytes } => {
                if let Some(Some(owed)) = self.owed.get_mut(usize::from(id.0)) {
                    *owed = owed.saturating_sub(bytes.len() as u32);
                    report(Answer::Data { id, at, bytes });
                }
            }
            LinkEvent::Done { id, result } => {
                if let Some(owed) = self.owed.get_mut(usize::from(id.0)).and_then(Option::take) {
                    self.in_flight -= 1;
                    self.progress_at = now;
                    let all_data_came = if owed == 0 { Ok(()) } else { Err(Errno::EIO) };
                    report(Answer::Done { id, result: result.and(all_data_came) });
                }
            }
        });
        let is_silent: bool = self.links.phase(index) == Some(Phase::Connected)
            && !self.links.is_responsive(now, index, SILENCE_TIMEOUT);
        if is_down || is_silent {
            let max_doublings: u32 = if index == RDMA { 7 } else { 3 };
            self.links.fail(now, index, |failures| RETRY * (1 << failures.min(max_doublings)));
            if was_active {
                self.close(now, now);
            }
        } else if let Some(Ok(limits)) = opened {
            self.on_opened(index, limits);
        } else if let Some(Err(refusal)) = opened {
            self.close(now, now + RETRY * (1 << self.refusals.min(5)));
            self.refusal = Some(refusal);
            self.refusals = self.refusals.saturating_add(1);
            return Some(refusal);
        }
        if has_connected {
            self.retry_better_links(now, index);
        }
        None
    }

    fn on_opened(&mut self, index: usize, limits: Geometry) {
        if limits.max_transfer < MIN_TRANSFER {
            self.links.replace(index, None);
            return;
        }
        self.links.on_opened(index, limits);
        self.links.reset_failures(index);
        self.refusal = None;
        self.refusals = 0;
    }

    /// The link at `connected` has shown that the server is back, so the better ones need not wait for their next try.
    fn retry_better_links(&mut self, now: Instant, connected: usize) {
        if self.links.active().is_none() && self.links.phase(RDMA) == Some(Phase::Idle) {
            self.links.retry_now(now, RDMA);
        }
        if connected == IP && self.links.phase(UDP) == Some(Phase::Connecting) {
            self.links.retry_now(now, UDP);
            self.awaits_udp_until = now + RETRY * 3;
        }
    }

    fn policy(&self) -> MemberPolicy {
        MemberPolicy { knows_state: self.state.is_some(), awaits_udp_until: self.awaits_udp_until }
    }

    fn connect(&mut self, context: &mut Context) {
        if self.may_dial_rdma && self.state.is_some_and(|state| state.rdma_port != 0) {
            self.may_dial_rdma = false;
            self.links.replace(RDMA, dial(context, self.address, RDMA, self.state));
        }
        self.links.maintain(context.now, &self.policy());
    }

    fn open(&mut self, context: &mut Context, OpenMode { role, resume }: OpenMode) {
        let may_open: bool = self.links.active().is_none()
            && !self.is_backing_off(context.now)
            && self.state.is_some_and(|state| state.serving);
        if may_open
            && let Some(index) = self.links.select(context.now, &self.policy())
            && let Some(claim) = context.next_claim(role, resume)
        {
            self.links.open(index, &claim);
        }
    }

    pub(crate) fn transmit(&mut self, now: Instant) {
        self.links.transmit(now);
    }

    /// When `poll` is due even if nothing arrives.
    pub(crate) fn prepare_to_sleep(&mut self, now: Instant) -> Option<Instant> {
        let awaits_answer = |candidate: &Candidate| {
            candidate.phase() == Phase::Connecting || candidate.link().silent_since().is_some()
        };
        let awaits_open: bool =
            self.links.active().is_none() && (self.state.is_none() || now < self.reopen_at + RETRY);
        let own = (awaits_open || self.links.iter().any(awaits_answer)).then_some(now + RETRY);
        [own, self.links.prepare_to_sleep(now)].into_iter().flatten().min()
    }
}
