//! What the NVMe specification requires of a controller, asked in raw PDUs.

use nd_lab::{Host, Network, Server, wait_until};
use nd_tests::raw::{NVME_PORT, Raw, RawNvme, Response};
use std::fs;

const NAME: &str = "nqn.2026-01.example:host";
const WRITE: u8 = 1;
const READ: u8 = 2;
const INVALID_FIELD: u16 = 0x02;
const SEQUENCE_ERROR: u16 = 0x0c;
const OUT_OF_RANGE: u16 = 0x80;
const QUEUES: u32 = 7;
const ENABLED: u32 = 0x46_0001;
const SHUT_DOWN: u32 = 1 << 14;

fn start() -> (Network, Server, Host) {
    let network = Network::new();
    let mut server = Server::new(&network.host(1));
    server.disk("disk.img", 1 << 20);
    server.args(&["--nvme-tcp", "on"]).start("user 192.0.2.2 0 disk.img 0 -1 -1\nson\n");
    let machine: Host = network.host(2);
    (network, server, machine)
}

fn set_feature(admin: &mut RawNvme, feature: u32, value: u32) -> Response {
    admin.ask(9, 0, &[feature, value], 0, &[])
}

fn get_feature(admin: &mut RawNvme, feature: u32, selector: u32) -> u32 {
    let response: Response = admin.ask(10, 0, &[feature, selector], 0, &[]);
    assert_eq!(response.status, 0);
    response.result
}

fn configure(admin: &mut RawNvme, configuration: u32) {
    assert_eq!(admin.ask(0x7f, 0, &[0, 0x14, configuration], 0, &[]).status, 0);
}

fn shutdown_status(admin: &mut RawNvme) -> u32 {
    admin.ask(0x7f, 4, &[0, 0x1c], 0, &[]).result >> 2
}

fn reset(admin: &mut RawNvme) {
    configure(admin, 0);
    configure(admin, ENABLED);
}

fn log(admin: &mut RawNvme, page: u32, length: u32) -> Vec<u8> {
    admin.ask(2, u32::MAX, &[(length / 4 - 1) << 16 | page], length, &[]).data
}

fn number(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |number, byte| number << 8 | u64::from(*byte))
}

#[test]
fn the_number_of_queues_is_set_once_and_before_any_exists() {
    let (_network, _server, machine) = start();
    let (mut admin, _io) = RawNvme::attach(&machine, NAME);
    let before: u32 = get_feature(&mut admin, QUEUES, 0);
    assert_eq!(set_feature(&mut admin, QUEUES, 0).status, SEQUENCE_ERROR);
    assert_eq!(get_feature(&mut admin, QUEUES, 0), before);

    reset(&mut admin);
    assert_eq!(set_feature(&mut admin, QUEUES, 0xffff_0001).status, INVALID_FIELD);
    for asked in [0x3_0003, 0x7_0007, 0] {
        let response: Response = set_feature(&mut admin, QUEUES, asked);
        assert_eq!((response.status, response.result), (0, 0x3_0003));
    }
}

#[test]
fn a_controller_that_is_shut_down_writes_nothing_until_it_is_reset() {
    let (_network, server, machine) = start();
    let subsystem: String = RawNvme::discover(&machine, NAME);
    let (mut admin, made) = RawNvme::connect(&machine, &subsystem, NAME, 0, 0xffff);
    let join = |queue: u32| RawNvme::connect(&machine, &subsystem, NAME, queue, made.result);
    let write = |io: &mut RawNvme, byte: u8| io.ask(WRITE, 1, &[0, 0, 0], 512, &[byte; 512]).status;
    let first_byte = || fs::read(server.folder().join("disk.img")).unwrap()[0];
    let mut io: RawNvme = join(1).0;
    assert_eq!(write(&mut io, 1), 0);

    configure(&mut admin, ENABLED | SHUT_DOWN);
    wait_until("the shutdown", || shutdown_status(&mut admin) == 2);
    assert_eq!(server.status()["transports"]["nvme-tcp"]["flushes"], 1);
    let status: u16 = write(&mut io, 2);
    assert_eq!((first_byte(), status), (1, SEQUENCE_ERROR));
    assert_eq!(admin.ask(6, 0, &[1], 4096, &[]).status, SEQUENCE_ERROR);
    assert_ne!(join(2).1.status, 0);
    configure(&mut admin, ENABLED);
    assert_eq!(write(&mut io, 2), SEQUENCE_ERROR, "only a reset ends a shutdown");

    reset(&mut admin);
    assert_eq!(write(&mut join(1).0, 3), 0);
    assert_eq!(first_byte(), 3);
}

#[test]
fn a_shutdown_ends_only_after_the_writes_that_came_before_it() {
    let (_network, server, machine) = start();
    let (mut admin, mut io) = RawNvme::attach(&machine, NAME);
    assert_eq!(io.ask(WRITE, 1, &[0, 0, 0], 512, &[1; 512]).status, 0);
    server.ndctl(&["soff"]);
    io.0.send(&[&RawNvme::capsule(WRITE, 1, &[0, 0, 0], 512, &[2; 512])]);
    // The answer to a later command shows that the write has been taken.
    assert_eq!(io.ask(READ, 1, &[5000, 0, 0], 512, &[]).status, OUT_OF_RANGE);
    configure(&mut admin, ENABLED | SHUT_DOWN);
    assert_eq!(shutdown_status(&mut admin), 1);
    server.ndctl(&["son"]);
    wait_until("the shutdown", || shutdown_status(&mut admin) == 2);
    assert_eq!(fs::read(server.folder().join("disk.img")).unwrap()[0], 2);
    assert_eq!(io.response().status, 0);
}

#[test]
fn the_mandatory_features_can_be_set_and_read_back() {
    const UNDER: u32 = 1 << 20;
    let (_network, _server, machine) = start();
    let (mut admin, _io) = RawNvme::attach(&machine, NAME);
    let settings: [(u32, u32, u32); 6] =
        [(1, 0, 0x0302_0107), (2, 0, 1 << 5), (4, 0, 350), (4, UNDER, 260), (5, 0, 70), (10, 0, 1)];
    let read_all = |admin: &mut RawNvme| {
        settings.map(|(feature, selector, _)| get_feature(admin, feature, selector))
    };
    let defaults: [u32; 6] = read_all(&mut admin);
    for (feature, selector, value) in settings {
        assert_eq!(set_feature(&mut admin, feature, selector | value).status, 0, "{feature}");
    }
    // A second power state, a second sensor, a third kind of limit, and errors for unwritten blocks.
    for (feature, value) in [(2, 1), (4, 1 << 16), (4, 2 << 20), (5, 1 << 16)] {
        assert_eq!(set_feature(&mut admin, feature, value).status, INVALID_FIELD, "{feature}");
    }
    assert_eq!(read_all(&mut admin), settings.map(|(.., value)| value));
    reset(&mut admin);
    assert_eq!(read_all(&mut admin), defaults);
}

#[test]
fn the_error_log_has_the_latest_failures() {
    let (_network, _server, machine) = start();
    let (mut admin, mut io) = RawNvme::attach(&machine, NAME);
    assert_eq!(log(&mut admin, 1, 64), [0; 64]);
    for block in 5001..=5070 {
        assert_eq!(io.ask(READ, 1, &[block, 0, 0], 512, &[]).status, OUT_OF_RANGE);
    }
    let entries: Vec<u8> = log(&mut admin, 1, 4096);
    assert_eq!(entries.len(), 4096);
    for (entry, count) in entries.chunks(64).zip((1..=70).rev()) {
        let fields = [0..8, 8..10, 10..12, 16..24, 24..28].map(|field| number(&entry[field]));
        assert_eq!(fields, [count, 1, 7, 5000 + count, 1]);
        assert_eq!(number(&entry[12..14]) >> 1, 0x6000 | u64::from(OUT_OF_RANGE));
    }
    assert_eq!(admin.ask(6, 0, &[1], 4096, &[]).data[262], 63);
    reset(&mut admin);
    assert_eq!(number(&log(&mut admin, 2, 512)[176..184]), 70);
}

#[test]
fn a_termination_quotes_the_header_at_fault() {
    let (_network, _server, machine) = start();
    let check = |mut raw: Raw, pdu: &[u8], status: u64, information: u64| {
        raw.send(&[pdu]);
        let answer: Vec<u8> = raw.rest();
        assert_eq!(answer[24..], pdu[..usize::from(pdu[2])]);
        assert_eq!(answer[..4], [3, 0, 24, 0]);
        let fields = [4..8, 8..10, 10..14].map(|field| number(&answer[field]));
        assert_eq!(fields, [answer.len() as u64, status, information]);
    };
    let greeted = || RawNvme::greet(&machine).0;
    check(greeted(), &RawNvme::greeting(), 2, 0);
    let unasked: Vec<u8> =
        RawNvme::pdu(6, &[7, 0, 9, 0, 0, 0, 0, 0, 4, 0, 0, 0, 0, 0, 0, 0], &[1; 4]);
    check(greeted(), &unasked, 2, 0);
    let mut damaged: Vec<u8> = RawNvme::capsule(READ, 1, &[], 0, &[]);
    damaged[20] ^= 1;
    check(greeted(), &damaged, 3, number(&damaged[72..76]));
    for field in [8, 10] {
        let mut greeting: Vec<u8> = RawNvme::greeting();
        greeting[field] = 99;
        check(Raw::connect(&machine, NVME_PORT), &greeting, 6, field as u64);
    }
}
