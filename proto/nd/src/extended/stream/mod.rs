//! A reliable byte stream each way, over packets that may be lost, repeated, delayed or damaged.

mod congestion;
mod path_size;
mod receiver;
mod ring;
mod sender;
#[cfg(test)]
mod tests;

use super::message::{Control, HEADER_SIZE, Header, MAX_DETAILS};
use super::packet::{Body, Envelope, MAX_PACKET, MIN_PACKET, Packet, SackRanges};
use crate::WireError;
use nd_sys::Region;
use receiver::Receiver;
use ring::Ring;
use sender::Sender;
use std::io;
use std::time::{Duration, Instant};

/// An acknowledgement waits this long for data to ride on.
const ACK_DELAY: Duration = Duration::from_millis(1);
/// However long the peer has been away, its return is noticed within this time.
pub const MAX_RETRY: Duration = Duration::from_millis(500);
/// Every end can receive this much before it has said what its window is. It holds the largest message.
pub const MIN_STREAM: usize = 256 << 10;

/// The wait before try number `tries + 1`. Jitter keeps a room of machines from retrying in step.
pub fn backoff(first: Duration, tries: u32, random: &mut fastrand::Rng) -> Duration {
    let wait = first.saturating_mul(1 << tries.min(16)).min(MAX_RETRY * 4 / 5);
    wait + wait * random.u32(0..=64) / 256
}

#[derive(Debug)]
pub struct Stream {
    envelope: Envelope,
    sender: Sender,
    receiver: Receiver,
    random: fastrand::Rng,
    /// When to ping, unless the peer first acknowledges something new.
    ping_at: Option<Instant>,
    pings: u32,
    probe_ack: Option<u16>,
    heard_at: Instant,
    silent_since: Option<Instant>,
}

impl Stream {
    /// Takes `capacity` bytes for each direction, and never more. Call `start` before use.
    pub fn new(now: Instant, capacity: usize, seed: u64) -> io::Result<Self> {
        let (_, buffers) = Region::with_buffers(2, capacity.max(MIN_STREAM))?;
        let [outgoing, incoming] =
            <[_; 2]>::try_from(buffers).map_err(|_| io::ErrorKind::OutOfMemory)?.map(Ring::new);
        Ok(Self {
            envelope: Envelope { from_server: false, channel: 0, session: 0 },
            sender: Sender::new(now, outgoing),
            receiver: Receiver::new(incoming),
            random: fastrand::Rng::with_seed(seed),
            ping_at: None,
            pings: 0,
            probe_ack: None,
            heard_at: now,
            silent_since: None,
        })
    }

    /// Makes sure that it never allocates again.
    pub fn preallocated(mut self) -> Self {
        self.sender.preallocate();
        self
    }

    /// Forgets everything, and begins the session that `envelope` names.
    pub fn start(&mut self, now: Instant, envelope: Envelope, max_packet: u16) {
        self.sender.reset(now, usize::from(max_packet).clamp(MIN_PACKET, MAX_PACKET));
        self.receiver.reset();
        self.envelope = envelope;
        self.ping_at = None;
        self.pings = 0;
        self.probe_ack = None;
        self.heard_at = now;
        self.silent_since = None;
    }

    /// What this end's packets carry.
    pub fn envelope(&self) -> Envelope {
        self.envelope
    }

    /// For a packet of this session.
    pub fn receive(&mut self, now: Instant, body: &Body<'_>) {
        let has_progress = match *body {
            Body::Data { ack, ack_now, number, offset, payload } => {
                self.receiver.on_data(now, number, offset, payload[0], ack_now);
                self.sender.on_ack(now, ack, SackRanges::default())
            }
            Body::Ack { ack, islands: sack_ranges } => self.sender.on_ack(now, ack, sack_ranges),
            Body::Probe { size } => {
                self.probe_ack = Some(size);
                false
            }
            Body::ProbeAck { size } => {
                self.sender.path.on_probe_ack(now, size.into());
                false
            }
            _ => return,
        };
        self.heard_at = now;
        if has_progress {
            // Only an acknowledgement shows that both directions work.
            self.ping_at = None;
            self.pings = 0;
            self.silent_since = None;
        }
    }

    /// Writes the next packet to `buffer`, which has room for [`MAX_PACKET`] bytes. Call it until it gives None.
    pub fn emit(&mut self, now: Instant, buffer: &mut [u8]) -> Option<usize> {
        let envelope = self.envelope;
        let mut send = |body: Body<'_>| Some(Packet { envelope, body }.emit(buffer));
        if let Some(segment) = self.sender.take_segment(now).or_else(|| self.take_ping(now)) {
            self.silent_since.get_or_insert(now);
            let ack = self.receiver.take_brief_ack();
            let payload = self.sender.payload(&segment);
            return send(Body::Data {
                ack,
                ack_now: segment.ack_now,
                number: segment.number,
                offset: segment.offset,
                payload,
            });
        }
        if self.ping_at.is_none() && (self.silent_since.is_some() || !self.sender.is_empty()) {
            self.ping_at =
                Some(now + backoff(self.sender.round_trip.timeout(), self.pings, &mut self.random));
        }
        if self.receiver.ack_is_due(now) {
            let mut room = [[0; 8]; SackRanges::MAX];
            let (ack, sack_ranges) = self.receiver.take_full_ack(&mut room);
            return send(Body::Ack { ack, islands: sack_ranges });
        }
        if let Some(size) = self.probe_ack.take() {
            return send(Body::ProbeAck { size });
        }
        let size = self.sender.path.take_probe(now, self.sender.round_trip.timeout() * 2)?;
        send(Body::Probe { size: size as u16 })
    }

    fn take_ping(&mut self, now: Instant) -> Option<sender::Segment> {
        self.ping_at.take_if(|at| *at <= now)?;
        // A peer that answers pings but has no room is asked less and less often, as a silent one is.
        self.pings = self.pings.saturating_add(1);
        Some(self.sender.take_ping(now))
    }

    /// Makes the peer show that it is there, unless it is being asked already.
    pub fn ping(&mut self, now: Instant) {
        self.ping_at.get_or_insert(now);
    }

    /// When `emit` will next have something, once it has given None.
    pub fn deadline(&self) -> Option<Instant> {
        [self.ping_at, self.receiver.ack_at(), self.sender.path.probe_at()]
            .into_iter()
            .flatten()
            .min()
    }

    pub fn heard_at(&self) -> Instant {
        self.heard_at
    }

    /// When the oldest unanswered packet was sent.
    pub fn silent_since(&self) -> Option<Instant> {
        self.silent_since
    }

    pub fn round_trip(&self) -> Option<Duration> {
        self.sender.round_trip.smoothed
    }

    pub fn resent_packets(&self) -> u64 {
        self.sender.resent_packets
    }

    /// Gives back the memory of whichever direction is empty.
    pub fn release_memory(&mut self) {
        self.sender.release_if_empty();
        self.receiver.release_if_empty();
    }

    /// Bytes of messages that may be sent now.
    pub fn room(&self) -> usize {
        self.sender.room()
    }

    /// False, with nothing sent, if there is no room.
    pub fn send(&mut self, header: &Header, payload: &[u8]) -> bool {
        let fits = HEADER_SIZE + payload.len() <= self.room();
        if fits {
            self.sender.write(&header.emit());
            self.sender.write(payload);
        }
        fits
    }

    /// As `send`, with a payload that `fill` puts in place. If that fails, nothing is sent.
    pub fn send_with(
        &mut self,
        header: &Header,
        fill: impl FnOnce([&mut [u8]; 2]) -> bool,
    ) -> bool {
        let length = header.payload as usize;
        HEADER_SIZE + length <= self.room() && self.sender.write_with(&header.emit(), length, fill)
    }

    /// Bytes that have yet to be sent once.
    pub fn backlog(&self) -> usize {
        self.sender.backlog()
    }

    pub fn send_control(&mut self, message: &Control) -> bool {
        self.send_amended(message, |header| header)
    }

    /// As `send_control`, for a message whose header says more.
    pub fn send_amended(
        &mut self,
        message: &Control,
        amend: impl FnOnce(Header) -> Header,
    ) -> bool {
        let mut details = [0; MAX_DETAILS];
        let header = amend(message.emit(&mut details));
        self.send(&header, &details[..header.payload as usize])
    }

    /// Fills `copy` from the incoming bytes after the first `skip`. False if they have not all come.
    pub fn copy(&self, skip: usize, copy: &mut [u8]) -> bool {
        let [head, tail] = self.receiver.peek(skip, copy.len());
        let complete = head.len() + tail.len() == copy.len();
        if complete {
            copy[..head.len()].copy_from_slice(head);
            copy[head.len()..].copy_from_slice(tail);
        }
        complete
    }

    pub fn next_header(&self) -> Option<Header> {
        let mut bytes = [0; HEADER_SIZE];
        self.copy(0, &mut bytes).then(|| Header::parse(&bytes).ok())?
    }

    /// Whether all of the message that `header` starts has come.
    pub fn has_whole(&self, header: &Header) -> bool {
        self.receiver.available() >= HEADER_SIZE + header.payload as usize
    }

    /// Reads a whole message that is no block request or answer. None for a kind from a later release.
    pub fn control(&self, header: &Header) -> Result<Option<Control>, WireError> {
        let mut details = [0; MAX_DETAILS];
        let details = &mut details[..MAX_DETAILS.min(header.payload as usize)];
        self.copy(HEADER_SIZE, details);
        Control::parse(header, details)
    }

    /// The next incoming bytes that lie together, up to `most`.
    pub fn peek(&self, most: usize) -> &[u8] {
        self.receiver.peek(0, most)[0]
    }

    pub fn consume(&mut self, length: usize) {
        self.receiver.consume(length);
    }
}
