//! `nd-client --transport classic`, against nd-server and against a responder with other servers' habits.

use nd_lab::{Host, Network, Process, Run, Scratch, Server, wait_until};
use nd_sys::datagram::{Inbox, Outbox, Outlet, Socket};
use nd_tests::{client, random_bytes};
use serde_json::{Value, json};
use std::collections::HashMap;
use std::io::Write;
use std::os::fd::AsFd;
use std::process::{ChildStdin, Command, Stdio};
use std::sync::mpsc::{self, TryRecvError};
use std::time::{Duration, Instant};

const KIB: usize = 1 << 10;
const UNIT: usize = 512 * KIB;

fn classic(host: &Host, arguments: &str) -> Command {
    client(host, &format!("--transport classic {arguments}"))
}

fn write_and_read_back(host: &Host, expected: &mut [u8], offset: usize, length: usize) {
    let data = random_bytes(offset as u64, length);
    classic(host, &format!("write nd0 --offset {offset}")).feed(&data).success();
    expected[offset..][..length].copy_from_slice(&data);
    assert!(classic(host, "read nd0").run().success().stdout == expected);
}

/// A server of nd0 that shares no wire code with the client, pads its frames, and insists on valid requests.
struct Responder {
    /// Packets in a read's window. With None it never sets WAIT.
    window: Option<usize>,
    version: u8,
    disk: Vec<u8>,
    writes: HashMap<usize, Vec<u8>>,
}

impl Responder {
    fn answer(&mut self, packet: &[u8]) -> Vec<Vec<u8>> {
        let field = |at: usize| u32::from_be_bytes(packet[at..at + 4].try_into().unwrap()) as usize;
        let [seq, blkno, bcount, resid, caddr, ccount] = [4, 8, 12, 16, 20, 24].map(field);
        assert!([1, 2, 10].contains(&packet[0]), "a Sun would leak a buffer on {packet:x?}");
        assert!(resid == 0 && bcount <= 32 * KIB && ccount <= KIB && packet.len() == 28 + ccount);
        let reply = |op: u8, caddr: usize, data: &[u8]| {
            let counts = [caddr, data.len()].map(|count| (count as u32).to_be_bytes()).concat();
            [&[op, packet[1], 0, self.version], &packet[4..20], &counts, data, &[0xee; 10]].concat()
        };
        assert!(matches!(packet[1], 0..4 | 0x40..0x48), "minor {} crashes some servers", packet[1]);
        if packet[1] != 0 {
            return vec![];
        } else if blkno == 0x1000_0000 {
            return vec![reply(0x19, 0, &(self.disk.len() as u32 / 512).to_be_bytes())];
        }
        let range = &mut self.disk[blkno * 512..][..bcount];
        if packet[0] == 1 {
            let count = (bcount - caddr).div_ceil(KIB).min(self.window.unwrap_or(usize::MAX));
            let send = |(index, data): (usize, &[u8])| {
                let waits = self.window.is_some() && index + 1 == count;
                reply(if waits { 0x19 } else { 0x11 }, caddr + index * KIB, data)
            };
            return range[caddr..].chunks(KIB).take(count).enumerate().map(send).collect();
        }
        if packet[3] != self.version {
            return vec![[&[3, packet[1], 6, self.version], &packet[4..28]].concat()];
        }
        let so_far = self.writes.entry(seq).or_default();
        if caddr != so_far.len() {
            return vec![];
        }
        so_far.extend(&packet[28..]);
        if so_far.len() == bcount {
            range.copy_from_slice(so_far);
        }
        if packet[0] == 10 { vec![reply(0x12, so_far.len(), &[])] } else { vec![] }
    }

    fn serve_during(&mut self, host: &Host, work: impl FnOnce()) {
        let socket = host.enter(|| Socket::raw(77).unwrap());
        let (running, ended) = mpsc::channel::<()>();
        std::thread::scope(|scope| {
            scope.spawn(move || {
                let mut inbox = Inbox::new(&socket, 1 << 18).unwrap();
                let mut outbox = Outbox::new(&socket).unwrap();
                while ended.try_recv() == Err(TryRecvError::Empty) {
                    let soon = Instant::now() + Duration::from_millis(50);
                    nd_sys::wait_readable([Some(socket.as_fd())], Some(soon));
                    inbox.receive(&socket, &mut |datagram| {
                        for reply in self.answer(datagram.bytes) {
                            outbox.send(datagram.route, &mut |buffer| {
                                buffer[..reply.len()].copy_from_slice(&reply);
                                Some(reply.len())
                            });
                        }
                    });
                    outbox.flush();
                }
            });
            let _running = running;
            work();
        });
    }
}

#[test]
fn servers_with_any_window_or_none_get_only_valid_requests() {
    for window in [None, Some(2), Some(12)] {
        let network = Network::new();
        let there = network.host(1);
        let host = network.host(2);
        let mut expected = random_bytes(1, UNIT);
        let mut responder =
            Responder { window, version: 9, disk: expected.clone(), writes: HashMap::new() };
        responder.serve_during(&there, || {
            write_and_read_back(&host, &mut expected, 700, 300 * KIB + 77);
            if window.is_none() {
                assert!(classic(&host, "list").check().contains("192.0.2.1 has 1 unit "));
                let missing = classic(&host, "--timeout 0.5 read nd1").run().failure();
                assert!(missing.contains("check its table"), "{missing}");
                assert!(
                    classic(&host, "--server 192.0.2.1:9 list")
                        .run()
                        .failure()
                        .contains("no ports")
                );
            }
        });
        assert!(responder.disk == expected);
    }
}

#[test]
fn an_export_serves_qemu_through_an_outage_and_loss_until_the_version_changes() {
    let network = Network::new();
    let folder = Scratch::new();
    let there = network.host(1);
    let host = network.host(2);
    let mut expected = random_bytes(1, UNIT);
    let mut responder =
        Responder { window: Some(6), version: 9, disk: expected.clone(), writes: HashMap::new() };
    let socket = folder.join("nbd").display().to_string();
    let qemu = |commands: [&str; 2]| {
        let mut qemu = host.command("qemu-io");
        qemu.args(["-f", "raw", "-t", "writeback", &format!("nbd+unix:///?socket={socket}")]);
        qemu.args(commands.iter().flat_map(|command| ["-c", command])).start()
    };
    let mut export = classic(&host, &format!("export nd0 --socket {socket}")).start();
    responder.serve_during(&there, || {
        export.wait_for_output("is served as NBD");
        qemu(["write -P 7 0 200k", "write -z 4k 64k"]).wait().success();
        let mut bench =
            classic(&host, "bench nd0 --rw randread --bs 4K --depth 8 --seconds 1 --json");
        let figures: Value = serde_json::from_str(&bench.check()).unwrap();
        assert!(figures["iops"].as_f64() > Some(0.0));
    });
    let mut waiting = qemu(["write -P 8 256k 256k", "read -P 8 256k 256k"]);
    export.wait_for_output("file server not responding");
    for host in [&there, &host].iter() {
        host.drop_incoming("numgen random mod 100 < 5");
    }
    responder.serve_during(&there, || drop(waiting.wait().success()));
    responder.version += 1;
    responder.serve_during(&there, || {
        qemu(["write -P 9 0 4k", "flush"]).wait();
        export.wait_for_output("version changed");
    });
    expected[..200 * KIB].fill(7);
    expected[4 * KIB..68 * KIB].fill(0);
    expected[256 * KIB..].fill(8);
    assert!(responder.disk == expected);
}

struct Rig {
    server: Server,
    there: Host,
    host: Host,
    /// What nd0 should hold.
    expected: Vec<u8>,
    network: Network,
}

impl Rig {
    fn new() -> Self {
        let network = Network::new();
        let there = network.host(1);
        let host = network.host(2);
        let expected = random_bytes(1, UNIT);
        let mut server = Server::new(&there);
        server.folder().write("disk.img", &expected);
        server.folder().write("public.img", random_bytes(2, 64 * KIB));
        server.start(
            "version 1\nuser 192.0.2.2 0 disk.img 0 -1 -1\nuser 0 7 public.img 0 -1 -1\nuser 0 20 public.img 0 -1 -1\nson\n",
        );
        Self { server, there, host, expected, network }
    }

    fn disk(&self) -> Vec<u8> {
        std::fs::read(self.server.folder().join("disk.img")).unwrap()
    }

    /// A writer that has put 64 KiB on nd0, and waits for more.
    fn writer(&mut self, transport: &str) -> (Process, ChildStdin) {
        let mut command = client(&self.host, &format!("--transport {transport} write nd0"));
        let mut writer = Process::start(&mut command, Stdio::piped());
        let mut input = writer.stdin();
        self.expected[..64 * KIB].copy_from_slice(&random_bytes(writer.id().into(), 64 * KIB));
        input.write_all(&self.expected[..64 * KIB]).unwrap();
        wait_until("the first writes land", || self.disk() == self.expected);
        (writer, input)
    }
}

#[test]
fn data_survives_five_percent_loss_each_way() {
    let mut rig = Rig::new();
    write_and_read_back(&rig.host, &mut rig.expected, 0, UNIT);
    for host in [&rig.there, &rig.host].iter() {
        host.drop_incoming("numgen random mod 100 < 5");
    }
    write_and_read_back(&rig.host, &mut rig.expected, 511, 400 * KIB);
    assert!(rig.disk() == rig.expected);
    let transports = &rig.server.status()["transports"];
    assert!(transports["classic"]["writes"].as_u64() > Some(0) && transports["udp"]["writes"] == 0);
}

#[test]
fn a_writer_outlasts_a_restart_and_replays_nothing() {
    let mut rig = Rig::new();
    let (mut writer, mut input) = rig.writer("classic");
    // Once later writes have landed, the first block's has been acknowledged. A replay would undo this mark.
    rig.server.kill();
    rig.expected[..512].fill(0x55);
    rig.server.folder().write("disk.img", &rig.expected);
    rig.expected[64 * KIB..96 * KIB].fill(0xaa);
    input.write_all(&[0xaa; 32 * KIB]).unwrap();
    writer.wait_for_output("file server not responding");
    rig.server.restart();
    drop(input);
    writer.wait().success();
    assert!(rig.disk() == rig.expected);
}

#[test]
fn a_version_change_stops_the_writer() {
    let mut rig = Rig::new();
    let (mut writer, mut input) = rig.writer("classic");
    rig.server.ndctl(&["version", "2"]);
    input.write_all(&[0xaa; 32 * KIB]).unwrap();
    drop(input);
    assert!(writer.wait().failure().contains("version changed"));
    assert!(rig.disk() == rig.expected);
    write_and_read_back(&rig.host, &mut rig.expected, 0, KIB);
}

#[test]
fn classic_and_extended_writers_of_one_machine_exclude_each_other() {
    for (first, second) in [("classic", "udp"), ("udp", "classic")] {
        let mut rig = Rig::new();
        let _writer = rig.writer(first);
        let rival = client(&rig.host, &format!("--transport {second} write nd0")).feed(b"x");
        assert!(rival.failure().contains("busy"));
    }
}

#[test]
fn units_are_listed_and_a_stranger_reads_a_public_one() {
    let rig = Rig::new();
    let listing: Value = serde_json::from_str(&classic(&rig.host, "list --json").check()).unwrap();
    let units = json!([
        {"unit": "nd0", "size": UNIT, "read_only": false},
        {"unit": "ndp7", "size": 64 * KIB, "read_only": true},
    ]);
    assert_eq!(listing, json!({"server": "192.0.2.1", "units": units}));
    let read = classic(&rig.network.host(3), "--server 192.0.2.1 read ndp20").run();
    assert!(read.success().stdout == random_bytes(2, 64 * KIB));
}
