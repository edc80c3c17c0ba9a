//! Both forms of nd. Checksums are put right, so that the input reaches what lies behind them.

use crate::fixtures::pieces;
use crate::streams::extended_tcp;
use nd_base::{
    Access, Claim, Holder, Op, Refusal, Request, RequestId, Sectors, ServerState, UnitName,
};
use nd_proto::classic::server::{self, Phase, RequestContext, Transfer, Verdict};
use nd_proto::classic::{Header, discovery};
use nd_proto::extended::client::Client;
use nd_proto::extended::packet::{Ack, Body, Envelope, MAX_PACKET, Packet, SackRanges};
use nd_proto::extended::server::{Ask, Session};
use nd_server::doors::classic::frames::Segment;
use nd_server::model::layout::{self, Layout};
use nd_sys::interfaces::Attachment;
use std::time::{Duration, Instant};

const ENVELOPE: Envelope = Envelope { from_server: true, channel: 0, session: 0 };

fn with_checksum(bytes: &[u8]) -> Vec<u8> {
    [bytes, &crc_fast::crc32_iscsi(bytes).to_be_bytes()].concat()
}

/// Reads `input` as one extended packet, and checks that what parses is emitted with the same meaning.
/// It is also read as a stream on TCP.
pub fn extended_packet(input: &[u8]) {
    extended_tcp(input);
    let _ = Packet::parse(input);
    let bytes = with_checksum(input);
    let mut again = vec![0; input.len() + 128];
    if let Ok(packet) = Packet::parse(&bytes) {
        let length = packet.emit(&mut again);
        assert_eq!(Packet::parse(&again[..length]), Ok(packet));
    }
}

/// How far the packets of a session that were in order have come.
#[derive(Default)]
struct Position {
    number: u64,
    offset: u64,
}

/// The next packet of a session. Most go on from the last, since only those reach the messages.
fn next_body<'a>(piece: &'a [u8], next: &mut Position) -> Option<Body<'a>> {
    let (&[kind, low, high], rest) = piece.split_first_chunk()?;
    let small = u64::from(low);
    let wild = rest.first_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes));
    let ack = Ack { received: small * 24, seen: high.into(), window: wild as u32 };
    let data = |ack: Ack, number: u64, offset: u64| Body::Data {
        ack,
        ack_now: kind & 8 != 0,
        number,
        offset,
        payload: [rest, &[]],
    };
    Some(match kind % 8 {
        0 => data(Ack { received: wild, seen: wild, ..ack }, wild, wild),
        1 => data(ack, small, next.offset + small * u64::from(high)),
        2 => Body::Ack { ack, islands: SackRanges(rest) },
        3 => Body::ProbeAck { size: u16::from_be_bytes([high, low]) },
        _ => {
            let offset: u64 = next.offset;
            next.number += 1;
            next.offset += rest.len() as u64;
            data(ack, next.number, offset)
        }
    })
}

/// Gives a server's session the packets that `input` describes.
pub fn extended_server(input: &[u8]) {
    let mut now = Instant::now();
    let mut next = Position::default();
    let mut buffer = vec![0; 128 << 10];
    let mut session = Session::new(now, ENVELOPE, 1472, 0).unwrap();
    for body in pieces(input).filter_map(|piece| next_body(piece, &mut next)) {
        now += Duration::from_millis(3);
        session.receive(now, &body);
        while let Ok(Some(ask)) = session.peek() {
            session.take(&mut buffer);
            match ask {
                Ask::List => session.listing(Vec::new()),
                Ask::Open { .. } => session.opened(Err(Refusal::Busy)),
                Ask::Io { id, request } => session.done(now, id, &request, Ok(&buffer)),
            }
        }
        while session.emit(now, &mut buffer).is_some() {}
    }
}

/// Gives a client that has a write in flight the packets that `input` describes.
pub fn extended_client(input: &[u8]) {
    let mut now = Instant::now();
    let mut next = Position::default();
    let mut buffer = vec![0; MAX_PACKET];
    let mut client = Client::new(now, 0, 0).unwrap();
    client.set_max_packet(1472);
    client.connect(now);
    let length = client.emit(now, &mut buffer).unwrap();
    let greeting = Packet::parse(&buffer[..length]).unwrap().envelope.answer();
    let mut hear = |client: &mut Client, now: Instant, envelope: Envelope, body: Body<'_>| {
        let length = Packet { envelope, body }.emit(&mut buffer);
        client.receive(now, &buffer[..length], &mut |_| {});
        client.deliver(&mut |_| {});
        while client.emit(now, &mut buffer).is_some() {}
    };
    hear(
        &mut client,
        now,
        greeting,
        Body::Welcome { cookie: 0, listed: true, state: ServerState::default() },
    );
    hear(&mut client, now, greeting, Body::Accept { session: 0, max_packet: input.len() as u16 });
    client.open(
        UnitName::ROOT,
        Access::ReadWrite,
        &Claim {
            role: nd_base::Role::Plain,
            holder: Holder { boot: 0, scope: 0 },
            attempt: 0,
            lineage: 0,
            resume: false,
            stamp: None,
        },
    );
    assert!(client.submit(RequestId(0), &Request::new(Op::Write, 0, 8192), &[0; 8192]));
    for body in pieces(input).filter_map(|piece| next_body(piece, &mut next)) {
        now += Duration::from_millis(3);
        hear(&mut client, now, Envelope { session: 0, ..greeting }, body);
    }
}

/// Gives each piece of `input` to the classic server and client, and reads it as RARP and as IP.
pub fn classic(input: &[u8]) {
    let mut now = Instant::now();
    let size = Sectors(100);
    let mut buffer = vec![0; 64 << 10];
    let known = RequestContext {
        is_serving: true,
        version: 0,
        is_listed: true,
        is_directed: true,
        size: Some(size),
    };
    let mut transfer: Option<Transfer> = None;
    let mut client = nd_proto::classic::client::Client::new(UnitName::ROOT, false, 0);
    client.connect(now);
    let mut seq = [0; 4];
    for piece in pieces(input) {
        now += Duration::from_millis(3);
        read_frame(piece);
        while client.emit(now, &mut buffer).is_some() {
            seq.copy_from_slice(&buffer[4..8]);
        }
        let Ok((header, data)) = Header::parse(piece) else { continue };
        client.receive(now, &[&piece[..4], &seq, &piece[8..]].concat(), &mut |_| {});
        client.deliver(&mut |_| {});
        match header.minor {
            1 => client.open(),
            2 => _ = client.submit(RequestId(0), Request::new(Op::Read, 0, 512), &[]),
            _ => _ = discovery::is_offer(piece, 0),
        }

        let send = &mut |header: Header, data: &[u8]| {
            assert!(data.len() <= 1024 && header.emit(data, &mut [0; 1052]) >= 28)
        };
        if !transfer.as_ref().is_some_and(|transfer| transfer.owns(&header)) {
            transfer = match server::check(&header, &known) {
                Verdict::Transfer(_) => Some(Transfer::new(now, header, size, None)),
                _ => None,
            };
        }
        if let Some(transfer) = &mut transfer {
            transfer.on_packet(now, &header, data, &mut buffer, 0, send);
            if transfer.phase() == Phase::Ready {
                assert!(transfer.request().end() <= size.bytes());
                transfer.on_done(now, Ok(()), &mut buffer, 0, send);
            }
        }
    }
}

fn read_frame(frame: &[u8]) {
    let sun = layout::Client {
        addresses: vec![[192, 0, 2, 2].into()],
        macs: vec![[0; 6]],
        ..layout::Client::default()
    };
    let layout = Layout::new(Default::default(), true, vec![sun], Default::default());
    let ours = Attachment {
        interface: 1,
        mac: [2; 6],
        address: [192, 0, 2, 1].into(),
        netmask: [255, 255, 255, 0].into(),
        is_loopback: false,
    };
    let segment = Segment { attachments: &[ours], interface: 1 };
    segment.answer_rarp(frame, &layout);
    if let Ok(mut packet) = smoltcp::wire::Ipv4Packet::new_checked(frame.to_vec()) {
        packet.fill_checksum();
        segment.read([0; 6], &packet.into_inner(), &layout);
    }
}
