//! Finding a server: by broadcast on every interface, or at the addresses that the user named.

use crate::console::{NOT_RESPONDING, OUTAGE_NOTICE_DELAY, SERVER_IS_BACK, say};
use crate::target::{Choice, Server, Target};
use anyhow::{Result, bail};
use nd_base::{ServerState, Transport, UnitName};
use nd_proto::classic::discovery as classic;
use nd_proto::extended::packet::{Body, Envelope, Packet};
use nd_proto::extended::seal::{Initiator, Offer};
use nd_proto::{UDP_PORT, extended::backoff};
use nd_sys::datagram::{Datagram, Inbox, Outbox, Outlet, Route, Socket};
use nd_sys::{interfaces::broadcast_routes, random_u64, wait_readable};
use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

const FIRST_RETRY: Duration = Duration::from_millis(50);
/// How long the other addresses or networks get to answer, once one has. Each may be another path for RDMA.
const GRACE: Duration = Duration::from_millis(200);
/// With `--transport rdma`, a named server that is silent this long is taken for one that speaks RNBD alone.
const RNBD_ONLY_AFTER: Duration = Duration::from_secs(1);

/// How many keyed connect requests may await their proofs.
const MAX_CONNECT_REQUESTS: usize = 64;

/// A socket on which servers are asked for.
struct Prober {
    transport: Transport,
    is_ipv4: bool,
    socket: Socket,
    inbox: Inbox,
    outbox: Outbox,
}

#[derive(Clone, Copy, Debug)]
struct Answer {
    address: SocketAddr,
    listed: bool,
    state: ServerState,
}

struct Search<'a> {
    target: &'a Target,
    hello: Envelope,
    /// One for each address, in order of arrival.
    answers: Vec<Answer>,
    has_heard_any: bool,
    /// With a key: the latest of the servers that have been asked to prove it.
    connect_requests: VecDeque<(SocketAddr, Initiator)>,
}

pub fn locate(target: &Target) -> Result<Server> {
    search(target, RNBD_ONLY_AFTER)
}

/// Asks briefly whether a server that was taken to speak RNBD alone answers on nd after all.
pub(crate) fn locate_again(server: &Server) -> Result<Option<Server>> {
    let found: Server = search(&server.target, RNBD_ONLY_AFTER / 2)?;
    let waiting_disks = server.waiting_disks.clone();
    Ok(found.state.is_some().then_some(Server { waiting_disks, ..found }))
}

fn search(target: &Target, rnbd_only_after: Duration) -> Result<Server> {
    let mut probers: Vec<Prober> = open_sockets(target)?;
    let mut search = Search::new(target);
    let mut random = fastrand::Rng::with_seed(random_u64());
    let started: Instant = Instant::now();
    let mut ask_at: Instant = started;
    let mut tries: u32 = 0;
    let mut decide_at: Option<Instant> = None;
    let mut has_reported_outage: bool = false;
    loop {
        let now = Instant::now();
        if let Some(best) = search.best() {
            let is_complete: bool = search.answers.len() >= search.max_answers();
            if is_complete || *decide_at.get_or_insert(now + GRACE) <= now {
                if has_reported_outage {
                    say(format_args!("{SERVER_IS_BACK}"));
                }
                return Ok(search.server_of(best));
            }
        } else if search.may_be_rnbd_only() && now >= started + rnbd_only_after {
            return Ok(rnbd_only_server(target));
        } else if let Some(timeout) = target.timeout.filter(|timeout| now >= started + *timeout) {
            bail!("no server answered in {timeout:?}: {}", search.advice());
        } else if !has_reported_outage && now >= started + OUTAGE_NOTICE_DELAY {
            has_reported_outage = true;
            say(format_args!("{NOT_RESPONDING} ({})", search.advice()));
        }
        if now >= ask_at {
            for prober in &mut probers {
                search.ask(prober);
            }
            ask_at = now + backoff(FIRST_RETRY, tries, &mut random);
            tries = tries.saturating_add(1);
        }
        let give_up_at = target.timeout.map(|timeout| started + timeout).filter(|at| *at > now);
        wait_readable(
            probers.iter().map(|prober| Some(prober.socket.as_fd())),
            [Some(ask_at), decide_at, give_up_at].into_iter().flatten().min(),
        );
        for Prober { transport, socket, inbox, outbox, .. } in &mut probers {
            inbox.receive(socket, &mut |datagram| search.on_datagram(*transport, datagram, outbox));
            outbox.flush();
        }
    }
}

fn rnbd_only_server(target: &Target) -> Server {
    let addresses = target.servers.iter().map(|named| {
        let port: u16 = named.port.or(named.rdma_port).unwrap_or(rtrs::DEFAULT_PORT);
        SocketAddr::new(named.address, port)
    });
    Server::new(target, addresses.collect(), None)
}

/// One for each address family and transport that may reach a server. It fails only if none can be opened.
fn open_sockets(target: &Target) -> Result<Vec<Prober>> {
    let mut probers: Vec<Prober> = Vec::new();
    let mut first_failure: Option<anyhow::Error> = None;
    let families: [IpAddr; 2] = [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()];
    for family in families {
        let is_ipv4: bool = family.is_ipv4();
        let broadcasts: bool = target.servers.is_empty() && is_ipv4;
        let is_named: bool = target.servers.iter().any(|named| named.address.is_ipv4() == is_ipv4);
        if !broadcasts && !is_named {
            continue;
        }
        for transport in [Transport::Udp, Transport::Ip] {
            if !target.transport.uses(transport) {
                continue;
            }
            match target.socket(transport, family) {
                Ok(socket) => {
                    let inbox = Inbox::new(&socket, 1 << 17)?;
                    let outbox = Outbox::new(&socket)?;
                    probers.push(Prober { transport, is_ipv4, socket, inbox, outbox });
                }
                Err(error) => {
                    first_failure.get_or_insert(error.context(format!("cannot use {transport}")));
                }
            }
        }
    }
    match first_failure {
        Some(error) if probers.is_empty() => Err(error),
        _ => Ok(probers),
    }
}

impl<'a> Search<'a> {
    fn new(target: &'a Target) -> Self {
        let hello =
            Envelope { from_server: false, channel: random_u64() as u32, session: random_u64() };
        Self {
            target,
            hello,
            answers: Vec::new(),
            has_heard_any: false,
            connect_requests: VecDeque::new(),
        }
    }

    /// Whether the user named a server for RDMA alone, and it has not answered the nd protocol.
    fn may_be_rnbd_only(&self) -> bool {
        self.target.transport == Choice::Rdma
            && !self.target.servers.is_empty()
            && !self.has_heard_any
    }

    /// The server that gave `best`, with every address at which it has answered.
    fn server_of(&self, best: Answer) -> Server {
        let its_answers =
            self.answers.iter().filter(|answer| answer.state.server_id == best.state.server_id);
        Server::new(
            self.target,
            its_answers.map(|answer| answer.address).collect(),
            Some(best.state),
        )
    }

    fn say_hello(&self, route: Route, outbox: &mut Outbox) {
        outbox.send(route, &mut |buffer| {
            Some(Packet { envelope: self.hello, body: Body::Hello }.emit(buffer))
        });
    }

    fn ask(&self, prober: &mut Prober) {
        let port = |named: Option<u16>| {
            if prober.transport == Transport::Udp { named.unwrap_or(UDP_PORT) } else { 0 }
        };
        // Interfaces are listed anew each time, since one may have come up meanwhile.
        let routes: Vec<Route> = if self.target.servers.is_empty() {
            broadcast_routes(self.target.interface.as_slice(), port(None))
        } else {
            let reachable = self
                .target
                .servers
                .iter()
                .filter(|named| named.address.is_ipv4() == prober.is_ipv4);
            reachable
                .map(|named| Route::to(SocketAddr::new(named.address, port(named.port))))
                .collect()
        };
        for route in routes {
            if prober.transport == Transport::Ip && self.target.servers.is_empty() {
                prober.outbox.send(route, &mut |buffer| {
                    Some(classic::ask(self.hello.channel, UnitName::ROOT, buffer))
                });
            } else {
                self.say_hello(route, &mut prober.outbox);
            }
            // One at a time, or a broadcast would be joined to the next as a segment.
            prober.outbox.flush();
        }
    }

    /// What a server says of this machine and of itself. With a key, only a server that has proven it counts.
    fn authenticate(
        &mut self,
        datagram: Datagram<'_>,
        outbox: &mut Outbox,
    ) -> Option<(bool, ServerState)> {
        let packet = Packet::parse(datagram.bytes)
            .ok()
            .filter(|packet| packet.envelope == self.hello.answer())?;
        match (packet.body, &self.target.secret) {
            (Body::Welcome { listed, state, .. }, None) => Some((listed, state)),
            (Body::Welcome { cookie, .. }, Some(key)) => {
                let request =
                    Initiator::new(key, Offer { envelope: self.hello, cookie, max_packet: 0 })?;
                outbox.send(datagram.route, &mut |buffer| Some(request.packet().emit(buffer)));
                self.connect_requests.truncate(MAX_CONNECT_REQUESTS - 1);
                self.connect_requests.push_front((datagram.route.peer, request));
                None
            }
            (Body::KeyedAccept { proof }, Some(_)) => {
                let mut asked = self
                    .connect_requests
                    .iter_mut()
                    .filter(|(server, _)| *server == datagram.route.peer);
                asked.find_map(|(_, request)| request.check(proof)).map(|terms| (true, terms.state))
            }
            _ => None,
        }
    }

    fn on_datagram(&mut self, transport: Transport, datagram: Datagram<'_>, outbox: &mut Outbox) {
        if classic::is_offer(datagram.bytes, self.hello.channel) {
            self.say_hello(datagram.route, outbox);
            return;
        }
        let Some((listed, state)) = self.authenticate(datagram, outbox) else { return };
        let mut address = datagram.route.peer;
        if !self.is_wanted(transport, address.ip(), &state) {
            return;
        }
        self.has_heard_any = true;
        if transport == Transport::Ip {
            address.set_port(state.udp_port);
        }
        let is_new = self.answers.iter().all(|known| {
            (known.address.ip(), known.state.server_id) != (address.ip(), state.server_id)
        });
        if state.serving && is_new && (listed || !self.target.servers.is_empty()) {
            self.answers.push(Answer { address, listed, state });
        }
    }

    /// Whether the server that answered from `address` is one that the user meant.
    fn is_wanted(&self, transport: Transport, address: IpAddr, state: &ServerState) -> bool {
        let servers = &self.target.servers;
        if servers.is_empty() {
            return true;
        }
        // Raw IP has no ports, so it may have reached another server on the named machine.
        let has_port = |port: u16| port == state.udp_port || port == state.rdma_port;
        let is_named: bool = transport == Transport::Udp
            || servers
                .iter()
                .any(|named| named.address == address && named.port.is_none_or(has_port));
        // A path's port may be that of another RDMA server on the same machine.
        is_named
            && servers
                .iter()
                .any(|named| named.rdma_port.is_none_or(|port| port == state.rdma_port))
    }

    /// How many answers there could be.
    fn max_answers(&self) -> usize {
        let networks = || {
            broadcast_routes(self.target.interface.as_slice(), 0)
                .into_iter()
                .filter(|route| !route.peer.ip().is_loopback())
        };
        if self.target.servers.is_empty() { networks().count() } else { self.target.servers.len() }
    }

    /// The first server whose table lists this machine, or else the first.
    fn best(&self) -> Option<Answer> {
        self.answers.iter().min_by_key(|answer| !answer.listed).copied()
    }

    fn advice(&self) -> String {
        if let Some((server, _)) = self.connect_requests.front().filter(|_| !self.has_heard_any) {
            return format!(
                "{} does not prove this machine's key: install the key that `ndctl key` made there, or delete the key file here if it was removed there",
                server.ip()
            );
        }
        if !self.target.servers.is_empty() {
            return "check that nd-server runs there and is on (`ndctl son`), and that no firewall is in the way".into();
        }
        let routes = broadcast_routes(self.target.interface.as_slice(), 0);
        let own: Vec<String> = routes
            .iter()
            .filter_map(|route| route.local)
            .map(|address| address.to_string())
            .collect();
        match own.join(" or ") {
            own if own.is_empty() => "no interface is up with an IPv4 address: bring one up, or name a server with --server".into(),
            own => format!("a server answers a broadcast only if it is on and its table lists {own}: add this machine there, or name a server with --server"),
        }
    }
}
