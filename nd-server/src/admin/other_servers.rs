//! Finding another server that gives clones to the same machines. A machine would get whichever answers first, and
//! so have its files now on one and now on the other.
//!
//! Each server broadcasts its `clone` lines. Nothing but a warning comes of what is heard, so nothing is proven.

use super::Admin;
use super::effective::Effective;
use super::listing::some_of;
use nd_base::{Transport, UnitName};
use nd_control::images::Problem;
use nd_sys::datagram::{Inbox, Outbox, Outlet, Route, Sharing, Socket};
use nd_sys::interfaces::broadcast_routes;
use nd_sys::lock;
use partition_table::{Mac, Recipient, Subnet, Template};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::AsFd;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};
use std::{io, thread};
use tracing::warn;

const PORT: u16 = 7079;
const FORMAT: u32 = 1;
const INTERVAL: Duration = Duration::from_secs(10);
/// Three broadcasts may be lost.
const LIFETIME: Duration = Duration::from_secs(45);
/// Between looks at the table, and the least time between broadcasts.
const TICK: Duration = Duration::from_millis(500);
/// So that a packet fits in 1,280 bytes.
const CLAIMS_IN_PACKET: usize = 18;
const MOST_CLAIMS: usize = 4096;
const MOST_SERVERS: usize = 32;

/// Whom a `clone` line covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Covered {
    /// An address is the narrowest subnet.
    Subnet(Subnet),
    Mac([u8; 6]),
}

impl Covered {
    fn parse(text: &str) -> Option<Self> {
        let subnet = text.parse().ok().map(Self::Subnet);
        subnet.or_else(|| Some(Self::Mac(text.parse::<Mac>().ok()?.0)))
    }

    fn text(self) -> String {
        match self {
            Self::Subnet(subnet) => subnet.to_string(),
            Self::Mac(mac) => Mac(mac).to_string(),
        }
    }

    fn shared_with(self, other: Self) -> Option<Self> {
        match (self, other) {
            (Self::Subnet(one), Self::Subnet(two)) if one.meets(two) => {
                Some(Self::Subnet(one.max(two)))
            }
            _ => (self == other).then_some(self),
        }
    }
}

type Claims = BTreeSet<(UnitName, Covered)>;

/// One packet, as JSON.
#[derive(Serialize, Deserialize)]
struct Announcement {
    format: u32,
    /// Chosen at each start.
    server: u64,
    /// Rises when its claims change, and voids the earlier ones.
    revision: u64,
    clones: Vec<(UnitName, String)>,
}

impl Announcement {
    /// Those that cannot be read are left out.
    fn claims(&self) -> impl Iterator<Item = (UnitName, Covered)> {
        self.clones.iter().filter_map(|(unit, text)| Some((*unit, Covered::parse(text)?)))
    }
}

/// Reads another server's broadcast: each unit that it gives as a clone, with the subnet or MAC that gets it.
pub fn parse_announcement(packet: &[u8]) -> Option<Vec<(UnitName, String)>> {
    let announcement: Announcement = serde_json::from_slice(packet).ok()?;
    Some(announcement.claims().map(|(unit, covered)| (unit, covered.text())).collect())
}

struct Peer {
    address: IpAddr,
    revision: u64,
    heard_at: Instant,
    claims: Claims,
}

#[derive(Default)]
pub(super) struct OtherServers {
    /// Empty for all.
    interfaces: Vec<String>,
    problems: Mutex<Vec<Problem>>,
}

impl OtherServers {
    pub fn new(interfaces: &[String]) -> Self {
        Self { interfaces: interfaces.into(), ..Self::default() }
    }

    pub fn problems(&self) -> Vec<Problem> {
        lock(&self.problems).clone()
    }

    fn report(&self, problems: Vec<Problem>) {
        let before: Vec<Problem> = std::mem::replace(&mut lock(&self.problems), problems.clone());
        for problem in problems.iter().filter(|problem| !before.contains(problem)) {
            warn!("{problem}");
        }
    }
}

fn claims_of(table: &Effective) -> Claims {
    let mut claims = Claims::new();
    for line in table.resolved.clones.iter().filter(|_| table.table().serving) {
        if claims.len() >= MOST_CLAIMS || !matches!(line.template, Template::Clone { .. }) {
            continue;
        }
        if let Recipient::Subnet(subnet) = line.recipient {
            claims.insert((line.unit, Covered::Subnet(subnet)));
        }
        if let Some(client) = line.client.and_then(|index| table.resolved.clients().get(index)) {
            for address in &client.addresses {
                let alone = Subnet::around(*address, if address.is_ipv4() { 32 } else { 128 });
                claims.insert((line.unit, Covered::Subnet(alone)));
            }
            claims.extend(client.macs.iter().map(|mac| (line.unit, Covered::Mac(mac.0))));
        }
    }
    claims
}

fn overlap(ours: &Claims, peer: &Peer) -> Option<Problem> {
    let mut shared = Claims::new();
    for (unit, covered) in ours {
        let same_unit = peer.claims.iter().filter(|(other, _)| other == unit);
        shared
            .extend(same_unit.filter_map(|(_, other)| Some((*unit, covered.shared_with(*other)?))));
    }
    let names: Vec<String> =
        shared.iter().map(|(unit, covered)| format!("{unit} of {}", covered.text())).collect();
    (!names.is_empty()).then(|| {
        Problem::warning(
            format!(
                "another server, {}, also gives clones as {}, so a machine there may get a different disk at each boot",
                peer.address,
                some_of(names)
            ),
            "narrow or remove the `clone` lines of one of the two, or turn it off with `ndctl soff`",
        )
    })
}

struct Watch {
    socket: Socket,
    inbox: Inbox,
    outbox: Outbox,
    id: u64,
    revision: u64,
    claims: Claims,
    /// Of which `claims` were made.
    table: Weak<Effective>,
    peers: BTreeMap<u64, Peer>,
    announce_at: Instant,
}

impl Watch {
    fn open() -> io::Result<Self> {
        let socket = Socket::udp((Ipv4Addr::UNSPECIFIED, PORT).into(), Sharing::Broadcasts)?;
        Ok(Self {
            inbox: Inbox::new(&socket, 0)?,
            outbox: Outbox::new(&socket)?,
            socket,
            id: nd_sys::random_u64(),
            revision: 0,
            claims: Claims::new(),
            table: Weak::new(),
            peers: BTreeMap::new(),
            announce_at: Instant::now(),
        })
    }

    fn step(&mut self, admin: &Admin) {
        let now: Instant = Instant::now();
        let is_changed: bool = self.follow(&admin.current());
        let mut routes: Vec<Route> = broadcast_routes(&admin.other_servers.interfaces, PORT);
        routes.retain(|route| !route.peer.ip().is_loopback());
        let has_news: bool = self.listen(now, &routes);
        let known: usize = self.peers.len();
        self.peers.retain(|_, peer| now < peer.heard_at + LIFETIME);
        if is_changed || now >= self.announce_at && !self.claims.is_empty() {
            self.announce(&routes);
            self.announce_at = now + INTERVAL;
        }
        if is_changed || has_news || self.peers.len() != known {
            let found = self.peers.values().filter_map(|peer| overlap(&self.claims, peer));
            admin.other_servers.report(found.collect());
        }
    }

    /// Returns whether the claims have changed.
    fn follow(&mut self, table: &Arc<Effective>) -> bool {
        if self.table.ptr_eq(&Arc::downgrade(table)) {
            return false;
        }
        self.table = Arc::downgrade(table);
        let before: Claims = std::mem::replace(&mut self.claims, claims_of(table));
        let is_changed: bool = before != self.claims;
        self.revision += u64::from(is_changed);
        is_changed
    }

    fn announce(&mut self, routes: &[Route]) {
        let all: Vec<(UnitName, String)> =
            self.claims.iter().map(|(unit, covered)| (*unit, covered.text())).collect();
        // An empty one withdraws the earlier claims.
        for part in all.chunks(CLAIMS_IN_PACKET).chain(all.is_empty().then_some(&[][..])) {
            let announcement = Announcement {
                format: FORMAT,
                server: self.id,
                revision: self.revision,
                clones: part.into(),
            };
            let Ok(packet) = serde_json::to_vec(&announcement) else { continue };
            for route in routes {
                self.outbox.send(*route, &mut |buffer| {
                    buffer.get_mut(..packet.len())?.copy_from_slice(&packet);
                    Some(packet.len())
                });
                // One at a time, or a broadcast would be joined to the next as a segment.
                self.outbox.flush();
            }
        }
    }

    /// Takes what has come on the interfaces of `routes`. Returns whether any of it is news.
    fn listen(&mut self, now: Instant, routes: &[Route]) -> bool {
        let mut has_news: bool = false;
        for _ in 0..MOST_CLAIMS {
            if nd_sys::wait_readable([Some(self.socket.as_fd())], Some(now)) == 0 {
                break;
            }
            let mut heard: Vec<(IpAddr, Announcement)> = Vec::new();
            self.inbox.receive(&self.socket, &mut |datagram| {
                if routes.iter().any(|route| route.interface == datagram.arrived_on)
                    && let Ok(announcement) = serde_json::from_slice(datagram.bytes)
                {
                    heard.push((datagram.route.peer.ip(), announcement));
                }
            });
            for (address, announcement) in heard {
                has_news |= self.hear(now, address, &announcement);
            }
        }
        has_news
    }

    fn hear(&mut self, now: Instant, address: IpAddr, heard: &Announcement) -> bool {
        if heard.format != FORMAT || heard.server == self.id {
            return false;
        }
        let is_new: bool = !self.peers.contains_key(&heard.server);
        if is_new {
            // It has started again.
            self.peers.retain(|_, peer| peer.address != address);
            if self.peers.len() >= MOST_SERVERS {
                return false;
            }
            self.announce_at = now;
        }
        let fresh =
            Peer { address, revision: heard.revision, heard_at: now, claims: Claims::new() };
        let peer: &mut Peer = self.peers.entry(heard.server).or_insert(fresh);
        let mut is_news: bool = is_new;
        if heard.revision < peer.revision {
            return false;
        } else if heard.revision > peer.revision {
            peer.revision = heard.revision;
            peer.claims.clear();
            is_news = true;
        }
        peer.heard_at = now;
        for claim in heard.claims() {
            if peer.claims.len() < MOST_CLAIMS {
                is_news |= peer.claims.insert(claim);
            }
        }
        is_news
    }
}

impl Admin {
    /// Starts the thread, unless no machine can find this server without being told its address.
    pub(super) fn watch_other_servers(self: &Arc<Self>) -> io::Result<()> {
        let transports = self.activity().transports;
        let is_loopback =
            |address: &str| address.parse().is_ok_and(|bound: SocketAddr| bound.ip().is_loopback());
        let is_findable: bool = self.serves_boot.load(Relaxed)
            || transports.contains_key(&Transport::Ip)
            || transports.contains_key(&Transport::Classic)
            || transports.get(&Transport::Udp).is_some_and(|udp| !is_loopback(&udp.address));
        if !is_findable {
            return Ok(());
        }
        let mut watch: Watch = match Watch::open() {
            Ok(watch) => watch,
            Err(error) => {
                warn!(
                    "cannot have UDP port {PORT} ({error}), so other servers of the same machines go unnoticed"
                );
                return Ok(());
            }
        };
        let weak: Weak<Self> = Arc::downgrade(self);
        let run = move || {
            while let Some(admin) = weak.upgrade() {
                watch.step(&admin);
                drop(admin);
                thread::sleep(TICK);
            }
        };
        thread::Builder::new().name("other-servers".into()).spawn(run).map(drop)
    }
}
