//! A room that boots at once, from a cold cache: each machine fetches the kernel and the initramfs, and then replays a boot.

use crate::clients::{at_once, boot_disk, fetch, machines, replay, stay_on, teach};
use crate::debian::{Debian, WEB_PORT, current_generation, shape, wait_for_boot_set};
use crate::load::{MIB, cpu_seconds, drop_from_cache, process_figure};
use crate::nbd::Nbd;
use crate::other_servers::start_peer;
use crate::report::{Goal, Report, Samples};
use nd_base::BlockDevice;
use nd_lab::{Host, Network, Process, Server, quote};
use std::path::PathBuf;
use std::sync::{Barrier, OnceLock};
use std::time::Instant;

const MACHINES: u8 = 200;
const BOOT_PORT: u16 = 7080;
const PEER: &str = "nbdkit with cow";

struct Room<'a> {
    debian: &'a Debian,
    host: Host,
    machines: Vec<Host>,
    server: Server,
}

impl<'a> Room<'a> {
    fn new(debian: &'a Debian) -> Self {
        debian.recorded_boot();
        let network = Network::new();
        let host: Host = network.host(1);
        Self { debian, machines: machines(&network, MACHINES), server: debian.serve(&host), host }
    }

    /// Returns each machine's seconds, from before it connects.
    fn storm<D: BlockDevice>(&self, web_port: u16, open: impl Fn(usize) -> D + Sync) -> Samples {
        let Self { debian, machines, .. } = self;
        nix::unistd::sync();
        let generation: PathBuf = current_generation(&self.server);
        let files: [PathBuf; 4] = [
            generation.with_extension("boot"),
            generation,
            debian.image().with_file_name("vmlinuz"),
            debian.image().with_file_name("initrd.img"),
        ];
        for file in files.iter().filter(|file| file.exists()) {
            drop_from_cache(file);
        }
        let start = Barrier::new(machines.len());
        let began: OnceLock<Instant> = OnceLock::new();
        Samples(at_once(machines.len(), |index| {
            machines[index].enter(|| {
                start.wait();
                let began: Instant = *began.get_or_init(Instant::now);
                fetch(web_port, "vmlinuz");
                fetch(web_port, "initrd.img");
                let mut disk: D = open(index);
                replay(&mut disk, debian.recorded_boot());
                let seconds: f64 = began.elapsed().as_secs_f64();
                stay_on(&mut disk);
                seconds
            })
        }))
    }

    fn on_nd(&self) -> Samples {
        self.server.ndctl(&["reset", "192.0.2.0/24", "0"]);
        self.storm(BOOT_PORT, |_| boot_disk())
    }

    /// This release of nbdkit has one overlay for all of its connections, so each machine needs a process.
    /// Also returns the CPU seconds that the servers took while the room booted.
    fn on_nbdkit(&self) -> (Samples, f64) {
        let image: String = quote(current_generation(&self.server));
        let port = |index: usize| 11_000 + index as u16;
        let start = |index: usize| {
            let command: String = format!("nbdkit -f -p {} --filter=cow file {image}", port(index));
            start_peer(&self.host, port(index), &command)
        };
        let mut servers: Vec<Process> = (0..self.machines.len()).map(start).collect();
        servers.push(self.debian.start_web_server(&self.host));
        let cpu = || servers.iter().map(|server| cpu_seconds(server.id())).sum::<f64>();
        let before: f64 = cpu();
        let times: Samples = self.storm(WEB_PORT, |index| Nbd::open(port(index)));
        (times, cpu() - before)
    }

    /// The first boot after a publish, which also gives the generation its boot set.
    fn learn(&self) -> Samples {
        let times: Samples = self.on_nd();
        wait_for_boot_set(&self.server);
        times
    }
}

fn slowest(times: &Samples) -> Samples {
    Samples(vec![times.percentile(100)])
}

pub fn unshaped(report: &mut Report) {
    let room = Room::new(report.debian());
    let first: Samples = room.learn();
    let mut spread = Samples::default();
    let mut from_disk = Samples::default();
    let [mut our_cpu, mut their_cpu] = [Samples::default(), Samples::default()];
    let [ours, theirs] = Samples::in_turn(report.rounds.min(3), |which| {
        if which == 1 {
            let (times, cpu) = room.on_nbdkit();
            their_cpu.0.push(cpu);
            return times.percentile(100);
        }
        let disk_reads = || process_figure(room.server.id(), "io", "read_bytes:") / MIB;
        let before: f64 = disk_reads();
        let cpu_before: f64 = cpu_seconds(room.server.id());
        let times: Samples = room.on_nd();
        our_cpu.0.push(cpu_seconds(room.server.id()) - cpu_before);
        spread.0.push(times.percentile(100) / times.median());
        from_disk.0.push(disk_reads() - before);
        times.percentile(100)
    });
    report.compare("Boot storm of 200, s", &ours, (PEER, &theirs), Goal::AtMost(0.8));
    report.compare(
        "The same, as the first boot after a publish, s",
        &slowest(&first),
        (PEER, &theirs),
        Goal::AtMost(1.15),
    );
    report.compare("Boot storm: server CPU, s", &our_cpu, (PEER, &their_cpu), Goal::None);
    report.state("Boot storm: slowest ÷ median", &spread, Goal::AtMost(1.5));
    report.state("Boot storm: read from the disk, MiB", &from_disk, Goal::None);

    for host in room.machines.iter().chain([&room.host]) {
        host.drop_incoming("numgen random mod 100 < 5");
    }
    report.state(
        "Boot storm, 5% loss each way: all finish, s",
        &slowest(&room.on_nd()),
        Goal::None,
    );
}

/// It takes minutes, and the link sets its pace, so it runs once.
pub fn behind_one_link(report: &mut Report) {
    let room = Room::new(report.debian());
    room.machines[0].enter(|| teach(room.debian.recorded_boot()));
    wait_for_boot_set(&room.server);
    shape(room.host.command("tc"), "eth0", "1gbit");
    let [ours, theirs] = [room.on_nd(), room.on_nbdkit().0].map(|times| slowest(&times));
    report.compare(
        "Boot storm of 200 behind 1 Gbit/s, s",
        &ours,
        (PEER, &theirs),
        Goal::AtMost(0.55),
    );
}
