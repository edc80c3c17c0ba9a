//! Keyed sessions. The Noise protocol's NNpsk0 handshake rides on connect and accept, and each later packet travels
//! whole inside a sealed one.

use super::Key;
use super::packet::{self, ENVELOPE_SIZE, Envelope, MIN_PACKET, PROOF_SIZE};
use crate::fields::Writer;
use nd_base::ServerState;
use nd_base::wire::Reader;
use snow::{Builder, HandshakeState, StatelessTransportState};
use std::fmt;

const PROTOCOL: &str = "Noise_NNpsk0_25519_AESGCM_SHA256";
const COUNTER_SIZE: usize = 8;
const TAG_SIZE: usize = 16;
/// Bytes that sealing adds to a packet.
pub const SEAL_OVERHEAD: usize = ENVELOPE_SIZE + COUNTER_SIZE + TAG_SIZE;
/// A packet that this many later ones have overtaken is dropped.
const WINDOW: u64 = 2048;

/// What a connect says in the clear. The handshake fails unless both ends have seen the same.
#[derive(Clone, Copy, Debug)]
pub struct Offer {
    /// The connect's header.
    pub envelope: Envelope,
    /// The cookie that it repeats.
    pub cookie: u64,
    /// The longest packet that the client allows. 0 asks the server only to prove itself.
    pub max_packet: u16,
}

/// What an accept says, encrypted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Terms {
    /// The number that the session's packets carry.
    pub session: u64,
    /// The longest sealed packet that either end may send, or 0 where there is no session.
    pub max_packet: u16,
    /// The server's state, which unlike a welcome's cannot be forged.
    pub state: ServerState,
}

fn handshake(key: &Key, offer: Offer, is_client: bool) -> Option<HandshakeState> {
    let mut bytes = [0; 32];
    let mut prologue = Writer::new(&mut bytes);
    prologue
        .bytes(b"nd 1")
        .u32(offer.envelope.channel)
        .u64(offer.envelope.session)
        .u64(offer.cookie)
        .u16(offer.max_packet);
    let builder = Builder::new(PROTOCOL.parse().ok()?)
        .prologue(prologue.written())
        .ok()?
        .psk(0, &key.0)
        .ok()?;
    if is_client { builder.build_initiator() } else { builder.build_responder() }.ok()
}

/// The client's half of a handshake.
pub struct Initiator {
    handshake: HandshakeState,
    offer: Offer,
    proof: [u8; PROOF_SIZE],
}

#[doc(hidden)]
pub use Initiator as Knock;

impl Initiator {
    /// Starts a handshake. None if the cryptography cannot be set up.
    pub fn new(key: &Key, offer: Offer) -> Option<Self> {
        let mut handshake = handshake(key, offer, true)?;
        let mut proof = [0; PROOF_SIZE];
        handshake.write_message(&[], &mut proof).ok()?;
        Some(Self { handshake, offer, proof })
    }

    /// The keyed connect to send. It may be sent more than once.
    pub fn packet(&self) -> packet::Packet<'_> {
        let Offer { envelope, cookie, max_packet } = self.offer;
        packet::Packet {
            envelope,
            body: packet::Body::KeyedConnect { cookie, max_packet, proof: &self.proof },
        }
    }

    /// Reads the proof in a keyed accept. None unless the server has the key, and then another answer can be tried.
    pub fn check(&mut self, proof: &[u8]) -> Option<Terms> {
        let mut terms = [0; MIN_PACKET];
        let length = self
            .handshake
            .read_message(proof.get(..proof.len().min(MIN_PACKET))?, &mut terms)
            .ok()?;
        let fields = &mut Reader::new(&terms[..length]);
        Some(Terms {
            session: fields.u64().ok()?,
            max_packet: fields.u16().ok()?,
            state: packet::read_state(fields).ok()?,
        })
    }

    /// The session's keys, once [`Self::check`] has succeeded.
    pub fn into_seal(self) -> Option<Seal> {
        Seal::new(self.handshake)
    }
}

/// The server's half, once the client has shown that it has the key, or is replaying one who has.
pub struct Proven(HandshakeState);

impl Proven {
    /// Reads the proof in a keyed connect. None unless it was made with `key` for this `offer`.
    pub fn check(key: &Key, offer: Offer, proof: &[u8]) -> Option<Self> {
        let mut handshake = handshake(key, offer, false)?;
        handshake.read_message(proof, &mut [0; PROOF_SIZE]).ok()?;
        Some(Self(handshake))
    }

    /// Ends the handshake. Returns the accept's proof, and the session's keys.
    pub fn answer(mut self, terms: Terms) -> Option<(Vec<u8>, Seal)> {
        let mut bytes = [0; MIN_PACKET];
        let mut proof = vec![0; MIN_PACKET];
        let mut fields = Writer::new(&mut bytes);
        packet::write_state(fields.u64(terms.session).u16(terms.max_packet), &terms.state);
        let length = self.0.write_message(fields.written(), &mut proof).ok()?;
        proof.truncate(length);
        Some((proof, Seal::new(self.0)?))
    }
}

/// One session's keys, which no other has.
pub struct Seal {
    keys: StatelessTransportState,
    sent: u64,
    /// One more than the highest counter received, and which of the last `WINDOW` have come.
    received: u64,
    seen: [u64; WINDOW as usize / 64],
}

impl Seal {
    fn new(handshake: HandshakeState) -> Option<Self> {
        Some(Self {
            keys: handshake.into_stateless_transport_mode().ok()?,
            sent: 0,
            received: 0,
            seen: [0; _],
        })
    }

    /// Encrypts `packet` into `buffer`, and returns the sealed packet's length.
    pub fn close(&mut self, envelope: Envelope, packet: &[u8], buffer: &mut [u8]) -> Option<usize> {
        let (header, rest) = buffer.split_at_mut_checked(ENVELOPE_SIZE + COUNTER_SIZE)?;
        packet::write_sealed_envelope(&mut Writer::new(header), envelope).u64(self.sent);
        let length = self.keys.write_message(self.sent, packet, rest).ok()?;
        self.sent += 1;
        Some(header.len() + length)
    }

    /// The packet that was sealed, unless it is forged, damaged or a repeat. `room` must be as long as `sealed`.
    pub fn open<'a>(&mut self, sealed: &[u8], room: &'a mut [u8]) -> Option<&'a [u8]> {
        let (counter, text) = sealed.get(ENVELOPE_SIZE..)?.split_first_chunk()?;
        let counter = u64::from_be_bytes(*counter);
        let place = |counter: u64| ((counter % WINDOW / 64) as usize, 1 << (counter % 64));
        let (word, bit) = place(counter);
        if counter < self.received
            && (self.received - counter > WINDOW || self.seen[word] & bit != 0)
        {
            return None;
        }
        let length = self.keys.read_message(counter, text, room).ok()?;
        for (word, bit) in (self.received..counter).take(WINDOW as usize).map(place) {
            self.seen[word] &= !bit;
        }
        self.seen[word] |= bit;
        self.received = self.received.max(counter.saturating_add(1));
        Some(&room[..length])
    }
}

impl fmt::Debug for Seal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Seal(..)")
    }
}

impl fmt::Debug for Initiator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Initiator(..)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: Key = Key::new([1; 32]);
    const ENVELOPE: Envelope = Envelope { from_server: false, channel: 1, session: 2 };
    const OFFER: Offer = Offer { envelope: ENVELOPE, cookie: 3, max_packet: 1472 };

    fn meet() -> (Seal, Seal) {
        let mut initiator = Initiator::new(&KEY, OFFER).unwrap();
        let terms = Terms { session: 4, max_packet: 5, state: ServerState::default() };
        assert!(Proven::check(&Key::new([2; 32]), OFFER, &initiator.proof).is_none());
        assert!(
            Proven::check(&KEY, Offer { max_packet: 512, ..OFFER }, &initiator.proof).is_none()
        );
        let (proof, server) =
            Proven::check(&KEY, OFFER, &initiator.proof).unwrap().answer(terms).unwrap();
        assert_eq!(
            Initiator::new(&KEY, OFFER).unwrap().check(&proof),
            None,
            "an answer is good for one handshake"
        );
        assert_eq!(initiator.check(&vec![7; proof.len()]), None);
        assert_eq!(initiator.check(&proof), Some(terms));
        (initiator.into_seal().unwrap(), server)
    }

    #[test]
    fn each_packet_opens_once_unchanged_and_only_at_its_own_other_end() {
        let ((mut client, mut server), (_, mut stranger), mut room) = (meet(), meet(), [0; 100]);
        let mut seal = |number: u32| {
            let length = client.close(ENVELOPE, &number.to_be_bytes(), &mut room).unwrap();
            room[..length].to_vec()
        };
        let packets: Vec<Vec<u8>> = (0..5000).map(&mut seal).collect();
        assert_eq!(packets[0].len(), 4 + SEAL_OVERHEAD);
        assert!(
            stranger.open(&packets[0], &mut room).is_none()
                && client.open(&packets[0], &mut room).is_none()
        );
        for at in ENVELOPE_SIZE..packets[0].len() {
            let mut damaged = packets[0].clone();
            damaged[at] ^= 1;
            assert!(server.open(&damaged, &mut room).is_none());
        }
        for (number, opens) in [
            (5, true),
            (5, false),
            (0, true),
            (0, false),
            (4101, true),
            (5, false),
            (2053, false),
            (2054, true),
            (4096, true),
        ] {
            assert_eq!(
                server.open(&packets[number as usize], &mut room),
                opens.then_some(&u32::to_be_bytes(number)[..]),
                "{number}"
            );
        }
    }

    #[test]
    fn a_key_reads_back_and_shows_only_when_asked() {
        assert_eq!(format!("\u{feff}{}\r\n", KEY.reveal()).parse(), Ok(KEY));
        assert!(KEY.reveal()[..72].parse::<Key>().is_err() && !format!("{KEY:?}").contains('1'));
    }
}
