//! Clients with keys, against a network that listens, replays and forges.

use crate::{shell, site};
use nd_base::{ServerState, TableVersion};
use nd_lab::{Host, Run, Server, wait_until};
use nd_proto::extended::packet::{Body, Envelope, Packet};
use nd_tests::raw::RawNvme;
use nd_tests::{Exported, client};
use std::net::{SocketAddr, UdpSocket};
use std::os::unix::fs::PermissionsExt;
use std::sync::{Arc, Mutex};
use std::{fs, thread, time::Duration};

const SECRET: &[u8; 16] = b"a private letter";

/// Returns the flag that uses it.
fn give_key(server: &Server, file: &str, options: &[&str]) -> String {
    server.ndctl(&[&["key", "192.0.2.2", "--output", file], options].concat());
    format!("--key {}", server.folder().join(file).display())
}

#[test]
fn only_the_key_opens_a_keyed_client_s_units() {
    let (network, mut server, machine) =
        site(&["--nbd", "on", "--nvme-tcp", "on", "--http", "192.0.2.1:7081"]);
    let mut before = Exported::new(&machine, "", "nd0");
    let key = give_key(&server, "key", &[]);
    before.process.wait_for_output("which was not proven");
    drop(before);
    server.restart();
    for transport in ["auto", "udp", "ip"] {
        client(&machine, &format!("{key} --transport {transport} write nd0"))
            .feed(transport.as_bytes())
            .success();
        assert_eq!(
            client(&machine, &format!("{key} read nd0 --length {}", transport.len())).check(),
            transport
        );
    }
    assert!(client(&machine, &format!("{key} list")).check().contains("ndp0"));
    client(&network.host(3), "read nd0").check();

    let refusal = |script: &str| shell(&machine, server.folder().path(), script).run().failure();
    for (script, cause) in [
        ("nd-client read nd0", "which was not proven"),
        ("nd-client --transport ip write nd0", "which was not proven"),
        ("nd-client --transport classic --timeout 0.5 read nd0", "answered"),
        ("qemu-img info nbd://192.0.2.1/nd0", "which was not proven"),
        ("nd-client --key key --transport rdma read nd0", "only UDP and raw IP"),
        ("nd-client --key nd.local read nd0", "does not hold the one line"),
        ("nd-client --key missing read nd0", "No such file"),
    ] {
        assert!(refusal(script).contains(cause), "{script}: {}", refusal(script));
    }
    assert_eq!(
        RawNvme::connect(&machine, RawNvme::DISCOVERY, "nqn.2026-01.example:a", 0, 0xffff).1.status,
        0x184
    );
    assert!(!machine.sh("nbdinfo --list nbd://192.0.2.1").contains("nd0"));

    let mut running = Exported::new(&machine, &key, "nd0");
    let secret = fs::read_to_string(server.folder().join("key")).unwrap();
    let shown = [
        server.log(),
        server.ndctl(&["dump"]),
        server.ndctl(&["status"]),
        running.process.output(),
    ]
    .concat()
        + &machine.sh("curl -sf http://192.0.2.1:7081/{,status.json,metrics}");
    assert!(shown.contains("UDP, keyed") && !shown.contains(&secret[9..25]));
    for file in ["key", "state/keys.json"] {
        assert_eq!(
            fs::metadata(server.folder().join(file)).unwrap().permissions().mode() & 0o777,
            0o600
        );
    }
    running.write(0, SECRET.repeat(32).as_slice()).unwrap();
    server.restart();
    assert_eq!(running.read(0, 512).unwrap()[..16], *SECRET);
    drop(running);

    assert!(server.try_ndctl(&["key", "192.0.2.2"], "").failure().contains("--replace"));
    let new_key = give_key(&server, "new", &["--replace"]);
    let refused =
        |key: &str| client(&machine, &format!("{key} --timeout 0.5 read nd0")).run().failure();
    assert!(
        refused(&key).contains("does not prove this machine's key")
            && server.log().contains("its key is not the one")
    );
    client(&machine, &format!("{new_key} read nd0")).run().success();
    server.ndctl(&["key", "192.0.2.2", "--remove"]);
    assert!(refused(&new_key).contains("does not prove this machine's key"));
    client(&machine, "read nd0").run().success();
}

#[test]
fn an_impostor_never_captures_a_keyed_client() {
    let (network, mut server, machine) = site(&[]);
    let key = give_key(&server, "key", &[]);
    let mut impostor = Server::new(&network.host(6));
    impostor.disk("disk.img", 1 << 20);
    impostor.start("user 192.0.2.2 0 disk.img 0 -1 -1\nson\n");
    server.kill();
    let mut writer =
        shell(&machine, server.folder().path(), &format!("echo mine | nd-client {key} write nd0"))
            .start();
    writer.wait_for_output("192.0.2.6 does not prove this machine's key");
    give_key(&impostor, "other", &[]);
    wait_until("the impostor's own key to fail", || {
        impostor.log().contains("is not the one") || impostor.log().contains("left out")
    });
    server.restart();
    writer.wait().success();
    assert!(fs::read(server.folder().join("disk.img")).unwrap().starts_with(b"mine"));
    assert_eq!(impostor.status()["transports"]["udp"]["writes"], 0);
}

/// Stands between a machine and its server, at the machine's own port 7077, and keeps every packet.
struct Wiretap {
    /// Towards the client, and towards the server.
    sockets: [UdpSocket; 2],
    client: Mutex<Option<SocketAddr>>,
    heard: [Mutex<Vec<Vec<u8>>>; 2],
}

impl Wiretap {
    fn start(machine: &Host) -> Arc<Self> {
        let sockets = ["127.0.0.1:7077", "0.0.0.0:0"]
            .map(|address| machine.enter(|| UdpSocket::bind(address).unwrap()));
        let tap = Arc::new(Self { sockets, client: Mutex::default(), heard: Default::default() });
        for side in [0, 1] {
            let tap = Arc::downgrade(&tap);
            let mut packet = [0; 1 << 16];
            thread::spawn(move || {
                while let Some(tap) = tap.upgrade() {
                    tap.sockets[side].set_read_timeout(Some(Duration::from_millis(100))).unwrap();
                    let Ok((length, from)) = tap.sockets[side].recv_from(&mut packet) else {
                        continue;
                    };
                    if side == 0 {
                        *tap.client.lock().unwrap() = Some(from);
                    }
                    tap.heard[side].lock().unwrap().push(packet[..length].into());
                    tap.pass_on(side, &packet[..length]);
                }
            });
        }
        tap
    }

    fn pass_on(&self, side: usize, packet: &[u8]) {
        let to = [Some(([192, 0, 2, 1], 7077).into()), *self.client.lock().unwrap()][side];
        self.sockets[1 - side].send_to(packet, to.unwrap()).unwrap();
    }
}

#[test]
fn a_wiretap_learns_nothing_and_can_neither_replay_nor_forge() {
    let (_network, server, machine) = site(&[]);
    let tap = Wiretap::start(&machine);
    let overhears = || {
        tap.heard
            .iter()
            .any(|side| side.lock().unwrap().concat().windows(16).any(|bytes| bytes == SECRET))
    };
    client(&machine, "--server 127.0.0.1 --transport udp write nd0")
        .feed(&SECRET.repeat(32))
        .success();
    assert!(overhears());
    for side in tap.heard.iter() {
        side.lock().unwrap().clear();
    }

    let mut root = Exported::new(
        &machine,
        &format!("{} --server 127.0.0.1 --transport udp", give_key(&server, "key", &[])),
        "nd0",
    );
    root.write(0, &SECRET.repeat(4096)).unwrap();
    assert!(root.read(0, 512).unwrap().starts_with(SECRET) && !overhears());
    let recorded = tap.heard.each_ref().map(|side| side.lock().unwrap().clone());
    root.write(0, &[1; 65_536]).unwrap();

    let envelope = Packet::parse(recorded[1].last().unwrap()).unwrap().envelope;
    let state = ServerState {
        stamp: TableVersion { version: 9, era: 9 },
        serving: true,
        ..ServerState::default()
    };
    let ack = Default::default();
    let forgeries = [
        Body::Reset,
        Body::Welcome { cookie: 1, listed: true, state },
        Body::PublicFlush { state },
        Body::Data {
            ack,
            ack_now: true,
            number: 1 << 40,
            offset: 1 << 16,
            payload: [&[2; 512], &[]],
        },
    ];
    for (side, packets) in recorded.iter().enumerate() {
        for packet in packets.iter() {
            tap.pass_on(side, packet);
        }
        for body in forgeries {
            let mut packet = [0; 1024];
            let length = Packet { envelope: Envelope { from_server: side == 1, ..envelope }, body }
                .emit(&mut packet);
            tap.pass_on(side, &packet[..length]);
        }
    }
    assert_eq!(root.read(0, 65_536).unwrap(), [1; 65_536]);
    let last = tap.heard[1].lock().unwrap().pop().unwrap();
    let status = server.status();
    assert_eq!(Packet::parse(&last).unwrap().envelope, envelope, "the session never ended");
    assert_eq!(
        (&status["open_units"][0]["writes"], status["sessions"].as_array().unwrap().len()),
        (&2.into(), 1)
    );
}
