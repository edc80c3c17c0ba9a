//! Finding a server: by broadcast on every interface, or at the addresses that the user named.

use crate::console::{NOT_RESPONDING, OUTAGE_NOTICE_DELAY, SERVER_IS_BACK, say};
use crate::target::{Choice, Server, Target};
use anyhow::{Context, Result, bail};
use nd_base::{ServerState, Transport, UnitName};
use nd_proto::classic::discovery as classic;
use nd_proto::extended::packet::{Body, Envelope, Packet};
use nd_proto::extended::seal::{Knock, Offer};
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

const MOST_KNOCKS: usize = 64;

struct Asker {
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
    knocks: VecDeque<(SocketAddr, Knock)>,
}

pub fn locate(target: &Target) -> Result<Server> {
    let mut askers = open_sockets(target)?;
    let hello =
        Envelope { from_server: false, channel: random_u64() as u32, session: random_u64() };
    let mut search = Search {
        target,
        hello,
        answers: Vec::new(),
        has_heard_any: false,
        knocks: VecDeque::new(),
    };
    let (started, mut random) = (Instant::now(), fastrand::Rng::with_seed(random_u64()));
    let (mut ask_at, mut tries, mut decide_at, mut has_complained) = (started, 0, None, false);
    let server = |addresses: Vec<SocketAddr>, state: Option<ServerState>| Server {
        target: target.clone(),
        addresses,
        state,
        waiting_disks: Default::default(),
    };
    loop {
        let now = Instant::now();
        if !search.answers.is_empty() {
            let is_complete = search.answers.len() >= search.ways();
            if let Some(best) = search
                .best()
                .filter(|_| is_complete || *decide_at.get_or_insert(now + GRACE) <= now)
            {
                if has_complained {
                    say(format_args!("{SERVER_IS_BACK}"));
                }
                let paths = search
                    .answers
                    .iter()
                    .filter(|answer| answer.state.server_id == best.state.server_id);
                return Ok(server(paths.map(|answer| answer.address).collect(), Some(best.state)));
            }
        } else if target.transport == Choice::Rdma
            && !target.servers.is_empty()
            && !search.has_heard_any
            && now >= started + RNBD_ONLY_AFTER
        {
            return Ok(server(
                target
                    .servers
                    .iter()
                    .map(|named| {
                        SocketAddr::new(
                            named.address,
                            named.port.or(named.rdma_port).unwrap_or(rtrs::DEFAULT_PORT),
                        )
                    })
                    .collect(),
                None,
            ));
        } else if let Some(timeout) = target.timeout.filter(|timeout| now >= started + *timeout) {
            bail!("no server answered in {timeout:?}: {}", search.advice());
        } else if !has_complained && now >= started + OUTAGE_NOTICE_DELAY {
            has_complained = true;
            say(format_args!("{NOT_RESPONDING} ({})", search.advice()));
        }
        if now >= ask_at {
            askers.iter_mut().for_each(|asker| search.ask(asker));
            (ask_at, tries) =
                (now + backoff(FIRST_RETRY, tries, &mut random), tries.saturating_add(1));
        }
        let give_up_at = target.timeout.map(|timeout| started + timeout).filter(|at| *at > now);
        wait_readable(
            askers.iter().map(|asker| Some(asker.socket.as_fd())),
            [Some(ask_at), decide_at, give_up_at].into_iter().flatten().min(),
        );
        for Asker { transport, socket, inbox, outbox, .. } in &mut askers {
            inbox.receive(socket, &mut |datagram| search.hear(*transport, datagram, outbox));
            outbox.flush();
        }
    }
}

fn open_sockets(target: &Target) -> Result<Vec<Asker>> {
    let mut askers: Vec<Asker> = Vec::new();
    let mut failure = None;
    let kinds: [IpAddr; 2] = [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()];
    let is_needed = |kind: &IpAddr| {
        target.servers.iter().any(|named| named.address.is_ipv4() == kind.is_ipv4())
            || target.servers.is_empty() && kind.is_ipv4()
    };
    for kind in kinds.into_iter().filter(is_needed) {
        for transport in [Transport::Udp, Transport::Ip]
            .into_iter()
            .filter(|transport| target.transport.uses(*transport))
        {
            match target.socket(transport, kind).with_context(|| format!("cannot use {transport}"))
            {
                Ok(socket) => {
                    let (inbox, outbox) = (Inbox::new(&socket, 1 << 17)?, Outbox::new(&socket)?);
                    askers.push(Asker {
                        transport,
                        is_ipv4: kind.is_ipv4(),
                        socket,
                        inbox,
                        outbox,
                    });
                }
                Err(error) => failure = failure.or(Some(error)),
            }
        }
    }
    failure.filter(|_| askers.is_empty()).map_or(Ok(askers), Err)
}

impl Search<'_> {
    fn say_hello(&self, route: Route, outbox: &mut Outbox) {
        outbox.send(route, &mut |buffer| {
            Some(Packet { envelope: self.hello, body: Body::Hello }.emit(buffer))
        });
    }

    fn ask(&self, asker: &mut Asker) {
        let port = |named: Option<u16>| {
            if asker.transport == Transport::Udp { named.unwrap_or(UDP_PORT) } else { 0 }
        };
        // Interfaces are listed anew each time, since one may have come up meanwhile.
        let routes: Vec<Route> = if self.target.servers.is_empty() {
            broadcast_routes(self.target.interface.as_slice(), port(None))
        } else {
            let reachable =
                self.target.servers.iter().filter(|named| named.address.is_ipv4() == asker.is_ipv4);
            reachable
                .map(|named| Route::to(SocketAddr::new(named.address, port(named.port))))
                .collect()
        };
        for route in routes {
            if asker.transport == Transport::Ip && self.target.servers.is_empty() {
                asker.outbox.send(route, &mut |buffer| {
                    Some(classic::ask(self.hello.channel, UnitName::ROOT, buffer))
                });
            } else {
                self.say_hello(route, &mut asker.outbox);
            }
            // One at a time, or a broadcast would be joined to the next as a segment.
            asker.outbox.flush();
        }
    }

    /// What a server says of this machine and of itself. With a key, only one that has proven it is believed.
    fn believe(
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
                let knock = Knock::new(key, Offer { envelope: self.hello, cookie, max_packet: 0 })?;
                outbox.send(datagram.route, &mut |buffer| Some(knock.packet().emit(buffer)));
                self.knocks.truncate(MOST_KNOCKS - 1);
                self.knocks.push_front((datagram.route.peer, knock));
                None
            }
            (Body::KeyedAccept { proof }, Some(_)) => {
                let mut asked =
                    self.knocks.iter_mut().filter(|(server, _)| *server == datagram.route.peer);
                asked.find_map(|(_, knock)| knock.check(proof)).map(|terms| (true, terms.state))
            }
            _ => None,
        }
    }

    fn hear(&mut self, transport: Transport, datagram: Datagram<'_>, outbox: &mut Outbox) {
        if classic::is_offer(datagram.bytes, self.hello.channel) {
            return self.say_hello(datagram.route, outbox);
        }
        let Some((listed, state)) = self.believe(datagram, outbox) else { return };
        let mut address = datagram.route.peer;
        // Raw IP has no ports, so it may have reached another server on the named machine.
        let is_meant = transport == Transport::Udp || self.target.servers.is_empty() || {
            let has_port = |port: u16| port == state.udp_port || port == state.rdma_port;
            self.target
                .servers
                .iter()
                .any(|named| named.address == address.ip() && named.port.is_none_or(has_port))
        };
        // A path's port may be that of another RDMA server on the same machine.
        let mut ports = self.target.servers.iter().map(|named| named.rdma_port);
        let has_paths_port = self.target.servers.is_empty()
            || ports.any(|port| port.is_none_or(|port| port == state.rdma_port));
        if !is_meant || !has_paths_port {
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

    /// How many answers there could be.
    fn ways(&self) -> usize {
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
        if let Some((server, _)) = self.knocks.front().filter(|_| !self.has_heard_any) {
            return format!(
                "{} does not prove this machine's key: see its log, and `ndctl key` there",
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
