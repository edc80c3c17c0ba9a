//! What each server does by itself: it pings the others, and coordinates the pool while that has no client.

use super::World;
use crate::network::address;
use crate::server::Line;
use crate::user::coordinator;
use nd_base::{Access, Claim, Holder, Link, LinkEvent, Role};
use pool::PoolLink;
use pool::mirror::{Action, Comparison, Header, Mirror};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

pub(super) struct ServerCoordinator {
    link: PoolLink<Mirror>,
    busy_at: Instant,
    is_down: bool,
    leaves_by: Option<Instant>,
}

impl World {
    pub(super) fn ping_from(&mut self, now: Instant, server: usize) {
        let network = self.network.lock().unwrap();
        let Some(line) = network.servers[server].line() else { return };
        let Line { leg, setup, .. } = &**line;
        for (peer, theirs) in network
            .servers
            .iter()
            .enumerate()
            .filter(|(peer, _)| *peer != server && !network.is_cut[server][*peer])
        {
            let mut reply = [0; 512];
            match &theirs.process {
                _ if self.random.u8(..10) == 0 => {}
                Some(process) => {
                    let legs = process.line.iter().map(|line| (&*line.leg, &line.setup));
                    self.monitors[peer]
                        .on_ping(now, address(server), legs, false, &mut reply)
                        .unwrap();
                    self.monitors[server].on_answer(now, address(peer), now, &reply);
                }
                None if theirs.has_power => {
                    self.monitors[server].on_refused(now, address(peer), now)
                }
                None => {}
            }
        }
        let headers: Vec<Header> =
            network.servers.iter().filter_map(|server| Some(server.line()?.header())).collect();
        let own = line.header();
        let is_accused = headers.iter().any(|other| own.is_behind(&other.seen));
        assert!(!is_accused || self.restored.contains(&own.leg), "a good leg is taken for a copy");
        let is_confirmed = match self.monitors[server].compare(now, address(server), leg, setup) {
            Ok(Comparison::Incomplete) => now >= line.given_at + Duration::from_secs(1),
            compared => compared.is_ok(),
        };
        line.is_confirmed.fetch_or(is_confirmed, Relaxed);
        if !is_confirmed {
            return;
        }
        self.monitors[server].evict_waiting_client(now, address(server), leg, setup);
        match self.monitors[server].next_action(now, address(server), leg, setup) {
            Some(Action::GoAlone(epoch)) => {
                self.tally.gone_alone += u64::from(leg.go_alone(epoch).is_ok())
            }
            Some(Action::Coordinate)
                if self.coordinators[server].is_none() && self.random.bool() =>
            {
                let open_term = self.monitors[server].take_open_term(now, leg, setup);
                drop(network);
                let mut link = coordinator(&self.network, server, Access::ReadWrite);
                if let Some(term) = open_term {
                    link.scheme.resume_term(term);
                    self.tally.terms_resumed += 1;
                }
                self.coordinators[server] =
                    Some(ServerCoordinator { link, busy_at: now, is_down: true, leaves_by: None });
                self.tally.coordinated += 1;
            }
            _ => {}
        }
    }

    pub(super) fn run_coordinator(&mut self, now: Instant, server: usize) {
        let Some(ServerCoordinator { link, busy_at, is_down, leaves_by }) =
            &mut self.coordinators[server]
        else {
            return;
        };
        let timeout = Duration::from_secs(5);
        let mut is_refused = false;
        if std::mem::take(is_down) {
            link.open(&Claim {
                holder: Holder { boot: 0, scope: 0 },
                attempt: 0,
                lineage: 0,
                resume: false,
                stamp: None,
                role: Role::Peer(1),
            });
        }
        link.poll(now, &mut |event| {
            is_refused |= matches!(event, LinkEvent::Opened(Err(_)));
            *is_down |= matches!(event, LinkEvent::Down { .. });
        });
        if link.scheme.is_healing() {
            *busy_at = now;
        }
        if is_refused || link.scheme.is_at_rest(now) || now >= *busy_at + timeout {
            leaves_by.get_or_insert(now + timeout);
        }
        if leaves_by.is_some_and(|by| now >= by || !link.close(now)) {
            if let Some(term) = link.scheme.take_open_term() {
                self.monitors[server].keep_open_term(1, term);
            }
            self.coordinators[server] = None;
        }
    }
}
