//! What gets an operator from a tape to a Sun that boots, and what tells them why one does not.

use crate::station::{Nd, SIZE_QUERY, Station};
use crate::{Site, data_for, read, write};
use nd_lab::{Network, Run, Server, wait_until};
use nd_tests::random_bytes;
use serde_json::Value;
use std::net::UdpSocket;

const SUN: &str = "user 192.0.2.2 0 root.img 0 -1 -1\nether 192.0.2.2 8:0:20:1:6:2\nson\n";

fn warnings_of_check(server: &Server) -> String {
    server.try_ndctl(&["check", "nd.local"], "").success().stderr
}

/// Waits until the log has `line`, and insists that the status has it too.
#[track_caller]
fn expect_refusal(server: &Server, service: &str, line: &str) {
    assert!(server.status()["refusals"].is_object(), "nothing is counted");
    wait_until(line, || server.log().contains(&format!("{service}: {line}")));
    assert!(server.status()["refusals"]["counts"][service].as_u64() > Some(0));
}

#[test]
fn a_public_files_part_sector_is_served_and_a_short_one_is_reported() {
    let network = Network::new();
    let mut server = Server::new(&network.host(1));
    let contents: Vec<u8> = random_bytes(1, 6476);
    server.folder().write("pub.img", &contents);
    server.disk("root.img", 1 << 20);
    server.start(&format!("version 1\nuser 0 0 pub.img 0 -1 -1\n{SUN}"));
    let sun = Station::new(&network, 2);
    let last = Nd { op: 0x09, ..read(0x40, 1, 12, 1024) };
    let mut padded: Vec<u8> = contents[6144..].to_vec();
    padded.resize(1024, 0);
    assert!(sun.ask(&last) == data_for(&last, 0x19, 0, &padded));
    let copy = nd_tests::client(&network.host(3), "--server 192.0.2.1 read ndp0").run().success();
    assert!(copy.stdout == [&contents[..], &[0; 180]].concat());
    assert!(warnings_of_check(&server).contains("332 bytes, which is served padded"));

    for (bytes, is_too_short) in [(8192, true), (8193, false)] {
        server.folder().write("pub.img", random_bytes(1, bytes));
        assert_eq!(
            warnings_of_check(&server).contains("read of block 16 would fail"),
            is_too_short
        );
    }
}

#[test]
fn missing_boot_blocks_are_noticed_and_go_in_sectors_1_to_15() {
    let network = Network::new();
    let mut server = Server::new(&network.host(1));
    let mut disk: Vec<u8> = random_bytes(1, 64 << 10);
    disk[4608..12_288].fill(0);
    let path = server.folder().write("pub.img", &disk);
    server.disk("root.img", 1 << 20);
    server.start(&format!("version 1\nuser 0 0 pub.img 8 64 -1\n{SUN}"));
    assert!(warnings_of_check(&server).contains("no boot blocks in sectors 1 to 15"));

    let install = |program: &[u8], options: &[&str]| {
        server.folder().write("bootnd", program);
        server.try_ndctl(&[&["install-boot", "ndp0", "bootnd"], options].concat(), "")
    };
    let program: Vec<u8> = random_bytes(2, 6476);
    assert!(install(&[1; 7681], &[]).failure().contains("longer than"));
    assert!(install(&[0, 1, 1, 7, 9], &[]).failure().contains("a.out header"));
    install(&[1; 7680], &["--table", "nd.local"]).success();
    assert!(install(&program, &[]).failure().contains("--force"));
    install(&program, &["--force"]).success();
    disk[4608..][..program.len()].copy_from_slice(&program);
    assert!(std::fs::read(path).unwrap() == disk);
    assert_eq!(warnings_of_check(&server), "");
    let request = Nd { op: 0x09, ..read(0x40, 1, 1, 1024) };
    let answer: Nd = Station::new(&network, 2).ask(&request);
    assert!(answer == data_for(&request, 0x19, 0, &program[..1024]));

    server.folder().write("nd.local", "user 0 0 pub.img auto 64 -1\nson\n");
    assert!(install(&program, &["--table", "nd.local"]).failure().contains("`auto`"));
}

#[test]
fn a_sun_3_gets_its_file_by_tftp_and_nothing_from_outside_the_folder() {
    let network = Network::new();
    let host = network.host(1);
    let mut server = Server::new(&host);
    let program: Vec<u8> = random_bytes(1, 30_000);
    server.folder().write("tftpboot/ndboot.sun3.pub0", &program);
    server.disk("root.img", 1 << 20);
    let folder = server.folder().path().to_owned();
    host.sh(&format!(
        "cd {}/tftpboot; ln -s ndboot.sun3.pub0 C0000202; ln -s ../nd.local out; mkfifo pipe",
        folder.display()
    ));
    server.args(&["--tftp-root", "tftpboot"]).start(SUN);
    let sun = network.host(2);
    let copy = folder.join("copy");
    let get = |name: &str| {
        sun.command("atftp").args(["-g", "-r", name, "-l"]).arg(&copy).arg("192.0.2.1").run();
        std::fs::read(&copy).unwrap_or_default()
    };
    assert!(get("C0000202") == program);
    let absolute: String = folder.join("nd.local").display().to_string();
    for name in ["../nd.local", &absolute, "out", "pipe", ".", "boot.ipxe", "C0000203"] {
        std::fs::write(&copy, "").unwrap();
        assert!(get(name).is_empty(), "{name}");
        expect_refusal(
            &server,
            "TFTP",
            &format!("192.0.2.2: it asks for {:?}", name.trim_start_matches('/')),
        );
    }
    assert!(!host.sh("ss -Hlntu").contains(":67 "), "--dhcp is off");

    server.args(&["--dhcp", "proxy"]).restart();
    assert!(get("C0000202") == program && get("boot.ipxe").starts_with(b"#!ipxe"));
    let socket = sun.enter(|| UdpSocket::bind("0.0.0.0:0")).unwrap();
    socket.set_broadcast(true).unwrap();
    socket.set_read_timeout(Some(nd_lab::PATIENCE)).unwrap();
    for name in ["C0000209", "C0000202"] {
        socket.send_to(format!("\0\x01{name}\0octet\0").as_bytes(), "192.0.2.255:69").unwrap();
    }
    let mut packet = [0u8; 516];
    socket.recv(&mut packet).unwrap();
    assert!(packet[..4] == [0, 3, 0, 1] && packet[4..] == program[..512]);
}

#[test]
fn a_sun_that_is_refused_or_ignored_leaves_a_trace() {
    let mut site = Site::new();
    site.server.ndctl(&["version", "2"]);
    assert_eq!(site.sun.ask(&write(0, 1, 0, &[8; 512])).error, 6);
    assert_eq!(site.server.status()["transports"]["classic"]["errors"], Value::from(1));
    let door: &str = &nd_base::Transport::Classic.to_string();
    expect_refusal(
        &site.server,
        door,
        "192.0.2.2: its writes to nd0 are refused, since the version has changed: reboot",
    );

    Station::new(&site.network, 3).send(&read(1, 0, SIZE_QUERY, 4));
    expect_refusal(
        &site.server,
        door,
        "192.0.2.3: it asks for nd1, which the table does not give it: add",
    );

    let mut stranger = Station::new(&site.network, 4);
    stranger.forget_addresses();
    stranger.send(&Nd { op: 0x09, ..read(0x40, 1, 0, 1024) });
    let rarp = [&[0, 1, 8, 0, 6, 4, 0, 3][..], &stranger.mac, &[0; 4], &stranger.mac, &[0; 4]];
    stranger.send_frame([0xff; 6], [0x80, 0x35], &rarp.concat());
    for service in [door, "RARP"] {
        expect_refusal(
            &site.server,
            service,
            "08:00:20:01:06:04: it asks to boot, but its MAC is not in the table",
        );
    }

    let counts: Value = site.server.status()["refusals"]["counts"].clone();
    stranger.destination = [0, 0, 0, 9];
    stranger.send(&read(0x40, 2, 0, 1024));
    assert_eq!(site.sun.answers_so_far(), []);
    assert_eq!(site.server.status()["refusals"]["counts"], counts, "that was for another server");
}
