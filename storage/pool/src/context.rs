//! What all of a pool's links to its servers share.

use nd_base::{Claim, Link, Refusal, Role, ServerState, Transport, UnitName};
use nd_sys::Poller;
use std::time::{Duration, Instant};
use std::{fmt, io, net::SocketAddr};

/// The longest that a pool's link sleeps between polls.
pub(crate) const REVIEW: Duration = Duration::from_millis(500);

/// Makes links for one unit, in one access mode.
pub trait Dialer: Send {
    /// Makes a link to `server`, or None if that transport cannot be had. RDMA is asked for once the server has sent
    /// its `state`.
    fn dial(
        &mut self,
        server: SocketAddr,
        transport: Transport,
        state: Option<ServerState>,
    ) -> Option<Box<dyn Link>>;

    /// False for a transport that may only be used to learn the server's state.
    fn carries_data(&self, _: Transport) -> bool {
        true
    }
}

/// What the links of one pool share: the dialer, the time, and the claim that they open the unit with.
pub struct Context {
    pub(crate) dialer: Box<dyn Dialer>,
    /// Has every link's descriptor.
    pub(crate) poller: Poller,
    pub(crate) now: Instant,
    /// When this process last resumed after a pause. A server's silence before that does not count.
    pub(crate) awake_since: Instant,
    /// The latest claim, and when it was made.
    claim: Option<(Claim, Instant)>,
    last_attempt: u64,
    /// Requests have been lost, or writes may have been, so the link must go down.
    pub(crate) must_replay: bool,
    /// The refusal that has ended the link for good.
    pub(crate) refusal: Option<Refusal>,
    unit: UnitName,
    say: fn(fmt::Arguments<'_>),
}

impl Context {
    /// Makes the context for `unit`. `say` prints a line for the user.
    pub fn new(
        now: Instant,
        dialer: Box<dyn Dialer>,
        unit: UnitName,
        say: fn(fmt::Arguments<'_>),
    ) -> io::Result<Self> {
        Ok(Self {
            dialer,
            poller: Poller::new()?,
            now,
            awake_since: now,
            claim: None,
            last_attempt: 0,
            must_replay: false,
            refusal: None,
            unit,
            say,
        })
    }

    pub(crate) fn tick(&mut self, now: Instant) {
        if now > self.now + REVIEW * 2 {
            self.awake_since = now;
        }
        self.now = now;
    }

    pub(crate) fn set_claim(&mut self, claim: Claim) {
        self.claim = Some((claim, self.now));
    }

    pub(crate) fn claim(&self) -> Option<Claim> {
        self.claim.map(|(claim, _)| claim)
    }

    /// Whether the opener has had the unit open before, and so may have cached its contents.
    pub(crate) fn resumes(&self) -> bool {
        self.claim().is_some_and(|claim| claim.resume)
    }

    /// The claim for one open on one server. It has no table version, so each server remembers its own.
    pub(crate) fn next_claim(&mut self, role: Role, resume: bool) -> Option<Claim> {
        let (claim, made_at) = self.claim?;
        let elapsed = self.now.saturating_duration_since(made_at).as_nanos() as u64;
        self.last_attempt = (claim.attempt + elapsed).max(self.last_attempt + 1);
        Some(Claim { attempt: self.last_attempt, role, resume, stamp: None, ..claim })
    }

    pub(crate) fn say(&self, text: fmt::Arguments<'_>) {
        (self.say)(format_args!("{}: {text}", self.unit));
    }
}
