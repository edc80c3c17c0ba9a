//! `nd-client export`, used by stock NBD clients. All of it runs as the user nobody.

use nd_lab::{Host, Network, Process, Run, Scratch, Server, Signal, program, wait_until};
use std::fs::{self, Permissions};
use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::Command;

const MIB: usize = 1 << 20;
const SIZE: usize = 48 * MIB;

struct Rig {
    server: Server,
    client: Host,
    /// The client's working folder, with a copy of the program that nobody can run.
    home: Scratch,
    disk: PathBuf,
}

impl Rig {
    fn new() -> Self {
        let network = Network::new();
        let mut server = Server::new(&network.host(1));
        let disk = server.disk("disk.img", SIZE as u64);
        server.folder().write("public.img", noise(MIB));
        server.start("user 192.0.2.2 0 disk.img 0 -1 -1\nuser 0 0 public.img 0 -1 -1\nson\n");
        let home = Scratch::new();
        fs::set_permissions(home.path(), Permissions::from_mode(0o777)).unwrap();
        fs::copy(program("nd-client"), home.join("nd-client")).unwrap();
        Self { server, client: network.host(2), home, disk }
    }

    fn shell(&self, script: &str) -> Command {
        let mut command = self.client.unprivileged("bash");
        command.args(["-e", "-o", "pipefail", "-c", script]).current_dir(self.home.path());
        command.env("URI", "nbd+unix:///?socket=nbd");
        command
    }

    fn export(&self, unit: &str) -> Process {
        let mut export =
            self.shell(&format!("exec ./nd-client export {unit} --socket nbd")).start();
        export.wait_for_output("is served as NBD");
        export
    }

    /// A connection on which the test speaks NBD itself.
    fn connect(&self) -> UnixStream {
        let mut stream = UnixStream::connect(self.home.join("nbd")).unwrap();
        stream.write_all(b"\0\0\0\x03IHAVEOPT\0\0\0\x01\0\0\0\x03nd0").unwrap();
        stream.read_exact(&mut [0; 18 + 10]).unwrap();
        stream
    }

    fn counter(&self, name: &str) -> u64 {
        self.server.status()["transports"]["tcp"][name].as_u64().unwrap()
    }
}

fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    bytes
}

fn request(kind: u32, length: usize) -> Vec<u8> {
    [0x2560_9513, kind, 0, 0, 0, 0, length as u32].map(u32::to_be_bytes).concat()
}

fn write_first_sector(stream: &mut UnixStream, byte: u8) {
    stream.write_all(&[request(1, 512), vec![byte; 512]].concat()).unwrap();
    let mut reply = [0; 16];
    stream.read_exact(&mut reply).unwrap();
    assert_eq!(reply[4..8], [0; 4]);
}

#[test]
fn stock_clients_read_and_write_a_unit() {
    let rig = Rig::new();
    let _export = rig.export("nd0");
    let info = rig.shell("nbdinfo --list --json $URI").check();
    let info: serde_json::Value = serde_json::from_str(&info).unwrap();
    let export = &info["exports"][0];
    assert_eq!((&export["export-name"], &export["export-size"]), (&"nd0".into(), &SIZE.into()));
    for ability in ["can_flush", "can_fua", "can_trim", "can_zero", "can_multi_conn"] {
        assert_eq!(export[ability], true, "{ability}");
    }
    rig.shell("nbdinfo nbd+unix:///nd1?socket=nbd").run().failure();

    let mut expected = noise(SIZE);
    rig.home.write("source", &expected);
    rig.shell(
        "nbdcopy --connections=4 --threads=4 --request-size=33554432 source $URI
        nbdcopy --request-size=33554432 $URI - | cmp - source
        qemu-img compare -f raw -F raw source $URI
        qemu-io -f raw -c 'write -f -P 7 1 1000' -c 'write -z 1M 40M' -c 'read -P 0 1M 32M' $URI",
    )
    .check();
    expected[1..1001].fill(7);
    expected[MIB..41 * MIB].fill(0);
    assert!(fs::read(&rig.disk).unwrap() == expected);

    rig.shell(
        "qemu-io -f raw -d unmap -c 'discard 44M 1M' $URI
        fio --name=verify --ioengine=nbd --uri=$URI --rw=randwrite --bsrange=512-256k --iodepth=64 \
            --numjobs=4 --size=8M --offset_increment=8M --verify=crc32c",
    )
    .check();
    for name in ["fua_writes", "flushes", "zeroes", "discards"] {
        assert!(rig.counter(name) > 0, "{name}");
    }
}

#[test]
fn a_client_that_does_not_read_costs_others_nothing() {
    let rig = Rig::new();
    let mut export = rig.export("nd0");
    let mut idler = rig.connect();
    idler.write_all(&request(0, 32 * MIB).repeat(500)).unwrap();
    let mut mute = UnixStream::connect(rig.home.join("nbd")).unwrap();
    mute.write_all(b"\0\0").unwrap();
    rig.shell("qemu-io -f raw -c 'write -P 9 0 40M' -c 'read -P 9 0 40M' $URI").check();

    let status = fs::read_to_string(format!("/proc/{}/status", export.id())).unwrap();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    assert!(peak.trim_end_matches("kB").trim().parse::<usize>().unwrap() < 64 << 10, "{peak}");
    export.signal(Signal::SIGINT);
    export.wait().success();
}

#[test]
fn writes_are_flushed_on_disconnect_and_on_a_signal() {
    let rig = Rig::new();
    let mut export = rig.export("nd0");
    let before = rig.counter("flushes");
    write_first_sector(&mut rig.connect(), 1);
    wait_until("the flush of a client that hung up", || rig.counter("flushes") > before);

    let mut stream = rig.connect();
    let before = rig.counter("flushes");
    write_first_sector(&mut stream, 2);
    export.signal(Signal::SIGTERM);
    export.wait().success();
    assert!(rig.counter("flushes") > before);
    assert_eq!(fs::read(&rig.disk).unwrap()[..512], [2; 512]);
    assert!(!rig.home.join("nbd").exists());
}

#[test]
fn only_a_stale_socket_is_replaced() {
    let rig = Rig::new();
    rig.export("ndp0").kill();
    let _export = rig.export("ndp0");
    rig.home.write("precious", "data");
    for (command, words) in [
        ("export ndp0 --socket nbd", "in use"),
        ("export ndp0 --socket precious", "not a socket"),
        ("export ndp0 --socket missing/nbd", "choose a folder"),
        ("attach nd0", "needs root"),
    ] {
        let error = rig.shell(&format!("./nd-client {command}")).run().failure();
        assert!(error.contains(words), "{error}");
    }
    assert_eq!(fs::read(rig.home.join("precious")).unwrap(), b"data");
    assert!(
        rig.shell("nbdinfo --is read-only $URI; nbdcopy $URI - | cat").run().success().stdout
            == noise(MIB)
    );
}
