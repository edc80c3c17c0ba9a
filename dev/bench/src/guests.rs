//! Kernels' drivers, in emulated machines. Only the ratios mean anything.

use crate::load::{Load, RANDOM_READS, RANDOM_WRITES, fill};
use crate::peers::start_nbdkit;
use crate::report::{Goal, Report, Samples};
use nd_lab::{Guest, Kernel, Network, Server, program, quote};

fn compare(report: &Report, guest: &Guest, subject: &str, peer: &str, devices: [&str; 2]) {
    let large = |pattern| Load { pattern, bytes: 128 << 10, depth: 8 };
    for load in [RANDOM_READS, RANDOM_WRITES, large("read"), large("write")] {
        let [ours, theirs] = Samples::in_turn(report.rounds.min(3), |which| {
            let target =
                format!("--thread --ioengine=libaio --direct=1 --filename={}", devices[which]);
            load.rate(load.read_fio(&guest.check(&load.fio_command(&target, report.seconds))))
        });
        report.compare(
            &format!("{subject}: {}", load.name()),
            &ours,
            (peer, &theirs),
            Goal::AtLeast(1.0),
        );
    }
}

pub fn rnbd(report: &mut Report) {
    let guest = Guest::builder().rnbd().cpus(2).memory_mib(1536).boot();
    let modules = quote(Kernel::V6_12.rnbd_modules());
    guest.check(&format!(
        "modprobe loop; for disk in ours theirs; do head -c 64M /dev/zero > /run/$disk; done
         mkdir /srv/units; ln -s $(losetup -f --show /run/theirs) /srv/units/nd0
         insmod {modules}/rtrs-server.ko always_invalidate=N sess_queue_depth=128
         insmod {modules}/rnbd-server.ko dev_search_path=/srv/units"
    ));
    let mut server = Server::in_guest(&guest);
    server.args(&["--rdma", "192.0.2.1:1235"]).start("user 192.0.2.1 0 /run/ours 0 -1 -1\nson\n");
    guest.check(
        "for port in 1235 1234; do
             echo sessname=s$port dest_port=$port path=ip:192.0.2.1 device_path=nd0 > /sys/class/rnbd-client/ctl/map_device
         done; test -b /dev/rnbd0 -a -b /dev/rnbd1",
    );
    compare(
        report,
        &guest,
        "Emulated RDMA, the kernel's client",
        "rnbd_server",
        ["/dev/rnbd0", "/dev/rnbd1"],
    );
}

pub fn attached(report: &mut Report) {
    let network = Network::new();
    let host = network.host(1);
    let mut server = Server::new(&host);
    for name in ["ours", "theirs"] {
        fill(&server.folder().join(name), 256);
    }
    server.start("user 192.0.2.2 0 ours 0 -1 -1\nalias 192.0.2.2 192.0.2.3\nson\n");
    let _peer = start_nbdkit(&host, 10809, &server.folder().join("theirs"));
    for (cpus, machine) in [(1, "one processor"), (2, "two processors")] {
        let guest =
            Guest::builder().nic(&network, 1 + cpus).cpus(cpus.into()).memory_mib(1024).boot();
        guest.check(&format!(
            "{} attach nd0; modprobe nbd; nbd-client 192.0.2.1 /dev/nbd0 -N nd0",
            program("nd-client").display()
        ));
        compare(
            report,
            &guest,
            &format!("/dev/nd0, emulated, {machine}"),
            "nbd on nbdkit",
            ["/dev/nd0", "/dev/nbd0"],
        );
    }
}
