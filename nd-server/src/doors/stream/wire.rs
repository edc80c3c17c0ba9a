//! One connection's input, its queue of output, and its share of the group's buffers.

use super::socket::Socket;
use crate::io::group::Units;
use crate::model::message::HandleId;
use nd_base::{Op, Request};
use nd_sys::{Buffer, tcp::Statistics};
use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;
use store::Direct;

/// The size of the input buffer during a handshake, which holds all of an NVMe Connect.
const HANDSHAKE_INPUT: usize = 1536;
const INPUT: usize = 128 << 10;
/// Bytes that a connection may move during one round, so that it keeps no other waiting.
const ROUND_INPUT: usize = 1 << 20;
/// The same, while other connections are busy.
const SHARED_ROUND_INPUT: usize = 128 << 10;
/// A payload with this much still to come is read straight to its place, and little is read past it.
const DIRECT: usize = 16 << 10;
const AFTER_DIRECT: usize = 128;
/// Beyond these, no more requests are taken until the client reads its replies.
const MOST_STAGED: usize = 64 << 10;
const MOST_PIECES: usize = 512;
/// The buffers that one address may hold in one group, beyond one for each of its connections.
const BUFFERS_PER_ADDRESS: usize = 192;
const SLICES: usize = 128;
/// A shorter read is quicker to copy, and to send with others.
const LEAST_ZERO_COPY: u32 = 32 << 10;

enum Piece {
    /// The next bytes of `staged`.
    Staged(usize),
    Data(Buffer, usize),
}

/// One connection's input, its queue of output, and its share of the group's buffers. Nothing here blocks.
pub struct Wire {
    pub(crate) socket: Socket,
    /// The address that the client connected to.
    pub local: SocketAddr,
    /// The client's address.
    pub peer: SocketAddr,
    /// The door adds each request that it takes, so that the group can tell when to spin or to coalesce polls.
    pub requests: u32,
    input: Vec<u8>,
    unread: std::ops::Range<usize>,
    /// The last payload was long, so the next may be too, and had better not be read into `input`.
    expects_payload: bool,
    /// The bytes that it may still move in this round.
    allowance: usize,
    /// The bytes that have come in this round.
    received: usize,
    /// It reads nothing until then.
    pub(super) rests_until: Instant,
    output: VecDeque<Piece>,
    staged: Vec<u8>,
    /// Bytes of `staged`, and of the first piece if that is data, that have gone.
    staged_sent: usize,
    data_sent: usize,
    held: usize,
    /// The buffers that all of its address's connections hold.
    pub(super) share: Arc<AtomicUsize>,
    /// It waits for a buffer.
    pub(super) is_starved: bool,
    /// It waits for a disk that has its share of the buffers. Nobody is dropped to make room for it.
    pub awaits_disk: bool,
    /// It waits until its output has gone.
    pub(super) awaits_drain: bool,
    /// It would have read on, but for its allowance.
    pub(super) has_more: bool,
    /// When bytes last came or went.
    pub(super) moved_at: Instant,
    /// When the peer last showed that it is there.
    heard_at: Instant,
    /// The socket has been full, so taking more shows that the peer is reading.
    was_full: bool,
    /// The bytes that have gone to the socket since the last pages of the cache, if any have.
    sent_since_pages: Option<usize>,
    pub(super) now: Instant,
}

impl Wire {
    pub(super) fn new(
        now: Instant,
        socket: Socket,
        (local, peer): (SocketAddr, SocketAddr),
        share: Arc<AtomicUsize>,
    ) -> Self {
        Self {
            socket,
            local,
            peer,
            requests: 0,
            input: vec![0; HANDSHAKE_INPUT],
            unread: 0..0,
            expects_payload: false,
            allowance: 0,
            received: 0,
            rests_until: now,
            output: VecDeque::new(),
            staged: Vec::new(),
            staged_sent: 0,
            data_sent: 0,
            held: 0,
            share,
            is_starved: false,
            awaits_disk: false,
            awaits_drain: false,
            has_more: false,
            moved_at: now,
            heard_at: now,
            was_full: false,
            sent_since_pages: None,
            now,
        }
    }

    pub(super) fn grow_input(&mut self) {
        let mut input = vec![0; INPUT];
        input[..self.unread.len()].copy_from_slice(self.input());
        self.input = input;
        self.unread = 0..self.unread.len();
    }

    pub(super) fn begin_round(&mut self, now: Instant, has_company: bool) {
        self.awaits_disk = false;
        self.awaits_drain = false;
        self.received = 0;
        self.allowance = match self.input.len() {
            INPUT if has_company => SHARED_ROUND_INPUT,
            INPUT => ROUND_INPUT,
            _ => 4 * HANDSHAKE_INPUT,
        };
        self.now = now;
        self.is_starved = false;
        self.has_more = false;
    }

    pub(super) fn is_resting(&self) -> bool {
        self.now < self.rests_until
    }

    /// Whether it has taken in all that a round allows while other connections are busy.
    pub(super) fn has_used_input_allowance(&self) -> bool {
        self.received >= SHARED_ROUND_INPUT
    }

    /// Whether it has moved all the bytes that one round allows. If so, it gets another turn in the next round.
    pub fn has_had_its_turn(&mut self) -> bool {
        self.has_more |= self.allowance == 0;
        self.allowance == 0
    }

    /// What has arrived and has not been consumed.
    pub fn input(&self) -> &[u8] {
        &self.input[self.unread.clone()]
    }

    /// Drops `count` bytes from the front of the input.
    pub fn consume(&mut self, count: usize) {
        self.unread.start += count.min(self.unread.len());
    }

    /// Reads from the socket, and returns whether anything came. The end of the stream is an error.
    pub fn fill(&mut self) -> io::Result<bool> {
        let most: usize = if self.expects_payload { AFTER_DIRECT } else { usize::MAX };
        let has_come: bool = self.receive(&mut [], most)? > 0;
        self.expects_payload &= !has_come;
        Ok(has_come)
    }

    /// Reads until the input has `count` bytes. False means not yet.
    pub fn gather(&mut self, count: usize) -> io::Result<bool> {
        while self.unread.len() < count && self.fill()? {}
        Ok(self.unread.len() >= count)
    }

    fn receive(&mut self, first: &mut [u8], most_beyond: usize) -> io::Result<usize> {
        if self.allowance == 0 || self.is_resting() || !self.socket.is_readable {
            self.has_more |= self.socket.is_readable;
            return Ok(0);
        }
        self.input.copy_within(self.unread.clone(), 0);
        self.unread = 0..self.unread.len();
        let room = &mut self.input[self.unread.end..];
        let beyond = room.len().min(most_beyond);
        let count = self.socket.receive(first, &mut room[..beyond])?;
        self.unread.end += count.saturating_sub(first.len());
        self.allowance = self.allowance.saturating_sub(count);
        self.received += count;
        if count > 0 {
            self.heard_at = self.now;
            self.moved_at = self.now;
        }
        Ok(count)
    }

    /// Moves as much of a payload as has come to `place`, and returns how much.
    pub fn read_into(&mut self, place: &mut [u8]) -> io::Result<usize> {
        let mut moved = 0;
        self.expects_payload = place.len() >= DIRECT;
        loop {
            let count = self.unread.len().min(place.len() - moved);
            place[moved..][..count].copy_from_slice(&self.input()[..count]);
            self.consume(count);
            moved += count;
            let left: usize = place.len() - moved;
            if left == 0 {
                return Ok(moved);
            }
            if self.expects_payload {
                let received: usize = self.receive(&mut place[moved..], AFTER_DIRECT)?;
                if received == 0 {
                    return Ok(moved);
                }
                moved += received.min(left);
            } else if !self.fill()? {
                return Ok(moved);
            }
        }
    }

    /// Queues a copy of `bytes`.
    pub fn send(&mut self, bytes: &[u8]) {
        self.staged.extend_from_slice(bytes);
        match self.output.back_mut() {
            _ if bytes.is_empty() => {}
            Some(Piece::Staged(count)) => *count += bytes.len(),
            _ => self.output.push_back(Piece::Staged(bytes.len())),
        }
    }

    /// Sends the start of a buffer from `take_buffer`, and then gives it back.
    pub fn send_buffer(&mut self, buffer: Buffer, length: usize) {
        self.allowance = self.allowance.saturating_sub(length);
        self.output.push_back(Piece::Data(buffer, length));
    }

    /// Whether `request` is a read that is best sent with [`Self::send_from_cache`].
    ///
    /// A peer on this machine is never given the cache's pages, since it could keep them until they were another client's.
    pub(crate) fn suits_zero_copy(&self, request: &Request) -> bool {
        let is_local: bool = self.peer.ip().is_loopback() || self.peer.ip() == self.local.ip();
        request.op == Op::Read
            && request.length >= LEAST_ZERO_COPY
            && self.socket.tls.is_none()
            && !is_local
    }

    /// Whether the socket may still hold pages of the cache. They must not be sent once another client can write them.
    pub(crate) fn holds_pages(&self) -> bool {
        self.sent_since_pages
            .is_some_and(|since| nd_sys::tcp::unacknowledged(self.socket.fd()) > since)
    }

    /// Sends what is queued, and returns whether all has gone. If not, the connection gets a turn when there is room.
    pub(crate) fn drain(&mut self, units: &mut Units) -> io::Result<bool> {
        self.flush(units)?;
        self.awaits_drain = !self.is_flushed();
        Ok(!self.awaits_drain)
    }

    /// Sends `header`, and then the data of a read for which [`Units::is_in_memory`] has just held, with no copy.
    ///
    /// It must be flushed. `buffer` is from `take_buffer`, and holds what the socket has no room for,
    /// since those pages might have left the cache by the time that it has.
    pub(crate) fn send_from_cache(
        &mut self,
        header: &[u8],
        handle: HandleId,
        request: &Request,
        mut buffer: Buffer,
        units: &mut Units,
    ) -> io::Result<()> {
        let length: usize = request.length as usize;
        let mut left: io::Result<usize> = Err(io::ErrorKind::InvalidInput.into());
        units.try_cached_read(handle, request, length, |Direct { fd, offset, .. }, _| {
            left = self.socket.send_file(header, fd, offset, length).and_then(|taken| {
                self.send(header.get(taken..).unwrap_or_default());
                let sent: usize = taken.saturating_sub(header.len());
                let left: usize = length - sent;
                let is_read: bool =
                    left == 0 || buffer.read_from(fd, offset + sent as u64, left)? == left;
                if is_read {
                    Ok(left)
                } else {
                    Err(io::Error::other("its unit's file has been cut short"))
                }
            });
            left.is_ok()
        });
        self.sent_since_pages = Some(0);
        self.moved_at = self.now;
        self.allowance = self.allowance.saturating_sub(length);
        match left {
            Ok(left @ 1..) => self.output.push_back(Piece::Data(buffer, left)),
            _ => self.return_buffer(units, buffer),
        }
        left.map(drop)
    }

    /// From now on, closing the connection drops what has not been sent.
    pub(crate) fn reset_on_close(&self) {
        self.socket.reset_on_close();
    }

    /// Whether the peer has closed its end.
    pub(crate) fn has_hung_up(&self) -> bool {
        self.socket.has_hung_up
    }

    /// When the peer last showed that it is there.
    pub(crate) fn heard_at(&self) -> Instant {
        self.heard_at
    }

    /// For a door that has not been reading, and so could not have heard the peer.
    pub(crate) fn excuse_silence(&mut self) {
        self.heard_at = self.now;
    }

    pub(crate) fn statistics(&self) -> Option<Statistics> {
        nd_sys::tcp::statistics(self.socket.fd())
    }

    /// Whether so much is queued that the door should take no more requests.
    pub fn is_congested(&self) -> bool {
        self.staged.len() - self.staged_sent > MOST_STAGED || self.output.len() > MOST_PIECES
    }

    /// Whether all that was queued has gone to the socket.
    pub fn is_flushed(&self) -> bool {
        self.output.is_empty() && !self.socket.has_unsent()
    }

    /// How many buffers it has taken and not given back.
    pub fn buffers_held(&self) -> usize {
        self.held
    }

    /// Takes one of the group's buffers. None means that the door should ask again in its next turn.
    /// `is_needed` lifts the limit for one address, where nothing that it holds can come back without this buffer.
    pub fn take_buffer(&mut self, units: &mut Units, is_needed: bool) -> Option<Buffer> {
        let held = if is_needed || self.held == 0 { 0 } else { self.share.load(Relaxed) };
        let buffer = if held < BUFFERS_PER_ADDRESS { units.take_buffer(held) } else { None };
        self.is_starved |= buffer.is_none();
        if buffer.is_some() {
            self.held += 1;
            self.share.fetch_add(1, Relaxed);
        }
        buffer
    }

    /// Gives back a buffer from `take_buffer`.
    pub fn return_buffer(&mut self, units: &mut Units, buffer: Buffer) {
        self.held = self.held.saturating_sub(1);
        self.share.fetch_sub(1, Relaxed);
        units.return_buffer(buffer);
    }

    /// Sends as much as the socket takes.
    pub fn flush(&mut self, units: &mut Units) -> io::Result<()> {
        while self.socket.is_writable && !self.is_flushed() {
            let mut slices = [IoSlice::new(&[]); SLICES];
            let mut staged: usize = self.staged_sent;
            let mut skipped: usize = self.data_sent;
            for (slice, piece) in slices.iter_mut().zip(&self.output) {
                *slice = IoSlice::new(match piece {
                    Piece::Staged(count) => {
                        staged += count;
                        &self.staged[staged - count..staged]
                    }
                    Piece::Data(buffer, length) => {
                        &buffer.bytes()[std::mem::take(&mut skipped)..*length]
                    }
                });
            }
            let had_nothing_left = !self.socket.has_unsent();
            let sent = self.socket.send(&slices[..self.output.len().min(SLICES)])?;
            if sent > 0 && self.was_full {
                self.heard_at = self.now;
            }
            self.was_full = !self.socket.is_writable;
            if sent == 0 && had_nothing_left {
                break;
            }
            self.moved_at = self.now;
            self.sent_since_pages = self.sent_since_pages.map(|since| since.saturating_add(sent));
            self.forget_sent(sent, units);
        }
        if self.staged_sent == self.staged.len() || self.staged_sent > MOST_STAGED {
            self.staged.drain(..std::mem::take(&mut self.staged_sent));
        }
        Ok(())
    }

    fn forget_sent(&mut self, mut sent: usize, units: &mut Units) {
        while sent > 0 {
            let (step, is_whole) = match self.output.front_mut() {
                Some(Piece::Staged(count)) => {
                    let step = sent.min(*count);
                    *count -= step;
                    self.staged_sent += step;
                    (step, *count == 0)
                }
                Some(Piece::Data(_, length)) => {
                    let step = sent.min(*length - self.data_sent);
                    self.data_sent += step;
                    (step, self.data_sent == *length)
                }
                None => return,
            };
            sent -= step;
            if is_whole && let Some(Piece::Data(buffer, _)) = self.output.pop_front() {
                self.data_sent = 0;
                self.return_buffer(units, buffer);
            }
        }
    }

    /// Gives back the buffers of its output. The others that it took go straight back to the group.
    pub(super) fn end(&mut self, units: &mut Units) {
        if self.holds_pages() {
            self.reset_on_close();
        }
        self.share.fetch_sub(std::mem::take(&mut self.held), Relaxed);
        for piece in self.output.drain(..) {
            if let Piece::Data(buffer, _) = piece {
                units.return_buffer(buffer);
            }
        }
    }
}
