//! A client of one unit, which behaves on the wire as a Sun's kernel does.
//!
//! Classic nd gives no sign of life while a disk works, and a request can only be repeated whole. So while answers are
//! overdue the client asks for the unit's size, which needs no disk. If that is answered, requests are repeated ever
//! more seldom. If not, none is repeated until the server is back, and then all are at once.

#[cfg(test)]
mod tests;
mod transfer;

use super::{Header, Kind};
use crate::extended::backoff;
use nd_base::{
    Errno, Geometry, LinkEvent, Op, Refusal, Request, RequestId, SECTOR, Sectors, UnitName,
};
use std::time::{Duration, Instant};
use transfer::{Outcome, Transfer};

/// A Sun's usual request. One lost packet costs a whole request, so longer ones fare badly.
pub const MAX_TRANSFER: u32 = 8192;
/// A Sun has at most four requests under way. Our fourth is the size query.
const TRANSFERS: usize = 3;
/// The least time between size queries, and the silence that prompts one.
const QUERY_INTERVAL: Duration = Duration::from_millis(200);
/// After this many in a row go unanswered, the server is taken to be down.
const QUERIES_UNTIL_DOWN: u32 = 3;
/// A reply is recognised until this many later requests have been made.
const REMEMBERED: usize = 64;

/// The request for `unit`'s size.
pub fn size_query(unit: UnitName, seq: u32) -> Header {
    Header {
        kind: Kind::Read,
        wait: false,
        done: false,
        minor: unit.minor(),
        error: 0,
        version: 0,
        seq,
        blkno: Header::SIZE_QUERY,
        bcount: 4,
        resid: 0,
        caddr: 0,
        ccount: 0,
    }
}

/// What a packet says of a unit's size, if it answers a size query. The size is cut to what can be addressed.
pub fn size_answer(header: &Header, data: &[u8]) -> Option<Result<Sectors, Refusal>> {
    match header.kind {
        _ if header.blkno != Header::SIZE_QUERY => None,
        Kind::Error => Some(Err(Refusal::NoSuchUnit)),
        Kind::Read if header.done && header.error != 0 => Some(Err(Refusal::Offline)),
        Kind::Read if header.done && header.ccount == 4 => {
            let sectors = u32::from_be_bytes(*data.first_chunk()?);
            Some(Ok(Sectors(sectors.min(Header::SIZE_QUERY).into())))
        }
        _ => None,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Idle,
    Connecting,
    /// It holds the answer that `open` will get.
    Connected(Result<Sectors, Refusal>),
    Opening(Result<Sectors, Refusal>),
    Open,
}

/// A classic client of one unit. Its methods are those of [`nd_base::Link`], with packets passed in and out.
#[derive(Debug)]
pub struct Client {
    unit: UnitName,
    read_only: bool,
    phase: Phase,
    /// The version in the first reply. It is never updated.
    version: Option<u8>,
    has_version_changed: bool,
    /// The last that was used.
    seq: u32,
    transfers: Vec<Transfer>,
    spare_buffers: Vec<Vec<u8>>,
    /// Requests that have their answer without the server.
    answered: Vec<(RequestId, Result<(), Errno>)>,
    /// The seq of each request lately given up while it waited for the disk, and since when it had waited.
    abandoned: [Option<(u32, Instant)>; REMEMBERED],
    /// Near the longest that the server's disk has lately taken.
    disk_time: Duration,
    silent_since: Option<Instant>,
    query_at: Option<Instant>,
    unanswered_queries: u32,
    random: fastrand::Rng,
}

impl Client {
    /// Programs on one machine tell their replies apart by seq, so each needs its own `seed`.
    pub fn new(unit: UnitName, read_only: bool, seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        Self {
            unit,
            read_only: read_only || unit.is_public(),
            phase: Phase::Idle,
            version: None,
            has_version_changed: false,
            seq: random.u32(..),
            transfers: Vec::with_capacity(TRANSFERS),
            spare_buffers: vec![vec![0; MAX_TRANSFER as usize]; TRANSFERS],
            answered: Vec::with_capacity(RequestId::COUNT),
            abandoned: [None; REMEMBERED],
            disk_time: Duration::ZERO,
            silent_since: None,
            query_at: None,
            unanswered_queries: 0,
            random,
        }
    }

    /// Starts to ask for the unit's size. `Connected` follows once the server answers.
    pub fn connect(&mut self, now: Instant) {
        self.abort();
        self.phase = Phase::Connecting;
        self.silent_since = Some(now);
        self.query_at = Some(now);
    }

    /// Forgets every request. The server is not told, since it keeps no session.
    pub fn abort(&mut self) {
        self.spare_buffers.extend(self.transfers.drain(..).map(|transfer| transfer.buffer));
        self.answered.clear();
        self.phase = Phase::Idle;
        self.silent_since = None;
        self.query_at = None;
        self.unanswered_queries = 0;
    }

    /// Opens the unit, once connected. That needs no packet, and [`Self::deliver`] reports the result.
    pub fn open(&mut self) {
        if let Phase::Connected(size) = self.phase {
            self.phase = Phase::Opening(size);
        }
    }

    /// Whether the server has ever answered.
    pub fn has_met_server(&self) -> bool {
        self.version.is_some()
    }

    /// Queues a request, copying a write's `data`. False means no room, or that the unit is not open.
    #[must_use]
    pub fn submit(&mut self, id: RequestId, request: Request, data: &[u8]) -> bool {
        let is_addressable = (1..=MAX_TRANSFER).contains(&request.length)
            && (request.offset | u64::from(request.length)).is_multiple_of(SECTOR)
            && request.end() <= Sectors(Header::SIZE_QUERY.into()).bytes();
        let result = match request.op {
            _ if self.phase != Phase::Open => return false,
            // Every acknowledged write is already durable.
            Op::Flush => Ok(()),
            Op::Discard | Op::Zero => Err(Errno::EOPNOTSUPP),
            Op::Write if self.read_only => Err(Errno::EROFS),
            Op::Write if data.len() != request.length as usize => Err(Errno::EINVAL),
            _ if !is_addressable => Err(Errno::EINVAL),
            Op::Read | Op::Write => {
                let Some(buffer) = self.spare_buffers.pop() else { return false };
                let header =
                    Header { version: self.version.unwrap_or(0), ..size_query(self.unit, 0) };
                let mut transfer = Transfer::new(id, header, request, data, buffer);
                transfer.restart(next(&mut self.seq), &mut self.random);
                self.transfers.push(transfer);
                return true;
            }
        };
        let has_room: bool = self.answered.len() < RequestId::COUNT;
        if has_room {
            self.answered.push((id, result));
        }
        has_room
    }

    /// Reports what needs no packet.
    pub fn deliver(&mut self, report: &mut dyn FnMut(LinkEvent<'_>)) {
        for (id, result) in self.answered.drain(..) {
            report(LinkEvent::Done { id, result });
        }
        if let Phase::Opening(size) = self.phase {
            self.phase = if size.is_ok() { Phase::Open } else { Phase::Idle };
            report(LinkEvent::Opened(size.map(|size| Geometry {
                size: size.bytes(),
                block_size: SECTOR as u32,
                read_only: self.read_only,
                max_transfer: MAX_TRANSFER,
                max_discard: 0,
                max_zero: 0,
            })));
        }
    }

    /// Takes any packet that came from the server's address.
    pub fn receive(&mut self, now: Instant, packet: &[u8], report: &mut dyn FnMut(LinkEvent<'_>)) {
        let Ok((header, data)) = Header::parse(packet) else { return };
        let index = self.transfers.iter().position(|transfer| transfer.is_answered_by(&header));
        let size = size_answer(&header, data);
        let is_recent = (self.seq.wrapping_sub(header.seq) as usize) < REMEMBERED;
        let is_reply = header.done || header.kind == Kind::Error;
        if !is_reply || header.minor != self.unit.minor() || (index.is_none() && !is_recent) {
            return;
        }
        match (self.phase, size) {
            (Phase::Connecting, Some(size)) => {
                // A refusal opens nothing, so it binds us to no version.
                let is_stale = (size.is_ok() || self.has_met_server()) && self.is_stale(&header);
                self.abort();
                self.phase =
                    Phase::Connected(if is_stale { Err(Refusal::VersionChanged) } else { size });
                report(LinkEvent::Connected);
            }
            (Phase::Open, _) => {
                if self.is_stale(&header) {
                    self.abort();
                    report(LinkEvent::Revoked);
                    return;
                }
                match index {
                    Some(index) => self.advance(now, index, &header, data, report),
                    None => self.on_late_reply(now, &header),
                }
                self.on_sign_of_life(now);
            }
            _ => {}
        }
    }

    fn is_stale(&mut self, reply: &Header) -> bool {
        let version = reply.version & 0xf;
        self.has_version_changed |= *self.version.get_or_insert(version) != version;
        self.has_version_changed
    }

    fn advance(
        &mut self,
        now: Instant,
        index: usize,
        header: &Header,
        data: &[u8],
        report: &mut dyn FnMut(LinkEvent<'_>),
    ) {
        let Some(transfer) = self.transfers.get_mut(index) else { return };
        let waited_since = transfer.waits_for_disk_since();
        let outcome = transfer.on_reply(now, header, data);
        if let Some(since) = waited_since.filter(|_| outcome != Outcome::Nothing) {
            self.note_disk_time(now.saturating_duration_since(since));
        }
        if let Outcome::End(result) = outcome {
            let transfer = self.transfers.remove(index);
            if let Some(bytes) = transfer.bytes_read().filter(|_| result.is_ok()) {
                report(LinkEvent::Data { id: transfer.id, at: 0, bytes });
            }
            report(LinkEvent::Done { id: transfer.id, result });
            self.spare_buffers.push(transfer.buffer);
        }
    }

    /// The disk is working through requests that we gave up on too soon. Such a reply ends nothing: a later copy of
    /// its write is still under way, and must not land on newer data.
    fn on_late_reply(&mut self, now: Instant, header: &Header) {
        let entry = &mut self.abandoned[header.seq as usize % REMEMBERED];
        if let Some((_, since)) = entry.take_if(|(seq, _)| *seq == header.seq) {
            self.note_disk_time(now.saturating_duration_since(since));
            for transfer in &mut self.transfers {
                transfer.restart_disk_wait(now);
            }
        }
    }

    /// One sample raises it only so far, since the delay may have been a pause of either machine.
    fn note_disk_time(&mut self, sample: Duration) {
        let most = self.disk_time * 2 + Duration::from_millis(500);
        self.disk_time = sample.clamp(self.disk_time * 7 / 8, most);
    }

    fn is_server_down(&self) -> bool {
        self.unanswered_queries > QUERIES_UNTIL_DOWN
    }

    fn on_sign_of_life(&mut self, now: Instant) {
        if self.is_server_down() {
            for transfer in &mut self.transfers {
                transfer.reset_backoff(now);
            }
        }
        self.silent_since = (!self.transfers.is_empty()).then_some(now);
        self.query_at = self.silent_since.map(|since| since + QUERY_INTERVAL);
        self.unanswered_queries = 0;
    }

    /// Writes the next packet to send, and returns its length.
    pub fn emit(&mut self, now: Instant, packet: &mut [u8]) -> Option<usize> {
        if !self.transfers.is_empty() && self.silent_since.is_none() {
            self.silent_since = Some(now);
            self.query_at = Some(now + QUERY_INTERVAL);
        }
        let is_server_down = self.is_server_down();
        for transfer in &mut self.transfers {
            if !is_server_down && transfer.deadline(self.disk_time).is_some_and(|at| at <= now) {
                let seq = transfer.seq();
                self.abandoned[seq as usize % REMEMBERED] =
                    transfer.waits_for_disk_since().map(|since| (seq, since));
                transfer.restart(next(&mut self.seq), &mut self.random);
            }
            if let Some(length) = transfer.emit(now, packet) {
                return Some(length);
            }
        }
        self.query_at.filter(|at| *at <= now)?;
        let slowing = self.unanswered_queries.saturating_sub(QUERIES_UNTIL_DOWN);
        self.query_at = Some(now + backoff(QUERY_INTERVAL, slowing, &mut self.random));
        self.unanswered_queries = self.unanswered_queries.saturating_add(1);
        let query = size_query(self.unit, next(&mut self.seq));
        Some(Header { version: self.version.unwrap_or(0), ..query }.emit(&[], packet))
    }

    /// Since when it has been waiting to hear from the server.
    pub fn silent_since(&self) -> Option<Instant> {
        self.silent_since
    }

    /// When `deliver` and `emit` are next due, once `emit` has nothing more.
    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        if !self.answered.is_empty() || matches!(self.phase, Phase::Opening(_)) {
            return Some(now);
        }
        let timed = self.transfers.iter().filter(|_| !self.is_server_down());
        timed.filter_map(|transfer| transfer.deadline(self.disk_time)).chain(self.query_at).min()
    }
}

fn next(seq: &mut u32) -> u32 {
    *seq = seq.wrapping_add(1);
    *seq
}
