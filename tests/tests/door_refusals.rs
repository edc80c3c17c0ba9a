//! What the core and the NBD, NVMe and extended nd doors refuse is counted, and logged with who, what and the remedy.

use nd_lab::{Host, Network, Run, Server, wait_until};
use nd_tests::raw::{NBD_PORT, Raw, RawNbd, RawNvme};
use nd_tests::{Exported, client};
use serde_json::Value;
use std::net::UdpSocket;

const NAME: &str = "nqn.2026-01.example:host";
const MACHINE: &str = "192.0.2.2 (pc)";
const TABLE: &str = "user 0 0 public.img 0 -1 -1\nuser pc 0 disk.img 0 -1 -1\nson\n";

fn start() -> (Network, Server, Host) {
    let network = Network::new();
    let mut server = Server::new(&network.host(1));
    server.disk("disk.img", 1 << 20);
    server.disk("public.img", 1 << 20);
    server.hosts("192.0.2.2 pc\n").args(&["--nbd", "on", "--nvme-tcp", "on"]).start(TABLE);
    let machine: Host = network.host(2);
    (network, server, machine)
}

fn entries(server: &Server) -> Vec<Value> {
    server.status()["refusals"]["recent"].as_array().unwrap().clone()
}

/// The count of the one entry that starts with `what`, which must be in the log too.
#[track_caller]
fn count(server: &Server, service: &str, who: &str, what: &str) -> u64 {
    let line: String = format!("{service}: {who}: {what}");
    wait_until(&line, || server.log().contains(&line));
    let mut found: Vec<Value> = entries(server);
    found.retain(|entry| {
        entry["service"] == service
            && entry["who"] == who
            && entry["what"].as_str().unwrap().starts_with(what)
    });
    let [entry] = &found[..] else { panic!("{found:?}") };
    assert_ne!(entry["remedy"], "");
    entry["count"].as_u64().unwrap()
}

#[test]
fn nbd_refusals_leave_a_trace() {
    let (_network, server, machine) = start();
    let shell = |script: &str| machine.command("sh").args(["-ec", script]).run();
    shell("nbdinfo --list nbd://192.0.2.1; qemu-io -f raw -c 'write 1 9' nbd://192.0.2.1")
        .success();
    let ordinary: Value = server.status();

    let mut own = RawNbd::open(&machine, "nd0");
    let mut public = RawNbd::open(&machine, "ndp0");
    for offset in [1 << 20, 2 << 20] {
        assert_eq!(own.read(offset, 512), Err(22));
    }
    assert_eq!(public.write(0, &[1; 512]), 1);
    assert_eq!(own.read(0, 0), Err(22));
    server.ndctl(&["version", "2"]);
    for _ in 0..3 {
        assert_eq!(own.write(0, &[1; 512]), 5);
    }
    for uri in ["nbd://192.0.2.1/nd7", "nbd://192.0.2.1/disk", "nbds://192.0.2.1/nd0"] {
        shell(&format!("nbdinfo --size {uri}")).failure();
    }
    let mut lost = Raw::connect(&machine, NBD_PORT);
    lost.send(&[b"GET / HTTP/1.0\r\n\r\n"]);
    lost.rest();

    for (what, times) in [
        ("asked for bytes past the end of nd0", 2),
        ("tried to change ndp0", 1),
        ("sent a request for nd0 that is not valid", 1),
        ("asked for an export whose name is no unit's", 1),
        ("asked for TLS", 1),
        ("was dropped: the client does not speak fixed newstyle", 1),
    ] {
        assert_eq!(count(&server, "NBD", MACHINE, what), times, "{what}");
    }
    assert!(count(&server, "NBD", MACHINE, "cannot open nd7, since the table gives it no") > 0);
    assert_eq!(count(&server, "NBD", "192.0.2.2", "still uses nd0"), 3);
    assert_eq!(ordinary["refusals"]["recent"], Value::Array(Vec::new()));
}

#[test]
fn a_connection_to_an_interface_that_is_not_served_leaves_a_trace() {
    let (_network, mut server, machine) = start();
    server.args(&["--interface", "lo"]).restart();
    assert!(Raw::connect(&machine, NBD_PORT).rest().is_empty());
    assert_eq!(count(&server, "NBD", "192.0.2.2", "connected to 192.0.2.1, whose interface"), 1);
}

#[test]
fn nvme_refusals_leave_a_trace() {
    let (network, server, machine) = start();
    let (mut admin, mut io) = RawNvme::attach(&machine, NAME);
    // Hosts try optional features as a matter of course.
    assert_ne!(admin.ask(10, 0, &[0x0e], 0, &[]).status, 0);
    for (namespace, block, status) in [(65, 0, 0x20), (1, 5000, 0x80), (9, 0, 0x0b)] {
        assert_eq!(io.ask(1, namespace, &[block, 0, 0], 512, &[1; 512]).status, status);
    }
    let mut damaged: Vec<u8> = RawNvme::capsule(1, 1, &[0, 0, 0], 512, &[1; 512]);
    damaged[100] ^= 1;
    io.0.send(&[&damaged]);
    assert_eq!(io.response().status, 0x22);
    io.0.send(&[&RawNvme::greeting()]);
    io.0.rest();
    RawNvme::connect(&network.host(9), RawNvme::DISCOVERY, NAME, 0, 0xffff);

    for (who, what) in [
        (MACHINE, "tried to change ndp0"),
        (MACHINE, "asked for bytes past the end of nd0"),
        (MACHINE, "used a namespace that it does not have"),
        (MACHINE, "sent data with the wrong digest"),
        (MACHINE, "was dropped: a PDU came out of order"),
        ("192.0.2.9", "cannot connect, since the table does not have this machine"),
    ] {
        assert_eq!(count(&server, "NVMe/TCP", who, what), 1, "{what}");
    }
    assert_eq!(server.status()["refusals"]["counts"]["NVMe/TCP"], 6);
}

#[test]
fn extended_nd_refusals_leave_a_trace() {
    let (network, server, machine) = start();
    client(&machine, "write nd0").feed(&[1; 512]).success();
    let ordinary: Value = server.status();

    client(&network.host(9), "--transport udp --timeout 0.5 read nd0").run().failure();
    assert!(count(&server, "UDP", "192.0.2.9", "looks for a server, and is not in the table") > 0);
    client(&machine, "--transport ip read nd5").run().failure();
    assert_eq!(count(&server, "raw IP", MACHINE, "cannot open nd5, since the table"), 1);
    let socket: UdpSocket = machine.enter(|| UdpSocket::bind("0.0.0.0:0").unwrap());
    // This one is a mirror's probe of the port, and no fault.
    socket.send_to(&[0], "192.0.2.1:7077").unwrap();
    socket.send_to(b"hello", "192.0.2.1:7077").unwrap();
    assert_eq!(count(&server, "UDP", MACHINE, "sent a datagram that is not extended nd"), 1);
    assert_eq!(ordinary["refusals"]["recent"], Value::Array(Vec::new()));
}

#[test]
fn a_client_that_waits_for_an_offline_unit_is_one_entry() {
    const WAITS: &str = "cannot open nd0, since the unit is offline";
    let (_network, mut server, machine) = start();
    let mut unit = Exported::new(&machine, "--server 192.0.2.1", "nd0");
    let [disk, away] = ["disk.img", "away"].map(|name| server.folder().join(name));
    server.kill();
    std::fs::rename(&disk, &away).unwrap();
    server.restart();
    unit.start_write(0, &[1; 512]);
    wait_until("several tries", || count(&server, "TCP", MACHINE, WAITS) > 2);
    assert_eq!(entries(&server).len(), 1, "{:?}", entries(&server));
    assert_eq!(server.log().matches(WAITS).count(), 1);

    let mut waiter = Raw::connect(&machine, NBD_PORT);
    waiter.send(&[b"\0\0\0\x03IHAVEOPT\0\0\0\x01\0\0\0\x03nd0"]);
    let so_far: u64 = count(&server, "TCP", MACHINE, WAITS);
    wait_until("more tries", || count(&server, "TCP", MACHINE, WAITS) > so_far + 1);
    assert_eq!(count(&server, "NBD", MACHINE, WAITS), 1);
}
