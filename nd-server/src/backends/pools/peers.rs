//! Keeping in touch with the other servers of this one's legs, and looking after the pools that have no client.

use super::legs::Mirrored;
use super::{Pools, spawn};
use crate::backends::pools::access::Pooled;
use crate::model::message::OpenRequest;
use nd_base::{Access, Errno, Link, LinkEvent, Refusal, Request, Role, UnitName};
use nd_sys::lock;
use pool::mirror::{Comparison, Duty, Mirror, Watches};
use pool::{Command, Description, Kind, Outcome, PoolLink, words::Writer};
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use store::Store;
use tracing::{info, warn};

const PING: Duration = Duration::from_millis(200);
/// A host reports a closed port six times and then once a second, so a probe must get in before the link's resends.
const BEFORE_PROBE: Duration = Duration::from_millis(5);
const REVIEW: Duration = Duration::from_millis(100);
/// Pools that are looked after at once.
const MOST_ATTENDED: usize = 4;
/// A pool that cannot be taken over in this time is left for later.
const ATTEND_PATIENCE: Duration = Duration::from_secs(5);
/// A leg that has just been loaded waits this long for the other servers to say what they remember of it.
const CONFIRMING: Duration = Duration::from_secs(1);
const LONGEST_REST: Duration = Duration::from_secs(60);

/// This server's answers to one other.
#[derive(Debug)]
struct Desk {
    pools: Arc<Pools>,
    peer: IpAddr,
}

impl Pooled for Pools {
    fn open(self: Arc<Self>, request: &OpenRequest) -> Result<Arc<dyn Store>, Refusal> {
        Ok(Arc::new(Desk { pools: self, peer: request.peer }))
    }
}

impl Store for Desk {
    fn size(&self) -> u64 {
        0
    }

    fn takes_commands(&self) -> bool {
        true
    }

    fn perform(&self, request: &Request, reply: &mut [u8]) -> Result<(), Errno> {
        let (mut watches, share) = (lock(&self.pools.watches), self.pools.share());
        match Command::parse(request) {
            // A table that is being rewritten may lack legs that are not gone.
            Some(Command::Ping { .. }) if !share.is_serving => Err(Errno::EAGAIN),
            Some(Command::Ping { port, wants_leases }) => {
                let legs = share.legs.values().map(|mirrored| (&*mirrored.leg, &mirrored.setup));
                watches.on_ping(
                    Instant::now(),
                    SocketAddr::new(self.peer, port),
                    legs,
                    wants_leases,
                    reply,
                )
            }
            Some(Command::Groups) => {
                Writer::new(reply).word(
                    share
                        .parts
                        .offered_to(self.peer)
                        .fold(0u64, |set, unit| set | 1 << unit.number()),
                );
                Ok(())
            }
            _ => Err(Errno::EOPNOTSUPP),
        }
    }

    fn for_writer(self: Arc<Self>) -> io::Result<Arc<dyn Store>> {
        Err(Errno::EROFS.into())
    }
}

/// Whether a datagram to `peer` comes back as one that no program took.
fn is_port_closed(me: IpAddr, peer: SocketAddr) -> bool {
    let probe = || {
        let socket = UdpSocket::bind((me, 0))?;
        socket.connect(peer)?;
        socket.set_read_timeout(Some(PING / 4))?;
        socket.send(&[0]).and_then(|_| socket.recv(&mut [0]))
    };
    probe().is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
}

/// Pings `peer` for as long as it `is_wanted`.
fn watch(
    pools: &Pools,
    me: SocketAddr,
    peer: SocketAddr,
    is_wanted: &AtomicBool,
) -> io::Result<()> {
    let mut length: u32 = 512;
    while is_wanted.load(Relaxed) {
        let mut caller = pools.calling.caller(
            me.ip(),
            UnitName::ROOT,
            Access::ReadOnly,
            Role::PeerRpc,
            [Some(peer), None, None, None],
        )?;
        // A caller that gets nowhere is made anew, in case this server's key has changed.
        let (mut asked_at, mut heard_at) = (None, Instant::now());
        while is_wanted.load(Relaxed) && heard_at.elapsed() < PING * 50 {
            let patience = if heard_at.elapsed() < Watches::EVIDENCE { BEFORE_PROBE } else { PING };
            if asked_at.is_none() && caller.run(patience, |caller| caller.is_connected()) {
                let wants_leases =
                    pools.share().legs.values().any(|mirrored| mirrored.wants_leases());
                asked_at = Some(Instant::now());
                caller.start(
                    Request { length, ..Command::Ping { port: me.port(), wants_leases }.request() },
                    &[],
                );
            }
            let answered = asked_at
                .take_if(|_| caller.run(patience, |caller| caller.round().outcome().is_some()));
            match (answered, caller.round().reply(0)) {
                (Some(asked_at), Some(reply)) => {
                    heard_at = Instant::now();
                    lock(&pools.watches).on_answer(heard_at, peer, asked_at, reply);
                    caller.run(PING, |_| false);
                }
                (Some(_), None)
                    if caller.round().outcome() == Some(Outcome::AllFailed(Errno::EMSGSIZE)) =>
                {
                    length = (length * 2).min(Command::LONGEST as u32)
                }
                _ => {
                    let probed_at = Instant::now();
                    if is_port_closed(me.ip(), peer) {
                        lock(&pools.watches).on_refused(Instant::now(), peer, probed_at);
                    }
                }
            }
        }
    }
    Ok(())
}

/// Coordinates a pool until it is at rest, or its client wants it.
fn attend(pools: &Pools, me: SocketAddr, mirrored: &Mirrored) -> io::Result<()> {
    let (role, context) = (
        Role::Peer(mirrored.setup.identity),
        pools.calling.context(me.ip(), mirrored.unit, Access::ReadWrite)?,
    );
    let description = Description::new(
        Kind::Mirror,
        mirrored.setup.identity,
        mirrored.setup.listed.into_iter().flatten(),
    );
    let mut link = PoolLink::new(context, |context| {
        Mirror::new(context, &description, Access::ReadWrite, role)
    });
    let open_term =
        lock(&pools.watches).take_open_term(Instant::now(), &mirrored.leg, &mirrored.setup);
    if let Some(term) = open_term {
        link.scheme.resume_term(term);
    }
    let (mut busy_at, mut is_refused, mut is_down) = (Instant::now(), false, true);
    while !is_refused
        && !link.scheme.is_at_rest(Instant::now())
        && busy_at.elapsed() < ATTEND_PATIENCE
    {
        if std::mem::take(&mut is_down) {
            link.open(&pools.calling.claim(role));
        }
        link.turn(&mut |event| {
            is_refused |= matches!(event, LinkEvent::Opened(Err(_)));
            is_down |= matches!(event, LinkEvent::Down { .. });
        });
        busy_at = if link.scheme.is_healing() { Instant::now() } else { busy_at };
    }
    link.close_blocking(ATTEND_PATIENCE);
    if let Some(term) = link.scheme.take_open_term() {
        lock(&pools.watches).keep_open_term(mirrored.setup.identity, term);
    }
    Ok(())
}

/// Compares the leg with what the other servers remember of it. Returns whether it may be used.
fn confirm(watches: &Watches, me: SocketAddr, mirrored: &Mirrored, has_waited: bool) -> bool {
    let was_confirmed: bool = mirrored.is_confirmed.load(Relaxed);
    let is_confirmed = match watches.compare(Instant::now(), me, &mirrored.leg, &mirrored.setup) {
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

/// What the thread that reviews the legs keeps for each.
struct Care {
    began_at: Instant,
    thread: Option<JoinHandle<()>>,
    rests_until: Instant,
    /// It doubles for as long as attending leaves something to do.
    rest: Duration,
    /// The servers of the current legs, as last logged.
    current: Vec<SocketAddr>,
}

/// Whether it is still wanted, and its thread.
type Watcher = (Arc<AtomicBool>, Option<JoinHandle<()>>);

struct Reviewer {
    pools: Arc<Pools>,
    /// By this server's address, and the other's.
    watchers: BTreeMap<(SocketAddr, SocketAddr), Watcher>,
    cares: BTreeMap<u64, Care>,
    /// Each thread that attends to a pool holds a share.
    attending: Arc<()>,
}

impl Reviewer {
    fn review(&mut self) {
        let (share, mut wanted, mut own) = (self.pools.share(), BTreeSet::new(), BTreeMap::new());
        self.cares.retain(|identity, _| share.legs.contains_key(identity));
        for mirrored in share.legs.values().filter(|_| share.is_serving) {
            if let Some(me) = *own
                .entry(mirrored.setup.listed)
                .or_insert_with(|| self.pools.calling.me_among(&mirrored.setup.listed))
            {
                wanted.extend(mirrored.servers().filter(|peer| *peer != me).map(|peer| (me, peer)));
                self.care_for(me, mirrored);
            } else {
                mirrored.is_confirmed.store(true, Relaxed);
            }
        }
        self.watchers.retain(|pair, (is_wanted, thread)| {
            is_wanted.fetch_and(wanted.contains(pair), Relaxed);
            thread.as_ref().is_some_and(|thread| !thread.is_finished())
        });
        for (me, peer) in wanted {
            self.watchers.entry((me, peer)).or_insert_with(|| {
                let (pools, is_wanted) = (self.pools.clone(), Arc::new(AtomicBool::new(true)));
                let flag = is_wanted.clone();
                let thread = spawn("watch", move || {
                    let outcome = watch(&pools, me, peer, &flag);
                    lock(&pools.watches).forget(peer);
                    if let Err(error) = outcome {
                        warn!("cannot keep in touch with {peer}: {error}");
                        thread::sleep(ATTEND_PATIENCE);
                    }
                });
                (is_wanted, thread)
            });
        }
    }

    fn care_for(&mut self, me: SocketAddr, mirrored: &Arc<Mirrored>) {
        let (now, attended) = (Instant::now(), Arc::strong_count(&self.attending) - 1);
        let care = self.cares.entry(mirrored.setup.identity).or_insert(Care {
            began_at: now,
            thread: None,
            rests_until: now,
            rest: REVIEW,
            current: Vec::new(),
        });
        let current: Vec<SocketAddr> =
            mirrored.header().view.current().map(|seat| seat.address).collect();
        if current != care.current {
            info!("{}: the legs that are in step are {current:?}", mirrored.title());
            (care.current, care.rest, care.rests_until) = (current, REVIEW, now);
        }
        if care.thread.take_if(|thread| thread.is_finished()).is_some() {
            (care.rests_until, care.rest) = (now + care.rest, (care.rest * 2).min(LONGEST_REST));
        }
        let watches = lock(&self.pools.watches);
        if !confirm(&watches, me, mirrored, now >= care.began_at + CONFIRMING) {
            return;
        }
        watches.make_way(Instant::now(), me, &mirrored.leg, &mirrored.setup);
        match watches.duty(Instant::now(), me, &mirrored.leg, &mirrored.setup) {
            // If it fails it is due again at the next review.
            Some(Duty::GoAlone(epoch)) => _ = mirrored.leg.go_alone(epoch),
            _ if care.thread.is_some() => {}
            None => (care.rest, care.rests_until) = (REVIEW, now),
            Some(Duty::Attend) if now >= care.rests_until && attended < MOST_ATTENDED => {
                let (pools, mirrored, share) =
                    (self.pools.clone(), mirrored.clone(), self.attending.clone());
                care.thread = spawn("attend", move || {
                    let _share = share;
                    _ = attend(&pools, me, &mirrored).inspect_err(|error| {
                        warn!("cannot look after {}: {error}", mirrored.title())
                    })
                });
            }
            Some(Duty::Attend) => {}
        }
    }
}

pub fn start(pools: Arc<Pools>) {
    let mut reviewer = Reviewer {
        pools,
        watchers: BTreeMap::new(),
        cares: BTreeMap::new(),
        attending: Arc::default(),
    };
    spawn("legs", move || {
        loop {
            reviewer.review();
            thread::sleep(REVIEW);
        }
    });
}
