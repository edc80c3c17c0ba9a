//! NBD takes any offset and length, on the server's door and in `nd-client export`.

use nd_lab::{Ceph, Host, Network, Run, Server};
use nd_tests::raw::RawNbd;
use nd_tests::{Exported, client, random_bytes};
use std::fs;

const MIB: usize = 1 << 20;
const SERVER: &str = "--server 192.0.2.1";

fn serve(server: &mut Server, table: &str) {
    server.args(&["--nbd", "on", "--threads", "2"]).start(&format!("{table}\nson\n"));
}

/// nd0 is the file `disk.img`, which starts as `contents`.
fn site(contents: &[u8]) -> (Network, Server, Host) {
    let network = Network::new();
    let mut server = Server::new(&network.host(1));
    server.folder().write("disk.img", contents);
    serve(&mut server, "user 192.0.2.2 0 disk.img 0 -1 -1");
    let machine: Host = network.host(2);
    (network, server, machine)
}

fn disk_of(server: &Server) -> Vec<u8> {
    fs::read(server.folder().join("disk.img")).unwrap()
}

fn use_stock_tools(server: &Server, machine: &Host, uri: &str) {
    let mut expected: Vec<u8> = disk_of(server);
    let small: Vec<u8> = random_bytes(2, 1000);
    server.folder().write("small", &small);
    let script: &str = "
        qemu-io -f raw -d unmap -c 'discard 5 99999' $uri
        nbdcopy small $uri
        qemu-io -f raw -c 'write -z 1000 99004' -c 'write -z -u 200001 70000' -c 'write -z 300001 7' $uri
        mkdir fuse
        nbdfuse -P ready fuse/disk $uri &
        trap 'umount fuse; wait' EXIT
        until test -s ready; do kill -0 $!; sleep 0.05; done
        printf abc | dd of=fuse/disk bs=3 seek=500223 oflag=seek_bytes conv=notrunc,fsync status=none";
    let mut shell = machine.command("unshare");
    shell.args(["--mount", "sh", "-ec", script]).env("uri", uri);
    shell.current_dir(server.folder().path()).check();
    expected[..1000].copy_from_slice(&small);
    for zeroed in [1000..100_004, 200_001..270_001, 300_001..300_008] {
        expected[zeroed].fill(0);
    }
    expected[500_223..][..3].copy_from_slice(b"abc");
    assert!(disk_of(server) == expected);
}

#[test]
fn stock_tools_use_odd_ranges_on_the_door() {
    let (_network, server, machine) = site(&random_bytes(1, MIB));
    use_stock_tools(&server, &machine, "nbd://192.0.2.1/nd0");
}

#[test]
fn stock_tools_use_odd_ranges_in_export() {
    let (_network, server, machine) = site(&random_bytes(1, MIB));
    let mut command = client(&machine, &format!("{SERVER} export nd0 --socket nbd"));
    let mut export = command.current_dir(server.folder().path()).start();
    export.wait_for_output("is served as NBD");
    use_stock_tools(&server, &machine, "nbd+unix:///?socket=nbd");
}

trait Connection {
    fn start_write(&mut self, offset: usize, data: &[u8]);
    fn finish_write(&mut self);
    fn read_back(&mut self, offset: usize, length: usize) -> Vec<u8>;
}

impl Connection for RawNbd {
    fn start_write(&mut self, offset: usize, data: &[u8]) {
        self.0.send(&[&Self::request(1, 0, offset as u64, data.len() as u32), data]);
    }

    fn finish_write(&mut self) {
        assert_eq!(self.reply().0, 0, "a write was refused");
    }

    fn read_back(&mut self, offset: usize, length: usize) -> Vec<u8> {
        self.read(offset as u64, length as u32).unwrap()
    }
}

impl Connection for Exported {
    fn start_write(&mut self, offset: usize, data: &[u8]) {
        Exported::start_write(self, offset, data);
    }

    fn finish_write(&mut self) {
        assert_eq!(self.finish(), Ok(()), "a write was refused");
    }

    fn read_back(&mut self, offset: usize, length: usize) -> Vec<u8> {
        self.read(offset, length).unwrap()
    }
}

/// The reads of nbd-tester-client's oversize test, and then a write and reads of well over 32 MiB.
fn move_long_ranges(connection: &mut dyn Connection, mut expected: Vec<u8>) {
    for (offset, length) in [(0, MIB), (1, MIB + 14), (2, 2 * MIB + 28)] {
        assert!(connection.read_back(offset, length) == expected[offset..][..length]);
    }
    for (offset, length) in [(512, 48 * MIB), (77, 33 * MIB + 5)] {
        let data: Vec<u8> = random_bytes(offset as u64, length);
        connection.start_write(offset, &data);
        connection.finish_write();
        expected[offset..][..length].copy_from_slice(&data);
    }
    assert!(connection.read_back(3, expected.len() - 3) == expected[3..]);
}

#[test]
fn requests_may_be_of_any_length() {
    let (_network, server, machine) = site(&random_bytes(1, 50 * MIB));
    move_long_ranges(&mut RawNbd::open(&machine, "nd0"), disk_of(&server));
    move_long_ranges(&mut Exported::new(&machine, SERVER, "nd0"), disk_of(&server));
}

/// Each round has a hundred short writes in flight at once, side by side, on blocks that are new to a clone.
fn write_neighbours(connections: &mut [impl Connection], seed: u64) {
    const WRITES: usize = 100;
    const ROUND: usize = 16 << 10;
    let mut random = fastrand::Rng::with_seed(seed);
    let mut expected: Vec<u8> = connections[0].read_back(0, MIB);
    let count: usize = connections.len();
    for round in 0..8 {
        let mut writes: Vec<(usize, Vec<u8>)> = Vec::new();
        let mut at: usize = (8 * seed as usize + round) * ROUND + 3000;
        for _ in 0..WRITES {
            let data: Vec<u8> = random_bytes(random.u64(..), random.usize(1..50));
            expected[at..][..data.len()].copy_from_slice(&data);
            let next: usize = at + data.len() + random.usize(..2);
            writes.push((at, data));
            at = next;
        }
        random.shuffle(&mut writes);
        for (index, (offset, data)) in writes.iter().enumerate() {
            connections[index % count].start_write(*offset, data);
        }
        for index in 0..WRITES {
            connections[index % count].finish_write();
        }
    }
    assert!(connections[0].read_back(0, MIB) == expected, "a write was undone");
}

/// Zeroes and discards a ragged range each, and looks at the bytes on both sides.
fn erase_ragged_ranges(connection: &mut RawNbd) {
    const TRIM: u16 = 4;
    const ZERO: u16 = 6;
    let mut expected: Vec<u8> = random_bytes(9, 200_000);
    assert_eq!(connection.write(700_001, &expected), 0);
    for (kind, offset, length) in [(TRIM, 5, 99_999), (ZERO, 5, 99_999), (ZERO, 150_000, 3)] {
        connection.0.send(&[&RawNbd::request(kind, 0, 700_001 + offset, length)]);
        assert_eq!(connection.reply().0, 0);
        expected[offset as usize..][..length as usize].fill(0);
    }
    assert!(connection.read_back(700_001, expected.len()) == expected);
}

fn share_sectors(machine: &Host, unit: &str) {
    println!("{unit}");
    let mut connections: [RawNbd; 2] = [(); 2].map(|()| RawNbd::open(machine, unit));
    write_neighbours(&mut connections, 0);
    erase_ragged_ranges(&mut connections[0]);
    for mut connection in connections {
        connection.0.send(&[&RawNbd::request(2, 0, 0, 0)]);
        connection.0.rest();
    }
    write_neighbours(&mut [Exported::new(machine, SERVER, unit)], 1);
}

#[test]
fn writes_to_one_sector_do_not_undo_each_other() {
    let network = Network::new();
    let host: Host = network.host(1);
    let mut server = Server::new(&host);
    let [_, _, behind] = ["base.img", "disk.img", "behind.img"]
        .map(|name| server.folder().write(name, random_bytes(1, MIB)));
    let (device, _hold) = host.loop_device(&behind);
    serve(
        &mut server,
        &format!("user 192.0.2.2 2 disk.img 0 -1 -1\nuser 192.0.2.2 3 {device} 0 -1 -1"),
    );
    server.ndctl(&["publish", "ndp0", "base.img"]);
    server.ndctl(&["clone", "192.0.2.2", "0", "ndp0", "swap=1M"]);
    let machine: Host = network.host(2);
    for unit in ["nd0", "nd1", "nd2", "nd3"] {
        share_sectors(&machine, unit);
    }
}

#[test]
fn writes_to_one_sector_of_ceph_do_not_undo_each_other() {
    let network = Network::new();
    let ceph = Ceph::start(&network.host(9));
    ceph.sh("rbd create units --size 4M");
    let mut server: Server = ceph.gateway(&network.host(1));
    serve(&mut server, "user 192.0.2.2 0 rbd:rbd/units 1M 1M -1");
    share_sectors(&network.host(2), "nd0");
}

#[test]
fn export_replays_part_sector_writes_that_the_server_lost() {
    let original: Vec<u8> = random_bytes(1, MIB);
    let (_network, mut server, machine) = site(&original);
    let mut unit = Exported::new(&machine, SERVER, "nd0");
    let mut expected: Vec<u8> = original.clone();
    let mut start = |unit: &mut Exported, offset: usize, length: usize| {
        let data: Vec<u8> = random_bytes(offset as u64, length);
        unit.start_write(offset, &data);
        expected[offset..][..length].copy_from_slice(&data);
    };
    for (offset, length) in [(5, 3), (510, 2000), (1024, 512), (1030, 1), (6, 1)] {
        start(&mut unit, offset, length);
        unit.finish_write();
    }
    server.kill();
    fs::write(server.folder().join("disk.img"), &original).unwrap();
    // Its sector must be read only after the earlier writes are back.
    start(&mut unit, 100, 9);
    server.restart();
    unit.finish_write();
    unit.flush().unwrap();
    assert!(disk_of(&server) == expected);
}
