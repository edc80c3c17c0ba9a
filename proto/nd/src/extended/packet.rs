//! Extended nd's packets: a 16-byte header, a body, and a CRC32C of both.

use crate::WireError;
use crate::fields::Writer;
use nd_base::wire::Reader;
use nd_base::{ServerState, TableVersion};
use std::net::{IpAddr, Ipv6Addr};
use std::ops::Range;

/// The first byte of every extended packet. As a classic op it is a reply of no known kind, which a Sun silently drops.
pub const MARK: u8 = 0xf7;
const VERSION: u8 = 1;
/// Where the channel lies in every packet, for socket filters.
pub const CHANNEL_AT: u32 = 4;

/// Every IP path carries a packet of this size whole.
pub const MIN_PACKET: usize = 512;
/// The longest packet, in bytes, whatever the path allows.
pub const MAX_PACKET: usize = 32 << 10;
/// A hello or connect is at least this long, and no answer to an unproven address is longer.
pub const HANDSHAKE_SIZE: usize = 96;
pub(super) const ENVELOPE_SIZE: usize = 16;
/// The first message of a keyed handshake.
pub(super) const PROOF_SIZE: usize = 48;
const CHECKSUM_SIZE: usize = 4;
/// Bytes of a data packet that are not payload.
pub const DATA_OVERHEAD: usize = 16 + 20 + 16 + CHECKSUM_SIZE;

const FROM_SERVER: u8 = 1;
const ACK_NOW: u8 = 2;

const HELLO: u8 = 1;
const WELCOME: u8 = 2;
const CONNECT: u8 = 3;
const ACCEPT: u8 = 4;
const DATA: u8 = 5;
const ACK: u8 = 6;
const PROBE: u8 = 7;
const PROBE_ACK: u8 = 8;
const RESET: u8 = 9;
const PUBLIC_FLUSH: u8 = 10;
const KEYED_CONNECT: u8 = 11;
const KEYED_ACCEPT: u8 = 12;
const SEALED: u8 = 13;

/// The header that says which session a packet belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Envelope {
    /// Its direction.
    pub from_server: bool,
    /// Chosen by the client for its socket. It does the work of a port on raw IP.
    pub channel: u32,
    /// Chosen by the server. During the handshake it is the client's count of attempts instead.
    pub session: u64,
}

impl Envelope {
    /// The envelope of a packet that goes the other way in the same session.
    pub fn answer(self) -> Self {
        Self { from_server: !self.from_server, ..self }
    }
}

/// What a receiver has of its peer's stream.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ack {
    /// It has every byte before this one.
    pub received: u64,
    /// The highest packet number that has reached it. 0 where this packet does not list all that it has.
    pub seen: u64,
    /// It has room for this many bytes after `received`.
    pub window: u32,
}

/// Selective acknowledgements: the runs of bytes that a receiver holds beyond a gap, as pairs of 32-bit offsets from
/// [`Ack::received`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SackRanges<'a>(pub &'a [u8]);

#[doc(hidden)]
pub use SackRanges as Islands;

impl<'a> SackRanges<'a> {
    /// The most ranges in one packet.
    pub const MAX: usize = 48;

    /// The ranges as stream offsets, given the acknowledgement's [`Ack::received`].
    pub fn after(self, received: u64) -> impl Iterator<Item = Range<u64>> + 'a {
        self.0.as_chunks::<8>().0.iter().take(Self::MAX).map(move |pair| {
            let pair = u64::from_be_bytes(*pair);
            received.saturating_add(pair >> 32)..received.saturating_add(pair & 0xffff_ffff)
        })
    }
}

/// What a packet says. `docs/protocol.md` gives each layout.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Body<'a> {
    /// A client's first packet, which asks for a cookie.
    Hello,
    /// The server's answer to a hello.
    Welcome {
        /// What the client must repeat in its connect, to prove its address.
        cookie: u64,
        /// Whether the table names the client.
        listed: bool,
        /// The server's state.
        state: ServerState,
    },
    /// Asks for a session.
    Connect {
        /// The one from the welcome.
        cookie: u64,
        /// The longest packet that the client's interface allows.
        max_packet: u16,
    },
    /// Grants a session.
    Accept {
        /// The number that its packets carry from now on.
        session: u64,
        /// The longest packet that either end may send.
        max_packet: u16,
    },
    /// Bytes of the sender's stream. With no payload, the packet only asks for an acknowledgement.
    Data {
        /// What the sender has of the other stream.
        ack: Ack,
        /// Asks for an acknowledgement without delay.
        ack_now: bool,
        /// The packet's number, which is not used again even if the bytes are resent.
        number: u64,
        /// Where the payload starts in the stream.
        offset: u64,
        /// The bytes. They are in two parts when sent from a ring, and all in the first when parsed.
        payload: [&'a [u8]; 2],
    },
    /// An acknowledgement with no data.
    Ack {
        /// What the sender has of the other stream, up to the first gap.
        ack: Ack,
        /// The SACK ranges, which list what it has beyond that.
        islands: SackRanges<'a>,
    },
    /// A padded packet, to learn whether the path carries that many bytes.
    Probe {
        /// The whole packet's length.
        size: u16,
    },
    /// Says that a probe has arrived.
    ProbeAck {
        /// That probe's length.
        size: u16,
    },
    /// The session is over, or unknown.
    Reset,
    /// A broadcast that tells clients to drop what they have cached of public units.
    PublicFlush {
        /// The server's state, with its new count of public flushes.
        state: ServerState,
    },
    /// A connect from a client that has a key.
    KeyedConnect {
        /// The one from the welcome.
        cookie: u64,
        /// The longest packet that the client's interface allows, or 0 to ask for no session.
        max_packet: u16,
        /// The first message of the Noise handshake.
        proof: &'a [u8],
    },
    /// The answer to a keyed connect.
    KeyedAccept {
        /// The second message of the Noise handshake, which holds the encrypted [`super::seal::Terms`].
        proof: &'a [u8],
    },
    /// An encrypted packet of a keyed session. Only [`super::seal::Seal`] can check, read or write it.
    Sealed,
}

/// One extended packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet<'a> {
    /// Its session and direction.
    pub envelope: Envelope,
    /// What it says.
    pub body: Body<'a>,
}

fn checksum(bytes: &[u8]) -> u32 {
    nd_sys::crc32c(bytes)
}

impl<'a> Packet<'a> {
    /// Checks and reads a packet. Bytes after a body's last known field are ignored, so that later releases can add
    /// fields.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, WireError> {
        let (covered, sum) = bytes.split_last_chunk::<CHECKSUM_SIZE>().ok_or(WireError::Short)?;
        let mut fields = Reader::new(covered);
        if fields.u8()? != MARK {
            return Err(WireError::NotExtended);
        }
        if covered.get(2) != Some(&SEALED) && checksum(covered) != u32::from_be_bytes(*sum) {
            return Err(WireError::Checksum);
        }
        let version = fields.u8()?;
        let kind = fields.u8()?;
        let flags = fields.u8()?;
        let envelope = Envelope {
            from_server: flags & FROM_SERVER != 0,
            channel: fields.u32()?,
            session: fields.u64()?,
        };
        let body = match kind {
            HELLO | CONNECT | KEYED_CONNECT if bytes.len() < HANDSHAKE_SIZE => {
                return Err(WireError::Short);
            }
            // A hello is the same in every version, and its welcome says which the server speaks.
            HELLO => Body::Hello,
            _ if version != VERSION => return Err(WireError::Version(version)),
            WELCOME => Body::Welcome {
                cookie: fields.u64()?,
                listed: fields.u8()? != 0,
                state: read_state(&mut fields)?,
            },
            CONNECT => Body::Connect { cookie: fields.u64()?, max_packet: fields.u16()? },
            ACCEPT => Body::Accept { session: fields.u64()?, max_packet: fields.u16()? },
            DATA => Body::Data {
                ack: read_ack(&mut fields)?,
                ack_now: flags & ACK_NOW != 0,
                number: fields.u64()?,
                offset: fields.u64()?,
                payload: [fields.rest(), &[]],
            },
            ACK => Body::Ack { ack: read_ack(&mut fields)?, islands: SackRanges(fields.rest()) },
            PROBE => Body::Probe { size: u16::try_from(bytes.len()).unwrap_or(u16::MAX) },
            PROBE_ACK => Body::ProbeAck { size: fields.u16()? },
            RESET => Body::Reset,
            KEYED_CONNECT => Body::KeyedConnect {
                cookie: fields.u64()?,
                max_packet: fields.u16()?,
                proof: fields.rest().get(..PROOF_SIZE).ok_or(WireError::Short)?,
            },
            KEYED_ACCEPT => Body::KeyedAccept { proof: fields.rest() },
            SEALED => Body::Sealed,
            PUBLIC_FLUSH => Body::PublicFlush { state: read_state(&mut fields)? },
            _ => return Err(WireError::Kind(kind)),
        };
        Ok(Self { envelope, body })
    }

    /// Writes the packet and returns its length. Only data and probes need more room than [`MIN_PACKET`].
    pub fn emit(&self, buffer: &mut [u8]) -> usize {
        let mut writer = Writer::new(buffer);
        let fields = &mut writer;
        let start = |fields: &mut Writer<'_>, kind: u8, flags: u8| {
            write_envelope(fields, self.envelope, kind, flags)
        };
        match self.body {
            Body::Hello => {
                start(fields, HELLO, 0);
                fields.pad_to(HANDSHAKE_SIZE - CHECKSUM_SIZE);
            }
            Body::Welcome { cookie, listed, state } => {
                start(fields, WELCOME, 0);
                write_state(fields.u64(cookie).u8(listed.into()), &state);
            }
            Body::Connect { cookie, max_packet } => {
                start(fields, CONNECT, 0);
                fields.u64(cookie).u16(max_packet).pad_to(HANDSHAKE_SIZE - CHECKSUM_SIZE);
            }
            Body::Accept { session, max_packet } => {
                start(fields, ACCEPT, 0);
                fields.u64(session).u16(max_packet);
            }
            Body::Data { ack, ack_now, number, offset, payload } => {
                start(fields, DATA, if ack_now { ACK_NOW } else { 0 });
                fields.u64(ack.received).u64(ack.seen).u32(ack.window);
                fields.u64(number).u64(offset).bytes(payload[0]).bytes(payload[1]);
            }
            Body::Ack { ack, islands } => {
                start(fields, ACK, 0);
                fields.u64(ack.received).u64(ack.seen).u32(ack.window).bytes(islands.0);
            }
            Body::Probe { size } => {
                start(fields, PROBE, 0);
                fields.pad_to(usize::from(size).saturating_sub(CHECKSUM_SIZE));
            }
            Body::ProbeAck { size } => {
                start(fields, PROBE_ACK, 0);
                fields.u16(size);
            }
            Body::Reset => start(fields, RESET, 0),
            Body::KeyedConnect { cookie, max_packet, proof } => {
                start(fields, KEYED_CONNECT, 0);
                fields
                    .u64(cookie)
                    .u16(max_packet)
                    .bytes(proof)
                    .pad_to(HANDSHAKE_SIZE - CHECKSUM_SIZE);
            }
            Body::KeyedAccept { proof } => {
                start(fields, KEYED_ACCEPT, 0);
                fields.bytes(proof);
            }
            Body::Sealed => start(fields, SEALED, 0),
            Body::PublicFlush { state } => {
                start(fields, PUBLIC_FLUSH, 0);
                write_state(fields, &state);
            }
        }
        let sum = checksum(writer.written());
        writer.u32(sum).written().len()
    }
}

fn write_envelope(fields: &mut Writer<'_>, envelope: Envelope, kind: u8, flags: u8) {
    let flags = flags | if envelope.from_server { FROM_SERVER } else { 0 };
    fields.bytes(&[MARK, VERSION, kind, flags]).u32(envelope.channel).u64(envelope.session);
}

pub(super) fn write_sealed_envelope<'a, 'b>(
    fields: &'a mut Writer<'b>,
    envelope: Envelope,
) -> &'a mut Writer<'b> {
    write_envelope(fields, envelope, SEALED, 0);
    fields
}

fn read_ack(fields: &mut Reader<'_>) -> Result<Ack, WireError> {
    Ok(Ack { received: fields.u64()?, seen: fields.u64()?, window: fields.u32()? })
}

pub(super) fn read_state(fields: &mut Reader<'_>) -> Result<ServerState, WireError> {
    Ok(ServerState {
        server_id: fields.u64()?,
        stamp: TableVersion { version: fields.u32()?, era: fields.u32()? },
        public_flushes: fields.u64()?,
        udp_port: fields.u16()?,
        rdma_port: fields.u16()?,
        serving: fields.u8()? != 0,
        rdma_address: Some(Ipv6Addr::from(fields.array::<16>()?).to_canonical())
            .filter(|address| !address.is_unspecified()),
    })
}

pub(super) fn write_state(fields: &mut Writer<'_>, state: &ServerState) {
    fields
        .u64(state.server_id)
        .u32(state.stamp.version)
        .u32(state.stamp.era)
        .u64(state.public_flushes);
    fields.u16(state.udp_port).u16(state.rdma_port).u8(state.serving.into());
    fields.bytes(&match state.rdma_address {
        Some(IpAddr::V4(address)) => address.to_ipv6_mapped().octets(),
        Some(IpAddr::V6(address)) => address.octets(),
        None => [0; 16],
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    const ENVELOPE: Envelope = Envelope { from_server: true, channel: 0x0a0b_0c0d, session: 7 };
    const ACKED: Ack = Ack { received: 1, seen: 2, window: 3 };

    fn emit(body: Body<'_>) -> Vec<u8> {
        let mut buffer = vec![0xee; MIN_PACKET];
        let length = Packet { envelope: ENVELOPE, body }.emit(&mut buffer);
        buffer.truncate(length);
        buffer
    }

    #[test]
    fn the_checksum_is_crc32c() {
        assert_eq!(checksum(b"123456789"), 0xe306_9283);
    }

    #[test]
    fn a_data_packet_has_its_documented_layout() {
        let packet = emit(Body::Data {
            ack: ACKED,
            ack_now: true,
            number: 4,
            offset: 5,
            payload: [b"n", b"d"],
        });
        let hex: String =
            packet[..packet.len() - 4].iter().map(|byte| format!("{byte:02x}")).collect();
        let expected = "f7010503 0a0b0c0d 0000000000000007 0000000000000001 0000000000000002 00000003 \
                        0000000000000004 0000000000000005 6e64";
        assert_eq!(hex, expected.replace(' ', ""));
        assert_eq!(packet.len(), DATA_OVERHEAD + 2);
    }

    #[test]
    fn every_kind_reads_back_and_no_damage_passes() {
        let stamp = TableVersion { version: 2, era: 3 };
        let state = ServerState {
            server_id: 1,
            stamp,
            public_flushes: 4,
            serving: true,
            udp_port: 5,
            rdma_port: 6,
            rdma_address: Some([192, 0, 2, 1].into()),
        };
        for body in [
            Body::Hello,
            Body::Welcome { cookie: 9, listed: true, state },
            Body::Connect { cookie: 9, max_packet: 1472 },
            Body::Accept { session: 8, max_packet: 1472 },
            Body::Data { ack: ACKED, ack_now: false, number: 4, offset: 5, payload: [b"nd", b""] },
            Body::Ack { ack: ACKED, islands: SackRanges(&[1; 8 * SackRanges::MAX]) },
            Body::Probe { size: 500 },
            Body::ProbeAck { size: 500 },
            Body::Reset,
            Body::PublicFlush { state },
        ] {
            let mut packet = emit(body);
            assert_eq!(Packet::parse(&packet), Ok(Packet { envelope: ENVELOPE, body }));
            for at in 0..packet.len() {
                assert!(Packet::parse(&packet[..at]).is_err());
                packet[at] ^= 0x10;
                assert!(Packet::parse(&packet).is_err());
                packet[at] ^= 0x10;
            }
        }
    }

    #[test]
    fn no_answer_to_an_unproven_address_is_longer_than_its_question() {
        let welcome = Body::Welcome { cookie: 0, listed: false, state: ServerState::default() };
        assert!(emit(welcome).len() <= emit(Body::Hello).len());
        assert!(emit(Body::Reset).len() <= emit(Body::Probe { size: 0 }).len());
    }
}
