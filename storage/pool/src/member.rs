//! One server of a pool: a link for each transport, of which the best that answers has the unit open.

use crate::context::Context;
use nd_base::{
    Errno, Geometry, Link, LinkEvent, Op, Refusal, Request, RequestId, Role, ServerState, Transport,
};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

const TRANSPORTS: [Transport; 3] = [Transport::Rdma, Transport::Udp, Transport::Ip];
const RDMA: usize = 0;
const UDP: usize = 1;
const IP: usize = 2;
/// A server that owes a sign of life for this long has gone.
const SILENCE: Duration = Duration::from_millis(1500);
/// So has one that holds requests for this long and finishes none.
const STALL: Duration = Duration::from_secs(20);
/// Raw IP is tried when UDP has not answered for this long.
const UDP_PATIENCE: Duration = Duration::from_millis(500);
const RDMA_PATIENCE: Duration = Duration::from_secs(3);
const RETRY: Duration = Duration::from_millis(50);
/// A link with no session is drained of late packets only this often.
const IDLE_POLL: Duration = Duration::from_millis(2);
/// A transport that cannot carry this much at once is not used.
pub(crate) const LEAST_TRANSFER: u32 = 32 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Standing {
    Idle { until: Instant },
    Connecting { since: Instant },
    Connected,
}

struct Way {
    link: Box<dyn Link>,
    standing: Standing,
    failures: u32,
}

/// How to open the unit.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Wish {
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

pub struct Member {
    pub(crate) address: SocketAddr,
    ways: [Option<Way>; 3],
    /// The way that has been asked to open the unit, and its limits once it has.
    carrier: Option<(usize, Option<Geometry>)>,
    /// Known while an nd link is connected.
    pub(crate) state: Option<ServerState>,
    /// Why the last open failed.
    pub(crate) refusal: Option<Refusal>,
    /// Whether a request may take any time.
    pub(crate) is_patient: bool,
    may_dial_rdma: bool,
    awaits_udp_until: Instant,
    rests_until: Instant,
    refusals: u32,
    /// By request id: the bytes that a request in flight has yet to bring.
    owed: [Option<u32>; RequestId::COUNT],
    in_flight: usize,
    progress_at: Instant,
    drained_at: Instant,
}

impl Way {
    fn dial(
        context: &mut Context,
        server: SocketAddr,
        index: usize,
        state: Option<ServerState>,
    ) -> Option<Self> {
        let link = context.dialer.dial(server, TRANSPORTS[index], state)?;
        link.fd().map(|fd| context.poller.add(fd, 0)).transpose().ok()?;
        Some(Self { link, standing: Standing::Idle { until: context.now }, failures: 0 })
    }

    fn rest(&mut self, until: Instant) {
        self.link.abort();
        self.standing = Standing::Idle { until };
    }
}

impl Member {
    pub(crate) fn new(context: &mut Context, address: SocketAddr) -> Self {
        let now = context.now;
        Self {
            address,
            ways: [
                None,
                Way::dial(context, address, UDP, None),
                Way::dial(context, address, IP, None),
            ],
            carrier: None,
            state: None,
            refusal: None,
            is_patient: false,
            may_dial_rdma: true,
            awaits_udp_until: now,
            rests_until: now,
            refusals: 0,
            owed: [None; _],
            in_flight: 0,
            progress_at: now,
            drained_at: now,
        }
    }

    /// None unless it is open.
    pub(crate) fn limits(&self) -> Option<Geometry> {
        self.carrier?.1
    }

    pub(crate) fn is_open(&self) -> bool {
        self.limits().is_some()
    }

    /// Whether its server answers, and has not refused.
    pub(crate) fn is_promising(&self, now: Instant) -> bool {
        self.state.is_some_and(|state| state.serving)
            && self.refusal.is_none()
            && !self.is_resting(now)
    }

    pub(crate) fn is_resting(&self, now: Instant) -> bool {
        now < self.rests_until
    }

    pub(crate) fn transport(&self) -> Option<Transport> {
        self.limits().and(self.carrier).map(|(index, _)| TRANSPORTS[index])
    }

    pub(crate) fn in_flight(&self) -> usize {
        self.in_flight
    }

    pub(crate) fn has_room(&self, data: usize) -> bool {
        let way = self.limits().and(self.carrier).and_then(|(index, _)| self.ways[index].as_ref());
        way.is_some_and(|way| way.link.has_room(data))
    }

    pub(crate) fn submit(
        &mut self,
        now: Instant,
        id: RequestId,
        request: Request,
        data: &[u8],
    ) -> bool {
        let way = self.limits().and(self.carrier).and_then(|(index, _)| self.ways[index].as_mut());
        let is_taken = way.is_some_and(|way| way.link.submit(id, request, data));
        if is_taken {
            self.owed[usize::from(id.0)] =
                Some(if request.op == Op::Read { request.length } else { 0 });
            self.progress_at = if self.in_flight == 0 { now } else { self.progress_at };
            self.in_flight += 1;
        }
        is_taken
    }

    /// Ends its open, and makes no other before `until`.
    pub(crate) fn close(&mut self, now: Instant, until: Instant) {
        if let Some(way) = self.carrier.take().and_then(|(index, _)| self.ways[index].as_mut()) {
            way.rest(now);
        }
        (self.owed, self.in_flight, self.rests_until) = ([None; _], 0, until);
    }

    /// With no `wish` it only keeps in touch.
    pub(crate) fn poll(
        &mut self,
        context: &mut Context,
        wish: Option<Wish>,
        report: &mut dyn FnMut(Answer<'_>),
    ) -> Option<Change> {
        let (now, was_open) = (context.now, self.is_open());
        let drains = now >= self.drained_at + IDLE_POLL;
        self.drained_at = if drains { now } else { self.drained_at };
        let mut refusal = None;
        for index in 0..self.ways.len() {
            if self.ways[index]
                .as_ref()
                .is_some_and(|way| drains || !matches!(way.standing, Standing::Idle { .. }))
            {
                refusal = refusal.or(self.hear(context, index, report));
            }
        }
        let is_connected = |way: &Way| way.standing == Standing::Connected;
        self.state = self.state.filter(|_| self.ways[UDP..].iter().flatten().any(is_connected));
        let has_stalled = self.in_flight > 0
            && !self.is_patient
            && now >= self.progress_at.max(context.awake_since) + STALL;
        if self.carrier.is_some() && (has_stalled || self.state.is_some_and(|state| !state.serving))
        {
            self.close(now, now);
        }
        let change = match (was_open, self.is_open()) {
            (true, false) => Some(Change::Lost),
            (false, true) => Some(Change::Opened),
            _ => refusal.map(Change::Refused),
        };
        self.connect(context);
        if let Some(wish) =
            wish.filter(|_| self.carrier.is_none() && change.is_none() && now >= self.rests_until)
        {
            self.open(context, wish);
        }
        change
    }

    fn hear(
        &mut self,
        context: &Context,
        index: usize,
        report: &mut dyn FnMut(Answer<'_>),
    ) -> Option<Refusal> {
        let (now, way) = (context.now, self.ways[index].as_mut()?);
        let carries = self.carrier.is_some_and(|(carrier, _)| carrier == index);
        let (mut has_connected, mut is_down, mut opened) = (false, false, None);
        way.link.poll(now, &mut |event| match event {
            LinkEvent::FlushCount(_) => {}
            LinkEvent::Connected => has_connected = true,
            LinkEvent::State(state) => self.state = Some(state),
            LinkEvent::Down { .. } => is_down = true,
            _ if !carries || is_down => {}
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
                    (self.in_flight, self.progress_at) = (self.in_flight - 1, now);
                    report(Answer::Done {
                        id,
                        result: result.and(if owed == 0 { Ok(()) } else { Err(Errno::EIO) }),
                    });
                }
            }
        });
        way.standing = if has_connected { Standing::Connected } else { way.standing };
        is_down |= way.standing == Standing::Connected
            && way
                .link
                .silent_since()
                .is_some_and(|since| now >= since.max(context.awake_since) + SILENCE);
        if is_down {
            way.rest(now + RETRY * (1 << way.failures.min(if index == RDMA { 7 } else { 3 })));
            way.failures += 1;
        }
        match opened {
            _ if is_down && carries => {
                self.carrier = None;
                self.close(now, now);
            }
            Some(Ok(limits)) if limits.max_transfer < LEAST_TRANSFER => {
                (self.ways[index], self.carrier) = (None, None)
            }
            Some(Ok(limits)) => {
                (self.carrier, self.refusal, self.refusals, way.failures) =
                    (Some((index, Some(limits))), None, 0, 0)
            }
            Some(Err(refusal)) => {
                self.close(now, now + RETRY * (1 << self.refusals.min(5)));
                (self.refusal, self.refusals) = (Some(refusal), self.refusals.saturating_add(1));
                return Some(refusal);
            }
            None => {}
        }
        // A server that has come back gets another try on RDMA at once.
        if let Some(Way { standing: Standing::Idle { until }, .. }) =
            self.ways[RDMA].as_mut().filter(|_| has_connected && self.carrier.is_none())
        {
            *until = now;
        }
        // And on UDP, which may only have been between two tries.
        if let Some(Way { link, standing: Standing::Connecting { .. }, .. }) =
            self.ways[UDP].as_mut().filter(|_| has_connected && index == IP)
        {
            link.connect(now);
            self.awaits_udp_until = now + RETRY * 3;
        }
        None
    }

    fn connect(&mut self, context: &mut Context) {
        let now = context.now;
        if self.state.is_some_and(|state| state.rdma_port != 0)
            && std::mem::take(&mut self.may_dial_rdma)
        {
            self.ways[RDMA] = Way::dial(context, self.address, RDMA, self.state);
        }
        let udp = self.ways[UDP].as_ref().map(|way| way.standing);
        for (index, way) in self.ways.iter_mut().enumerate() {
            let Some(way) = way else { continue };
            let carries = self.carrier.is_some_and(|(carrier, _)| carrier == index);
            let is_wanted = match (index, udp) {
                (RDMA, _) => self.carrier.is_none() && self.state.is_some(),
                (IP, Some(Standing::Connecting { since })) => now >= since + UDP_PATIENCE,
                (IP, Some(_)) => false,
                _ => true,
            };
            match way.standing {
                Standing::Idle { until } if is_wanted && now >= until => {
                    way.link.connect(now);
                    way.standing = Standing::Connecting { since: now };
                }
                Standing::Idle { .. } => {}
                _ if !is_wanted && !carries => way.rest(now),
                _ => {}
            }
        }
    }

    fn open(&mut self, context: &mut Context, Wish { role, resume }: Wish) {
        for (index, way) in self
            .ways
            .iter_mut()
            .enumerate()
            .filter(|_| self.state.is_some_and(|state| state.serving))
        {
            let Some(way) = way.as_mut().filter(|_| context.dialer.carries_data(TRANSPORTS[index]))
            else {
                continue;
            };
            match way.standing {
                Standing::Connecting { since }
                    if index == RDMA && context.now < since + RDMA_PATIENCE =>
                {
                    return;
                }
                Standing::Connecting { .. }
                    if index == UDP && context.now < self.awaits_udp_until =>
                {
                    return;
                }
                Standing::Connected => {
                    if let Some(claim) = context.next_claim(role, resume) {
                        way.link.open(&claim);
                        self.carrier = Some((index, None));
                    }
                    return;
                }
                _ => {}
            }
        }
    }

    pub(crate) fn transmit(&mut self, now: Instant) {
        self.ways.iter_mut().flatten().for_each(|way| way.link.transmit(now));
    }

    /// When `poll` is due even if nothing arrives.
    pub(crate) fn prepare_to_sleep(&mut self, now: Instant) -> Option<Instant> {
        let is_amiss = |way: &Way| {
            matches!(way.standing, Standing::Connecting { .. }) || way.link.silent_since().is_some()
        };
        let is_changing = self.carrier.is_none()
            && (self.state.is_none() || now < self.rests_until + RETRY)
            || self.ways.iter().flatten().any(is_amiss);
        let own = is_changing.then_some(now + RETRY);
        self.ways
            .iter_mut()
            .flatten()
            .filter_map(|way| way.link.prepare_to_sleep(now))
            .chain(own)
            .min()
    }
}
