//! Kernels' drivers, in emulated machines. Only the ratios mean anything.

use crate::load::{LONG_READS, LONG_WRITES, Load, RANDOM_READS, RANDOM_WRITES, fill};
use crate::other_servers::start_nbdkit;
use crate::report::{Goal, Report, Samples};
use crate::slow_flush::SlowFlush;
use nd_lab::{Guest, GuestBuilder, Host, Kernel, Network, Process, Server, program, quote};
use std::path::Path;

const PEER: &str = "nbd on nbdkit";
const DEVICES: [&str; 2] = ["/dev/nd0", "/dev/nbd0"];

/// Runs the same fio on each of two devices in turn.
fn measure(report: &Report, guest: &Guest, load: Load, devices: [&str; 2]) -> [Samples; 2] {
    Samples::in_turn(report.rounds.min(3), |which| {
        let target: String =
            format!("--thread --ioengine=libaio --direct=1 --filename={}", devices[which]);
        load.rate(load.read_fio(&guest.check(&load.fio_command(&target, report.seconds))))
    })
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
    let large = |load: Load| Load { bytes: 128 << 10, ..load };
    for load in [RANDOM_READS, RANDOM_WRITES, large(LONG_READS), large(LONG_WRITES)] {
        let [ours, theirs] = measure(report, &guest, load, ["/dev/rnbd0", "/dev/rnbd1"]);
        let work: String = format!("The kernel's RNBD client: {}", load.name());
        report.compare(&work, &ours, ("rnbd_server", &theirs), Goal::AtLeast(1.0));
    }
}

/// A machine of 1 GiB that has both [`DEVICES`], each with its default settings.
struct Attached {
    guest: Guest,
    server: Server,
    _peer: Process,
}

impl Attached {
    fn new(network: &Network, host: &Host, machine: GuestBuilder, disks: [&Path; 2]) -> Self {
        let guest: Guest = machine.nic(network, 2).memory_mib(1024).start();
        let mut server = Server::new(host);
        server.start(&format!("user 192.0.2.2 0 {} 0 -1 -1\nson\n", disks[0].display()));
        let peer: Process = start_nbdkit(host, 10809, disks[1]);
        guest.check(&format!(
            "modprobe nbd; nbd-client 192.0.2.1 /dev/nbd0 -N nd0; {} attach nd0",
            program("nd-client").display()
        ));
        Self { guest, server, _peer: peer }
    }
}

/// `goals` are for the small requests, and for the long ones.
fn compare_on_files(report: &Report, name: &str, machine: GuestBuilder, goals: [Goal; 2]) {
    let network = Network::new();
    let folder = nd_lab::Scratch::new();
    let files = ["ours", "theirs"].map(|name| folder.join(name));
    for file in &files {
        fill(file, 256);
    }
    let site = Attached::new(&network, &network.host(1), machine, [&files[0], &files[1]]);
    for (load, goal) in [
        (RANDOM_READS, goals[0]),
        (RANDOM_WRITES, goals[0]),
        (LONG_READS, goals[1]),
        (LONG_WRITES, goals[1]),
    ] {
        let [ours, theirs] = measure(report, &site.guest, load, DEVICES);
        report.compare(&format!("/dev/nd0, {name}: {}", load.name()), &ours, (PEER, &theirs), goal);
    }
}

pub fn two_processors(report: &mut Report) {
    let goals: [Goal; 2] = [Goal::AtLeast(2.0), Goal::AtLeast(1.0)];
    compare_on_files(report, "two processors", Guest::builder().cpus(2), goals);
}

pub fn one_processor(report: &mut Report) {
    compare_on_files(report, "one processor", Guest::builder(), [Goal::AtLeast(0.8); 2]);
}

/// Debian 12's own kernel has no ublk, so `/dev/nd0` goes through the kernel's NBD driver too.
pub fn without_ublk(report: &mut Report) {
    let machine: GuestBuilder = Guest::builder().kernel(Kernel::V6_1).cpus(2);
    compare_on_files(report, "Linux 6.1, two processors", machine, [Goal::None; 2]);
}

/// Nobody asks for a flush, so the peer makes none.
pub fn slow_flush(report: &mut Report) {
    let network = Network::new();
    let host: Host = network.host(1);
    let disks: [SlowFlush; 2] = [SlowFlush::new(&host), SlowFlush::new(&host)];
    let paths: [&Path; 2] = disks.each_ref().map(|disk| Path::new(&disk.device));
    let site = Attached::new(&network, &host, Guest::builder().cpus(2), paths);
    let flushes = || site.server.status()["open_units"][0]["flushes"].as_f64().unwrap();
    let before: f64 = flushes();
    site.guest.check("dd if=/dev/zero of=/dev/nd0 bs=1M count=64 oflag=direct");
    report.state(
        "/dev/nd0: flushes while 64 MiB are written",
        &Samples(vec![flushes() - before]),
        Goal::None,
    );
    let [ours, theirs] = measure(report, &site.guest, LONG_WRITES, DEVICES);
    let work: String = format!("/dev/nd0, with an fsync of 20 ms: {}", LONG_WRITES.name());
    report.compare(&work, &ours, (PEER, &theirs), Goal::AtLeast(0.9));
}
