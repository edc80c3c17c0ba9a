use super::*;

/// The kernel's server, at its defaults.
const KERNEL: Terms =
    Terms { queue_depth: 512, max_io_size: 126976, max_header_size: 4096, new_keys: true };
const BUFFER: Descriptor =
    Descriptor { start: Remote { address: 0x1122_3344_5566_7788, key: 0xa1b2 }, length: 4096 };

fn packet(hex: &str, size: usize) -> Vec<u8> {
    let digits: Vec<u8> = hex.chars().filter_map(|digit| Some(digit.to_digit(16)? as u8)).collect();
    let mut bytes: Vec<u8> = digits.chunks(2).map(|pair| pair[0] << 4 | pair[1]).collect();
    bytes.resize(size, 0);
    bytes
}

#[test]
fn hello() {
    let bytes = packet(
        &format!("0000 bd1b 0002 0100 0300 0700 {} {} 01", "aa".repeat(16), "bb".repeat(16)),
        56,
    );
    let hello = Hello {
        cid: 1,
        connections: 3,
        attempt: 7,
        path: [0xaa; 16],
        session: [0xbb; 16],
        may_create: true,
    };
    assert_eq!((Hello::parse(&bytes), &hello.emit()[..]), (Some(hello), &bytes[..]));
    assert_eq!(Hello::parse(&bytes[..55]), None);
    // The magic, the major version and a cid past the count spoil it. The minor version and reserved bytes do not.
    for (at, taken) in [(2, false), (5, false), (6, false), (4, true), (50, true)] {
        let mut changed = bytes.clone();
        changed[at] = 3;
        assert_eq!(Hello::parse(&changed).is_some(), taken, "byte {at}");
    }
}

#[test]
fn acceptance_and_rejection() {
    let accepted = packet("bd1b 0002 0000 0002 00f00100 00100000 02000000", 196);
    assert_eq!((Terms::parse(&accepted), &KERNEL.emit()[..]), (Ok(KERNEL), &accepted[..56]));
    let rejected = packet("bd1b 0002 faff", 148);
    assert_eq!(Terms::rejection(Errno::ENXIO), rejected[..56]);
    assert_eq!(Terms::parse(&rejected), Err(Error::Refused(Errno::ENXIO)));
    for bad in [Terms { queue_depth: 0, ..KERNEL }, Terms { max_io_size: u32::MAX, ..KERNEL }] {
        assert!(matches!(Terms::parse(&bad.emit()), Err(Error::Protocol(_))));
    }
}

#[test]
fn info_request() {
    let mut bytes = packet("0000 6162", 272);
    assert_eq!(emit_info_request("ab"), bytes[..]);
    bytes[5..].fill(b'/');
    assert_eq!(parse_info_request(&bytes), Some(&b"ab"[..]));
    assert_eq!(parse_info_request(&bytes[..271]), None);
    for name in ["", "a.b", "a/b", &"n".repeat(255)] {
        assert_eq!(parse_info_request(&emit_info_request(name)), None);
    }
}

#[test]
fn info_response_is_cut_into_exactly_the_chunks() {
    let bytes = packet("0100 0100 00000000 8877665544332211 b2a10000 00000400", 24);
    assert_eq!(emit_info_response(Descriptor { length: 256 << 10, ..BUFFER }), bytes[..]);
    let mut chunks = Vec::new();
    let mut parse =
        |queue_depth| parse_info_response(&bytes, &Terms { queue_depth, ..KERNEL }, &mut chunks);
    assert_eq!([parse(1), parse(3), parse(2)], [None, None, Some(())]);
    assert_eq!(chunks, [BUFFER.start, BUFFER.start.plus(128 << 10)]);
}

#[test]
fn immediates() {
    for (value, immediate) in [
        (0x0018_1020, Immediate::Request { chunk: 3, offset: 4128 }),
        (0x1000_01ff, Immediate::Answer { chunk: 511, result: Ok(()), invalidated: false }),
        (
            0x2358_0002,
            Immediate::Answer { chunk: 2, result: Err(Errno::ENOTCONN), invalidated: true },
        ),
        (0x8000_0000, Immediate::Heartbeat),
        (0x9000_0000, Immediate::HeartbeatAck),
    ] {
        assert_eq!(
            (Immediate::parse(value, &KERNEL), immediate.emit(&KERNEL)),
            (Some(immediate), value)
        );
    }
    assert_eq!(Immediate::parse(0x3000_0000, &KERNEL), None);
    let unknown =
        Immediate::Answer { chunk: 0, result: Err(Errno::UnknownErrno), invalidated: false };
    assert_eq!(unknown.emit(&KERNEL), 0x1028_0000, "an error must never travel as success");
}

#[test]
fn headers() {
    for (hex, size, direction, reply_to) in [
        ("0200 2000", 4, Direction::Write, None),
        ("0300 2000 0000 0000", 8, Direction::Read, None),
        (
            "0300 2000 0100 0100 8877665544332211 b2a10000 00100000",
            24,
            Direction::Read,
            Some(BUFFER),
        ),
    ] {
        let bytes = packet(hex, size);
        let header =
            Header { direction, message_length: 32, reply_to, invalidate: reply_to.is_some() };
        let (emitted, length) = header.emit();
        assert_eq!((Header::parse(&bytes), &emitted[..length]), (Some(header), &bytes[..]));
        assert_eq!(Header::parse(&bytes[..size - 1]), None);
    }
    assert_eq!(Header::parse(&packet("0300 2000 0000 0200", 40)), None);
    assert_eq!(Header::parse(&packet("0500 2000", 24)), None);
    assert_eq!(parse_key_message(&packet("0400 0900 b2a10000", 8)), Some((9, 0xa1b2)));
}
