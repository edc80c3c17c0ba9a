//! The thread that maintains this server's mirrors. It keeps the other servers pinged, and coordinates the pools that
//! need healing and have no client.

use super::legs::MirrorLeg;
use super::{Pools, ping, spawn};
use nd_base::{Access, Link, LinkEvent, Role};
use nd_sys::lock;
use pool::mirror::{Action, Comparison, Mirror, PeerMonitor};
use pool::{Description, Kind, PoolLink};
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use tracing::{info, warn};

/// The time between passes over the legs.
const TICK: Duration = Duration::from_millis(100);
/// The most pools that this server coordinates at once.
const MAX_COORDINATORS: usize = 4;
/// A pool that cannot be taken over or closed in this time is left for later.
const COORDINATOR_TIMEOUT: Duration = Duration::from_secs(5);
/// A leg that has just been loaded waits this long for the other servers to say what they remember of it.
const CONFIRM_TIMEOUT: Duration = Duration::from_secs(1);
/// The time before another try at a server that cannot be pinged.
const PING_RETRY: Duration = Duration::from_secs(5);
const MAX_BACKOFF: Duration = Duration::from_secs(60);

/// Coordinates a pool until it is at rest, or its client wants it.
fn coordinate(pools: &Pools, me: SocketAddr, mirrored: &MirrorLeg) -> io::Result<()> {
    let MirrorLeg { leg, setup, unit, .. } = mirrored;
    let role = Role::Peer(setup.identity);
    let context = pools.peer_client.context(me.ip(), *unit, Access::ReadWrite)?;
    let description =
        Description::new(Kind::Mirror, setup.identity, setup.listed.into_iter().flatten());
    let mut link = PoolLink::new(context, |context| {
        Mirror::new(context, &description, Access::ReadWrite, role)
    });
    if let Some(term) = lock(&pools.monitor).take_open_term(Instant::now(), leg, setup) {
        link.scheme.resume_term(term);
    }
    let mut healing_at: Instant = Instant::now();
    let mut is_refused = false;
    let mut is_down = true;
    while !is_refused
        && !link.scheme.is_at_rest(Instant::now())
        && healing_at.elapsed() < COORDINATOR_TIMEOUT
    {
        if is_down {
            link.open(&pools.peer_client.claim(role));
            is_down = false;
        }
        link.turn(&mut |event| {
            is_refused |= matches!(event, LinkEvent::Opened(Err(_)));
            is_down |= matches!(event, LinkEvent::Down { .. });
        });
        if link.scheme.is_healing() {
            healing_at = Instant::now();
        }
    }
    link.close_blocking(COORDINATOR_TIMEOUT);
    if let Some(term) = link.scheme.take_open_term() {
        lock(&pools.monitor).keep_open_term(setup.identity, term);
    }
    Ok(())
}

/// Compares the leg with what the other servers remember of it. Returns whether it may be used.
fn confirm(monitor: &PeerMonitor, me: SocketAddr, mirrored: &MirrorLeg, has_waited: bool) -> bool {
    let was_confirmed: bool = mirrored.is_confirmed.load(Relaxed);
    let is_confirmed = match monitor.compare(Instant::now(), me, &mirrored.leg, &mirrored.setup) {
        Ok(Comparison::Renewed) => {
            warn!(
                "{}: another server has seen a later record of this leg, so it has been restored from a copy. It is now a new leg, which will heal",
                mirrored.title()
            );
            true
        }
        Ok(Comparison::Agrees) => true,
        Ok(_) => was_confirmed || has_waited,
        // It is behind, and its record cannot be made to say so.
        Err(_) => false,
    };
    mirrored.is_confirmed.store(is_confirmed, Relaxed);
    is_confirmed
}

/// What the thread keeps for each leg.
struct LegState {
    first_seen_at: Instant,
    coordinator: Option<JoinHandle<()>>,
    /// No coordinator is started before this.
    retry_at: Instant,
    /// It doubles for as long as each coordinator leaves something to do.
    backoff: Duration,
    /// The servers of the current legs, as last logged.
    current: Vec<SocketAddr>,
}

impl LegState {
    fn new(now: Instant) -> Self {
        Self {
            first_seen_at: now,
            coordinator: None,
            retry_at: now,
            backoff: TICK,
            current: Vec::new(),
        }
    }

    fn reset_backoff(&mut self, now: Instant) {
        self.retry_at = now;
        self.backoff = TICK;
    }

    fn back_off(&mut self, now: Instant) {
        self.retry_at = now + self.backoff;
        self.backoff = (self.backoff * 2).min(MAX_BACKOFF);
    }
}

/// A thread that pings one server.
struct Pinger {
    is_wanted: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Pinger {
    fn start(pools: Arc<Pools>, me: SocketAddr, peer: SocketAddr) -> Self {
        let is_wanted = Arc::new(AtomicBool::new(true));
        let flag: Arc<AtomicBool> = is_wanted.clone();
        let thread = spawn("pool-ping", move || {
            let outcome = ping::run(&pools, me, peer, &flag);
            lock(&pools.monitor).forget(peer);
            if let Err(error) = outcome {
                warn!(
                    "cannot ping {peer}, which has a leg of a mirror ({error}): check the addresses in mirror="
                );
                thread::sleep(PING_RETRY);
            }
        });
        Self { is_wanted, thread }
    }

    fn is_running(&self) -> bool {
        self.thread.as_ref().is_some_and(|thread| !thread.is_finished())
    }
}

struct Maintenance {
    pools: Arc<Pools>,
    /// By this server's address, and the other's.
    pingers: BTreeMap<(SocketAddr, SocketAddr), Pinger>,
    /// By the unit's identity.
    legs: BTreeMap<u64, LegState>,
    /// Each coordinator's thread holds a clone, so that they can be counted.
    coordinators: Arc<()>,
}

impl Maintenance {
    fn tick(&mut self) {
        let snapshot = self.pools.snapshot();
        let mut to_ping: BTreeSet<(SocketAddr, SocketAddr)> = BTreeSet::new();
        // Finding this server in a list binds sockets, and most legs have the same list.
        let mut own_addresses = BTreeMap::new();
        self.legs.retain(|identity, _| snapshot.legs.contains_key(identity));
        for mirrored in snapshot.legs.values().filter(|_| snapshot.is_serving) {
            let listed = mirrored.setup.listed;
            let me: Option<SocketAddr> = *own_addresses
                .entry(listed)
                .or_insert_with(|| self.pools.peer_client.own_address_among(&listed));
            if let Some(me) = me {
                to_ping
                    .extend(mirrored.servers().filter(|peer| *peer != me).map(|peer| (me, peer)));
                self.maintain(me, mirrored);
            } else {
                mirrored.is_confirmed.store(true, Relaxed);
            }
        }
        for (pair, pinger) in &self.pingers {
            if !to_ping.contains(pair) {
                pinger.is_wanted.store(false, Relaxed);
            }
        }
        self.pingers.retain(|_, pinger| pinger.is_running());
        for (me, peer) in to_ping {
            self.pingers
                .entry((me, peer))
                .or_insert_with(|| Pinger::start(self.pools.clone(), me, peer));
        }
    }

    fn maintain(&mut self, me: SocketAddr, mirrored: &Arc<MirrorLeg>) {
        let MirrorLeg { leg, setup, .. } = &**mirrored;
        let now: Instant = Instant::now();
        let running: usize = Arc::strong_count(&self.coordinators) - 1;
        let state: &mut LegState = self.legs.entry(setup.identity).or_insert(LegState::new(now));
        let current: Vec<SocketAddr> =
            mirrored.header().view.current().map(|entry| entry.address).collect();
        if current != state.current {
            info!("{}: the legs that are in step are {current:?}", mirrored.title());
            state.current = current;
            state.reset_backoff(now);
        }
        if state.coordinator.as_ref().is_some_and(JoinHandle::is_finished) {
            state.coordinator = None;
            state.back_off(now);
        }
        let monitor = lock(&self.pools.monitor);
        if !confirm(&monitor, me, mirrored, now >= state.first_seen_at + CONFIRM_TIMEOUT) {
            return;
        }
        monitor.evict_waiting_client(Instant::now(), me, leg, setup);
        match monitor.next_action(Instant::now(), me, leg, setup) {
            // If it fails it is due again at the next tick.
            Some(Action::GoAlone(epoch)) => _ = leg.go_alone(epoch),
            _ if state.coordinator.is_some() => {}
            None => state.reset_backoff(now),
            Some(Action::Coordinate) if now >= state.retry_at && running < MAX_COORDINATORS => {
                let pools: Arc<Pools> = self.pools.clone();
                let mirrored: Arc<MirrorLeg> = mirrored.clone();
                let counted: Arc<()> = self.coordinators.clone();
                state.coordinator = spawn("pool-heal", move || {
                    let _counted = counted;
                    if let Err(error) = coordinate(&pools, me, &mirrored) {
                        warn!(
                            "cannot heal {} ({error}): the server will try again",
                            mirrored.title()
                        );
                    }
                });
            }
            Some(Action::Coordinate) => {}
        }
    }
}

/// Starts the thread, which runs for as long as the server does.
pub fn start(pools: Arc<Pools>) {
    let mut maintenance = Maintenance {
        pools,
        pingers: BTreeMap::new(),
        legs: BTreeMap::new(),
        coordinators: Arc::default(),
    };
    spawn("pool-monitor", move || {
        loop {
            maintenance.tick();
            thread::sleep(TICK);
        }
    });
}
