//! Other servers, on this machine and on its network.

use crate::{ROOM, dnsmasq, lease, server_on};
use nd_lab::{Network, Run, Server, program, wait_for, wait_until};
use nd_tests::client;
use std::time::Duration;

#[test]
fn it_serves_beside_libvirts_dnsmasq_whichever_starts_first() {
    let [room, guests] = [(); 2].map(|()| Network::new().prefix_length(25));
    let host = room.host(1);
    host.join(&guests, 129);
    let [pc, guest] = [room.host(2), guests.host(130)];
    let mut server = server_on(
        &host,
        "--interface eth0 --user nobody --dhcp serve --dhcp-range 192.0.2.100-192.0.2.110",
    );
    server.folder().write("tftp/guests", "for guests");
    let folder: String = server.folder().path().display().to_string();
    host.sh(&format!("chown -R nobody {folder}"));
    let as_libvirt: String = format!(
        "--no-resolv --strict-order --except-interface=lo --bind-dynamic --interface=eth1 --dhcp-no-override \
         --dhcp-authoritative --dhcp-range=192.0.2.200,192.0.2.200 --no-ping --enable-tftp --tftp-root={folder}/tftp"
    );
    let start_dnsmasq =
        || dnsmasq(&host, &as_libvirt, "sockets bound exclusively to interface eth1");
    let both_serve = |server: &Server| {
        assert_eq!(
            [&pc, &guest].map(|machine| lease(server, machine, "$ip")),
            ["192.0.2.100", "192.0.2.200"]
        );
        assert_eq!(guest.sh("busybox tftp -g -r guests -l - 192.0.2.129"), "for guests");
        assert!(pc.sh("busybox tftp -g -r boot.ipxe -l - 192.0.2.1").starts_with("#!ipxe"));
        assert!(
            pc.sh("curl -s --noproxy '*' http://192.0.2.1:7080/boot.ipxe").starts_with("#!ipxe")
        );
    };

    let first = start_dnsmasq();
    host.sh("ip link set eth0 down");
    server.start(ROOM);
    host.sh("ip link set eth0 up");
    both_serve(&server);
    drop(first);
    let _second = start_dnsmasq();
    both_serve(&server);

    // Two servers on one interface are still a mistake.
    let mut rival = host.command(program("nd-server"));
    rival
        .current_dir(&folder)
        .args("--table nd.local --state-dir rival --control rival.sock".split(' '));
    server.folder().write("nd.local", "son\n");
    rival.args("--interface eth1 --dhcp serve --udp 192.0.2.129:7000 --local-units off".split(' '));
    assert!(rival.run().failure().contains("UDP port 67: it is in use"));
}

#[test]
fn two_servers_that_give_one_pc_a_clone_both_say_so_until_one_stops() {
    for dhcp in ["off", "proxy", "serve"] {
        let network = Network::new();
        let mut servers: [Server; 3] =
            [1, 3, 4].map(|number| server_on(&network.host(number), &format!("--dhcp {dhcp}")));
        let lines: [&str; 3] = ["192.0.2.0/25", "192.0.2.2", "192.0.2.128/25"];
        for (server, line) in servers.iter_mut().zip(lines) {
            server.start(&ROOM.replace("192.0.2.0/24", line));
        }
        client(&network.host(2), "write nd0").feed(b"here or there").success();
        let is_reported = |server: &Server| server.ndctl(&["status"]).contains("another server");
        for (server, other) in servers.iter().zip(["192.0.2.3", "192.0.2.1"]) {
            wait_for("a report", Duration::from_secs(40), || is_reported(server).then_some(()));
            let report: String =
                format!("another server, {other}, also gives clones as nd0 of 192.0.2.2/32");
            assert!(server.try_ndctl(&["doctor"], "").text().contains(&report));
            wait_until("the log's line", || server.log().contains(&report));
        }
        assert!(!is_reported(&servers[2]));
        servers[1].ndctl(&["soff"]);
        wait_until("the reports to end", || !servers.iter().any(is_reported));
    }
}
