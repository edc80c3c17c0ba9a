//! What the doors on TCP do with strangers, broken messages and connections that never finish.

use nd_lab::{Host, Network, Run, Server};
use nd_tests::raw::{NBD_PORT, NVME_PORT, Raw, RawNbd, RawNvme};
use nd_tests::{client, random_bytes};
use std::{fs, io::Write};

const NAME: &str = "nqn.2026-01.example:host";
const READ: u8 = 2;
const WRITE: u8 = 1;

fn start() -> (Network, Server, Host) {
    let network = Network::new();
    let mut server = Server::new(&network.host(1));
    server.disk("disk.img", 128 << 20);
    server.args(&["--nbd", "on", "--nvme-tcp", "on", "--threads", "1"]).start(
        "user 0 0 disk.img 0 1M -1\nuser 192.0.2.2 0 disk.img 1M 40M -1\nuser 192.0.2.2 1 disk.img 64M 1M -1\n\
         user 192.0.2.3 0 disk.img 100M 1M -1\nson\n",
    );
    let machine = network.host(2);
    (network, server, machine)
}

fn resident_mib(server: &Server) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", server.id())).unwrap();
    status
        .split("VmRSS:")
        .nth(1)
        .unwrap()
        .split_whitespace()
        .next()
        .unwrap()
        .parse::<u64>()
        .unwrap()
        >> 10
}

#[test]
fn a_host_sees_only_its_own_subsystem() {
    let (network, server, machine) = start();
    let other = network.host(3);
    let stranger = network.host(9);
    let subsystem = RawNvme::discover(&machine, NAME);
    assert_ne!(RawNvme::discover(&other, NAME), subsystem);
    let status = |host: &Host, subsystem: &str, name: &str| {
        RawNvme::connect(host, subsystem, name, 0, 0xffff).1.status
    };
    assert_eq!(
        [RawNvme::DISCOVERY, &subsystem].map(|wanted| status(&stranger, wanted, NAME)),
        [0x184; 2]
    );
    assert_eq!(status(&other, &subsystem, NAME), 0x182);
    let (admin, made) = RawNvme::connect(&machine, &subsystem, NAME, 0, 0xffff);
    assert_eq!(RawNvme::connect(&other, &subsystem, NAME, 1, made.result).1.status, 0x182);
    assert_eq!(
        RawNvme::connect(&machine, &subsystem, "nqn.2026-01.example:x", 1, made.result).1.status,
        0x182
    );

    server.ndctl(&["hostnqn", "192.0.2.2", "nqn.2026-01.example:right"]);
    admin.0.rest();
    assert_eq!(
        [NAME, "nqn.2026-01.example:right"].map(|name| status(&machine, &subsystem, name)),
        [0x184, 0]
    );
    assert!(server.log().contains(
        "NVMe/TCP: 192.0.2.9: cannot connect, since the table does not have this machine"
    ));
    assert!(server.ndctl(&["dump"]).contains("hostnqn 192.0.2.2 nqn.2026-01.example:right"));
}

#[test]
fn an_nvme_host_never_takes_a_unit_in_use_or_writes_under_an_old_version() {
    let (_network, mut server, machine) = start();
    let mut root = nd_tests::Exported::new(&machine, "", "nd0");
    let (mut admin, mut io) = RawNvme::attach(&machine, NAME);
    let write = |io: &mut RawNvme, namespace: u32| {
        io.ask(WRITE, namespace, &[0, 0, 0], 512, &[1; 512]).status
    };
    assert_eq!([1, 2, 65, 3].map(|namespace| write(&mut io, namespace)), [0x20, 0, 0x20, 0x0b]);
    root.write(0, &[2; 512]).unwrap();
    assert_eq!(io.ask(READ, 1, &[0, 0, 0], 512, &[]).data, [2; 512]);
    assert!(client(&machine, "write nd1").feed(&[3; 512]).failure().contains("busy"));
    assert_eq!(write(&mut RawNvme::attach(&machine, NAME).1, 2), 0);

    let identifiers = |admin: &mut RawNvme, namespace: u32| {
        admin.ask(6, namespace, &[3], 4096, &[]).data[..40].to_vec()
    };
    let before = identifiers(&mut admin, 2);
    server.restart();
    (admin, io) = RawNvme::attach(&machine, NAME);
    assert_eq!(identifiers(&mut admin, 2), before);
    server.ndctl(&["version", "2"]);
    assert_eq!(write(&mut io, 2), 0x0b);
    (admin, io) = RawNvme::attach(&machine, NAME);
    assert_eq!((write(&mut io, 2), write(&mut io, 130)), (0x0b, 0));
    assert_ne!(identifiers(&mut admin, 130), before);
}

#[test]
fn broken_messages_are_refused_and_write_nothing() {
    let (_network, server, machine) = start();
    let (_admin, mut io) = RawNvme::attach(&machine, NAME);
    for (opcode, dwords, length, status) in [
        (READ, [81_919, 0, 1], 1024, 0x80),
        (READ, [u32::MAX, u32::MAX, 1], 1024, 0x80),
        (READ, [0, 0, 0], 1024, 0x0f),
        (READ, [0, 0, 0xffff], 32 << 20, 0x02),
        (0x7e, [0, 0, 0], 512, 0x01),
    ] {
        let response = io.ask(opcode, 1, &dwords, length, &[]);
        assert_eq!((response.status, response.data.len()), (status, 0), "{opcode} {dwords:?}");
    }
    let mut damaged = RawNvme::capsule(WRITE, 1, &[0, 0, 0], 512, &[1; 512]);
    damaged[100] ^= 1;
    io.0.send(&[&damaged]);
    assert_eq!(io.response().status, 0x22);
    assert_eq!(RawNvme::greet(&machine).ask(READ, 1, &[0, 0, 0], 0, &[]).status, 0x0c);

    let data = |tag: u8, offset: u32, length: u32| {
        let specific =
            [&[7, 0, tag, 0][..], &offset.to_le_bytes(), &length.to_le_bytes(), &[0; 4]].concat();
        RawNvme::pdu(6, &specific, &vec![1; length as usize])
    };
    damaged[20] ^= 1;
    for (message, status) in [
        (RawNvme::greeting(), 2),
        (damaged, 3),
        (data(9, 0, 512), 2),
        (data(0, 512, 512), 4),
        (data(0, 0, 1536), 4),
        (RawNvme::capsule(WRITE, 1, &[0, 0, 63], 32 << 10, &[1; 32 << 10]), 5),
        (vec![0x42; 24], 1),
    ] {
        let (_admin, mut io) = RawNvme::attach(&machine, NAME);
        io.0.send(&[&RawNvme::capsule(WRITE, 1, &[0, 0, 1], 1024, &[])]);
        assert_eq!(io.next_pdu().0, 9);
        io.0.send(&[&message]);
        let (kind, details, _) = io.next_pdu();
        assert_eq!((kind, details[0]), (3, status));
        io.0.rest();
    }

    let mut nbd = RawNbd::open(&machine, "nd0");
    assert_eq!(
        (nbd.read(40 << 20, 512), nbd.read(8 << 20, 33 << 20), nbd.read(1, 0)),
        (Err(22), Err(22), Err(22))
    );
    assert_eq!(
        (nbd.write(8 << 20, &vec![1; 33 << 20]), nbd.write(u64::MAX - 511, &[1; 1024])),
        (28, 28)
    );
    nbd.0.send(&[&[0x42; 28]]);
    assert!(nbd.0.rest().is_empty());
    let mut cut_short = RawNbd::open(&machine, "nd0");
    cut_short.0.send(&[&RawNbd::request(1, 0, 0, 4096), &[1; 4095]]);
    cut_short.0.0.shutdown(std::net::Shutdown::Write).unwrap();
    assert!(cut_short.0.rest().is_empty());
    for opening in
        [&b"\0\0\0\x03IHAVEOPT\0\0\0\x07\xff\xff\xff\xff"[..], &RawNbd::request(0, 0, 0, 512)]
    {
        let mut raw = Raw::connect(&machine, NBD_PORT);
        raw.send(&[opening]);
        assert!(raw.rest().len() <= 18);
    }
    assert!(fs::read(server.folder().join("disk.img")).unwrap().iter().all(|byte| *byte == 0));
}

/// Every idler has the working clients' own address and thread, and would still be there if they had to wait for it.
#[test]
fn idlers_and_hoarders_cost_little_and_hold_up_nobody() {
    let (_network, server, machine) = start();
    nd_lab::raise_descriptor_limit();
    let before = resident_mib(&server);
    let begun = [
        (NBD_PORT, b"\0\0\0\x03IHAVEOPT\0\0\0\x07\0\0\x20\0partial".to_vec()),
        (NVME_PORT, RawNvme::greeting()[..100].to_vec()),
    ];
    let mut idlers: Vec<Raw> = machine.enter(|| {
        let begin = |(port, start): &(u16, Vec<u8>)| {
            let mut raw = Raw::here(*port);
            raw.send(&[start]);
            raw
        };
        (0..1100).flat_map(|_| begun.iter().map(begin)).collect()
    });
    let (mut nbd, (_admin, mut nvme)) =
        (RawNbd::open(&machine, "nd0"), RawNvme::attach(&machine, NAME));
    let idling = resident_mib(&server) - before;

    // These ask for 32 GiB each, and read none of it.
    let reads: Vec<u8> =
        (0..1024).flat_map(|cookie| RawNbd::request(0, cookie, 0, 32 << 20)).collect();
    let mut hoarders: Vec<RawNbd> = (0..40).map(|_| RawNbd::open(&machine, "nd0")).collect();
    for hoarder in hoarders.iter_mut() {
        hoarder.0.0.write_all(&reads).unwrap();
    }
    for round in 0..100 {
        let data = random_bytes(round, 8192);
        assert_eq!((nbd.write(0, &data), nbd.read(0, 8192)), (0, Ok(data.clone())));
        assert_eq!(nvme.ask(WRITE, 2, &[0, 0, 15], 8192, &data).status, 0);
        assert!(nvme.ask(READ, 2, &[0, 0, 15], 8192, &[]).data == data);
    }
    let hoarding = resident_mib(&server) - before;
    println!("2,200 handshakes took {idling} MiB, and 40 hoarders brought that to {hoarding}");
    assert!(idling < 16 && hoarding < 64);
    let mut newest = idlers.pop().unwrap();
    newest.send(&[&[0; 28]]);
    assert_eq!(newest.take(128)[0], 1);
    assert_eq!(idlers.swap_remove(0).rest().len(), 18);
    assert!(
        server.log().contains("too many have yet to finish") && server.log().lines().count() < 60
    );
}
