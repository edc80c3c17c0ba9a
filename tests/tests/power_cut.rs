//! The server's machine loses power, with writes acknowledged on every transport and none flushed.

use nd_lab::{Guest, GuestBuilder, Network, Run, Scratch, Server, wait_until};
use nd_tests::{Exported, random_bytes};
use std::{fs, process::Command};

const MIB: usize = 1 << 20;
/// nd0, nd1, nd4 and nd2 go by UDP, raw IP, TCP and RDMA. The kernel's RNBD client has nd3.
const TABLE: &str = "user 192.0.2.2 0 /dev/vda 0 1M -1
user 192.0.2.2 1 /dev/vda -1 1M -1
user 192.0.2.2 4 /dev/vda -1 1M -1
user 192.0.2.3 2 /dev/vda -1 1M -1
user 192.0.2.3 3 /dev/vda -1 1M -1
son
";

/// The machine writes nothing back by itself, and keeps the server's state on a disk of its own.
fn power_on(machine: &GuestBuilder) -> (Guest, Server) {
    let guest = machine.boot();
    guest.check("echo 360000 > /proc/sys/vm/dirty_writeback_centisecs; modprobe -a crc32c_generic ext4; mount /dev/vdb /mnt");
    let mut server = Server::in_guest(&guest);
    server.args(&["--state-dir", "/mnt/state"]).start(TABLE);
    (guest, server)
}

#[test]
fn clients_send_again_what_a_power_cut_lost_and_a_new_version_fences_them() {
    let network = Network::new();
    let scratch = Scratch::new();
    let disk = scratch.disk("disk", 5 * MIB as u64);
    let state = scratch.disk("state", 16 * MIB as u64);
    Command::new("/sbin/mkfs.ext4").arg("-q").arg(&state).check();
    let machine = Guest::builder().nic(&network, 1).rdma().disk(&disk).disk(&state);
    let host = network.host(2);
    let client = Guest::builder().nic(&network, 3).rnbd().start();
    let (guest, server) = power_on(&machine);

    let data = random_bytes(1, 4 * MIB);
    let mut units = [("udp", "nd0"), ("ip", "nd1"), ("tcp", "nd4")]
        .map(|(transport, unit)| Exported::new(&host, &format!("--transport {transport}"), unit));
    for (unit, data) in units.iter_mut().zip(data.chunks(MIB)) {
        unit.write(0, &[0xee; MIB]).and(unit.write(0, data)).unwrap();
    }
    fs::write(client.shared().join("data"), &data[3 * MIB..]).unwrap();
    client
        .check("nd-client --transport rdma attach nd2; dd if=data of=/dev/nd2 bs=64K oflag=direct");
    let carried = server.status()["transports"].clone();
    for (transport, bytes) in [("udp", 2 * MIB), ("ip", 2 * MIB), ("tcp", 2 * MIB), ("rdma", MIB)] {
        assert_eq!(
            (&carried[transport]["written_bytes"], &carried[transport]["flushes"]),
            (&bytes.into(), &0.into())
        );
    }
    guest.pull_power();
    drop((server, guest));
    let kept = fs::read(&disk).unwrap();
    let lost: Vec<usize> = kept
        .chunks(MIB)
        .zip(data.chunks(MIB))
        .map(|(kept, data)| {
            kept.chunks(512).zip(data.chunks(512)).filter(|(kept, data)| kept != data).count()
        })
        .collect();
    println!("sectors lost on each transport: {lost:?}");
    assert!(lost.iter().all(|sectors| *sectors > 0), "the power cut lost only {lost:?} sectors");

    let (guest, mut server) = power_on(&machine);
    for unit in units.iter_mut() {
        unit.flush().unwrap();
    }
    client.check("sync /dev/nd2");
    // The image has only what the server's machine has really written.
    assert!(fs::read(&disk).unwrap()[..4 * MIB] == data);

    let write = |device: &str| {
        client.run(&format!("dd if=data of={device} bs=4K count=1 skip=1 oflag=direct")).0
    };
    client.check("echo sessname=old path=ip:192.0.2.1 device_path=nd3 > /sys/class/rnbd-client/ctl/map_device; test -b /dev/rnbd0");
    client.check("dd if=data of=/dev/rnbd0 bs=4K count=1 oflag=direct conv=fsync");
    let before = fs::read(&disk).unwrap();
    server.ndctl(&["version", "1"]);
    wait_until("the idle client to hear of it", || {
        client.check("dmesg").contains("nd2: stopped: the server's version changed")
    });
    assert!(write("/dev/nd2") != 0 && write("/dev/rnbd0") != 0);
    server.restart();
    wait_until("the kernel's client to reconnect and be refused", || {
        client.run("echo 1 > /sys/class/rtrs-client/old/paths/*/reconnect");
        server
            .log()
            .contains("RDMA: 192.0.2.3: cannot open nd3, since the server's version changed")
    });
    assert_ne!(write("/dev/rnbd0"), 0);
    guest.check("sync /dev/vda");
    assert!(fs::read(&disk).unwrap() == before);
    guest.assert_kernel_quiet();
}
