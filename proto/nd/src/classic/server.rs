//! A classic server's rules: which requests it takes, and how each one's packets go.

use super::{Header, Kind};
use nd_base::{Errno, Op, Request, Sectors, UnitName};
use std::time::{Duration, Instant};

/// Bytes of data in a packet.
const PACKET_DATA: u32 = 1024;
/// Bytes in a request.
const LARGEST_REQUEST: u32 = 63 * 1024;
/// Packets in a read's window, unless the table gives MAXPACKS.
const DEFAULT_WINDOW: u8 = 6;
/// A request that waits this long for its client is forgotten.
const EXPIRY: Duration = Duration::from_secs(1);
const EIO: u8 = 5;
const ENXIO: u8 = 6;

/// What the server knows of a request's sender and unit.
#[derive(Clone, Copy, Debug)]
pub struct RequestContext {
    /// False after `soff`.
    pub is_serving: bool,
    /// The table's version.
    pub version: u32,
    /// The table has the sender.
    pub is_listed: bool,
    /// The request names this server, and is not for whichever may have the unit.
    pub is_directed: bool,
    /// The unit's size, or None if the sender has no such unit here.
    pub size: Option<Sectors>,
}

/// What to do about a request's first packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Send nothing.
    Silence,
    /// Call [`refuse`] with this BSD errno.
    Refuse(u8),
    /// Call [`tell_size`] with this size.
    TellSize(Sectors),
    /// Start a [`Transfer`] on this unit.
    Transfer(UnitName),
}

#[doc(hidden)]
pub use {RequestContext as Circumstances, check as judge, check_with_reason as judge_with_reason};

/// Whether a write may go on under the server's `version`. A Sun sees four bits of it.
pub fn is_current(request: &Header, version: u32) -> bool {
    request.kind != Kind::Write || u32::from(request.version) & 0xf == version & 0xf
}

/// Why a request is refused, or gets no answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reason {
    /// The server is not serving.
    Off,
    /// A write has another table version than the server.
    OldVersion,
    /// The table does not name the sender.
    Unlisted,
    /// The sender has no such unit here.
    NoSuchUnit,
    /// It is a write to a public unit.
    ReadOnly,
    /// The request or its packet has a length that is not allowed.
    BadLength,
    /// It starts beyond the unit's last sector.
    PastTheEnd,
}

/// The checks on a request's first packet, in Sun's order.
pub fn check(request: &Header, known: &RequestContext) -> Verdict {
    check_with_reason(request, known).0
}

/// As [`check`], with the reason for the log. There is none for what is served, for a reply, or for a late packet of a
/// request that is forgotten.
pub fn check_with_reason(request: &Header, known: &RequestContext) -> (Verdict, Option<Reason>) {
    let ignore = |reason: Reason| (Verdict::Silence, Some(reason));
    let refuse = |errno: u8, reason: Reason| {
        if known.is_directed { (Verdict::Refuse(errno), Some(reason)) } else { ignore(reason) }
    };
    if request.done || request.kind == Kind::Error {
        return (Verdict::Silence, None);
    } else if !known.is_serving {
        return ignore(Reason::Off);
    } else if !is_current(request, known.version) {
        return refuse(ENXIO, Reason::OldVersion);
    }
    let unit: Option<UnitName> = UnitName::from_minor(request.minor);
    let is_open_to_all: bool = known.is_directed && unit.is_some_and(UnitName::is_public);
    if !known.is_listed && !is_open_to_all {
        return ignore(Reason::Unlisted);
    }
    // Another server may have it.
    let Some((unit, size)) = unit.zip(known.size) else { return ignore(Reason::NoSuchUnit) };
    let size = size.min(Sectors(Header::SIZE_QUERY.into()));
    let is_write = request.kind == Kind::Write;
    match request.blkno {
        _ if is_write && unit.is_public() => refuse(EIO, Reason::ReadOnly),
        _ if !(1..=LARGEST_REQUEST).contains(&request.bcount) => refuse(ENXIO, Reason::BadLength),
        Header::SIZE_QUERY if !is_write => (Verdict::TellSize(size), None),
        0x1000_0001..=0x7fff_ffff => ignore(Reason::PastTheEnd),
        blkno if u64::from(blkno) >= size.0 => refuse(ENXIO, Reason::PastTheEnd),
        _ if request.caddr != 0 => (Verdict::Silence, None),
        _ if is_write && !fits(request) => refuse(ENXIO, Reason::BadLength),
        _ => (Verdict::Transfer(unit), None),
    }
}

fn fits(write: &Header) -> bool {
    (1..=PACKET_DATA).contains(&write.ccount)
        && write.caddr.saturating_add(write.ccount) <= write.bcount
}

/// Where a server's packets go: a header and its data.
pub type Send<'a> = &'a mut dyn FnMut(Header, &[u8]);

fn reply_to(request: &Header, version: u32) -> Header {
    Header {
        wait: false,
        done: true,
        error: 0,
        version: (version & 0xf) as u8,
        resid: 0,
        ..*request
    }
}

/// Answers `request` with an error packet that has this BSD `errno`.
pub fn refuse(request: &Header, errno: u8, version: u32, send: Send<'_>) {
    send(
        Header { kind: Kind::Error, done: false, error: errno, ..reply_to(request, version) },
        &[],
    );
}

/// Refuses a write that is not [current](is_current), as a Sun's server does.
pub fn refuse_old_version(request: &Header, version: u32, send: Send<'_>) {
    refuse(request, ENXIO, version, send);
}

/// Answers a size query.
pub fn tell_size(request: &Header, size: Sectors, version: u32, send: Send<'_>) {
    send(
        Header { wait: true, caddr: 0, ccount: 4, ..reply_to(request, version) },
        &(size.0 as u32).to_be_bytes(),
    );
}

/// What a [`Transfer`] waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// Taking a write's packets, or between a read's windows.
    AwaitsClient {
        /// When it last heard from the client or sent to it.
        since: Instant,
    },
    /// It is whole, and [`Transfer::request`] is to be carried out.
    Ready,
    /// Its last packet has been sent, so it can be dropped.
    Finished,
}

/// One read or write. Its data lies in a buffer of the caller's, of at least 63 KiB.
#[derive(Debug)]
pub struct Transfer {
    first: Header,
    /// Bytes received, or sent.
    moved: u32,
    /// Bytes that lie within the unit.
    within: u32,
    window: u8,
    error: u8,
    phase: Phase,
}

impl Transfer {
    /// For a packet that [`check`] has passed. Give a write's first packet to `on_packet` too.
    pub fn new(now: Instant, first: Header, size: Sectors, max_packets: Option<u8>) -> Self {
        let within = Sectors(size.0.saturating_sub(first.blkno.into()))
            .bytes()
            .min(first.bcount.into()) as u32;
        let phase = if first.kind == Kind::Write {
            Phase::AwaitsClient { since: now }
        } else {
            Phase::Ready
        };
        Self {
            first,
            moved: 0,
            within,
            window: max_packets.filter(|count| *count > 0).unwrap_or(DEFAULT_WINDOW),
            error: 0,
            phase,
        }
    }

    /// The header of the packet that started it.
    pub fn first(&self) -> &Header {
        &self.first
    }

    /// What it waits for now.
    pub fn phase(&self) -> Phase {
        self.phase
    }

    /// When to drop it if its client stays silent. None unless it waits for the client.
    pub fn expires_at(&self) -> Option<Instant> {
        let Phase::AwaitsClient { since } = self.phase else { return None };
        Some(since + EXPIRY)
    }

    /// Whether `packet` is a client's, and belongs to this request.
    pub fn owns(&self, packet: &Header) -> bool {
        let identity =
            |header: &Header| (header.seq, header.kind, header.minor, header.blkno, header.bcount);
        !packet.done && identity(packet) == identity(&self.first)
    }

    /// What lies past the unit's end is left out. There is no flush in this protocol, so a write is made durable.
    pub fn request(&self) -> Request {
        let op = if self.first.kind == Kind::Write { Op::Write } else { Op::Read };
        Request {
            fua: op == Op::Write,
            ..Request::new(op, Sectors(self.first.blkno.into()).bytes(), self.within)
        }
    }

    /// Takes a packet that it `owns`, if it is exactly the next.
    pub fn on_packet(
        &mut self,
        now: Instant,
        packet: &Header,
        data: &[u8],
        buffer: &mut [u8],
        version: u32,
        send: Send<'_>,
    ) {
        if self.expires_at().is_none() || packet.caddr != self.moved {
            return;
        } else if packet.kind == Kind::Read {
            self.send_window(now, buffer, version, send);
            return;
        } else if !fits(packet) {
            self.phase = Phase::Finished;
            refuse(packet, ENXIO, version, send);
            return;
        }
        let Some(data) = data.get(..packet.ccount as usize) else { return };
        buffer[self.moved as usize..][..data.len()].copy_from_slice(data);
        self.moved += packet.ccount;
        self.phase = if self.moved == self.first.bcount {
            Phase::Ready
        } else {
            Phase::AwaitsClient { since: now }
        };
        if packet.wait && self.phase != Phase::Ready {
            self.acknowledge(version, send);
        }
    }

    /// Takes the result of [`Self::request`], and sends the acknowledgement or the first window of data.
    pub fn on_done(
        &mut self,
        now: Instant,
        result: Result<(), Errno>,
        buffer: &mut [u8],
        version: u32,
        send: Send<'_>,
    ) {
        self.error = match result {
            Ok(()) => 0,
            // These have the same numbers in BSD.
            Err(errno @ (Errno::ENXIO | Errno::ENOSPC | Errno::EROFS)) => errno as u8,
            Err(_) => EIO,
        };
        if self.first.kind == Kind::Write {
            self.phase = Phase::Finished;
            self.acknowledge(version, send);
            return;
        }
        // A failed or clipped read is still sent whole, and the buffer has held other clients' data.
        let valid: usize = if result.is_ok() { self.within as usize } else { 0 };
        buffer[valid..self.first.bcount as usize].fill(0);
        self.send_window(now, buffer, version, send);
    }

    fn acknowledge(&self, version: u32, send: Send<'_>) {
        send(
            Header { error: self.error, caddr: self.moved, ..reply_to(&self.first, version) },
            &[],
        );
    }

    fn send_window(&mut self, now: Instant, buffer: &[u8], version: u32, send: Send<'_>) {
        let end = self.first.bcount.min(self.moved + u32::from(self.window) * PACKET_DATA);
        for caddr in (self.moved..end).step_by(PACKET_DATA as usize) {
            let ccount = PACKET_DATA.min(end - caddr);
            let header = Header {
                wait: caddr + ccount == end,
                error: self.error,
                caddr,
                ccount,
                ..reply_to(&self.first, version)
            };
            send(header, &buffer[caddr as usize..][..ccount as usize]);
        }
        self.moved = end;
        self.phase = if end == self.first.bcount {
            Phase::Finished
        } else {
            Phase::AwaitsClient { since: now }
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_read_is_sent_whole_as_zeros_and_never_expires_at_the_disk() {
        let (mut first, _) = Header::parse(&[[1].as_slice(), &[0; 27]].concat()).unwrap();
        first.bcount = 1500;
        let now = Instant::now();
        let mut buffer = [0xee; 2048];
        let mut sent = Vec::new();
        let mut read = Transfer::new(now, first, Sectors(100), None);
        assert_eq!(read.expires_at(), None);
        read.on_done(now, Err(Errno::EUCLEAN), &mut buffer, 0, &mut |header, data| {
            sent.push((header.error, header.wait, data.to_vec()))
        });
        assert_eq!(sent, [(EIO, false, vec![0; 1024]), (EIO, true, vec![0; 476])]);
    }
}
