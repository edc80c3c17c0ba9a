//! A machine with no disk boots from the server, over each transport, with none chosen for it.

use nd_lab::{
    BootDisk, Dhcp, Guest, GuestBuilder, Kernel, Network, Scratch, Server, initramfs, wait_until,
};
use serde_json::json;

const CLIENT: u8 = 2;
const FILE_MIB: u64 = 2;
const SWAPPED_MIB: u64 = 8;

#[test]
fn boots_over_rdma() {
    let network = Network::new();
    let server_machine = Guest::builder().nic(&network, 1).rdma().boot();
    let scratch = Scratch::new();
    let machine =
        Guest::builder().initramfs(&initramfs(&scratch, Kernel::V6_12, true)).append("nd.rxe");
    live_two_lives(&network, Server::in_guest(&server_machine), machine, "rdma", "ublkb");
    server_machine.assert_kernel_quiet();
}

#[test]
fn boots_over_raw_ip_where_tcp_and_udp_are_blocked() {
    let network = Network::new();
    let host = network.host(1);
    host.drop_incoming("meta l4proto { tcp, udp }");
    let scratch = Scratch::new();
    let machine = Guest::builder().initramfs(&initramfs(&scratch, Kernel::V6_12, false));
    live_two_lives(&network, Server::new(&host), machine, "ip", "ublkb");
}

#[test]
fn boots_over_tcp_on_a_kernel_without_ublk() {
    let network = Network::new();
    let scratch = Scratch::new();
    let machine =
        Guest::builder().kernel(Kernel::V6_1).initramfs(&initramfs(&scratch, Kernel::V6_1, false));
    live_two_lives(&network, Server::new(&network.host(1)), machine, "tcp", "nbd");
}

/// Boots `machine`, uses its three units, reboots it, and then inspects the server's disk and counters.
fn live_two_lives(
    network: &Network,
    mut server: Server,
    machine: GuestBuilder,
    transport: &str,
    driver: &str,
) {
    let _dhcp = Dhcp::start(network, &[CLIENT]);
    let disk = BootDisk::new(&server, "");
    let before = std::fs::read(&disk.path).unwrap();
    server.start(&BootDisk::table(CLIENT));
    let machine = machine.nic(network, CLIENT);

    let guest = machine.boot();
    assert_eq!(guest.check("hostname"), "machine2\n");
    guest.check("grep -q '^/dev/nd0 / ext4 rw' /proc/mounts");
    let disks = guest.check("awk 'NR > 2 { print $4 }' /proc/partitions");
    assert!(
        disks.lines().count() == 3 && disks.lines().all(|disk| disk.starts_with(driver)),
        "{disks}"
    );
    let sum =
        guest.check(&format!("head -c {} /dev/urandom | tee /root/file | md5sum", FILE_MIB << 20));
    use_swap(&guest);
    fail_to_write_pub(&guest);
    guest.shut_down("reboot");
    guest.assert_kernel_quiet();
    drop(guest);

    let guest = machine.boot();
    assert_eq!(guest.check("md5sum < /root/file"), sum);
    assert_eq!(guest.check("tail -n +2 /proc/swaps | wc -l"), "1\n", "nd1 is swap again");
    assert_only_carrier(&server, transport);
    close_for_shutdown(&guest, &server, &sum);
    lose_the_interface(&guest);
    guest.shut_down("poweroff");
    guest.assert_kernel_quiet();

    disk.assert_root_clean();
    let after = std::fs::read(&disk.path).unwrap();
    assert_eq!(after.len(), before.len());
    let root = BootDisk::ROOT;
    let swap = BootDisk::SWAP;
    let part = |slice: nd_lab::Slice| slice.start as usize..slice.end as usize;
    for others in [0..root.start, root.end..swap.start, swap.end..BootDisk::BYTES].map(part) {
        assert!(before[others.clone()] == after[others.clone()], "bytes within {others:?} changed");
    }
    let pages_on_server =
        after[part(swap)].chunks(4096).filter(|page| page.starts_with(b"swap me")).count();
    assert!(
        pages_on_server as u64 * 4096 >= SWAPPED_MIB << 20,
        "only {pages_on_server} pages reached nd1"
    );
}

fn lose_the_interface(guest: &Guest) {
    guest.check(
        "ip address flush dev eth0; ip link set eth0 down
        dd if=/dev/nd0 of=/dev/null bs=4k count=1 iflag=direct",
    );
    guest.wait_for_console("the root disk depends on it: restored 192.0.2.2/24");
}

/// Does as init does before the power goes. The units close, and yet the root can still be read.
fn close_for_shutdown(guest: &Guest, server: &Server, sum: &str) {
    guest.check("sh /etc/stop");
    for _ in 0..2 {
        let read = "echo 3 > /proc/sys/vm/drop_caches; md5sum < /root/file; killall nd-client";
        assert_eq!(guest.check(read), sum);
        // The machine still runs, so nothing of its own can expire.
        wait_until("the units to close", || server.status()["open_units"] == json!([]));
    }
}

/// Writes a file in memory, pushes it out to swap, and reads it back.
fn use_swap(guest: &Guest) {
    let bytes = (SWAPPED_MIB + 4) << 20;
    guest.check(&format!(
        "mount -t cgroup2 none /sys/fs/cgroup; cd /sys/fs/cgroup
        echo +memory > cgroup.subtree_control; mkdir small; echo 2M > small/memory.high
        yes 'swap me' | head -c 65536 > /run/piece || true
        contents() {{ cat $(yes /run/piece | head -n {pieces}); }}
        (echo 0 > small/cgroup.procs; contents > /run/big)
        contents | cmp - /run/big
        rm /run/big",
        pieces = bytes >> 16
    ));
    let pages_in: u64 =
        guest.check("awk '/^pswpin/ { print $2 }' /proc/vmstat").trim().parse().unwrap();
    assert!(
        pages_in * 4096 >= (SWAPPED_MIB / 2) << 20,
        "only {pages_in} pages came back from swap"
    );
}

fn fail_to_write_pub(guest: &Guest) {
    assert!(guest.check("cat /pub/README").starts_with("Every machine"));
    for attempt in [
        "touch /pub/new",
        "mount -o remount,rw /pub && touch /pub/new",
        "dd if=/bin/sh of=/dev/ndp0 conv=fsync",
    ] {
        let (status, output) = guest.run(attempt);
        let is_refusal =
            ["Read-only", "denied", "not permitted"].iter().any(|refusal| output.contains(refusal));
        assert!(status != 0 && is_refusal, "`{attempt}` gave {status}: {output}");
    }
}

fn assert_only_carrier(server: &Server, expected: &str) {
    let status = server.status();
    let transports = status["transports"].as_object().unwrap();
    assert!(transports.contains_key(expected), "{status:#}");
    for (transport, counters) in transports {
        let [read, written] =
            ["read_bytes", "written_bytes"].map(|name| counters[name].as_u64().unwrap());
        if transport == expected {
            assert!(read.min(written) >= (FILE_MIB + SWAPPED_MIB / 2) << 20, "{status:#}");
        } else {
            assert_eq!((read, written), (0, 0), "{transport} carried data");
        }
    }
}
