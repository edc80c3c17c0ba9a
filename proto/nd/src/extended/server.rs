//! The server's end: cookies that prove an address, and a session that turns its stream into requests.

use super::MAX_TRANSFER;
use super::message::{Control, HEADER_SIZE, Header, ListedUnit, MAX_DETAILS};
use super::packet::{Body, Envelope};
use super::stream::Stream;
use crate::WireError;
use nd_base::{
    Access, Claim, Errno, Geometry, Op, Refusal, Request, RequestId, ServerState, UnitName,
};
use siphasher::sip::SipHasher24;
use std::hash::{Hash, Hasher};
use std::time::{Duration, Instant};
use std::{io, net::SocketAddr};

/// A client that has sent nothing for this long loses its session. It makes another when it returns.
pub const EXPIRY: Duration = Duration::from_secs(30);
/// A session with no request for this long gives back its memory.
const RELEASE_AFTER: Duration = Duration::from_secs(1);
/// A client that is running is heard from within this time.
pub const SILENCE: Duration = Duration::from_millis(2500);
const COOKIE_SECONDS: u64 = 30;
/// Kept free for the messages that no request asks for.
const NOTICE_ROOM: usize = HEADER_SIZE + MAX_DETAILS;

/// Lets the server answer a hello without remembering it. Only whoever receives at an address learns its cookie.
#[derive(Debug)]
pub struct Cookies {
    key: [u64; 2],
    born: Instant,
}

impl Cookies {
    /// `key` must be unguessable.
    pub fn new(now: Instant, key: [u64; 2]) -> Self {
        Self { key, born: now }
    }

    fn period(&self, now: Instant) -> u64 {
        now.saturating_duration_since(self.born).as_secs() / COOKIE_SECONDS
    }

    fn of_period(&self, period: u64, peer: SocketAddr, envelope: Envelope) -> u64 {
        let mut hasher = SipHasher24::new_with_keys(self.key[0], self.key[1]);
        (period, peer, envelope.channel, envelope.session).hash(&mut hasher);
        hasher.finish()
    }

    /// The cookie to put in the welcome that answers `hello` from `peer`.
    pub fn issue(&self, now: Instant, peer: SocketAddr, hello: Envelope) -> u64 {
        self.of_period(self.period(now), peer, hello)
    }

    /// Whether `cookie` was issued to this peer for this attempt. It stays valid for 30 to 60 seconds.
    pub fn is_valid(&self, now: Instant, peer: SocketAddr, connect: Envelope, cookie: u64) -> bool {
        let period = self.period(now);
        [period, period.saturating_sub(1)]
            .into_iter()
            .any(|period| self.of_period(period, peer, connect) == cookie)
    }
}

/// What a client wants next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ask {
    /// Answer with `listing`.
    List,
    /// Answer with `opened`.
    Open {
        /// The unit to open.
        unit: UnitName,
        /// Whether it is to be written.
        access: Access,
        /// Who asks, and what it had open before.
        claim: Claim,
    },
    /// Answer with `done`. A read or write is at most [`MAX_TRANSFER`] bytes.
    Io {
        /// The client's name for the request.
        id: RequestId,
        /// What to do. It has not been checked against the unit.
        request: Request,
    },
}

/// A message is taken only once there is room for its answer, so an answer never waits and never holds a buffer.
#[derive(Debug)]
pub struct Session {
    stream: Stream,
    /// Bytes of the outgoing stream that are promised to answers.
    reserved: usize,
    state_owed: Option<ServerState>,
    revocation_owed: bool,
    flush_count: Option<u64>,
    takes_commands: bool,
    can_wait_for_room: bool,
    /// None once the memory has been given back.
    used_at: Option<Instant>,
}

fn answer_size(request: &Request) -> usize {
    HEADER_SIZE + if request.op == Op::Read { request.length as usize } else { 0 }
}

impl Session {
    /// `envelope` is what the server's packets carry. Its session number must be unguessable and never used again.
    pub fn new(
        now: Instant,
        envelope: Envelope,
        max_packet: u16,
        buffer_size: usize,
    ) -> io::Result<Self> {
        let mut stream = Stream::new(now, buffer_size, envelope.session)?;
        stream.start(now, envelope, max_packet);
        Ok(Self {
            stream,
            reserved: NOTICE_ROOM,
            state_owed: None,
            revocation_owed: false,
            flush_count: None,
            takes_commands: false,
            can_wait_for_room: false,
            used_at: None,
        })
    }

    /// What this session's packets from the server carry.
    pub fn envelope(&self) -> Envelope {
        self.stream.envelope()
    }

    /// Takes in a packet of this session. Follow a batch of them with [`Self::peek`].
    pub fn receive(&mut self, now: Instant, body: &Body<'_>) {
        if matches!(body, Body::Data { payload: [[_, ..], _], .. }) {
            self.used_at = Some(now);
        }
        self.stream.receive(now, body);
    }

    /// The next message, if it is whole and its answer fits. It stays next until `take`. An error ends the session.
    pub fn peek(&mut self) -> Result<Option<Ask>, WireError> {
        while let Some(header) = self.stream.next_header() {
            if header.payload > MAX_TRANSFER {
                return Err(WireError::Field("payload"));
            }
            if !self.stream.has_whole(&header) || !self.has_room(NOTICE_ROOM) {
                break;
            }
            let id = RequestId(header.id);
            let errno = match header.checked_request() {
                Some(Err(errno)) => errno,
                Some(Ok(request)) => {
                    return Ok(self
                        .has_room(answer_size(&request))
                        .then_some(Ask::Io { id, request }));
                }
                None => match self.stream.control(&header)? {
                    Some(Control::List) => return Ok(Some(Ask::List)),
                    Some(Control::Open { unit, access, claim }) => {
                        self.can_wait_for_room = header.can_wait();
                        return Ok(Some(Ask::Open { unit, access, claim }));
                    }
                    _ => Errno::EOPNOTSUPP,
                },
            };
            self.stream.consume(HEADER_SIZE + header.payload as usize);
            self.stream.send(&Header::done(id, Err(errno)), &[]);
        }
        Ok(None)
    }

    /// Whether the last open said that the client decides for itself what to do when the disk is full.
    pub fn can_wait_for_room(&self) -> bool {
        self.can_wait_for_room
    }

    fn has_room(&self, answer: usize) -> bool {
        self.reserved + answer <= self.stream.room()
    }

    /// Takes the message that `peek` gave, copying a write's data to the start of `buffer`.
    pub fn take(&mut self, buffer: &mut [u8]) {
        let Some(header) = self.stream.next_header() else { return };
        self.reserved += header.request().map_or(NOTICE_ROOM, |request| answer_size(&request));
        if let Some(data) = buffer.get_mut(..header.payload as usize) {
            self.stream.copy(HEADER_SIZE, data);
        }
        self.stream.consume(HEADER_SIZE + header.payload as usize);
    }

    /// Takes and answers the read that `peek` gave, if `fill` can give its data at once.
    pub fn answer_at_once(
        &mut self,
        id: RequestId,
        length: u32,
        fill: impl FnOnce([&mut [u8]; 2]) -> bool,
    ) -> bool {
        let is_answered = self.stream.send_with(&Header::done(id, Ok(length)), fill);
        if is_answered {
            self.stream.consume(HEADER_SIZE);
        }
        is_answered
    }

    /// Bytes of answers that have yet to be sent once.
    pub fn backlog(&self) -> usize {
        self.stream.backlog()
    }

    /// Answers a request that was taken. A read's data is at the start of the buffer in `result`.
    pub fn done(
        &mut self,
        now: Instant,
        id: RequestId,
        request: &Request,
        result: Result<&[u8], Errno>,
    ) {
        self.reserved = self.reserved.saturating_sub(answer_size(request));
        self.used_at = Some(now);
        let data = result
            .and_then(|buffer| buffer.get(..answer_size(request) - HEADER_SIZE).ok_or(Errno::EIO));
        let header: Header = Header::done(id, data.map(|data| data.len() as u32));
        self.stream.send(&header.with_flush_count(self.flush_count), data.unwrap_or_default());
    }

    /// The unit's count of flushes, which `opened` and `done` tell from now on.
    pub fn set_flush_count(&mut self, count: Option<u64>) {
        self.flush_count = count;
    }

    /// Whether the unit takes [commands](Request::is_command), which `opened` tells from now on.
    pub fn set_takes_commands(&mut self, takes_commands: bool) {
        self.takes_commands = takes_commands;
    }

    fn answer(&mut self, message: &Control) {
        self.reserved = self.reserved.saturating_sub(NOTICE_ROOM);
        self.stream.send_amended(message, |header| {
            header.with_flush_count(self.flush_count).with_commands(self.takes_commands)
        });
    }

    /// Answers an [`Ask::Open`] that was taken.
    pub fn opened(&mut self, result: Result<Geometry, Refusal>) {
        self.answer(&Control::Opened(result));
    }

    /// Answers an [`Ask::List`] that was taken.
    pub fn listing(&mut self, units: Vec<ListedUnit>) {
        self.answer(&Control::Listing(units));
    }

    /// Tells the client the server's state. If several wait to be sent, only the last is.
    pub fn announce(&mut self, state: ServerState) {
        self.state_owed = Some(state);
    }

    /// Tells the client that its unit has been taken away.
    pub fn revoke(&mut self) {
        self.revocation_owed = true;
    }

    /// Writes the next packet to `buffer`, which has room for `max_packet` bytes. Call it until it gives None.
    pub fn emit(&mut self, now: Instant, buffer: &mut [u8]) -> Option<usize> {
        if self.has_room(0) {
            if let Some(state) = self.state_owed.take() {
                self.stream.send_control(&Control::State(state));
            }
            if std::mem::take(&mut self.revocation_owed) {
                self.stream.send_control(&Control::Revoked);
            }
        }
        if self.used_at.take_if(|used_at| *used_at + RELEASE_AFTER <= now).is_some() {
            self.stream.release_memory();
        }
        self.stream.emit(now, buffer)
    }

    /// When `emit` or `has_expired` will next have something, once `emit` has given None.
    pub fn deadline(&self) -> Instant {
        let release_at = self.used_at.map(|used_at| used_at + RELEASE_AFTER);
        [self.stream.deadline(), release_at]
            .into_iter()
            .flatten()
            .fold(self.stream.heard_at() + EXPIRY, Instant::min)
    }

    /// Whether a client that was running would have been heard from by now.
    pub fn is_silent(&self, now: Instant) -> bool {
        self.stream.heard_at() + SILENCE <= now
    }

    /// Whether the client has been silent for so long that the session should be dropped.
    pub fn has_expired(&self, now: Instant) -> bool {
        self.stream.heard_at() + EXPIRY <= now
    }

    /// The smoothed round trip, once one has been measured.
    pub fn round_trip(&self) -> Option<Duration> {
        self.stream.round_trip()
    }

    /// How many packets it has sent again after a loss.
    pub fn resent_packets(&self) -> u64 {
        self.stream.resent_packets()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cookie_is_good_for_one_address_and_attempt_and_for_a_minute_at_most() {
        let now = Instant::now();
        let cookies = Cookies::new(now, [1, 2]);
        let peer = "192.0.2.2:5".parse().unwrap();
        let other = "192.0.2.3:5".parse().unwrap();
        let hello = Envelope { from_server: false, channel: 3, session: 4 };
        let cookie = cookies.issue(now, peer, hello);
        assert!(cookies.is_valid(now + Duration::from_secs(59), peer, hello, cookie));
        assert!(!cookies.is_valid(now + Duration::from_secs(60), peer, hello, cookie));
        assert!(!cookies.is_valid(now, other, hello, cookie));
        assert!(!cookies.is_valid(now, peer, Envelope { session: 5, ..hello }, cookie));
        assert!(!Cookies::new(now, [1, 3]).is_valid(now, peer, hello, cookie));
    }
}
