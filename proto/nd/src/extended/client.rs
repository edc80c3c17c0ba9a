//! The client's end: the handshake, then requests out and answers in.

use super::Key;
use super::message::{Control, HEADER_SIZE, Header, ListedUnit};
use super::packet::{Body, Envelope, MAX_PACKET, Packet};
use super::seal::{Initiator, Offer, SEAL_OVERHEAD, Seal};
use super::stream::{Stream, backoff};
use nd_base::{Access, Claim, LinkEvent, Reason, Request, RequestId, UnitName};
use std::io;
use std::time::{Duration, Instant};

/// An idle session is kept alive this often.
pub const KEEP_ALIVE: Duration = Duration::from_secs(2);
/// While answers are awaited, a quiet server is asked this often whether it is there.
const CHECK_WHILE_WAITING: Duration = Duration::from_millis(250);
const FIRST_RETRY: Duration = Duration::from_millis(25);
/// A cookie may have expired, or its server restarted, so after this many connects the handshake starts again.
const CONNECT_TRIES: u32 = 4;

#[derive(Clone, Copy, Debug)]
enum Phase {
    Idle,
    /// Sending hellos, or connects once there is a cookie.
    Handshake {
        cookie: Option<u64>,
        since: Instant,
        tries: u32,
        retry_at: Instant,
    },
    Connected,
}

/// A read's answer, part of whose data has been passed on.
#[derive(Clone, Copy, Debug)]
struct Arriving {
    header: Header,
    passed: usize,
}

#[derive(Debug)]
struct Keyed {
    key: Key,
    initiator: Option<Initiator>,
    /// Of the present session, or of the last.
    seal: Option<Seal>,
    /// A buffer for one packet before it is sealed, or after it is opened.
    plaintext: Vec<u8>,
}

/// One session after another with one server. It allocates only in `new`, for a listing, and in a keyed handshake.
#[derive(Debug)]
pub struct Client {
    /// Its `session` counts attempts.
    handshake: Envelope,
    max_packet: u16,
    phase: Phase,
    stream: Stream,
    random: fastrand::Rng,
    arriving: Option<Arriving>,
    awaited: usize,
    reset_owed: Option<Envelope>,
    listing: Option<Vec<ListedUnit>>,
    keyed: Option<Box<Keyed>>,
    can_wait_for_room: bool,
    takes_commands: bool,
}

impl Client {
    /// `seed` must be unguessable. `buffer_size` bounds the bytes under way in each direction.
    pub fn new(now: Instant, seed: u64, buffer_size: usize) -> io::Result<Self> {
        let mut random = fastrand::Rng::with_seed(seed);
        Ok(Self {
            handshake: Envelope {
                from_server: false,
                channel: random.u32(..),
                session: random.u64(..) >> 1,
            },
            max_packet: 0,
            phase: Phase::Idle,
            stream: Stream::new(now, buffer_size, random.u64(..))?.preallocated(),
            random,
            arriving: None,
            awaited: 0,
            reset_owed: None,
            listing: None,
            keyed: None,
            can_wait_for_room: false,
            takes_commands: false,
        })
    }

    /// From now on it accepts, and talks to, only a server that has `key`.
    pub fn require(&mut self, key: Key) {
        self.keyed = Some(Box::new(Keyed {
            key,
            initiator: None,
            seal: None,
            plaintext: vec![0; MAX_PACKET],
        }));
    }

    /// From now on its opens say that it decides for itself what to do when the server's disk is full.
    pub fn declare_can_wait_for_room(&mut self) {
        self.can_wait_for_room = true;
    }

    /// The random number that marks this client's packets, in place of a port.
    pub fn channel(&self) -> u32 {
        self.handshake.channel
    }

    /// Sets the longest packet that this machine's interface allows. It holds from the next `Connected` on.
    pub fn set_max_packet(&mut self, max_packet: u16) {
        self.max_packet = max_packet;
    }

    /// Ends any session, and starts the handshake of a new one.
    pub fn connect(&mut self, now: Instant) {
        self.abort();
        self.handshake.session += 1;
        self.arriving = None;
        self.awaited = 0;
        self.takes_commands = false;
        self.phase = Phase::Handshake { cookie: None, since: now, tries: 0, retry_at: now };
    }

    /// Ends the session or handshake. If there was a session, the next packet tells the server.
    pub fn abort(&mut self) {
        if self.is_connected() {
            self.reset_owed = Some(self.stream.envelope());
        }
        self.phase = Phase::Idle;
    }

    /// Whether the handshake has ended in a session that still lasts.
    pub fn is_connected(&self) -> bool {
        matches!(self.phase, Phase::Connected)
    }

    /// Whether it has no session, and is not trying for one.
    pub fn is_idle(&self) -> bool {
        matches!(self.phase, Phase::Idle)
    }

    /// Whether the unit that was opened takes [commands](Request::is_command).
    pub fn takes_commands(&self) -> bool {
        self.takes_commands
    }

    fn ask(&mut self, question: &Control) {
        let can_wait: bool = self.can_wait_for_room && matches!(question, Control::Open { .. });
        let amend = |header: Header| header.with_can_wait(can_wait);
        if self.is_connected() && self.stream.send_amended(question, amend) {
            self.awaited += 1;
        }
    }

    /// Asks to open `unit`. `Opened` or `Down` follows.
    pub fn open(&mut self, unit: UnitName, access: Access, claim: &Claim) {
        self.ask(&Control::Open { unit, access, claim: *claim });
    }

    /// Asks which units this machine may open. The answer comes from [`Self::take_listing`].
    pub fn list(&mut self) {
        self.ask(&Control::List);
    }

    /// The answer to [`Self::list`], once it has come.
    pub fn take_listing(&mut self) -> Option<Vec<ListedUnit>> {
        self.listing.take()
    }

    /// Queues a request, copying a write's `data`. False if there is no room for it yet.
    pub fn submit(&mut self, id: RequestId, request: &Request, data: &[u8]) -> bool {
        let taken = self.is_connected() && self.stream.send(&Header::of_request(id, request), data);
        self.awaited += usize::from(taken);
        taken
    }

    /// Whether a request with so many bytes of data would be taken.
    pub fn has_room(&self, data: usize) -> bool {
        self.is_connected() && super::message::HEADER_SIZE + data <= self.stream.room()
    }

    /// Takes in a packet. Follow a batch of them with `deliver`.
    pub fn receive(&mut self, now: Instant, packet: &[u8], report: &mut dyn FnMut(LinkEvent<'_>)) {
        let Ok(parsed) = Packet::parse(packet) else { return };
        match self.keyed.take() {
            Some(mut keyed) => {
                self.on_keyed_packet(now, &mut keyed, parsed, packet, report);
                self.keyed = Some(keyed);
            }
            None => self.on_packet(now, parsed, report),
        }
    }

    fn on_keyed_packet(
        &mut self,
        now: Instant,
        keyed: &mut Keyed,
        packet: Packet<'_>,
        bytes: &[u8],
        report: &mut dyn FnMut(LinkEvent<'_>),
    ) {
        match (self.phase, packet.body) {
            (Phase::Connected, Body::Sealed) => {
                let opened =
                    keyed.seal.as_mut().and_then(|seal| seal.open(bytes, &mut keyed.plaintext));
                if let Some(Ok(inner)) = opened.map(Packet::parse) {
                    self.on_packet(now, inner, report);
                }
            }
            // A server that has restarted cannot seal this, and anyone could send it. So it only cuts a silence short.
            (Phase::Connected, Body::Reset)
                if self.silent_since().is_some_and(|since| now >= since + CHECK_WHILE_WAITING) =>
            {
                self.on_packet(now, packet, report);
            }
            _ if packet.envelope != self.handshake.answer() => {}
            (Phase::Handshake { cookie: None, .. }, Body::Welcome { cookie, .. }) => {
                keyed.initiator = Initiator::new(
                    &keyed.key,
                    Offer { envelope: self.handshake, cookie, max_packet: self.max_packet },
                );
                self.on_packet(now, packet, &mut |_| {});
            }
            (Phase::Handshake { .. }, Body::KeyedAccept { proof }) => {
                let Some(terms) =
                    keyed.initiator.as_mut().and_then(|initiator| initiator.check(proof))
                else {
                    return;
                };
                keyed.seal = keyed.initiator.take().and_then(Initiator::into_seal);
                let body =
                    match terms.max_packet.min(self.max_packet).checked_sub(SEAL_OVERHEAD as u16) {
                        Some(max_packet) => Body::Accept { session: terms.session, max_packet },
                        None => Body::Reset,
                    };
                report(LinkEvent::State(terms.state));
                self.on_packet(now, Packet { body, ..packet }, report);
            }
            _ => {}
        }
    }

    fn on_packet(
        &mut self,
        now: Instant,
        Packet { envelope, body }: Packet<'_>,
        report: &mut dyn FnMut(LinkEvent<'_>),
    ) {
        match (self.phase, body) {
            (Phase::Connected, _) if envelope != self.stream.envelope().answer() => {}
            (Phase::Connected, Body::Reset) => {
                self.deliver(report);
                self.phase = Phase::Idle;
                report(LinkEvent::Down { reason: &"the server ended the session" });
            }
            (Phase::Connected, body) => self.stream.receive(now, &body),
            _ if envelope != self.handshake.answer() => {}
            (Phase::Handshake { cookie: None, since, .. }, Body::Welcome { cookie, state, .. }) => {
                self.phase =
                    Phase::Handshake { cookie: Some(cookie), since, tries: 0, retry_at: now };
                report(LinkEvent::State(state));
            }
            (Phase::Handshake { .. }, Body::Accept { session, max_packet }) => {
                self.stream.start(
                    now,
                    Envelope { session, ..self.handshake },
                    max_packet.min(self.max_packet),
                );
                self.phase = Phase::Connected;
                report(LinkEvent::Connected);
            }
            (Phase::Handshake { .. }, Body::Reset) => {
                self.phase = Phase::Idle;
                report(LinkEvent::Down { reason: &"the server has reached its limit of sessions" });
            }
            _ => {}
        }
    }

    /// Reports what has arrived in order.
    pub fn deliver(&mut self, report: &mut dyn FnMut(LinkEvent<'_>)) {
        while self.is_connected() && self.deliver_one(report).is_some() {}
    }

    fn deliver_one(&mut self, report: &mut dyn FnMut(LinkEvent<'_>)) -> Option<()> {
        if let Some(Arriving { header, passed }) = self.arriving {
            let id = RequestId(header.id);
            if passed == header.payload as usize {
                self.arriving = None;
                self.awaited = self.awaited.saturating_sub(1);
                report(LinkEvent::Done { id, result: header.result() });
                return Some(());
            }
            let bytes: &[u8] = self.stream.peek(header.payload as usize - passed);
            if bytes.is_empty() {
                return None;
            }
            report(LinkEvent::Data { id, at: passed, bytes });
            self.arriving = Some(Arriving { header, passed: passed + bytes.len() });
            self.stream.consume(bytes.len());
            return Some(());
        }
        let header = self.stream.next_header()?;
        if header.payload > super::MAX_TRANSFER {
            self.fail(&"the server sent an oversized message", report);
        } else if header.is_done() {
            self.stream.consume(HEADER_SIZE);
            header.report_flush_count(report);
            self.arriving = Some(Arriving { header, passed: 0 });
        } else {
            if !self.stream.has_whole(&header) {
                return None;
            }
            let message = self.stream.control(&header);
            self.stream.consume(HEADER_SIZE + header.payload as usize);
            if matches!(message, Ok(Some(Control::Opened(_) | Control::Listing(_)))) {
                self.awaited = self.awaited.saturating_sub(1);
            }
            header.report_flush_count(report);
            match message {
                Ok(Some(Control::Listing(units))) => self.listing = Some(units),
                Ok(message) => {
                    self.takes_commands |= header.takes_commands();
                    if let Some(event) = message.and_then(Control::into_event) {
                        report(event);
                    }
                }
                Err(_) => self.fail(&"the server sent a malformed message", report),
            }
        }
        Some(())
    }

    fn fail(&mut self, reason: &dyn Reason, report: &mut dyn FnMut(LinkEvent<'_>)) {
        self.abort();
        report(LinkEvent::Down { reason });
    }

    fn check_at(&self) -> Option<Instant> {
        let interval = if self.awaited > 0 { CHECK_WHILE_WAITING } else { KEEP_ALIVE };
        self.stream.silent_since().is_none().then(|| self.stream.heard_at() + interval)
    }

    /// Writes the next packet to `buffer`, which has room for `max_packet` bytes. Call it until it gives None.
    pub fn emit(&mut self, now: Instant, buffer: &mut [u8]) -> Option<usize> {
        let Some(mut keyed) = self.keyed.take() else { return self.emit_plain(now, buffer) };
        let length = if self.is_connected() || self.reset_owed.is_some() {
            let envelope = self.stream.envelope();
            let length = self.emit_plain(now, &mut keyed.plaintext);
            length
                .zip(keyed.seal.as_mut())
                .and_then(|(length, seal)| seal.close(envelope, &keyed.plaintext[..length], buffer))
        } else {
            // The server answers one handshake for each attempt.
            if let Phase::Handshake { cookie: Some(_), tries, retry_at, .. } = self.phase
                && tries >= CONNECT_TRIES
                && retry_at <= now
            {
                self.handshake.session += 1;
            }
            self.emit_plain(now, buffer).and_then(|length| match self.phase {
                Phase::Handshake { cookie: None, .. } => Some(length),
                _ => Some(keyed.initiator.as_ref()?.packet().emit(buffer)),
            })
        };
        self.keyed = Some(keyed);
        length
    }

    fn emit_plain(&mut self, now: Instant, buffer: &mut [u8]) -> Option<usize> {
        if let Some(envelope) = self.reset_owed.take() {
            return Some(Packet { envelope, body: Body::Reset }.emit(buffer));
        }
        match self.phase {
            Phase::Handshake { cookie, since, tries, retry_at } if retry_at <= now => {
                let cookie = cookie.filter(|_| tries < CONNECT_TRIES);
                let retry_at = now + backoff(FIRST_RETRY, tries, &mut self.random);
                self.phase =
                    Phase::Handshake { cookie, since, tries: tries.saturating_add(1), retry_at };
                let body = cookie.map_or(Body::Hello, |cookie| Body::Connect {
                    cookie,
                    max_packet: self.max_packet,
                });
                Some(Packet { envelope: self.handshake, body }.emit(buffer))
            }
            Phase::Connected => {
                if self.check_at().is_some_and(|at| at <= now) {
                    self.stream.ping(now);
                }
                self.stream.emit(now, buffer)
            }
            _ => None,
        }
    }

    /// When `emit` will next have something, once it has given None.
    pub fn deadline(&self) -> Option<Instant> {
        match self.phase {
            Phase::Idle => None,
            Phase::Handshake { retry_at, .. } => Some(retry_at),
            Phase::Connected => self.stream.deadline().into_iter().chain(self.check_at()).min(),
        }
    }

    /// Since when it has been waiting to hear from the server.
    pub fn silent_since(&self) -> Option<Instant> {
        match self.phase {
            Phase::Idle => None,
            Phase::Handshake { since, .. } => Some(since),
            Phase::Connected => self.stream.silent_since(),
        }
    }
}
