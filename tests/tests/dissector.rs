//! The Wireshark dissector, run by tshark.

use nd_lab::{Network, Run, Scratch, Server, Signal, wait_until, workspace};
use nd_tests::{client, random_bytes};
use std::path::Path;
use std::process::Command;

/// Every value of `field` in the frames that pass `filter`, a line for each frame.
fn tshark(capture: &Path, filter: &str, field: &str) -> String {
    let mut tshark = Command::new("tshark");
    tshark
        .arg("-X")
        .arg(format!("lua_script:{}", workspace().join("etc/wireshark/nd.lua").display()));
    let outcome =
        tshark.arg("-nr").arg(capture).args(["-Y", filter, "-T", "fields", "-e", field]).run();
    assert!(!outcome.stderr.contains("Lua"), "{}", outcome.stderr);
    outcome.text()
}

fn sum(values: &str) -> u64 {
    values
        .split([',', '\n'])
        .filter(|value| !value.is_empty())
        .map(|value| value.parse::<u64>().unwrap())
        .sum()
}

/// Cut short or damaged, a packet may be flagged but must not break the dissector.
fn assert_survives_damage(capture: &Path) {
    let damaged = capture.with_extension("damaged");
    for harm in [
        &["-s", "45"][..],
        &["-s", "70"],
        &["-s", "110"],
        &["-E", "0.02", "-o", "34", "--seed", "1"],
    ] {
        Command::new("editcap").args(harm).arg(capture).arg(&damaged).check();
        assert_eq!(tshark(&damaged, "_ws.lua.error", "_ws.lua.error"), "", "{harm:?}");
    }
}

#[test]
fn classic_packets_are_named_as_the_protocol_has_them() {
    let packets = [
        (
            "09 40 00 00 00000672 00000000 00000400 00000000 00000000 00000000",
            "Read ndp0 block 0, at 0 of 1024 [WAIT]",
        ),
        ("01 01 00 00 00000000 10000000 00000004 00000000 00000000 00000000", "Size query nd1"),
        (
            "19 01 00 01 00000000 10000000 00000004 00000000 00000000 00000004 00004000",
            "Size of nd1 is 16384 blocks [WAIT]",
        ),
        (
            "02 00 00 01 00000009 00000010 00000800 00000000 00000400 00000002 abcd 0000",
            "Write nd0 block 16, at 1024 of 2048",
        ),
        (
            "12 00 05 01 00000009 00000010 00000800 00000000 00000800 00000400 0000",
            "Write ack nd0 block 16, at 2048 of 2048, errno 5",
        ),
        (
            "03 00 06 02 0000000a ffffffff 00000200 00000000 00000000 00000000",
            "Error nd0 block -1, at 0 of 512, errno 6",
        ),
        ("01 00 00", "Too short"),
    ];
    let scratch = Scratch::new();
    let as_dump = |(hex, _): &(&str, &str)| {
        let digits: Vec<char> = hex.replace(' ', "").chars().collect();
        format!("0000 {}\n", digits.chunks(2).map(String::from_iter).collect::<Vec<_>>().join(" "))
    };
    let dump = scratch.write("dump", packets.iter().map(as_dump).collect::<String>());
    let capture = scratch.join("pcap");
    Command::new("text2pcap").args(["-i", "77"]).arg(dump).arg(&capture).check();
    assert_eq!(
        tshark(&capture, "nd", "_ws.col.Info").lines().collect::<Vec<_>>(),
        packets.map(|(_, summary)| summary)
    );
    assert_eq!(tshark(&capture, "nd.data", "nd.data"), "abcd\n");
    assert_eq!(
        tshark(&capture, "nd.unit == \"nd0\" && nd.done == 1 && nd.version == 1", "nd.seq"),
        "9\n"
    );
    assert_survives_damage(&capture);
}

/// Each of its offsets looks like the start of the next packet of a GSO batch.
#[test]
fn a_long_packet_of_one_byte_is_merely_damaged() {
    let scratch = Scratch::new();
    let dump = scratch.write("dump", format!("0000 f7{}\n", " aa".repeat(60_000)));
    Command::new("text2pcap").args(["-i", "77"]).arg(dump).arg(scratch.join("pcap")).check();
    assert_eq!(tshark(&scratch.join("pcap"), "ndx.damaged", "_ws.col.Info"), "Unknown\n");
}

#[test]
fn real_extended_traffic_adds_up_to_what_the_server_counted() {
    let network = Network::new();
    let mut server = Server::new(&network.host(1));
    let host = network.host(2);
    server.disk("disk.img", 1 << 20);
    server.start("version 7\nuser 192.0.2.2 5 disk.img 0 -1 -1\nson\n");
    let capture = server.folder().join("pcap");
    let mut tcpdump = network.command("tcpdump");
    let mut tcpdump =
        tcpdump.args(["-Z", "root", "-B", "32768", "-Ui", "br0", "-w"]).arg(&capture).start();
    tcpdump.wait_for_output("listening on");
    for transport in ["tcp", "udp", "ip"] {
        client(&host, &format!("--transport {transport} write nd5 --offset 8K"))
            .feed(&random_bytes(1, 300 << 10))
            .success();
        client(&host, &format!("--transport {transport} bench nd5 --bs 512 --seconds 0.002"))
            .check();
    }
    host.sh("echo last > /dev/udp/192.0.2.1/9");
    wait_until("the capture to catch up", || {
        !tshark(&capture, "udp.dstport == 9", "frame.number").is_empty()
    });
    tcpdump.signal(Signal::SIGINT);
    assert!(tcpdump.wait().stderr.contains("\n0 packets dropped"));

    let status = server.status();
    for (transport, filter) in [("tcp", "tcp"), ("udp", "udp"), ("ip", "ip.proto == 77")] {
        let counted = &status["transports"][transport];
        let asked = tshark(&capture, &format!("{filter} && ndx.from_server == 0"), "ndx.length");
        assert_eq!(
            sum(&asked),
            counted["read_bytes"].as_u64().unwrap() + counted["written_bytes"].as_u64().unwrap()
        );
        let summaries = tshark(&capture, filter, "_ws.col.Info");
        let answers: u64 =
            ["reads", "writes", "flushes"].iter().map(|kind| counted[kind].as_u64().unwrap()).sum();
        assert_eq!(summaries.matches("Done #").count() as u64, answers);
        let on_all: [&str; 6] = ["Hello", "Welcome", "Open nd5", "Opened", " at 8192", "Flush #"];
        let its_own: &[&str] = if transport == "tcp" {
            &["Close"]
        } else {
            &["Connect", "Accept", "Probe ack", "Reset"]
        };
        for words in on_all.iter().chain(its_own) {
            assert!(summaries.contains(words), "{words} on {transport}");
        }
    }
    assert!(tshark(&capture, "nd", "_ws.col.Info").contains("offers extended nd"));
    assert!(tshark(&capture, "ndx.kind == 2", "ndx.version").lines().all(|version| version == "7"));
    assert_eq!(tshark(&capture, "ndx.damaged || nd.short || _ws.lua.error", "frame.number"), "");
    assert_survives_damage(&capture);
    assert_ne!(
        tshark(&capture.with_extension("damaged"), "ndx.checksum_ok == 0", "frame.number"),
        ""
    );
}
