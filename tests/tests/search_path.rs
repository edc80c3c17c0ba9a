//! nd-server in the place of the kernel's rnbd_server, as the kernel's client sees it.

use nd_lab::{Guest, Kernel, Server, program, quote, wait_until};
use nd_tests::random_bytes;
use std::fs;

const OURS: u16 = 1234;
const KERNELS: u16 = 1235;

/// `map SESSION NAME MODE` prints `ok` or the error, and `node SESSION NAME` the block device.
const FUNCTIONS: &str = r#"
map() {
    /bin/echo "sessname=$1 dest_port=$port ${paths:-path=ip:192.0.2.1} device_path=$2 access_mode=$3" \
        2> /tmp/error > /sys/class/rnbd-client/ctl/map_device && echo ok || sed 's/.*: //' /tmp/error
}
node() { echo /dev/$(basename $(readlink /sys/class/rnbd-client/ctl/devices/$2@$1)); }
unmap_all() { for device in /sys/block/rnbd*; do echo normal > $device/rnbd/unmap_device; done; }
"#;

const MISSING: &str = "No such file or directory";
const BUSY: &str = "Operation not permitted";
const KEPT: &str = "Permission denied";

fn run(guest: &Guest, port: u16, script: &str) -> String {
    guest.check(&format!("port={port}\n{FUNCTIONS}\n{script}"))
}

#[track_caller]
fn expect(guest: &Guest, port: u16, maps: &[(&str, &str)]) {
    let script: String = maps.iter().map(|(words, _)| format!("map {words}\n")).collect();
    let output = run(guest, port, &script);
    let outcomes: Vec<_> = maps.iter().map(|(words, _)| *words).zip(output.lines()).collect();
    assert_eq!(outcomes, maps, "port {port}");
}

#[test]
fn nd_server_takes_the_place_of_the_kernels_server() {
    let guest = Guest::builder().rnbd().boot();
    let data = random_bytes(1, 256 << 10);
    fs::write(guest.shared().join("data"), &data).unwrap();
    guest.check(&format!(
        "modprobe -a loop dm-mod; mkdir -p /run/pool/a /run/pool/b /run/pool/c; cd /run
         truncate -s 1M one two three unit pool/a/file pool/b/theirs
         cp -a $(losetup -f --show one) pool/a/disk; cp -a $(losetup -f --show -b 4096 two) pool/a/big
         for name in a/again b/disk b/other c/other; do cp -a pool/a/disk pool/$name; done
         ln -s ../b/theirs pool/a/neighbour; ln -s $(losetup -f --show three) pool/a/out; ln unit pool/a/hard
         dmsetup create over --noudevsync --table \"0 2048 linear $(losetup -f --show unit) 0\"
         mknod pool/a/mapped b $(tr : ' ' < /sys/block/dm-0/dev)
         insmod {modules}/rtrs-server.ko sess_queue_depth=16
         insmod {modules}/rnbd-server.ko dev_search_path=/run/pool/%SESSNAME% port_nr={KERNELS}",
        modules = quote(Kernel::V6_12.rnbd_modules())
    ));

    // With no table at all.
    let flags = "--threads 2 --rdma-queue-depth 16 --dev-search-path /run/pool/%SESSNAME%";
    let alone = guest.spawn(&format!(
        "exec {} --state-dir /run/state --control /run/alone {flags}",
        quote(program("nd-server"))
    ));
    wait_until("the server to be ready", || {
        assert!(alone.is_running(), "{}", alone.output());
        alone.output().contains("ready")
    });
    for port in [KERNELS, OURS] {
        let maps = [
            ("a disk rw", "ok"),
            ("a big rw", "ok"),
            ("a again rw", BUSY),
            ("c other migration", "ok"),
            ("b other migration", BUSY),
            ("b disk ro", "ok"),
            ("a absent ro", MISSING),
            ("a ../b/disk ro", "Invalid argument"),
            ("a . ro", "Block device required"),
        ];
        expect(&guest, port, &maps);
        // The kernel's server fails a flush of a device with 4K blocks.
        let flush = if port == OURS { "conv=fsync" } else { "" };
        let block_sizes = run(
            &guest,
            port,
            &format!(
                "dd if=data of=$(node a disk) bs=256K seek={seek} oflag=direct conv=fsync status=none
                 dd if=data of=$(node a big) bs=256K seek={seek} oflag=direct {flush} status=none
                 dd if=$(node b disk) bs=256K skip={seek} count=1 iflag=direct status=none | cmp - data
                 for file in one two; do cmp -n 256K data /run/$file 0 $(({seek} << 18)); done
                 blockdev --getss $(node a disk) $(node a big); unmap_all",
                seek = port - OURS
            ),
        );
        assert_eq!(block_sizes, "512\n4096\n");
    }
    alone.signal(nd_lab::Signal::SIGKILL);
    wait_until("the server to end", || !alone.is_running());

    // Off by default.
    let mut server = Server::in_guest(&guest);
    server.start("user 192.0.2.1 0 /run/unit 0 2048 -1\nson\n");
    expect(
        &guest,
        OURS,
        &[("a nd0 ro", "ok"), ("a disk ro", MISSING), ("a /run/pool/a/disk ro", MISSING)],
    );
    run(&guest, OURS, "unmap_all; truncate -s 2M /run/pool/a/nd0");

    // Beside a table, from a client whose first address is not in it.
    server.args(&flags.split(' ').collect::<Vec<_>>()).restart();
    let size = run(
        &guest,
        OURS,
        "ip address add 192.0.2.9/24 dev eth0; paths='path=ip:192.0.2.9@ip:192.0.2.9 path=ip:192.0.2.1'
         map a nd0 rw; blockdev --getsz $(node a nd0)",
    );
    assert_eq!(size, "ok\n2048\n");
    let maps = [
        ("a file rw", "ok"),
        ("a neighbour ro", MISSING),
        ("a out ro", MISSING),
        ("a hard ro", KEPT),
        ("a mapped ro", KEPT),
    ];
    expect(&guest, OURS, &maps);

    // The paths come back with the unlisted one first, and both devices go on.
    let open = || server.status()["open_units"].as_array().unwrap().len();
    wait_until("the devices to reopen", || {
        guest.run(
            "cd /sys/class/rtrs-client/a/paths; echo 1 | tee */disconnect
             echo 1 | tee *2.9/reconnect; echo 1 | tee *2.1/reconnect; sleep 1",
        );
        open() == 2
    });
    let write = "dd if=data of=$(node a file) bs=256K oflag=direct status=none";
    server.ndctl(&["version", "2"]);
    run(&guest, OURS, &format!("{write}; cmp -n 256K data /run/pool/a/file"));
    let status = server.status();
    let device = &status["open_units"][0];
    assert!(device["unit"] == "/file" && device["written_bytes"] == data.len(), "{status}");

    server.ndctl(&["user", "192.0.2.7", "0", "/run/pool/a/file", "0", "2048", "-1"]);
    assert_eq!(open(), 0);
    run(&guest, OURS, &format!("if {write}; then false; fi; unmap_all"));
}
