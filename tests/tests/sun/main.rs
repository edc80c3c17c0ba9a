//! Classic nd as a Sun-2's PROM and the kernels of SunOS 2.0 and 3.2 speak it, frame by frame.

mod setting_up;
mod station;

use nd_lab::{Host, Network, Server, wait_until};
use nd_tests::random_bytes;
use station::{Nd, SERVER, SERVER_MAC, SIZE_QUERY, Station};
use std::time::Duration;

const ROOT: usize = 64 << 10;
const SWAP: usize = ROOT + (1 << 20);
/// The version is 1 to a Sun. Machine 3 has a window of two, and machine 4 is a stranger.
const TABLE: &str = "version 17
user 0 0 disk.img 0 128 -1
user 192.0.2.2 0 disk.img -1 1M -1
user 192.0.2.2 1 disk.img -1 8M -1
user 192.0.2.3 0 disk.img -1 1M -1 2
ether 192.0.2.2 8:0:20:1:6:2
son
";

struct Site {
    network: Network,
    host: Host,
    server: Server,
    contents: Vec<u8>,
    sun: Station,
}

impl Site {
    fn new() -> Self {
        let network = Network::new();
        let host = network.host(1);
        let mut server = Server::new(&host);
        let contents = random_bytes(1, 11 << 20);
        server.folder().write("disk.img", &contents);
        server.start(TABLE);
        Self { sun: Station::new(&network, 2), network, host, server, contents }
    }

    fn disk(&self) -> Vec<u8> {
        std::fs::read(self.server.folder().join("disk.img")).unwrap()
    }
}

fn read(minor: u8, seq: u32, blkno: u32, bcount: u32) -> Nd {
    Nd { op: 0x01, minor, seq, blkno, bcount, ..Nd::default() }
}

/// A write of one packet, under the right version.
fn write(minor: u8, seq: u32, blkno: u32, data: &[u8]) -> Nd {
    Nd {
        op: 0x0a,
        version: 1,
        ccount: data.len() as u32,
        data: data.into(),
        ..read(minor, seq, blkno, data.len() as u32)
    }
}

fn data_for(request: &Nd, op: u8, caddr: usize, data: &[u8]) -> Nd {
    Nd {
        op,
        version: 1,
        caddr: caddr as u32,
        ccount: data.len() as u32,
        data: data.into(),
        ..request.clone()
    }
}

/// Reads as a kernel does, and insists on exactly these packets.
fn read_in_windows(sun: &mut Station, request: &Nd, window: usize, expected: &[u8]) {
    for (number, packets) in expected.chunks(window * 1024).enumerate() {
        let start = number * window * 1024;
        sun.send(&Nd { caddr: start as u32, ..request.clone() });
        for (index, data) in packets.chunks(1024).enumerate() {
            let op = if index * 1024 + data.len() == packets.len() { 0x19 } else { 0x11 };
            assert!(
                sun.receive() == data_for(request, op, start + index * 1024, data),
                "packet {index} of window {number}"
            );
        }
        assert_eq!(sun.answers_so_far(), []);
    }
}

#[test]
fn a_prom_with_no_address_loads_its_boot_blocks() {
    let Site { mut sun, contents, server: _server, network: _network, .. } = Site::new();
    sun.forget_addresses();
    for blkno in (0..=16).step_by(2) {
        let request = Nd { op: 0x09, ..read(0x40, 0x672 + blkno, blkno, 1024) };
        // It repeats a request under the same number.
        for _ in 0..2 {
            assert!(
                sun.ask(&request)
                    == data_for(&request, 0x19, 0, &contents[blkno as usize * 512..][..1024])
            );
        }
        sun.learn_addresses();
    }
    let last = Nd { op: 0x09, ..read(0x40, 1, 127, 1024) };
    assert!(
        sun.ask(&last)
            == data_for(&last, 0x19, 0, &[&contents[ROOT - 512..ROOT], &[0; 512]].concat())
    );

    // `b ec(0,1,40)`: from host 1's private unit 0. Host 9 is another server.
    let private = Nd { op: 0x09, ..read(0, 2, 0, 1024) };
    sun.forget_addresses();
    sun.destination = [0, 0, 0, 1];
    assert!(sun.ask(&private) == data_for(&private, 0x19, 0, &contents[ROOT..][..1024]));
    sun.destination = [0, 0, 0, 9];
    sun.send(&private);
    assert_eq!(sun.answers_so_far(), []);
}

#[test]
fn a_kernel_finds_its_swap_then_reads_and_writes_in_windows() {
    let mut site = Site::new();
    let sun = &mut site.sun;
    let rarp = [&[0, 1, 8, 0, 6, 4, 0, 3][..], &sun.mac, &[0; 4], &sun.mac, &[0; 4]].concat();
    sun.send_frame([0xff; 6], [0x80, 0x35], &rarp);
    let reply =
        [&[0x80, 0x35, 0, 1, 8, 0, 6, 4, 0, 4][..], &SERVER_MAC, &SERVER, &sun.mac, &sun.address]
            .concat();
    assert_eq!(sun.receive_frame()[12..42], reply);

    // SunOS 2.0 makes its source from its host id. 3.2 asks the network's address, and later kernels its broadcast.
    let query = read(1, 0, SIZE_QUERY, 4);
    for addresses in [
        ([0, 0, 13, 114], [0; 4]),
        (sun.address, [192, 0, 2, 0]),
        (sun.address, [192, 0, 2, 255]),
        (sun.address, SERVER),
    ] {
        (sun.source, sun.destination) = addresses;
        assert_eq!(sun.ask(&query), data_for(&query, 0x19, 0, &16_384u32.to_be_bytes()));
    }
    for bcount in [1024, 2048, 4096, 8192, 64_512, 700] {
        read_in_windows(
            sun,
            &read(0, bcount, 16, bcount),
            6,
            &site.contents[ROOT + 8192..][..bcount as usize],
        );
    }
    read_in_windows(
        &mut Station::new(&site.network, 3),
        &read(0, 1, 0, 8192),
        2,
        &site.contents[SWAP + (8 << 20)..][..8192],
    );

    let data = random_bytes(2, 64_512);
    let request = Nd { version: 1, ..read(1, 9, 4, 64_512) };
    for (index, piece) in data.chunks(1024).enumerate() {
        let waits = index % 6 == 5 || index == 62;
        sun.send(&data_for(&request, if waits { 0x0a } else { 0x02 }, index * 1024, piece));
        if waits {
            assert_eq!(
                sun.receive(),
                Nd { op: 0x12, caddr: (index as u32 + 1) * 1024, ccount: 1024, ..request.clone() }
            );
        }
    }
    site.contents[SWAP + 2048..][..64_512].copy_from_slice(&data);
    // Its second sector would be the swap unit's first.
    let over_the_end = write(0, 10, 2047, &[7; 1024]);
    assert_eq!(sun.ask(&over_the_end), Nd { op: 0x12, caddr: 1024, data: vec![], ..over_the_end });
    site.contents[SWAP - 512..SWAP].fill(7);

    site.server.ndctl(&["version", "2"]);
    let stale = write(0, 11, 0, &[8; 512]);
    assert_eq!(
        sun.ask(&stale),
        Nd { op: 0x03, error: 6, version: 2, data: vec![], ..stale.clone() }
    );
    assert_eq!(sun.ask(&Nd { version: 1, ..read(0, 12, 0, 512) }).version, 2);
    assert!(site.disk() == site.contents);
    let counted = &site.server.status()["transports"]["classic"];
    assert_eq!((&counted["writes"], &counted["fua_writes"]), (&2.into(), &2.into()));
    assert_eq!(site.sun.ask(&Nd { version: 2, ..stale }).op, 0x12);
}

#[test]
fn each_bad_request_gets_its_refusal_or_its_silence() {
    let mut site = Site::new();
    let sun = &mut site.sun;
    let sector = [9; 512];
    let requests = [
        (Nd { version: 0, ..write(0, 1, 0, &sector) }, Some(6)),
        (Nd { version: 0, ..write(7, 2, 0, &sector) }, Some(6)),
        (read(7, 3, 0, 512), None),
        (read(0x80, 4, 0, 512), None),
        (write(0x40, 5, 0, &sector), Some(5)),
        (read(0, 6, 0, 0), Some(6)),
        (read(0, 7, 0, 64_513), Some(6)),
        (read(0, 8, 0, u32::MAX), Some(6)),
        (read(0, 9, u32::MAX, 512), Some(6)),
        (read(0, 10, 2048, 512), Some(6)),
        (read(0, 11, SIZE_QUERY + 1, 512), None),
        (Nd { caddr: 1024, ..read(0, 12, 0, 8192) }, None),
        (Nd { ccount: 0, ..write(0, 13, 0, &sector) }, Some(6)),
        (write(0, 14, 0, &[9; 1025]), Some(6)),
        (Nd { data: vec![9; 100], ..write(0, 15, 0, &sector) }, None),
        (Nd { op: 0x19, ..read(0, 16, 0, 512) }, None),
        (Nd { op: 0x05, ..read(0, 17, 0, 512) }, None),
    ];
    for destination in [SERVER, [192, 0, 2, 0]] {
        sun.destination = destination;
        for (request, errno) in &requests {
            sun.send(request);
            let refusal = errno.filter(|_| destination == SERVER).map(|error| Nd {
                op: 0x03,
                error,
                version: 1,
                data: vec![],
                ..request.clone()
            });
            assert_eq!(sun.answers_so_far(), Vec::from_iter(refusal), "to {destination:?}");
        }
    }

    // A gap in a write, a continuation from the wrong place, and each after the server has forgotten the request.
    sun.learn_addresses();
    let writing = Nd { bcount: 1536, op: 0x02, ..write(0, 20, 0, &sector) };
    let reading = read(0, 21, 0, 8192);
    sun.send(&writing);
    sun.send(&Nd { op: 0x0a, caddr: 1024, ..writing.clone() });
    sun.send(&reading);
    assert_eq!([(); 6].map(|()| sun.receive().seq), [21; 6]);
    sun.send(&Nd { caddr: 5120, ..reading.clone() });
    assert_eq!(sun.answers_so_far(), []);
    std::thread::sleep(Duration::from_millis(1100));
    sun.send(&Nd { op: 0x0a, caddr: 512, ..writing });
    sun.send(&Nd { caddr: 6144, ..reading });
    assert_eq!(sun.answers_so_far(), []);

    site.server.ndctl(&["soff"]);
    sun.send(&write(0, 22, 0, &sector));
    sun.send(&read(1, 23, SIZE_QUERY, 4));
    wait_until("the Sun's units to be closed", || {
        site.server.status()["open_units"] == serde_json::json!([])
    });
    std::thread::sleep(Duration::from_millis(200));
    site.server.ndctl(&["son"]);
    assert_eq!(sun.answers_so_far(), []);
    assert!(site.disk() == site.contents);
}

#[test]
fn a_stranger_may_read_public_units_only_by_naming_the_server_from_its_network() {
    let mut site = Site::new();
    let mut stranger = Station::new(&site.network, 4);
    let public = Nd { op: 0x09, ..read(0x40, 1, 0, 1024) };
    let answer = data_for(&public, 0x19, 0, &site.contents[..1024]);
    assert!(stranger.ask(&public) == answer);
    stranger.send(&read(0, 2, 0, 512));
    stranger.send_frame(
        [0xff; 6],
        [0x80, 0x35],
        &[&[0, 1, 8, 0, 6, 4, 0, 3][..], &stranger.mac, &[0; 4], &stranger.mac, &[0; 4]].concat(),
    );
    for addresses in
        [([198, 51, 100, 4], SERVER), (stranger.address, [192, 0, 2, 0]), ([0, 1, 6, 4], [0; 4])]
    {
        (stranger.source, stranger.destination) = addresses;
        stranger.send(&public);
    }
    assert_eq!(stranger.answers_so_far(), []);
    stranger.destination = [0, 0, 0, 1];
    stranger.address = stranger.source;
    assert!(stranger.ask(&public) == answer);

    site.server.args(&["--strangers", "off"]).restart();
    stranger.send(&public);
    stranger.send(&read(0x40, 3, SIZE_QUERY, 4));
    assert_eq!(site.sun.answers_so_far(), []);
    assert!(stranger.has_heard_nothing());
}

#[test]
fn a_write_is_acknowledged_only_after_the_disk_has_been_flushed() {
    let mut site = Site::new();
    let (device, _held) = site.host.loop_device(&site.server.folder().join("disk.img"));
    site.server.start(&TABLE.replace("disk.img", &device));
    let flushes = || {
        let counts =
            std::fs::read_to_string(device.replace("/dev", "/sys/block") + "/stat").unwrap();
        counts.split_whitespace().nth(15).unwrap().parse::<u64>().unwrap()
    };
    for seq in 1..20 {
        let before = flushes();
        assert_eq!(site.sun.ask(&write(0, seq, seq, &[seq as u8; 512])).op, 0x12);
        assert!(
            flushes() > before
                && site.disk()[ROOT + seq as usize * 512..][..512] == [seq as u8; 512]
        );
    }
}

#[test]
fn a_flood_of_unfinished_requests_costs_bounded_memory_and_keeps_no_sun_out() {
    let mut site = Site::new();
    let mut flood = Station::new(&site.network, 4);
    for seq in 0..20_000 {
        flood.source[3] = 4 + (seq % 200) as u8;
        flood.send(&read(0x40, seq, 0, 64_512));
        site.sun.send(&Nd { bcount: 64_512, op: 0x02, ..write(0, seq, 0, &[1; 1024]) });
        if seq % 50 == 0 {
            assert_eq!(site.sun.answers_so_far(), []);
        }
    }
    let peak =
        site.host.sh(&format!("awk '/VmHWM/ {{ print $2 }}' /proc/{}/status", site.server.id()));
    assert!(peak.trim().parse::<u64>().unwrap() < 32 << 10, "{peak} kB");
    assert!(site.disk() == site.contents);
}
