//! Transport failover: which of the links to one server have sessions, and which one has the unit open.
//!
//! A [`LinkSet`] owns no socket and no clock. Its owner gives it the time, and a [`Policy`] that has the timings.

use crate::{Claim, Geometry, Link, LinkEvent};
use std::time::{Duration, Instant};

/// How far a link's session has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// It has no session, and is not trying for one.
    Idle,
    /// It has asked for a session.
    Connecting,
    /// It has a session.
    Connected,
}

/// One link of a [`LinkSet`], and its state.
pub struct Candidate {
    link: Box<dyn Link>,
    carries_data: bool,
    phase: Phase,
    since: Instant,
    failures: u32,
    backoff: Duration,
}

impl Candidate {
    /// An idle link. One that does not carry data only reports the server's state, and is never opened.
    pub fn new(now: Instant, link: Box<dyn Link>, carries_data: bool) -> Self {
        let phase: Phase = Phase::Idle;
        Self { link, carries_data, phase, since: now, failures: 0, backoff: Duration::ZERO }
    }

    /// The link, for questions that do not change it.
    pub fn link(&self) -> &dyn Link {
        self.link.as_ref()
    }

    /// Whether the unit may be opened on it.
    pub fn carries_data(&self) -> bool {
        self.carries_data
    }

    /// How far its session has got.
    pub fn phase(&self) -> Phase {
        self.phase
    }

    /// When it entered its phase.
    pub fn since(&self) -> Instant {
        self.since
    }

    /// How often it has failed since [`LinkSet::reset_failures`].
    pub fn failures(&self) -> u32 {
        self.failures
    }

    /// The wait that was set when it last became idle.
    pub fn backoff(&self) -> Duration {
        self.backoff
    }

    fn enter(&mut self, now: Instant, phase: Phase) {
        self.phase = phase;
        self.since = now;
    }
}

/// The choices that differ between the owners of link sets.
pub trait Policy {
    /// Whether the link at `index` should have a session. The active link keeps its session regardless.
    fn is_wanted(&self, links: &LinkSet, now: Instant, index: usize) -> bool;

    /// How long a link stays idle before it connects again.
    fn retry_delay(&self, _links: &LinkSet, _now: Instant, idle: &Candidate) -> Duration {
        idle.backoff
    }

    /// How long the server may be silent on a link that is still to be selected.
    fn silence_limit(&self, is_active: bool) -> Duration;

    /// Whether to put off opening on `ready`, because the link at `better` may yet connect.
    fn waits_for(&self, links: &LinkSet, now: Instant, better: usize, ready: &Candidate) -> bool;
}

#[derive(Clone, Copy, Debug)]
struct Active {
    index: usize,
    /// `None` until the server has opened the unit.
    limits: Option<Geometry>,
}

/// The links to one unit on one server, best first. At most one is *active*: it has been asked to open the unit.
///
/// A link keeps its index, and an index may be vacant. A call for a vacant index does nothing.
pub struct LinkSet {
    candidates: Vec<Option<Candidate>>,
    active: Option<Active>,
    awake_since: Instant,
}

impl LinkSet {
    /// It allocates nothing after this.
    pub fn new(now: Instant, candidates: impl IntoIterator<Item = Option<Candidate>>) -> Self {
        Self { candidates: candidates.into_iter().collect(), active: None, awake_since: now }
    }

    /// Every index, vacant or not.
    pub fn indices(&self) -> std::ops::Range<usize> {
        0..self.candidates.len()
    }

    /// `None` for a vacant index.
    pub fn get(&self, index: usize) -> Option<&Candidate> {
        self.candidates.get(index)?.as_ref()
    }

    fn get_mut(&mut self, index: usize) -> Option<&mut Candidate> {
        self.candidates.get_mut(index)?.as_mut()
    }

    /// The links, best first.
    pub fn iter(&self) -> impl Iterator<Item = &Candidate> {
        self.candidates.iter().flatten()
    }

    /// Fills or vacates one of its indices, and drops the link that was there.
    pub fn replace(&mut self, index: usize, candidate: Option<Candidate>) {
        if let Some(place) = self.candidates.get_mut(index) {
            *place = candidate;
            self.active.take_if(|active| active.index == index);
        }
    }

    /// The phase of the link at `index`, if there is one.
    pub fn phase(&self, index: usize) -> Option<Phase> {
        self.get(index).map(Candidate::phase)
    }

    /// The index of the link that has been asked to open the unit.
    pub fn active(&self) -> Option<usize> {
        self.active.map(|active| active.index)
    }

    /// The index and limits of the active link, once the unit is open on it.
    pub fn opened(&self) -> Option<(usize, Geometry)> {
        let Active { index, limits } = self.active?;
        Some((index, limits?))
    }

    /// The link on which the unit is open, to submit requests to.
    pub fn open_link(&mut self) -> Option<&mut dyn Link> {
        let (index, _) = self.opened()?;
        Some(self.get_mut(index)?.link.as_mut())
    }

    /// Silence before `time` does not count, because this process may have been stopped or busy until then.
    pub fn set_awake_since(&mut self, time: Instant) {
        self.awake_since = time;
    }

    /// Since when the server has owed the link a sign of life.
    pub fn silent_since(&self, index: usize) -> Option<Instant> {
        Some(self.get(index)?.link.silent_since()?.max(self.awake_since))
    }

    /// Whether the link has a session, and has been silent for less than `limit`.
    pub fn is_responsive(&self, now: Instant, index: usize, limit: Duration) -> bool {
        self.phase(index) == Some(Phase::Connected)
            && self.silent_since(index).is_none_or(|since| now < since + limit)
    }

    /// The best responsive link that may carry data.
    pub fn best(&self, now: Instant, policy: &impl Policy) -> Option<usize> {
        self.indices().find(|&index| {
            let limit: Duration = policy.silence_limit(self.active() == Some(index));
            self.get(index).is_some_and(Candidate::carries_data)
                && self.is_responsive(now, index, limit)
        })
    }

    /// The link on which to open the unit now. `None` means to stay on the active link, or to go on waiting for one.
    pub fn select(&self, now: Instant, policy: &impl Policy) -> Option<usize> {
        let best: usize = self.best(now, policy)?;
        if let Some(active) = self.active() {
            return (active != best).then_some(best);
        }
        let ready: &Candidate = self.get(best)?;
        let must_wait: bool = (0..best).any(|better| {
            self.get(better).is_some_and(Candidate::carries_data)
                && policy.waits_for(self, now, better, ready)
        });
        (!must_wait).then_some(best)
    }

    /// Asks the link to open the unit, and makes it the active one. End the session of the one before it first.
    pub fn open(&mut self, index: usize, claim: &Claim) {
        if let Some(candidate) = self.get_mut(index) {
            candidate.link.open(claim);
            self.active = Some(Active { index, limits: None });
        }
    }

    /// Notes that the server has opened the unit on the link.
    pub fn on_opened(&mut self, index: usize, limits: Geometry) {
        self.active = Some(Active { index, limits: Some(limits) });
    }

    /// When the link is due to connect. `None` unless it is idle and wanted.
    pub fn connect_at(&self, now: Instant, index: usize, policy: &impl Policy) -> Option<Instant> {
        let idle: &Candidate = self.get(index).filter(|link| link.phase == Phase::Idle)?;
        let is_wanted: bool = policy.is_wanted(self, now, index);
        is_wanted.then(|| idle.since + policy.retry_delay(self, now, idle))
    }

    /// Connects the wanted links that are due, and disconnects the standby links that are not wanted.
    pub fn maintain(&mut self, now: Instant, policy: &impl Policy) {
        for index in self.indices() {
            let is_standby: bool = self.phase(index).is_some_and(|phase| phase != Phase::Idle)
                && self.active() != Some(index);
            if is_standby && !policy.is_wanted(self, now, index) {
                self.disconnect(now, index);
            } else if self.connect_at(now, index, policy).is_some_and(|at| at <= now)
                && let Some(candidate) = self.get_mut(index)
            {
                candidate.link.connect(now);
                candidate.enter(now, Phase::Connecting);
            }
        }
    }

    /// Makes a link that has no session try for one without further delay.
    pub fn retry_now(&mut self, now: Instant, index: usize) {
        let Some(candidate) = self.get_mut(index) else { return };
        match candidate.phase {
            Phase::Idle => candidate.backoff = Duration::ZERO,
            Phase::Connecting => candidate.link.connect(now),
            Phase::Connected => {}
        }
    }

    /// Ends the link's session, for no fault of its own. It is no longer active, and may connect again at once.
    pub fn disconnect(&mut self, now: Instant, index: usize) {
        let Some(candidate) = self.get_mut(index) else { return };
        candidate.link.abort();
        candidate.enter(now, Phase::Idle);
        candidate.backoff = Duration::ZERO;
        self.active.take_if(|active| active.index == index);
    }

    /// Ends every link's session, as [`Self::disconnect`] does.
    pub fn disconnect_all(&mut self, now: Instant) {
        for index in self.indices() {
            self.disconnect(now, index);
        }
    }

    /// Ends the session of a link that has failed. `backoff` is given the number of its earlier failures.
    pub fn fail(&mut self, now: Instant, index: usize, backoff: impl FnOnce(u32) -> Duration) {
        self.disconnect(now, index);
        if let Some(candidate) = self.get_mut(index) {
            candidate.backoff = backoff(candidate.failures);
            candidate.failures = candidate.failures.saturating_add(1);
        }
    }

    /// Forgets the failures of a link that has shown that it works.
    pub fn reset_failures(&mut self, index: usize) {
        if let Some(candidate) = self.get_mut(index) {
            candidate.failures = 0;
        }
    }

    /// Polls the link, and returns whether it has just connected.
    ///
    /// `report` gets `State` and `Down` from any link, and events about the unit only from the active one.
    pub fn poll(
        &mut self,
        now: Instant,
        index: usize,
        mut report: impl FnMut(LinkEvent<'_>),
    ) -> bool {
        let is_active: bool = self.active() == Some(index);
        let Some(candidate) = self.get_mut(index) else { return false };
        let mut has_connected: bool = false;
        candidate.link.poll(now, &mut |event| match event {
            LinkEvent::Connected => has_connected = true,
            LinkEvent::State(_) | LinkEvent::Down { .. } => report(event),
            _ if is_active => report(event),
            _ => {}
        });
        if has_connected {
            candidate.enter(now, Phase::Connected);
        }
        has_connected
    }

    /// Calls [`Link::transmit`] on every link.
    pub fn transmit(&mut self, now: Instant) {
        for candidate in self.candidates.iter_mut().flatten() {
            candidate.link.transmit(now);
        }
    }

    /// Calls [`Link::prepare_to_sleep`] on every link, and returns the earliest of their deadlines.
    pub fn prepare_to_sleep(&mut self, now: Instant) -> Option<Instant> {
        let candidates = self.candidates.iter_mut().flatten();
        candidates.filter_map(|candidate| candidate.link.prepare_to_sleep(now)).min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Holder, Request, RequestId, Role, Transport};
    use std::os::fd::BorrowedFd;

    const SECOND: Duration = Duration::from_secs(1);
    const CLAIM: Claim = Claim {
        role: Role::Plain,
        holder: Holder { boot: 1, scope: 1 },
        attempt: 1,
        lineage: 1,
        resume: false,
        stamp: None,
    };

    /// A link whose server answers from `up_at`, and is silent from `silent_at`.
    struct Scripted {
        up_at: Instant,
        silent_at: Option<Instant>,
        is_connecting: bool,
    }

    impl Link for Scripted {
        fn transport(&self) -> Transport {
            Transport::Udp
        }
        fn connect(&mut self, _: Instant) {
            self.is_connecting = true;
        }
        fn abort(&mut self) {
            self.is_connecting = false;
        }
        fn open(&mut self, _: &Claim) {}
        fn submit(&mut self, _: RequestId, _: Request, _: &[u8]) -> bool {
            false
        }
        fn poll(&mut self, now: Instant, report: &mut dyn FnMut(LinkEvent<'_>)) {
            if self.is_connecting && now >= self.up_at {
                self.is_connecting = false;
                report(LinkEvent::Connected);
            }
            report(LinkEvent::FlushCount(0));
        }
        fn transmit(&mut self, _: Instant) {}
        fn silent_since(&self) -> Option<Instant> {
            self.silent_at
        }
        fn prepare_to_sleep(&mut self, _: Instant) -> Option<Instant> {
            None
        }
        fn fd(&self) -> Option<BorrowedFd<'_>> {
            None
        }
    }

    /// Keeps every link connected, allows three seconds of silence, and waits one second for a better link.
    struct AllWanted;

    impl Policy for AllWanted {
        fn is_wanted(&self, _: &LinkSet, _: Instant, _: usize) -> bool {
            true
        }
        fn silence_limit(&self, _: bool) -> Duration {
            3 * SECOND
        }
        fn waits_for(&self, _: &LinkSet, now: Instant, _: usize, ready: &Candidate) -> bool {
            now < ready.since() + SECOND
        }
    }

    /// The better link follows the script, and the worse one always answers.
    fn two_links(start: Instant, up_at: Instant, silent_at: Option<Instant>) -> LinkSet {
        let candidates = [(up_at, silent_at), (start, None)].map(|(up_at, silent_at)| {
            let link = Box::new(Scripted { up_at, silent_at, is_connecting: false });
            Some(Candidate::new(start, link, true))
        });
        LinkSet::new(start, candidates)
    }

    fn select_at(links: &mut LinkSet, now: Instant) -> Option<usize> {
        links.maintain(now, &AllWanted);
        for index in links.indices() {
            let is_active: bool = links.active() == Some(index);
            let mut has_reported: bool = false;
            links.poll(now, index, |_| has_reported = true);
            assert_eq!(has_reported, is_active, "only the active link reports on the unit");
        }
        links.select(now, &AllWanted)
    }

    #[test]
    fn a_better_link_is_waited_for_briefly_and_selected_when_it_connects() {
        let start: Instant = Instant::now();
        let mut links: LinkSet = two_links(start, start + 5 * SECOND, None);
        assert_eq!(select_at(&mut links, start), None);
        assert_eq!(select_at(&mut links, start + SECOND), Some(1));
        links.open(1, &CLAIM);
        assert_eq!(select_at(&mut links, start + 4 * SECOND), None);
        assert_eq!(select_at(&mut links, start + 5 * SECOND), Some(0));
    }

    #[test]
    fn silence_fails_a_link_over_unless_this_process_was_asleep() {
        let start: Instant = Instant::now();
        let mut links: LinkSet = two_links(start, start, Some(start));
        assert_eq!(select_at(&mut links, start), Some(0));
        links.open(0, &CLAIM);
        assert_eq!(select_at(&mut links, start + 2 * SECOND), None);
        assert_eq!(select_at(&mut links, start + 3 * SECOND), Some(1));
        links.set_awake_since(start + 2 * SECOND);
        assert_eq!(select_at(&mut links, start + 3 * SECOND), None);
    }

    #[test]
    fn a_failed_link_is_no_longer_active_and_backs_off() {
        let start: Instant = Instant::now();
        let mut links: LinkSet = two_links(start, start, None);
        links.open(0, &CLAIM);
        for wait in [SECOND, 2 * SECOND, 4 * SECOND] {
            links.fail(start, 0, |failures| SECOND * (1 << failures));
            assert_eq!(links.active(), None);
            assert_eq!(links.connect_at(start, 0, &AllWanted), Some(start + wait));
        }
        links.retry_now(start, 0);
        assert_eq!(links.connect_at(start, 0, &AllWanted), Some(start));
    }
}
