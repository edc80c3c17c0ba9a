//! Sun's own nd, and RARP, on link-layer sockets. One group runs it.

pub mod frames;
mod handles;
mod protocol;
mod refusals;
mod wire;

pub(crate) use protocol::Classic;

use crate::doors::Host;
use crate::io::door::{Door, Event};
use crate::io::group::Units;
use crate::model::message::Identity;
use frames::{Arrival, ReturnPath};
use handles::{HandleKey, Handles};
use nd_base::{Errno, Refusal, Transport, UnitName};
use nd_control::status::SessionStatus;
use nd_proto::classic::server::{self, Phase, Reason, RequestContext, Transfer, Verdict};
use nd_proto::classic::{Header, Kind, discovery};
use nd_sys::{Buffer, Poller};
use refusals::{explain, refuse};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};
use wire::{FRAME_ROOM, Wire};

/// A Sun has four in flight, and may have given up on as many.
const EXCHANGES_PER_CLIENT: usize = 8;
const MAX_EXCHANGES: usize = 256;
/// Machines that are in no table are not heard beyond this many, so that they cannot crowd out the others.
const MAX_FOR_STRANGERS: usize = MAX_EXCHANGES / 4;
const FRAMES_PER_ROUND: usize = 64;
const SWEEP: Duration = Duration::from_millis(250);

struct Exchange {
    tag: u64,
    key: HandleKey,
    way_back: ReturnPath,
    transfer: Transfer,
    /// None while it is at the disk.
    buffer: Option<Buffer>,
}

struct ClassicDoor {
    wire: Wire,
    sockets: Poller,
    welcomes_strangers: bool,
    handles: Handles,
    /// Oldest first.
    exchanges: Vec<Exchange>,
    last_tag: u64,
    sweep_at: Instant,
}

impl ClassicDoor {
    fn open(host: &Host) -> io::Result<Self> {
        let wire: Wire = Wire::open(&host.interfaces)?;
        let sockets: Poller = Poller::new()?;
        sockets.add(&wire.ip, 0)?;
        sockets.add(&wire.rarp, 0)?;
        Ok(Self {
            wire,
            sockets,
            welcomes_strangers: host.welcomes_strangers,
            handles: Handles::default(),
            exchanges: Vec::with_capacity(MAX_EXCHANGES),
            last_tag: 0,
            sweep_at: Instant::now(),
        })
    }

    fn take(&mut self, now: Instant, arrival: Arrival<'_>, units: &mut Units) {
        let Arrival { way_back, header, data, .. } = arrival;
        self.forget(units, |exchange| exchange.transfer.expires_at().is_some_and(|at| at <= now));
        let owner = self.exchanges.iter().position(|exchange| {
            exchange.key.client == way_back.client && exchange.transfer.owns(&header)
        });
        let index: Option<usize> = match owner {
            Some(index) => Some(index),
            // The raw IP door answers nd-client's search.
            None if discovery::is_question(&header) => None,
            None => self.begin(now, &arrival, units),
        };
        if let Some(index) = index
            && let Exchange { transfer, buffer: Some(buffer), .. } = &mut self.exchanges[index]
        {
            let send = &mut |header: Header, data: &[u8]| self.wire.send(&way_back, header, data);
            transfer.on_packet(
                now,
                &header,
                data,
                buffer.bytes_mut(),
                units.state().stamp.version,
                send,
            );
        }
    }

    /// Answers a new request at once, or returns the index of its exchange.
    fn begin(&mut self, now: Instant, arrival: &Arrival<'_>, units: &mut Units) -> Option<usize> {
        let Arrival { way_back, header, is_directed, .. } = *arrival;
        let layout = units.layout();
        let client = layout.client_at(way_back.client.into());
        let is_listed = client.is_some();
        if header.done || header.kind == Kind::Error {
            return None;
        }
        let is_welcome_stranger: bool = self.welcomes_strangers && arrival.is_attached;
        if !is_listed && !is_welcome_stranger {
            explain(Reason::Unlisted, arrival, layout);
            return None;
        }
        if layout.key_of(way_back.client.into()).is_some() {
            refuse(
                layout.name_of(way_back.client.into()),
                "it has a key, which classic nd cannot prove",
                "use another transport, or `ndctl key --remove`",
            );
            return None;
        }
        let size = UnitName::from_minor(header.minor).and_then(|name| {
            layout.size_of(
                way_back.client.into(),
                name,
                layout.unit(client, name)?,
                Some(Identity::Address),
            )
        });
        let version = layout.stamp.version;
        let max_packets = client.and_then(|client| client.max_packets);
        let send = &mut |header: Header, data: &[u8]| self.wire.send(&way_back, header, data);
        let known =
            RequestContext { is_serving: layout.serving, version, is_listed, is_directed, size };
        let (verdict, reason) = match server::check_with_reason(&header, &known) {
            (Verdict::Transfer(unit), _)
                if header.kind == Kind::Write
                    && layout.is_read_only_alone(way_back.client.into(), unit) =>
            {
                let verdict =
                    if is_directed { Verdict::Refuse(Errno::EIO as u8) } else { Verdict::Silence };
                (verdict, Some(Reason::ReadOnly))
            }
            judged => judged,
        };
        // A write's later packets are refused too, but it is one request.
        let is_first_packet: bool = header.caddr == 0;
        if let Some(reason) = reason.filter(|_| is_first_packet) {
            explain(reason, arrival, layout);
        }
        match verdict {
            Verdict::Silence => {}
            Verdict::Refuse(errno) => {
                server::refuse(&header, errno, version, send);
                if is_first_packet {
                    units.count_error(Transport::Classic);
                }
            }
            Verdict::TellSize(size) => server::tell_size(&header, size, version, send),
            Verdict::Transfer(unit) => {
                let key =
                    HandleKey { client: way_back.client, unit, writes: header.kind == Kind::Write };
                let transfer = Transfer::new(now, header, size?, max_packets);
                let Some(buffer) = self.make_room(key, is_listed, units) else {
                    refuse(
                        units.layout().name_of(key.client.into()),
                        "it must ask again, since too many requests are under way",
                        "if that lasts, look for a slow disk, or a machine that floods the server",
                    );
                    return None;
                };
                self.last_tag += 1;
                self.exchanges.push(Exchange {
                    tag: self.last_tag,
                    key,
                    way_back,
                    transfer,
                    buffer: Some(buffer),
                });
                return Some(self.exchanges.len() - 1);
            }
        }
        None
    }

    /// Finds a buffer for a new exchange. A client that is at its limit loses the oldest exchange that waits for it.
    fn make_room(&mut self, key: HandleKey, is_listed: bool, units: &mut Units) -> Option<Buffer> {
        let its_own = || self.exchanges.iter().filter(|exchange| exchange.key.client == key.client);
        let held = its_own().count();
        if held >= EXCHANGES_PER_CLIENT {
            let oldest = its_own().find(|exchange| exchange.transfer.expires_at().is_some())?.tag;
            self.forget(units, |exchange| exchange.tag == oldest);
        }
        let limit = if is_listed { MAX_EXCHANGES } else { MAX_FOR_STRANGERS };
        if self.exchanges.len() >= limit || !self.handles.has_room_for(&key) {
            return None;
        }
        units.take_buffer(held)
    }

    /// Drops the exchanges that have finished or pass `test`, but for those at the disk.
    fn forget(&mut self, units: &mut Units, test: impl Fn(&Exchange) -> bool) {
        let goes = |exchange: &mut Exchange| {
            exchange.buffer.is_some()
                && (exchange.transfer.phase() == Phase::Finished || test(exchange))
        };
        for buffer in self.exchanges.extract_if(.., goes).filter_map(|exchange| exchange.buffer) {
            units.return_buffer(buffer);
        }
    }

    /// Sends to the disk each request that is whole, has its unit, and overtakes no earlier write to its bytes.
    fn start_ready(&mut self, now: Instant, units: &mut Units) {
        let version = units.state().stamp.version;
        let is_stale = |exchange: &Exchange| {
            exchange.buffer.is_some() && !server::is_current(exchange.transfer.first(), version)
        };
        for Exchange { way_back, transfer, key, .. } in
            self.exchanges.iter().filter(|exchange| is_stale(exchange))
        {
            server::refuse_old_version(transfer.first(), version, &mut |header, data| {
                self.wire.send(way_back, header, data)
            });
            refusals::old_version(units.layout().name_of(key.client.into()), key.unit);
            units.count_error(Transport::Classic);
        }
        self.forget(units, is_stale);
        for index in 0..self.exchanges.len() {
            let Exchange { tag, key, ref transfer, ref buffer, .. } = self.exchanges[index];
            let request = transfer.request();
            let blocks_it = |(other, exchange): (usize, &Exchange)| {
                let is_at_disk: bool = exchange.buffer.is_none();
                let is_ready_earlier: bool =
                    other < index && exchange.transfer.phase() == Phase::Ready;
                key.writes
                    && exchange.key == key
                    && (is_at_disk || is_ready_earlier)
                    && exchange.transfer.request().overlaps(&request)
            };
            if buffer.is_some()
                && transfer.phase() == Phase::Ready
                && !self.exchanges.iter().enumerate().any(blocks_it)
                && let Some(handle) = self.handles.get(now, key, units)
            {
                units.submit(handle, tag, request, self.exchanges[index].buffer.take());
            }
        }
    }

    fn on_done(
        &mut self,
        now: Instant,
        tag: u64,
        mut buffer: Buffer,
        result: Result<(), Errno>,
        units: &mut Units,
    ) {
        let Some(index) = self.exchanges.iter().position(|exchange| exchange.tag == tag) else {
            return units.return_buffer(buffer);
        };
        let Exchange { way_back, transfer, .. } = &mut self.exchanges[index];
        let was_revoked = result == Err(Refusal::REVOKED);
        if !was_revoked {
            let send = &mut |header: Header, data: &[u8]| self.wire.send(way_back, header, data);
            transfer.on_done(now, result, buffer.bytes_mut(), units.state().stamp.version, send);
        }
        self.exchanges[index].buffer = Some(buffer);
        // The client asks again, and is then judged by the new table.
        self.forget(units, |exchange| was_revoked && exchange.tag == tag);
    }
}

impl Door for ClassicDoor {
    fn fd(&self) -> Option<BorrowedFd<'_>> {
        Some(self.sockets.as_fd())
    }

    fn receive(&mut self, now: Instant, is_readable: bool, units: &mut Units) -> bool {
        if is_readable {
            let mut frame = [0; FRAME_ROOM];
            self.wire.refresh(now);
            for _ in 0..FRAMES_PER_ROUND {
                let Some((station, frame)) = self.wire.ip.receive(&mut frame) else { break };
                if let Some(arrival) = self.wire.read(station, frame, units.layout()) {
                    self.take(now, arrival, units);
                }
            }
            if let Some((station, frame)) = self.wire.rarp.receive(&mut frame) {
                self.wire.answer_rarp(station, frame, units.layout());
            }
        }
        is_readable
    }

    fn on_event(&mut self, now: Instant, event: Event, units: &mut Units) {
        match event {
            Event::Opened { token, result: Ok(_) } => self.handles.on_opened(token),
            // Silence makes the client try again, which is all that it can do while the unit has another writer.
            Event::Opened { token, .. } | Event::Revoked { token, .. } => {
                let key = self.handles.close(token, units);
                self.forget(units, |exchange| {
                    Some(exchange.key) == key && exchange.transfer.phase() == Phase::Ready
                });
            }
            Event::Done { token, tag, buffer: Some(buffer), result, .. } => {
                self.on_done(now, tag, buffer, result, units);
                if result.is_err() {
                    // Each write is durable or has failed, so one failure need not fail the later ones.
                    self.handles.close(token, units);
                }
            }
            Event::StateChanged => self.sweep_at = now,
            Event::Done { .. } | Event::Denied { .. } | Event::Listed { .. } => {}
        }
    }

    fn transmit(&mut self, now: Instant, units: &mut Units) {
        if now >= self.sweep_at {
            let is_off = !units.state().serving;
            self.forget(units, |exchange| {
                exchange.transfer.expires_at().map_or(is_off, |at| at <= now)
            });
            self.handles.close_idle(now, units);
            self.sweep_at = now + SWEEP;
        }
        self.start_ready(now, units);
    }

    fn prepare_to_sleep(&mut self, _: Instant) -> Option<Instant> {
        (!self.exchanges.is_empty() || !self.handles.is_empty()).then_some(self.sweep_at)
    }

    fn sessions(&self) -> Vec<SessionStatus> {
        Vec::new()
    }
}
