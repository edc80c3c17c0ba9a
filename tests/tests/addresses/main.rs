//! nd-server's DHCP at a real site: several rooms, visitors' phones, and other servers.

mod neighbours;

use nd_lab::{Host, Network, Process, Run, Server, wait_until};
use nd_tests::client;
use std::net::UdpSocket;
use std::time::{Duration, SystemTime};

const ROOM: &str = "user 0 0 base.img 0 -1 -1\nclone 192.0.2.0/24 0 ndp0\nson\n";

fn server_on(host: &Host, arguments: &str) -> Server {
    let mut server = Server::new(host);
    server.disk("base.img", 1 << 20);
    server.args(&Vec::from_iter(arguments.split_whitespace()));
    server
}

/// `wanted`, in terms of udhcpc's variables, if `host` gets a lease within `tries` seconds.
fn try_lease(server: &Server, host: &Host, wanted: &str, tries: u32) -> Option<String> {
    let script: String = format!("#!/bin/sh\n[ $1 != bound ] || echo {wanted}\n");
    let script = server.folder().script("udhcpc", script);
    let arguments: String = format!("udhcpc -fnq -t {tries} -T 1 -i eth0 -s");
    let outcome = host.command("busybox").args(arguments.split(' ')).arg(script).run();
    (outcome.status == 0).then(|| outcome.text().trim().to_owned())
}

#[track_caller]
fn lease(server: &Server, host: &Host, wanted: &str) -> String {
    try_lease(server, host, wanted, 40).expect("a lease")
}

/// Gets a lease, and puts its address in place of the host's own.
fn take_address(server: &Server, host: &Host) -> String {
    let address: String = lease(server, host, "$ip");
    host.sh(&format!("ip address flush eth0; ip address add {address}/24 dev eth0"));
    address
}

fn dnsmasq(host: &Host, arguments: &str, when_ready: &str) -> Process {
    let mut command = host.command("/usr/sbin/dnsmasq");
    command.args(["--no-daemon", "--conf-file=/dev/null", "--log-facility=-", "--leasefile-ro"]);
    let mut process: Process = command.args(arguments.split_whitespace()).start();
    wait_until("dnsmasq", || {
        assert!(process.is_running(), "{}", process.output());
        process.output().contains(when_ready)
    });
    process
}

#[test]
fn each_room_gets_its_own_range_netmask_and_router() {
    let near = Network::new().prefix_length(25);
    let host = near.host(1);
    let router = near.host(3);
    let rooms: [Network; 2] = [(); 2].map(|()| Network::new().prefix_length(26));
    router.join(&rooms[0], 129);
    router.join(&rooms[1], 193);
    host.sh("ip route add default via 192.0.2.3");
    let relays: &str = "--dhcp-relay=192.0.2.129,192.0.2.1 --dhcp-relay=192.0.2.193,192.0.2.1";
    let _relay = dnsmasq(&router, &format!("--port=0 {relays}"), "DHCP relay");
    let machines: [Host; 3] = [near.host(9), rooms[0].host(130), rooms[1].host(194)];
    let leases = |server: &Server| {
        machines.each_ref().map(|machine| lease(server, machine, "$ip/$mask $router"))
    };

    let ranges: [&str; 3] =
        ["192.0.2.20-192.0.2.29", "192.0.2.140-192.0.2.149", "192.0.2.200-192.0.2.209"];
    let mut server =
        server_on(&host, &format!("--dhcp serve --dhcp-range {}", ranges.join(" --dhcp-range ")));
    server.start(&format!("clone 192.0.2.128/26 0 ndp0\nclone 192.0.2.192/26 0 ndp0\n{ROOM}"));
    let expected = ["192.0.2.20/25", "192.0.2.140/26 192.0.2.129", "192.0.2.200/26 192.0.2.193"];
    assert_eq!(leases(&server), expected);
    drop(server);

    // With one line for the site, a route shows one room, and a range states the other.
    host.sh("ip route add 192.0.2.128/26 via 192.0.2.3");
    let mut server = server_on(&host, "--config nd.toml");
    let settings: String = format!(
        "dhcp = 'serve'\ndhcp-range = ['{}', '{}', '{}/27']\ndhcp-router = ['192.0.2.3', '192.0.2.222']",
        ranges[0], ranges[1], ranges[2]
    );
    server.folder().write("nd.toml", settings);
    server.start(ROOM);
    let expected = ["192.0.2.20/25 192.0.2.3", expected[1], "192.0.2.200/27 192.0.2.222"];
    assert_eq!(leases(&server), expected);
}

#[test]
fn phones_give_their_addresses_back_and_machines_keep_theirs() {
    let network = Network::new();
    let mut server = server_on(
        &network.host(1),
        "--dhcp serve --dhcp-lease 10 --dhcp-range 192.0.2.100-192.0.2.103",
    );
    server.start(ROOM);
    let [writer, reader, booter, phone, late, later] = [2, 3, 4, 5, 6, 7].map(|n| network.host(n));
    let machines: [&Host; 3] = [&writer, &reader, &booter];
    let addresses: [String; 3] = machines.map(|machine| take_address(&server, machine));
    client(&writer, "--server 192.0.2.1 write nd0").feed(b"mine").success();
    client(&reader, "--server 192.0.2.1 read ndp0 --length 512").check();
    booter.sh("busybox tftp -g -r undionly.kpxe -l /dev/null 192.0.2.1");
    assert_eq!(lease(&server, &phone, "$ip"), "192.0.2.103");
    assert_eq!(lease(&server, &late, "$ip"), "192.0.2.103");
    assert!(
        server.log().contains("DHCP: 02:00:00:00:00:06: the range 192.0.2.100-192.0.2.103 is full")
    );

    server.restart();
    assert_eq!(lease(&server, &later, "$ip"), "192.0.2.103");
    assert_eq!(machines.map(|machine| lease(&server, machine, "$ip")), addresses);
    for (name, address, taker) in [("192.0.2.100", 0, &phone), ("02:00:00:00:00:03", 1, &late)] {
        let said: String = server.ndctl(&["forget", name]);
        assert!(said.contains(&format!("may give {} to another", addresses[address])), "{said}");
        assert_eq!(lease(&server, taker, "$ip"), addresses[address]);
    }
    assert!(server.try_ndctl(&["forget", "192.0.2.99"], "").failure().contains("no machine"));
}

#[test]
fn of_leases_that_record_no_use_only_those_with_no_clone_go_back() {
    let network = Network::new();
    let mut server = server_on(
        &network.host(1),
        "--dhcp serve --dhcp-lease 10 --dhcp-range 192.0.2.100-192.0.2.101",
    );
    server.start(ROOM);
    let machine = network.host(100);
    client(&machine, "--server 192.0.2.1 write nd0").feed(b"mine").success();
    server.kill();
    server.folder().write(
        "state/leases.json",
        r#"{"format": 1, "leases": {"192.0.2.100": "02:00:00:00:00:64", "192.0.2.101": "02:00:00:00:00:05"}}"#,
    );
    server.restart();
    assert_eq!(lease(&server, &network.host(6), "$ip"), "192.0.2.101");
    assert_eq!(lease(&server, &machine, "$ip"), "192.0.2.100");
}

#[test]
fn machines_are_given_the_time_and_a_domain() {
    let network = Network::new();
    let mut server =
        server_on(&network.host(1), "--dhcp serve --dhcp-range 192.0.2.100-192.0.2.101");
    server.start(ROOM);
    let machine = network.host(2);
    assert_eq!(lease(&server, &machine, "$ntpsrv ${domain:+named} $lease"), "192.0.2.1 named 600");
    let socket = machine.enter(|| UdpSocket::bind("0.0.0.0:0")).unwrap();
    socket.set_read_timeout(Some(nd_lab::PATIENCE)).unwrap();
    let now = || SystemTime::UNIX_EPOCH.elapsed().unwrap() + Duration::from_secs(2_208_988_800);
    let before: u32 = now().as_secs() as u32;
    socket.send_to(&[&[0x23][..], &[0; 39], b"my stamp"].concat(), "192.0.2.1:123").unwrap();
    let mut reply = [0u8; 48];
    socket.recv(&mut reply).unwrap();
    assert_eq!((&reply[..2], &reply[24..32]), (&[0x24, 10][..], &b"my stamp"[..]));
    let told = u32::from_be_bytes(reply[40..44].try_into().unwrap());
    assert!((before..=now().as_secs() as u32).contains(&told));

    server.args(&["--dhcp-ntp", "off", "--dhcp-domain", "off"]).restart();
    assert_eq!(lease(&server, &machine, "$ntpsrv $domain"), "");
    server.args(&["--dhcp-ntp", "192.0.2.9", "--dhcp-domain", "lab.example"]).restart();
    assert_eq!(lease(&server, &machine, "$ntpsrv $domain"), "192.0.2.9 lab.example");
}

#[test]
fn each_boot_service_says_whom_it_has_turned_away() {
    let network = Network::new();
    let mut server = server_on(&network.host(1), "--dhcp serve");
    server.start("user 192.0.2.2 0 base.img 0 -1 -1\nson\n");
    let stranger = network.host(9);
    assert_eq!(try_lease(&server, &stranger, "$ip", 2), None);
    assert!(server.status()["refusals"].is_object(), "nothing is counted");
    let socket = stranger.enter(|| UdpSocket::bind("0.0.0.0:0")).unwrap();
    socket.send_to(b"\0\x01boot.ipxe\0octet\0", "192.0.2.1:69").unwrap();
    for host in [&stranger, &network.host(2)] {
        host.command("curl")
            .args(["-sf", "--noproxy", "*", "http://192.0.2.1:7080/x"])
            .run()
            .failure();
    }
    for (service, line) in [
        ("DHCP", "02:00:00:00:00:09: it asks for an address on 192.0.2.0/24, and gets none: if"),
        ("TFTP", "192.0.2.9: it asks for a boot file, but the table does not cover it"),
        ("boot by HTTP", "192.0.2.9: it asks for a boot file, but the table does not cover it"),
        ("boot by HTTP", "192.0.2.2: it asks for \"x\", which is no boot file: ask for"),
    ] {
        wait_until(line, || server.log().contains(&format!("{service}: {line}")));
        assert!(server.status()["refusals"]["counts"][service].as_u64() > Some(0));
    }
}
