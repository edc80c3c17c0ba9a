//! Literal messages, as the specification lays them out.
#![cfg(test)]

use nbd::{
    Command, Handshake, Intake, JobId, MAX_JOBS, Message, Reply, RequestError, Session, Step,
    Transmission, Violation,
};
use nd_base::{Errno, Geometry, Op, Refusal, Request, UnitName};

const DISK: Geometry = Geometry {
    size: 1 << 30,
    block_size: 512,
    read_only: false,
    max_transfer: 1 << 20,
    max_discard: 1 << 30,
    max_zero: 1 << 30,
};
const FLAGS: &[u8] = &[0, 0, 0, 3];
const GO_ND0: &[u8] = b"\0\0\0\x03nd0\0\x01\0\x03";

fn option(number: u32, data: &[u8]) -> Vec<u8> {
    [b"IHAVEOPT".as_slice(), &number.to_be_bytes(), &(data.len() as u32).to_be_bytes(), data]
        .concat()
}

fn request(flags: u8, kind: u8, offset: u64, length: u32) -> Vec<u8> {
    let start = [0x25, 0x60, 0x95, 0x13, 0, flags, 0, kind, 0, 0, 0, 0, 0, 0, 0, 9];
    [start.as_slice(), &offset.to_be_bytes(), &length.to_be_bytes()].concat()
}

/// Plays `script`, a byte at a time, to a server that has only nd0. Gives the last step and all after the greeting.
fn converse(script: &[&[u8]]) -> (Result<Step, Violation>, Vec<u8>) {
    let mut handshake = Handshake::new(UnitName::ROOT);
    assert_eq!(handshake.output(), b"NBDMAGICIHAVEOPT\0\x03");
    handshake.sent(18);
    let script = script.concat();
    let mut bytes = script.chunks(1);
    let mut input = [].as_slice();
    let mut output = Vec::new();
    loop {
        match handshake.step(&mut input) {
            Ok(Step::Send) => {
                output.push(handshake.output()[0]);
                handshake.sent(1);
            }
            Ok(Step::Receive) if bytes.len() > 0 => input = bytes.next().unwrap_or_default(),
            Ok(Step::List) => handshake.list([UnitName::ROOT]),
            Ok(Step::Open(unit) | Step::Describe(unit)) => handshake
                .export((unit == UnitName::ROOT).then_some(DISK).ok_or(Refusal::NoSuchUnit)),
            last => return (last, output),
        }
    }
}

fn reply_types(mut output: &[u8]) -> Vec<u32> {
    let mut types = Vec::new();
    while !output.is_empty() {
        assert_eq!(output[..8], [0, 3, 0xe8, 0x89, 0x04, 0x55, 0x65, 0xa9]);
        types.push(u32::from_be_bytes([output[12], output[13], output[14], output[15]]));
        output = &output[20 + usize::from(output[19])..];
    }
    types
}

#[test]
fn refused_options_leave_the_handshake_open() {
    let (last, output) = converse(&[
        FLAGS,
        &option(99, b"?"),
        &option(3, b"x"),
        &option(7, b"\0\0\0\xffnd0"),
        &option(7, b"\0\0\0\x03nd1\0\0"),
        &option(3, b""),
        &option(6, GO_ND0),
        &option(7, GO_ND0),
    ]);
    assert_eq!(last, Ok(Step::Transmit(Transmission::new(DISK))));
    let errors = [0x8000_0001, 0x8000_0003, 0x8000_0003, 0x8000_0006];
    assert_eq!(reply_types(&output), [errors.as_slice(), &[2, 1, 3, 3, 3, 1, 3, 3, 3, 1]].concat());
}

#[test]
fn export_name_gives_size_and_flags_or_closes() {
    let answer = [0, 0, 0, 0, 0x40, 0, 0, 0, 0x01, 0x6d];
    assert_eq!(converse(&[FLAGS, &option(1, b"")]).1, answer);
    assert_eq!(converse(&[&[0, 0, 0, 1], &option(1, b"nd0")]).1, [&answer[..], &[0; 124]].concat());
    assert_eq!(converse(&[FLAGS, &option(1, b"nd1")]), (Ok(Step::Close), vec![]));
}

#[test]
fn a_handshake_ends_on_abort_and_on_nonsense() {
    let end = |script: &[&[u8]]| converse(script).0;
    assert_eq!(end(&[FLAGS, &option(2, b"")]), Ok(Step::Close));
    assert_eq!(end(&[b"GET "]), Err(Violation::ClientFlags(0x4745_5420)));
    assert_eq!(end(&[FLAGS, &[0; 16]]), Err(Violation::OptionMagic));
    let huge = b"IHAVEOPT\0\0\0\x07\xff\xff\xff\xff";
    assert_eq!(end(&[FLAGS, huge]), Err(Violation::OptionTooLong(u32::MAX)));
    assert_eq!(end(&[FLAGS, &option(8, b"").repeat(1025)]), Err(Violation::TooManyOptions));
}

#[test]
fn requests_carry_their_flags() {
    let parse = |bytes: &[u8]| Transmission::new(DISK).parse(&mut &*bytes);
    let zero = Request { fua: true, keep_allocated: true, ..Request::new(Op::Zero, 512, 1 << 29) };
    let command = |request| Ok(Some(Message::Command(Command { cookie: 9, request })));
    assert_eq!(parse(&request(3, 6, 512, 1 << 29)), command(zero));
    assert_eq!(parse(&request(1, 0, 0, 512)), command(Request::new(Op::Read, 0, 512)));
    assert_eq!(parse(&request(0, 2, 0, 0)), Ok(Some(Message::Disconnect)));
    assert_eq!(parse(&request(0, 0, 0, 512)[..27]), Ok(None));
    assert_eq!(parse(&[0; 28]), Err(Violation::RequestMagic));
}

#[test]
fn bad_requests_get_the_specified_error() {
    let public = Geometry { read_only: true, ..DISK };
    for (geometry, bytes, skipped, error) in [
        (DISK, request(0, 0, 1, 512), 0, 22),
        (DISK, request(0, 1, 0, 100), 100, 22),
        (DISK, request(0, 0, 0, 0), 0, 22),
        (DISK, request(0, 1, 1000 << 20, 33 << 20), 33 << 20, 28),
        (DISK, request(0, 0, 1 << 30, 512), 0, 22),
        (DISK, request(0, 1, u64::MAX - 511, 1024), 1024, 28),
        (DISK, request(2, 1, 0, 512), 512, 22),
        (DISK, request(0, 77, 0, 512), 0, 22),
        (public, request(0, 1, 0, 512), 512, 1),
        (public, request(0, 4, 0, 512), 0, 1),
    ] {
        let parsed = Transmission::new(geometry).parse(&mut bytes.as_slice());
        let Ok(Some(Message::Refused { skip, reply })) = parsed else { panic!("{parsed:?}") };
        let expected = [0x67, 0x44, 0x66, 0x98, 0, 0, 0, error, 0, 0, 0, 0, 0, 0, 0, 9];
        assert_eq!((skip, reply.as_bytes()), (skipped, expected.as_slice()));
    }
}

#[test]
fn a_structured_read_is_chunks_that_may_end_in_an_error() {
    let (last, _) = converse(&[FLAGS, &option(8, b""), &option(7, GO_ND0)]);
    let Ok(Step::Transmit(agreed)) = last else { panic!("{last:?}") };
    let read = Command { cookie: 9, request: Request::new(Op::Read, 0x1000, 0x400) };
    assert_eq!(
        agreed.before_data(&read, 0..0x200).as_bytes(),
        b"\x66\x8e\x33\xef\0\0\0\x01\0\0\0\0\0\0\0\x09\0\0\x02\x08\0\0\0\0\0\0\x10\0"
    );
    assert_eq!(
        agreed.before_data(&read, 0x200..0x400).as_bytes(),
        b"\x66\x8e\x33\xef\0\x01\0\x01\0\0\0\0\0\0\0\x09\0\0\x02\x08\0\0\0\0\0\0\x12\0"
    );
    assert_eq!(
        agreed.failure(9, Errno::ESTALE).as_bytes(),
        b"\x66\x8e\x33\xef\0\x01\x80\x01\0\0\0\0\0\0\0\x09\0\0\0\x06\0\0\0\x05\0\0"
    );
}

fn admit(session: &mut Session, request: &[u8]) -> JobId {
    assert_eq!(session.take_request(&mut &*request), Ok(None));
    let Intake::Issue(id) = session.intake() else { panic!("{:?}", session.intake()) };
    id
}

/// A session that has sent the first half of a read of 1024 bytes, and has issued the second.
fn half_answered(agreed: Transmission) -> (Session, JobId) {
    let mut session = Session::new(agreed);
    let id: JobId = admit(&mut session, &request(0, 0, 0, 1024));
    session.issue(512);
    session.complete(id, Ok(()));
    assert!(!session.is_complete(id));
    assert!(matches!(session.reply(id), Some(Reply::Data(_))));
    session.issue(512);
    (session, id)
}

#[test]
fn a_refusal_waits_for_its_data_and_for_the_reply_under_way() {
    let (mut session, read) = half_answered(Transmission::new(DISK));
    let unaligned: Vec<u8> = request(0, 1, 0, 100);
    assert_eq!(session.take_request(&mut &*unaligned), Ok(Some(RequestError::Invalid)));
    assert_eq!((session.skip(60), session.intake()), (60, Intake::Skip));
    assert_eq!((session.skip(60), session.intake()), (40, Intake::Refusal));
    assert_eq!(session.take_refusal(), None);
    session.complete(read, Ok(()));
    assert_eq!(session.reply(read), Some(Reply::Data(nbd::Header::default())));
    assert!(session.take_refusal().is_some());
    assert_eq!((session.intake(), session.job_count()), (Intake::Request, 0));
}

#[test]
fn a_read_that_fails_midway_closes_the_connection_unless_replies_are_structured() {
    let (mut simple, id) = half_answered(Transmission::new(DISK));
    simple.complete(id, Err(Errno::EIO));
    assert_eq!(simple.reply(id), Some(Reply::Close));
    assert!(simple.is_drained());

    let (last, _) = converse(&[FLAGS, &option(8, b""), &option(7, GO_ND0)]);
    let Ok(Step::Transmit(agreed)) = last else { panic!("{last:?}") };
    let (mut structured, id) = half_answered(agreed);
    structured.complete(id, Err(Errno::EIO));
    assert!(!structured.is_mid_reply());
    assert_eq!(structured.reply(id), Some(Reply::Status(agreed.failure(9, Errno::EIO))));
    assert_eq!(structured.intake(), Intake::Request);
}

#[test]
fn draining_fails_a_write_that_came_in_part() {
    let agreed = Transmission::new(DISK);
    let mut session = Session::new(agreed);
    let id: JobId = admit(&mut session, &request(0, 1, 0, 1024));
    session.issue(512);
    assert_eq!(session.drain(), Some(id));
    assert!(!session.is_complete(id));
    session.complete(id, Ok(()));
    assert_eq!(session.reply(id), Some(Reply::Status(agreed.failure(9, Errno::ESHUTDOWN))));
    assert!(session.is_drained());
}

#[test]
fn a_full_session_leaves_requests_in_the_input() {
    let mut session = Session::preallocated(Transmission::new(DISK));
    let flush: Vec<u8> = request(0, 3, 0, 0);
    for _ in 0..MAX_JOBS {
        admit(&mut session, &flush);
        session.issue(0);
    }
    let mut input: &[u8] = &flush;
    assert_eq!(session.take_request(&mut input), Ok(None));
    assert_eq!((input.len(), session.job_count()), (flush.len(), MAX_JOBS));
}
