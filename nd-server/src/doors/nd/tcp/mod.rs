//! Extended nd on TCP, which network adapters offload, and on which reads go straight from the page cache.

mod session;

use crate::doors::stream::{CloseReason, Connection, Streams};
use crate::io::door::{Door, Event};
use crate::io::group::Units;
use nd_base::Transport;
use nd_control::status::SessionStatus;
use nd_proto::extended::server::{EXPIRY, SILENCE};
use nd_proto::extended::tcp::HEARTBEAT_INTERVAL;
use nd_sys::keyed::Key;
use session::Session;
use std::{os::fd::BorrowedFd, time::Instant};

pub(super) struct TcpDoor {
    streams: Streams<Session>,
    /// When heartbeats are next due.
    tick_at: Instant,
    /// What the connections that have ended sent again.
    resent_segments: u64,
}

impl TcpDoor {
    pub fn new(streams: Streams<Session>) -> Self {
        Self { streams, tick_at: Instant::now(), resent_segments: 0 }
    }

    /// Gives each connection that needs one a turn.
    fn serve(&mut self, now: Instant, units: &mut Units) {
        for _ in 0..self.streams.active_count() {
            let Some((key, connection)) = self.streams.next_active(now) else { continue };
            let outcome: Result<(), CloseReason> = if connection.is_established() {
                let Connection { wire, state: session, born_at, .. } = connection;
                session.advance(key.0, *born_at, wire, units)
            } else {
                // A client that is over a limit is never welcomed, and so stays on UDP.
                connection.wire.reset_on_close();
                self.streams.establish(key)
            };
            if let Err(why) = outcome.and_then(|()| self.streams.end_turn(key, units)) {
                self.close(key, &why, units);
            }
        }
        while let Some((key, why)) = self.streams.next_to_close() {
            self.close(key, &why, units);
        }
    }

    fn close(&mut self, key: Key, why: &CloseReason, units: &mut Units) {
        let statistics = self.streams.schedule(key).and_then(|one| one.wire.statistics());
        self.resent_segments += statistics.map_or(0, |statistics| statistics.resent_segments);
        if let Some(session) = self.streams.remove(key, why, units) {
            session.end(units);
        }
    }

    fn tick(&mut self, now: Instant) {
        self.tick_at = now + HEARTBEAT_INTERVAL;
        self.streams.schedule_where(|Connection { wire, state: session, .. }| {
            let has_expired: bool = wire.heard_at() + EXPIRY <= now;
            session.send_heartbeat_if_owed(now, wire) || has_expired
        });
    }
}

impl Door for TcpDoor {
    fn fd(&self) -> Option<BorrowedFd<'_>> {
        self.streams.fd()
    }

    fn receive(&mut self, now: Instant, is_readable: bool, units: &mut Units) -> bool {
        self.streams.poll(now, is_readable, Session::default);
        if now >= self.tick_at {
            self.tick(now);
        }
        self.serve(now, units);
        self.streams.is_busy()
    }

    fn on_event(&mut self, _: Instant, event: Event, units: &mut Units) {
        match event {
            Event::Opened { token, result } => {
                if let Some(Connection { wire, state, .. }) = self.streams.schedule(Key(token)) {
                    state.on_opened(result, wire, units);
                }
            }
            Event::Done { token, tag, request, buffer, result } => {
                match (self.streams.schedule(Key(token)), buffer) {
                    (Some(Connection { wire, state, .. }), buffer) => {
                        state.on_done(tag, &request, buffer, result, wire, units);
                    }
                    (None, Some(buffer)) => units.return_buffer(buffer),
                    (None, None) => {}
                }
            }
            // The socket may hold pages of the unit, which must not be sent once another client can write them.
            // The client connects again, and its open then tells it why.
            Event::Revoked { token, .. } => self.close(Key(token), &CloseReason::Lost, units),
            Event::StateChanged => {
                self.streams.schedule_where(|Connection { wire, state, .. }| {
                    state.announce(units.state(), wire);
                    true
                })
            }
            Event::Listed { .. } | Event::Denied { .. } => {}
        }
    }

    fn transmit(&mut self, now: Instant, units: &mut Units) {
        self.serve(now, units);
    }

    fn prepare_to_sleep(&mut self, now: Instant) -> Option<Instant> {
        let tick_at: Option<Instant> = self.streams.connections().next().map(|_| self.tick_at);
        self.streams.deadline(now).into_iter().chain(tick_at).min()
    }

    fn resent_packets(&self) -> Option<(Transport, u64)> {
        let open = self.streams.connections().filter_map(|one| one.wire.statistics());
        let count: u64 = open.map(|statistics| statistics.resent_segments).sum();
        Some((Transport::Tcp, self.resent_segments + count))
    }

    fn sessions(&self) -> Vec<SessionStatus> {
        let describe = |Connection { wire, .. }: &Connection<Session>| {
            let statistics = wire.statistics();
            SessionStatus {
                resent_packets: statistics.map_or(0, |known| known.resent_segments),
                round_trip_us: statistics.map(|known| known.round_trip.as_micros() as u64),
                is_silent: wire.heard_at().elapsed() >= SILENCE,
                ..SessionStatus::new(Transport::Tcp, wire.peer.ip())
            }
        };
        self.streams.connections().filter(|one| one.state.has_greeted()).map(describe).collect()
    }
}
