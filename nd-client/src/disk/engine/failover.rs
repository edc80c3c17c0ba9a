//! A disk's policy for transport failover.
//!
//! A disk has nowhere else to go, so it leaves a silent link only for one that answers. It moves back to a better link
//! as soon as that connects.

use super::Engine;
use crate::console::Line;
use nd_base::failover::{Candidate, LinkSet, Phase, Policy};
use nd_base::{Claim, Role, Transport};
use nd_proto::extended::backoff;
use std::time::{Duration, Instant};

/// When a link has been silent this long, the worse ones are connected as standbys.
const SUSPECT_AFTER: Duration = Duration::from_secs(1);
/// When the active link has been silent this long, the disk moves to a standby.
const FAIL_OVER_AFTER: Duration = Duration::from_secs(3);
const FIRST_RETRY: Duration = Duration::from_millis(20);
/// While another link carries the disk, one that keeps failing is tried this seldom.
const SLOWEST_RETRY: Duration = Duration::from_secs(8);
/// A session that has lasted this long resets its link's count of failures.
const STABLE_AFTER: Duration = Duration::from_secs(10);
/// How long a link that has connected waits for a better one: at the first open for RDMA, or for any other, and later.
const FIRST_WAIT_FOR_RDMA: Duration = Duration::from_secs(10);
const FIRST_WAIT: Duration = Duration::from_millis(800);
const LATER_WAIT: Duration = Duration::from_millis(300);

#[derive(Clone, Copy)]
pub(super) struct DiskPolicy {
    has_opened: bool,
    has_stopped: bool,
}

fn is_rdma(candidate: &Candidate) -> bool {
    candidate.link().transport() == Transport::Rdma
}

impl Policy for DiskPolicy {
    /// RDMA does not report the server's state, so it replaces no other link.
    fn is_wanted(&self, links: &LinkSet, now: Instant, index: usize) -> bool {
        let replaces_it = |better: usize| {
            !links.get(better).is_some_and(is_rdma)
                && links.is_responsive(now, better, SUSPECT_AFTER)
        };
        !self.has_stopped && !(0..index).any(replaces_it)
    }

    fn retry_delay(&self, links: &LinkSet, now: Instant, idle: &Candidate) -> Duration {
        let another_carries: bool =
            links.active().is_some_and(|active| links.is_responsive(now, active, SUSPECT_AFTER));
        let doublings: u32 =
            if another_carries { idle.failures().saturating_sub(1).min(8) } else { 0 };
        (idle.backoff() * (1 << doublings)).min(SLOWEST_RETRY)
    }

    fn silence_limit(&self, is_active: bool) -> Duration {
        if is_active { FAIL_OVER_AFTER } else { SUSPECT_AFTER }
    }

    /// The first open does not wait for a link that has failed.
    fn waits_for(&self, links: &LinkSet, now: Instant, better: usize, ready: &Candidate) -> bool {
        let wait: Duration = match links.get(better) {
            Some(_) if self.has_opened => LATER_WAIT,
            Some(link) if link.phase() == Phase::Connecting && is_rdma(link) => FIRST_WAIT_FOR_RDMA,
            Some(link) if link.phase() == Phase::Connecting => FIRST_WAIT,
            _ => return false,
        };
        now < ready.since() + wait
    }
}

impl Engine {
    pub(super) fn policy(&self) -> DiskPolicy {
        DiskPolicy { has_opened: self.geometry.is_some(), has_stopped: self.fault.is_some() }
    }

    /// Moves the unit to the link that should carry it, and keeps the standbys that it needs.
    pub(super) fn select_link(&mut self, now: Instant) {
        let policy: DiskPolicy = self.policy();
        if let Some(best) = self.links.select(now, &policy) {
            match self.links.active() {
                Some(worse) if worse > best => self.links.disconnect(now, worse),
                Some(silent) => {
                    let reason = Line::new(format_args!("the server stopped answering on it"));
                    self.fail_link(now, silent, reason);
                }
                None => {}
            }
            self.open_on(now, best);
        }
        self.links.maintain(now, &policy);
    }

    /// For a link that has just connected. If that shows the server to be back, TCP need not sit out its wait, and the
    /// unit then opens once and not twice.
    pub(super) fn retry_tcp_before(&mut self, now: Instant, connected: usize) {
        let is_idle_tcp = |link: &Candidate| {
            link.phase() == Phase::Idle && link.link().transport() == Transport::Tcp
        };
        let tcp: Option<usize> =
            (0..connected).find(|index| self.links.get(*index).is_some_and(is_idle_tcp));
        if let Some(tcp) = tcp.filter(|_| self.links.active().is_none() && self.geometry.is_some())
        {
            self.links.retry_now(now, tcp);
        }
    }

    pub(super) fn fail_link(&mut self, now: Instant, index: usize, reason: Line) {
        let was_stable = |link: &Candidate| {
            link.phase() == Phase::Connected && now >= link.since() + STABLE_AFTER
        };
        if self.links.get(index).is_some_and(was_stable) {
            self.links.reset_failures(index);
        }
        self.links.fail(now, index, |failures| backoff(FIRST_RETRY, failures, &mut self.random));
        self.link_errors[index] = Some(reason);
    }

    /// Why the link is not in use.
    pub(super) fn link_error(&self, index: usize) -> &str {
        self.link_errors[index].as_ref().map_or("the server does not answer on it", Line::as_str)
    }

    /// The server answers only when every request of the old link has ended, so none can land after a new one.
    fn open_on(&mut self, now: Instant, index: usize) {
        let resume: bool = self.geometry.is_some();
        if !resume {
            self.version = self.setup.state.map(|state| state.stamp);
        }
        let uptime: Duration = self.setup.uptime + now.saturating_duration_since(self.started);
        self.last_attempt = (uptime.as_nanos() as u64).max(self.last_attempt + 1);
        let claim = Claim {
            role: Role::Plain,
            holder: self.setup.holder,
            attempt: self.last_attempt,
            lineage: self.open_id,
            resume,
            stamp: self.version,
        };
        self.links.open(index, &claim);
        self.queue.rewind();
    }
}
