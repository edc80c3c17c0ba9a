//! Real kernels on pools.

use crate::spans::{self, route_queries, span};
use crate::{Site, mirror_option, wait_for_states};
use nd_lab::{
    BootDisk, Dhcp, Guest, Kernel, Network, Scratch, Server, initramfs, program, wait_until,
};
use nd_tests::workload::assert_drivers_quiet;

/// Writes its root without a pause, and notes the time after each write.
const WORK: &str = "set +e; while ! test -e /run/stop; do
    head -c 8192 /dev/urandom > /run/new; dd if=/run/new of=/root/file conv=fsync,notrunc 2> /dev/null || echo it was not written
    dd if=/root/file iflag=direct bs=8192 2> /dev/null | cmp - /run/new; cat /proc/uptime >> /run/times; sleep 0.1
done";

pub fn boot_on(network: &Network, number: u8) -> (Guest, (Dhcp, Scratch)) {
    let dhcp = Dhcp::start(network, &[number]);
    let scratch = Scratch::new();
    (
        Guest::builder()
            .initramfs(&initramfs(&scratch, Kernel::V6_12, false))
            .nic(network, number)
            .boot(),
        (dhcp, scratch),
    )
}

/// Kills and restarts the servers in `order` under a working machine, and then turns that off.
pub fn outlive_each(
    title: &str,
    guest: &Guest,
    servers: &mut [Server],
    order: [usize; 2],
    wait_for_recovery: impl Fn(&Server),
) {
    guest.check(&format!(
        "touch /run/times; ({WORK}; echo $? > /run/status) < /dev/null > /run/errors 2>&1 &"
    ));
    let times = || {
        guest
            .check("cut -d ' ' -f 1 /run/times")
            .lines()
            .map(|time| time.parse().unwrap())
            .collect::<Vec<f64>>()
    };
    let go_on = || {
        let goal = times().len() + 3;
        wait_until("the machine to go on", || times().len() >= goal);
    };
    for server in order {
        go_on();
        servers[server].kill();
        go_on();
        guest.check("echo 3 > /proc/sys/vm/drop_caches; cat /pub/README 2> /dev/null || test ! -e /dev/ndp0");
        servers[server].restart();
        wait_for_recovery(&servers[server]);
    }
    assert_eq!(
        guest.check(
            "touch /run/stop; until test -s /run/status; do sleep 0.1; done; cat /run/errors"
        ),
        ""
    );
    let longest = times().windows(2).map(|pair| pair[1] - pair[0]).fold(0.0, f64::max);
    println!("{title}: the longest pause was {longest:.2} s");
    assert!(longest < 5.0, "{}", guest.console());
    guest.shut_down("poweroff");
    guest.assert_kernel_quiet();
}

#[test]
fn a_machine_with_a_mirrored_root_outlives_each_of_its_servers() {
    let mut site = Site::new(2, BootDisk::BYTES as usize);
    let disk = BootDisk::new(&site.servers[0], "");
    let lines = BootDisk::table(4);
    let table: String =
        lines.lines().take(2).map(|line| format!("{line} {}\n", mirror_option(&[0, 1]))).collect();
    for server in site.servers.iter_mut() {
        server.start(&format!("{table}son\n"));
    }
    wait_for_states(&site.servers[0], &["NORMAL"; 2]);
    let (guest, _parts) = boot_on(&site.network, 4);
    guest.check("grep -q '^/dev/nd1 ' /proc/swaps");
    guest.check("set +o pipefail; kill -9 $(grep -lx nd1 /proc/[0-9]*/task/*/comm 2> /dev/null | cut -d / -f 3); echo new > /root/after; sync");
    guest.wait_for_console("/dev/nd1 is taken over");
    outlive_each("A mirror", &guest, &mut site.servers, [0, 1], |server| {
        wait_for_states(server, &["NORMAL"; 2])
    });
    disk.assert_root_clean();
    site.servers[1].ndctl(&["pool", "verify"]);
}

#[test]
fn ext4_spans_three_servers_and_grows_onto_a_fourth_and_legs_use_rdma() {
    let site = spans::site(12);
    span(&site, "create 192.0.2.4 0 36M");
    let guest = Guest::builder().nic(&site.network, 4).rdma().boot();
    let client = program("nd-client").display().to_string();
    let fio = |name: &str, more: &str| {
        format!(
            "fio --thread --name={name} --ioengine=libaio --direct=1 --iodepth=8 --bs=1000k --verify=crc32c --verify_fatal=1 --verify_state_save=0 --output=/run/fio.out {more}"
        )
    };
    guest.check(&format!(
        "modprobe -a crc32c_generic ext4; {client} attach nd0; mkfs.ext4 -q -b 4096 -O ^has_journal /dev/nd0; mount /dev/nd0 /mnt; {}",
        fio("first", "--directory=/mnt --rw=write --size=28000k")
    ));
    let queries = route_queries(&site.servers[0]);
    guest.check(&fio("first", "--directory=/mnt --rw=randwrite --size=28000k"));
    assert_eq!(
        (queries, route_queries(&site.servers[0])),
        (3, 3),
        "a second pass asks for no route"
    );

    span(&site, "add-server 192.0.2.15");
    span(&site, "grow 192.0.2.4 0 48M");
    guest.check(&format!(
        "sum=$(md5sum < /mnt/first.0.0); umount /mnt; {client} detach nd0; {client} attach nd0; e2fsck -fp /dev/nd0; resize2fs /dev/nd0; mount /dev/nd0 /mnt
         {}; test \"$(md5sum < /mnt/first.0.0)\" = \"$sum\"; umount /mnt; e2fsck -fn /dev/nd0; {client} detach nd0",
        fio("second", "--directory=/mnt --rw=write --size=12000k")
    ));
    assert!(site.servers[1..].iter().all(|server| {
        server.status()["transports"]["udp"]["written_bytes"].as_u64() > Some(4 << 20)
    }));
    assert_drivers_quiet(&guest, &[]);

    let mut legs = ["7001", "7002"].map(|port| {
        let mut server = Server::in_guest(&guest);
        server.disk("disk.img", 1 << 20);
        server.args(&[
            "--udp",
            &format!("192.0.2.4:{port}"),
            "--rdma",
            &format!("192.0.2.4:1{port}"),
            "--ip",
            "off",
        ]);
        server
            .start("user 192.0.2.4 1 disk.img 0 -1 -1 mirror=192.0.2.4:7001,192.0.2.4:7002\nson\n");
        server
    });
    let write = "head -c 512K /dev/urandom > /run/new; dd if=/run/new of=/dev/nd1 bs=128K oflag=direct conv=fsync; dd if=/dev/nd1 bs=128K count=4 iflag=direct | cmp - /run/new";
    guest.check(&format!("{client} --server 192.0.2.4:7002 --transport rdma attach nd1"));
    wait_for_states(&legs[0], &["NORMAL"; 2]);
    guest.check(write);
    assert!(
        legs.iter()
            .all(|leg| leg.status()["transports"]["rdma"]["written_bytes"].as_u64()
                >= Some(512 << 10))
    );
    legs[0].kill();
    guest.check(&format!(
        "{write}; cmp -n 512K /run/new {}; {client} detach nd1",
        legs[1].folder().join("disk.img").display()
    ));
}
