//! Our RNBD and RTRS against the Linux kernel's, in both roles, on soft-RoCE.

use nd_lab::{Guest, Kernel, Server, program, wait_until};
use nd_tests::workload::{assert_drivers_quiet, run_workload};
use nd_tests::{random_bytes, rdma_objects};
use std::fs;

const MIB: usize = 1 << 20;
/// nd0 and nd1 are the second and third 8 MiB of the disk, and ndp0 the first.
const TABLE: &str = "user 0 0 disk.img 0 16384 -1\nuser 192.0.2.1 0 disk.img 16384 16384 -1\n\
                     user 192.0.2.1 1 disk.img 32768 16384 -1\n\
                     user 192.0.2.1 2 /run/four 0 65536 -1\nuser 2001:db8::6 0 /run/six 0 65536 -1\nson\n";

/// Two processors, so that the kernel's client spreads its I/O over several connections.
fn boot(kernel: Kernel) -> Guest {
    let guest = Guest::builder().kernel(kernel).rnbd().cpus(2).memory_mib(1024).boot();
    guest.check(
        "ip address add 2001:db8::6/64 dev eth0 nodad
         truncate -s 32M /run/four /run/six",
    );
    guest
}

fn map(session: &str, device: &str) -> String {
    format!(
        "/bin/echo sessname={session} path=ip:192.0.2.1 device_path={device} > /sys/class/rnbd-client/ctl/map_device"
    )
}

fn assert_refused(guest: &Guest, script: &str, reason: &str) {
    let (status, output) = guest.run(script);
    assert!(status != 0 && output.contains(reason), "{script}: {status}: {output}");
}

fn kernel_client_uses_nd_server(kernel: Kernel) {
    let guest = boot(kernel);
    let mut server = Server::in_guest(&guest);
    let mut expected = random_bytes(1, 25 * MIB);
    let data = random_bytes(2, 2 * MIB);
    let disk = server.folder().write("disk.img", &expected);
    fs::write(guest.shared().join("data"), &data).unwrap();
    server.args(&["--threads", "2"]).start(TABLE);

    guest.check(&format!(
        "{}; {}; test -b /dev/rnbd0",
        map("s", "/dev/nd0"),
        map("s", "'ndp0 access_mode=ro'")
    ));
    assert_eq!(
        guest.check("cd /sys/block/rnbd0; cat size queue/write_cache queue/fua"),
        "16384\nwrite back\n1\n"
    );

    guest.check(
        "dd if=/dev/rnbd1 of=public bs=1M count=1 iflag=direct
         dd if=data of=/dev/rnbd0 bs=1M oflag=direct conv=fsync
         dd if=data of=/dev/rnbd0 bs=512 seek=8193 count=3 oflag=direct,dsync
         blkdiscard -f -z -o 8192 -l 512K /dev/rnbd0
         blkdiscard -f -o 6M -l 1M /dev/rnbd0
         dd if=/dev/rnbd0 of=back bs=1M count=5 iflag=direct",
    );
    let unit = &mut expected[8 * MIB..];
    unit[..2 * MIB].copy_from_slice(&data);
    unit[8193 * 512..][..1536].copy_from_slice(&data[..1536]);
    unit[8192..][..512 << 10].fill(0);
    assert!(fs::read(guest.shared().join("back")).unwrap() == unit[..5 * MIB]);
    assert!(fs::read(guest.shared().join("public")).unwrap() == expected[..MIB]);
    let stored = fs::read(&disk).unwrap();
    assert!(
        stored[..14 * MIB] == expected[..14 * MIB] && stored[15 * MIB..] == expected[15 * MIB..]
    );

    let status = server.status();
    for counter in ["reads", "writes", "fua_writes", "flushes", "discards"] {
        assert!(status["transports"]["rdma"][counter].as_u64() > Some(0), "{counter}: {status}");
    }
    // Linux 6.1 has no op for zeroing, and writes the zeros.
    assert_eq!(status["transports"]["rdma"]["zeroes"] == 0, kernel == Kernel::V6_1, "{status}");
    assert!(
        status["sessions"][0]["paths"][0]["written_bytes"].as_u64() > Some(2 << 20),
        "{status}"
    );

    guest.check(&map("s", "nd2"));
    run_workload(&guest, "/dev/rnbd2", "/run/four");
    guest.check("echo normal > /sys/block/rnbd2/rnbd/unmap_device");
    // One connection for control, and one for each processor.
    assert_eq!(rdma_objects(&guest, server.id(), "qp"), 3);
    assert_drivers_quiet(&guest, &[]);

    assert_refused(&guest, &map("s", "nd7"), "No such file");
    assert_refused(&guest, &map("rival", "nd0"), "not permitted");

    // Our own client, beside the kernel's: it gets the free unit, and not the one that is mapped.
    let client = format!("{} --server 192.0.2.1 --transport rdma", program("nd-client").display());
    guest.check(&format!("{client} write nd1 < data; {client} read nd1 --length 2M | cmp - data"));
    assert!(fs::read(&disk).unwrap()[16 * MIB..18 * MIB] == data);
    assert_refused(&guest, &format!("{client} write nd0 < data"), "busy");
    assert_refused(&guest, &format!("{client} read nd7"), "no such unit");
    for transport in ["tcp", "udp"] {
        assert_eq!(server.status()["transports"][transport]["writes"], 0);
    }
    let limited =
        format!("(ulimit -l 64; setpriv --bounding-set -ipc_lock {client} --timeout 10 read nd1)");
    assert_refused(&guest, &limited, "RLIMIT_MEMLOCK");
    let second =
        "nd-server --table /dev/null --state-dir /tmp/2 --control /tmp/2.sock --udp off --ip off";
    assert_refused(&guest, &format!("{second} --rdma 192.0.2.1:1234"), "is in use");

    // A second path, over IPv6, joins the session and carries it alone.
    guest.check("ip address add 2001:db8::1/64 dev eth0 nodad");
    wait_until("a second path", || {
        guest.run("echo ip:2001:db8::1 > /sys/class/rtrs-client/s/add_path").0 == 0
    });
    guest.check(
        "cd /sys/class/rtrs-client/s/paths; echo 1 | tee *192.0.2.1/disconnect
         dd if=/dev/rnbd0 bs=1M count=5 iflag=direct | cmp - $OLDPWD/back
         echo 1 | tee *192.0.2.1/reconnect; echo 1 | tee *2001*/remove_path",
    );

    // The kernel's client pauses for 30 s before it reconnects. Meanwhile a session over IPv6 does its work.
    guest.check("dmesg --clear");
    server.restart();
    guest.check(&map("six", "nd0").replace("192.0.2.1", "2001:db8::6"));
    run_workload(&guest, "/dev/rnbd2", "/run/six");
    wait_until("the first session to reopen its devices", || {
        server.status()["open_units"].as_array().unwrap().len() == 3
    });
    assert_drivers_quiet(&guest, &["<s>", "@s>"]);
    guest.check(
        "dd if=/dev/rnbd0 bs=1M count=5 iflag=direct | cmp - back
         dd if=/dev/rnbd1 bs=1M count=1 iflag=direct | cmp - public
         dd if=data of=/dev/rnbd0 bs=1M seek=6 oflag=direct conv=fsync",
    );
    assert!(fs::read(&disk).unwrap()[14 * MIB..16 * MIB] == data);

    guest.check("for device in /sys/block/rnbd*; do echo normal > $device/rnbd/unmap_device; done");
    wait_until("every session to end", || server.status()["sessions"] == serde_json::json!([]));
    assert_drivers_quiet(&guest, &[]);
    guest.assert_kernel_quiet();
}

#[test]
fn the_client_of_linux_6_12_uses_nd_server() {
    kernel_client_uses_nd_server(Kernel::V6_12);
}

#[test]
fn the_client_of_linux_6_1_uses_nd_server() {
    kernel_client_uses_nd_server(Kernel::V6_1);
}

#[test]
fn nd_client_uses_the_kernels_server_in_both_completion_styles() {
    let guest = boot(Kernel::V6_12);
    let client = format!("{} --server 192.0.2.1 --transport rdma", program("nd-client").display());
    let modules = nd_lab::quote(Kernel::V6_12.rnbd_modules());
    guest.check("ip address add 192.0.2.9/24 dev eth0");
    guest.check("modprobe loop; modprobe ublk_drv; truncate -s 8M /tmp/disk; mkdir /srv/units");
    guest.check("ln -s $(losetup -f --show /tmp/disk) /srv/units/nd0");
    guest.check("ln -s $(losetup -f --show /run/four) /srv/units/nd1");
    // One depth is below the client's. The kernel sizes its send queue by it, and at 16 late acknowledgements fill that.
    for (seed, always_invalidate, depth, address) in
        [(3, "Y", 32, "192.0.2.1"), (4, "N", 128, "2001:db8::6")]
    {
        let mut expected = random_bytes(seed, 3 * MIB);
        fs::write(guest.shared().join(always_invalidate), &expected).unwrap();
        guest.check(&format!(
            "insmod {modules}/rtrs-server.ko always_invalidate={always_invalidate} sess_queue_depth={depth}
             insmod {modules}/rnbd-server.ko dev_search_path=/srv/units
             grep {always_invalidate} /sys/module/rtrs_server/parameters/always_invalidate
             {client} write nd0 < {always_invalidate}
             {client} read nd0 --length 3M | cmp - {always_invalidate}"
        ));
        let by_address = client.replace("192.0.2.1", address);
        guest.check(&format!("{by_address} attach nd1"));
        run_workload(&guest, "/dev/nd1", "/run/four");
        guest.check(&format!("{client} detach nd1"));
        // The client first asks for the name with its claim, which this server does not know.
        assert_drivers_quiet(&guest, &["@1,"]);

        assert_refused(&guest, &format!("{client} read nd7"), "no such unit");
        // Under the attached disk, one of two paths is cut, and later both.
        guest.check(&format!(
            "{client} --server 192.0.2.9 attach nd0
             until [ $(ls /sys/class/rtrs-server/*/paths | wc -l) = 2 ]; do sleep 0.2; done
             echo 1 > $(ls -d /sys/class/rtrs-server/*/paths/* | head -1)/disconnect
             dd if={always_invalidate} of=/dev/nd0 bs=512 seek=1 count=3 oflag=direct,dsync
             blkdiscard -f -z -o 8192 -l 512K /dev/nd0
             echo 1 | tee /sys/class/rtrs-server/*/paths/*/disconnect || true
             blkdiscard -f -o 2M -l 1M /dev/nd0
             {client} detach nd0
             head -c 3M /tmp/disk > stored"
        ));
        expected.copy_within(..1536, 512);
        expected[8192..][..512 << 10].fill(0);
        // A loop device punches a hole for a discard.
        expected[2 * MIB..].fill(0);
        assert!(fs::read(guest.shared().join("stored")).unwrap() == expected);
        wait_until("the kernel's server to unload", || {
            guest.run("rmmod rnbd-server rtrs-server").0 == 0
        });
        guest.check("dmesg --clear");
    }
    guest.assert_kernel_quiet();
}
