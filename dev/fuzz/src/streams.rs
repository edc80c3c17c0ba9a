//! RTRS, RNBD, NBD, and extended nd on TCP.

use crate::fixtures::pieces;
use nbd::{Handshake, Intake, Message, Session, Step, Transmission};
use nd_base::{Access, Errno, Geometry, Refusal, UnitName};
use nd_proto::extended::tcp;
use nd_server::model::request::DeviceName;
use rtrs::wire;

/// Reads `input` as each message of RTRS and RNBD, and as the name of a device.
pub fn rdma(input: &[u8]) {
    let usual =
        wire::Terms { queue_depth: 4, max_io_size: 4096, max_header_size: 4096, new_keys: false };
    let terms = wire::Terms::parse(input)
        .inspect(|terms| assert_eq!(wire::Terms::parse(&terms.emit()), Ok(*terms)))
        .unwrap_or(usual);
    if let Some(request) = wire::Hello::parse(input) {
        assert_eq!(wire::Hello::parse(&request.emit()), Some(request));
    }
    for bytes in pieces(input).chain([input]) {
        wire::parse_info_request(bytes);
        wire::parse_info_response(bytes, &terms, &mut Vec::new());
        wire::parse_key_message(bytes);
        wire::Header::parse(bytes);
        if let Some(value) = bytes.first_chunk() {
            wire::Immediate::parse(u32::from_be_bytes(*value), &terms);
        }
        rnbd::OpenReply::parse(bytes, terms.max_io_size, Access::ReadWrite);
        let _ = rnbd::Message::parse(bytes);
        if let Ok(path) = rnbd::DevicePath::parse(bytes) {
            assert_eq!(rnbd::DevicePath::parse(path.to_string().as_bytes()), Ok(path));
        }
        assert!(!DeviceName::new("session", bytes, None).to_string().contains(char::is_control));
    }
}

/// Reads `input` as what each end of extended nd sends on TCP, before and after its greeting.
pub(crate) fn extended_tcp(input: &[u8]) {
    let _ = tcp::parse_request(input, false);
    let mut rest: &[u8] = input;
    while let Ok(Some((_, length))) = tcp::parse_request(rest, true) {
        rest = &rest[length..];
    }
    let _ = tcp::AnswerReader::default().read(input, &mut |_| {});
    let welcomed: Vec<u8> = [&tcp::welcome()[..], &tcp::PADDING, input].concat();
    if let Ok(used) = tcp::AnswerReader::default().read(&welcomed, &mut |_| {}) {
        assert!(used <= welcomed.len());
    }
}

const DISK: Geometry = Geometry {
    size: 1 << 30,
    block_size: 512,
    read_only: false,
    max_transfer: 1 << 20,
    max_discard: 1 << 30,
    max_zero: 0,
};

/// Reads `input` as all that an NBD client sends, with and without a handshake.
pub fn nbd(mut input: &[u8]) {
    transmit(Transmission::new(DISK), input);
    transmit(Transmission::new(Geometry { block_size: 1, ..DISK }), input);
    let mut handshake = Handshake::offering(
        UnitName::ROOT,
        nbd::Offer { tls: nbd::Tls::Optional, inquiries: true },
    );
    loop {
        match handshake.step(&mut input) {
            Ok(Step::Send) => handshake.sent(handshake.output().len()),
            Ok(Step::StartTls) => {}
            Ok(Step::List) => handshake.list([UnitName::ROOT]),
            Ok(Step::Open(unit) | Step::Describe(unit)) => handshake
                .export((unit == UnitName::ROOT).then_some(DISK).ok_or(Refusal::NoSuchUnit)),
            Ok(Step::Transmit(agreed)) => return transmit(agreed, input),
            Ok(Step::Receive | Step::Close) | Err(_) => return,
        }
    }
}

fn transmit(agreed: Transmission, mut input: &[u8]) {
    run_session(agreed, input);
    while let Ok(Some(message)) = agreed.parse(&mut input) {
        if let Message::Command(command) | Message::Inquiry(command, _) = message {
            assert!(command.request.end() <= DISK.size);
            let parts = command.request.split_at_blocks(DISK.block_size);
            assert_eq!(parts.iter().map(|part| part.length).sum::<u32>(), command.request.length);
            agreed.success(&command);
        }
    }
}

/// Answers each request in two pieces, as a server does. One whose cookie is odd fails after its first piece.
fn run_session(agreed: Transmission, mut input: &[u8]) {
    let mut session = Session::new(agreed);
    loop {
        match session.intake() {
            Intake::Request if input.len() < nbd::REQUEST_SIZE => break,
            Intake::Request => _ = session.take_request(&mut input),
            Intake::Skip if input.is_empty() => break,
            Intake::Skip => input = &input[session.skip(input.len())..],
            Intake::Refusal => assert!(session.take_refusal().is_some()),
            Intake::Issue(id) => {
                let job: nbd::Job = *session.job(id).unwrap();
                let is_first: bool = job.issued == 0;
                let length: u32 = job.remainder().length;
                session.issue(if is_first { length.div_ceil(2) } else { length });
                let fails: bool = !is_first && job.command.cookie % 2 == 1;
                session.complete(id, if fails { Err(Errno::EIO) } else { Ok(()) });
                if job.is_read() || session.is_complete(id) {
                    assert!(session.reply(id).is_some());
                }
            }
            Intake::Drain => break,
        }
    }
    assert_eq!(session.job_count(), 0);
}
