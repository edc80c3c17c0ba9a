//! nd against three NBD servers, on one warm file. Nobody asks for a flush.

use crate::clients::open_disk;
use crate::load::{LONG_READS, LONG_WRITES, Load, Outcome, RANDOM_READS, RANDOM_WRITES};
use crate::load::{cpu_seconds, fill};
use crate::nbd::Nbd;
use crate::other_servers::{start_nbdkit, start_peer};
use crate::report::{Goal, Report, Samples};
use nd_base::Access;
use nd_lab::{Host, Process, Server, wait_for};
use std::fs::{self, File};
use std::{thread, time::Duration};

/// Each serves NBD on the port after the one before.
const NAMES: [&str; 4] = ["nd", "nbdkit", "nbd-server", "qemu-nbd"];
const FIRST_PORT: u16 = 10809;
const ONE_AT_A_TIME: Load = Load { depth: 1, ..RANDOM_READS };

#[derive(Default)]
struct Results {
    rate: Samples,
    latency: Samples,
    cpu: Samples,
}

struct Contenders {
    machine: Host,
    server: Server,
    /// In the order of [`NAMES`].
    processes: [u32; 4],
    _peers: [Process; 3],
}

impl Contenders {
    fn new() -> Self {
        let [host, machine] = Host::pair(1500);
        let mut server = Server::new(&host);
        let disk = server.folder().join("disk.img");
        fill(&disk, 256);
        server.args(&["--nbd", "on"]).start("user 192.0.2.2 0 disk.img 0 -1 -1\nson\n");
        let settings = format!(
            "[generic]\nport = 10811\n[nd0]\nexportname = {}\nflush = true\nfua = true\n",
            disk.display()
        );
        let settings = server.folder().write("nbd-server.conf", settings);
        let peers = [
            start_nbdkit(&host, 10810, &disk),
            start_peer(&host, 10811, &format!("nbd-server -C {0} -p {0}.pid", settings.display())),
            start_peer(
                &host,
                10812,
                &format!(
                    "qemu-nbd -t -e 4 -p 10812 -x nd0 -f raw --aio=io_uring --cache=writeback {}",
                    disk.display()
                ),
            ),
        ];
        // It goes to the background, and ends with its namespace.
        let daemon = wait_for("nbd-server's process", Duration::from_secs(20), || {
            fs::read_to_string(settings.with_added_extension("pid")).ok()?.trim().parse().ok()
        });
        let processes = [server.id(), peers[0].id(), daemon, peers[2].id()];
        Self { machine, server, processes, _peers: peers }
    }

    /// Calls `run` for each of the first `N` of [`NAMES`], in every round.
    fn measure<const N: usize>(
        &self,
        rounds: usize,
        load: Load,
        run: impl Fn(usize) -> Outcome,
    ) -> [Results; N] {
        let mut results: [Results; N] = [(); N].map(|()| Results::default());
        for which in (0..rounds).flat_map(|_| 0..N) {
            let before: f64 = cpu_seconds(self.processes[which]);
            let outcome: Outcome = run(which);
            // nbd-server's child counts once it has been waited for.
            thread::sleep(Duration::from_millis(100));
            let cpu: f64 = cpu_seconds(self.processes[which]) - before;
            results[which].cpu.0.push(cpu * 1e6 / outcome.requests);
            results[which].rate.0.push(load.rate(outcome));
            results[which].latency.0.push(outcome.median_micros);
            File::open(self.server.folder().join("disk.img")).unwrap().sync_all().unwrap();
        }
        results
    }
}

/// The peer whose `figure` is highest, or with a `sign` of -1 lowest.
fn best(
    results: &[Results],
    figure: fn(&Results) -> &Samples,
    sign: f64,
) -> (&'static str, &Samples) {
    let peers = NAMES.into_iter().zip(results.iter().map(figure)).skip(1);
    peers
        .max_by(|(_, one), (_, other)| (sign * one.median()).total_cmp(&(sign * other.median())))
        .unwrap()
}

/// The same fio on every server's NBD.
pub fn nbd_door(report: &mut Report) {
    let contenders = Contenders::new();
    for (load, goal) in
        [(RANDOM_READS, 1.2), (RANDOM_WRITES, 1.2), (LONG_READS, 1.2), (LONG_WRITES, 1.0)]
    {
        let results: [Results; 4] = contenders.measure(report.rounds, load, |which| {
            let target: String =
                format!("--ioengine=nbd --uri=nbd://192.0.2.1:{}/nd0", FIRST_PORT + which as u16);
            load.by_fio(&contenders.machine, &target, report.seconds)
        });
        let name: String = load.name();
        let fastest = best(&results, |peer| &peer.rate, 1.0);
        report.compare(
            &format!("nd over NBD: {name}"),
            &results[0].rate,
            fastest,
            Goal::AtLeast(goal),
        );
        if load.bytes == 4096 {
            let work: String =
                format!("nd over NBD: {}, server CPU µs", name.rsplit_once(", ").unwrap().0);
            report.compare(
                &work,
                &results[0].cpu,
                best(&results, |peer| &peer.cpu, -1.0),
                Goal::AtMost(0.6),
            );
        }
        report.bars.push((
            name,
            NAMES.into_iter().zip(results.iter().map(|one| one.rate.median())).collect(),
        ));
    }
}

/// The same loop on nd's client and on an NBD client of nbdkit, with no emulator and no kernel's driver.
pub fn own_protocol(report: &mut Report) {
    let contenders = Contenders::new();
    let seconds: u64 = report.seconds;
    for load in [RANDOM_READS, RANDOM_WRITES, LONG_READS, LONG_WRITES, ONE_AT_A_TIME] {
        let [ours, theirs] = contenders.measure(report.rounds, load, |which| {
            contenders.machine.enter(|| match which {
                0 => load.by_loop(&mut open_disk("nd0", Access::ReadWrite), seconds),
                _ => load.by_loop(&mut Nbd::open(FIRST_PORT + 1), seconds),
            })
        });
        if load.depth == 1 {
            let work: &str = "nd's protocol: 4 KiB reads, depth 1, median µs";
            report.compare(work, &ours.latency, (NAMES[1], &theirs.latency), Goal::None);
        } else {
            report.compare(
                &format!("nd's protocol: {}", load.name()),
                &ours.rate,
                (NAMES[1], &theirs.rate),
                Goal::None,
            );
        }
    }
}
