//! A pool as one link.

use crate::context::{Context, REVIEW};
use crate::member::Member;
use nd_base::{Claim, Geometry, Link, LinkEvent, Request, RequestId, Transport};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

/// One way of spreading a unit over servers.
pub trait Scheme: Send {
    /// Its connections to the servers.
    fn members(&mut self) -> &mut [Option<Member>];

    /// Takes in what has arrived, and reports requests' progress.
    fn poll(&mut self, context: &mut Context, report: &mut dyn FnMut(LinkEvent<'_>));

    /// Starts what is due.
    fn advance(&mut self, context: &mut Context);

    /// The unit's geometry, once it is ready for requests.
    fn geometry(&self, context: &Context) -> Option<Geometry>;

    /// As [`Link::submit`].
    fn submit(
        &mut self,
        context: &mut Context,
        id: RequestId,
        request: Request,
        data: &[u8],
    ) -> bool;

    /// Drops every request. It is not ready again until none of them can still land.
    fn forget_requests(&mut self, context: &mut Context);

    /// When `advance` must next be called, if that is sooner than the regular poll.
    fn deadline(&self, now: Instant) -> Option<Instant>;

    /// Begins or continues a clean close. Returns whether there is more to do.
    fn close(&mut self, _now: Instant) -> bool {
        false
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    Idle,
    Connecting,
    Opening,
    Open,
}

/// A [`Scheme`] as one [`Link`].
pub struct PoolLink<S: Scheme> {
    context: Context,
    /// The state of the mirror, span or set of gateways.
    pub scheme: S,
    stage: Stage,
    transport: Transport,
    /// How long dropping it may block, to close.
    linger: Duration,
}

impl<S: Scheme> PoolLink<S> {
    /// Makes an idle link round the scheme that `scheme` builds.
    pub fn new(mut context: Context, scheme: impl FnOnce(&mut Context) -> S) -> Self {
        Self {
            scheme: scheme(&mut context),
            context,
            stage: Stage::Idle,
            transport: Transport::Udp,
            linger: Duration::ZERO,
        }
    }

    /// See [`Scheme::close`]. It must be polled meanwhile.
    pub fn close(&mut self, now: Instant) -> bool {
        self.context.refusal.is_none() && self.scheme.close(now)
    }

    /// Polls once on the real clock, and sleeps until there is more to do.
    pub fn turn(&mut self, report: &mut dyn FnMut(LinkEvent<'_>)) {
        let deadline = self.prepare_to_sleep(Instant::now());
        nd_sys::wait_readable([self.fd()], deadline);
        self.poll(Instant::now(), report);
        self.transmit(Instant::now());
    }

    /// Closes it on the real clock, which blocks for at most `limit`.
    pub fn close_blocking(&mut self, limit: Duration) {
        let end = Instant::now() + limit;
        while Instant::now() < end && self.close(Instant::now()) {
            self.transmit(Instant::now());
            self.turn(&mut |_| {});
        }
    }

    /// Makes it close when it is dropped, which blocks for at most `limit`.
    pub fn closing_within(mut self, limit: Duration) -> Self {
        self.linger = limit;
        self
    }

    fn is_running(&self) -> bool {
        self.context.claim().is_some() && self.context.refusal.is_none()
    }
}

impl<S: Scheme> Link for PoolLink<S> {
    fn transport(&self) -> Transport {
        self.transport
    }

    fn connect(&mut self, _: Instant) {
        self.abort();
        self.stage = Stage::Connecting;
    }

    /// The servers' sessions go on.
    fn abort(&mut self) {
        if std::mem::replace(&mut self.stage, Stage::Idle) == Stage::Open {
            self.scheme.forget_requests(&mut self.context);
        }
    }

    fn open(&mut self, claim: &Claim) {
        self.context.set_claim(*claim);
        self.stage = Stage::Opening;
    }

    fn submit(&mut self, id: RequestId, request: Request, data: &[u8]) -> bool {
        self.stage == Stage::Open
            && !self.context.must_replay
            && self.scheme.submit(&mut self.context, id, request, data)
    }

    fn poll(&mut self, now: Instant, report: &mut dyn FnMut(LinkEvent<'_>)) {
        self.context.tick(now);
        if self.is_running() {
            let is_open = self.stage == Stage::Open;
            self.scheme.poll(&mut self.context, &mut |event| {
                if is_open {
                    report(event);
                }
            });
            self.scheme.advance(&mut self.context);
        }
        let refusal = self.context.refusal;
        if refusal.is_some() {
            self.scheme.members().fill_with(|| None);
        }
        match (self.stage, std::mem::take(&mut self.context.must_replay), refusal) {
            (Stage::Open, true, _) | (Stage::Open, _, Some(_)) => {
                self.abort();
                report(LinkEvent::Down { reason: &"one of its servers has gone" });
            }
            (Stage::Connecting, ..) => {
                self.stage = Stage::Idle;
                report(LinkEvent::Connected);
            }
            (Stage::Opening, _, Some(refusal)) => {
                self.stage = Stage::Idle;
                report(LinkEvent::Opened(Err(refusal)));
            }
            (Stage::Opening, ..) => {
                if let Some((geometry, claim)) =
                    self.scheme.geometry(&self.context).zip(self.context.claim())
                {
                    let transports =
                        self.scheme.members().iter().flatten().filter_map(Member::transport);
                    self.transport = transports.max().unwrap_or(self.transport);
                    self.stage = Stage::Open;
                    self.context.set_claim(Claim { resume: true, ..claim });
                    report(LinkEvent::Opened(Ok(geometry)));
                }
            }
            _ => {}
        }
    }

    fn transmit(&mut self, now: Instant) {
        self.context.tick(now);
        if self.is_running() {
            self.scheme.advance(&mut self.context);
        }
        for member in self.scheme.members().iter_mut().flatten() {
            member.transmit(now);
        }
    }

    /// It judges its servers' silence itself.
    fn silent_since(&self) -> Option<Instant> {
        None
    }

    fn prepare_to_sleep(&mut self, now: Instant) -> Option<Instant> {
        let is_due = match self.stage {
            Stage::Connecting => true,
            Stage::Opening => {
                self.context.refusal.is_some() || self.scheme.geometry(&self.context).is_some()
            }
            Stage::Open => self.context.must_replay || self.context.refusal.is_some(),
            Stage::Idle => false,
        };
        let mut deadline: Instant = if is_due { now } else { now + REVIEW };
        if self.is_running()
            && let Some(due) = self.scheme.deadline(now)
        {
            deadline = deadline.min(due);
        }
        let members = self.scheme.members().iter_mut().flatten();
        Some(members.filter_map(|member| member.prepare_to_sleep(now)).fold(deadline, Instant::min))
    }

    fn fd(&self) -> Option<BorrowedFd<'_>> {
        Some(self.context.poller.as_fd())
    }
}

impl<S: Scheme> Drop for PoolLink<S> {
    fn drop(&mut self) {
        self.close_blocking(self.linger);
    }
}
