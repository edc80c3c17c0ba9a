//! nd-client and nd-server over NBD against three NBD servers, on one warm file.

use crate::load::{LONG_READS, Load, Outcome, RANDOM_READS, RANDOM_WRITES, cpu_seconds, fill};
use crate::report::{Goal, Report, Samples};
use nd_lab::{Host, Process, Run, Server, wait_for};
use std::fs::{self, File};
use std::{path::Path, thread, time::Duration};

const NAMES: [&str; 5] = ["nd-client", "nd over NBD", "nbdkit", "nbd-server", "qemu-nbd"];
/// nd-client flushes after this many bytes, to bound the writes that it must keep. The others are made to do the same.
const FLUSH_EVERY: u64 = 16 << 20;

pub fn start_peer(host: &Host, port: u16, command: &str) -> Process {
    let process = host.command("sh").args(["-c", &format!("exec {command}")]).start();
    let is_listening = || !host.sh(&format!("ss -Hltn sport = :{port}")).is_empty();
    wait_for(command, Duration::from_secs(20), || is_listening().then_some(()));
    process
}

pub fn start_nbdkit(host: &Host, port: u16, file: &Path) -> Process {
    start_peer(host, port, &format!("nbdkit -f -p {port} file {}", file.display()))
}

#[derive(Default)]
struct Results {
    rate: Samples,
    latency: Samples,
    cpu: Samples,
}

pub fn run(report: &mut Report) {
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
    let processes = [server.id(), server.id(), peers[0].id(), daemon, peers[2].id()];

    let one_at_a_time = Load { depth: 1, ..RANDOM_READS };
    let long_writes = Load { pattern: "write", ..LONG_READS };
    for (load, goal) in [
        (RANDOM_READS, 2.5),
        (RANDOM_WRITES, 2.5),
        (LONG_READS, 1.3),
        (long_writes, 1.3),
        (one_at_a_time, 0.7),
    ] {
        let mut results: [Results; 5] = Default::default();
        for (which, name) in (0..report.rounds).flat_map(|_| NAMES.iter().enumerate()) {
            let before = cpu_seconds(processes[which]);
            let flushes = if load.writes() { FLUSH_EVERY / load.bytes } else { 0 };
            let outcome: Outcome = match *name {
                "nd-client" => load.by_nd_client(&machine, "--transport udp nd0", report.seconds),
                _ => load.by_fio(
                    &machine,
                    &format!(
                        "--ioengine=nbd --uri=nbd://192.0.2.1:{}/nd0 --fsync={flushes}",
                        10808 + which
                    ),
                    report.seconds,
                ),
            };
            // nbd-server's child counts once it has been waited for.
            thread::sleep(Duration::from_millis(100));
            results[which]
                .cpu
                .0
                .push((cpu_seconds(processes[which]) - before) * 1e6 / outcome.requests);
            results[which].rate.0.push(load.rate(outcome));
            results[which].latency.0.push(outcome.median_micros);
            File::open(&disk).unwrap().sync_all().unwrap();
        }
        describe(report, load, goal, &results);
    }
}

fn describe(report: &mut Report, load: Load, goal: f64, results: &[Results; 5]) {
    let best = |figure: fn(&Results) -> &Samples, sign: f64| {
        let peers = NAMES.into_iter().zip(results.iter().map(figure)).skip(2);
        peers
            .max_by(|(_, one), (_, other)| {
                (sign * one.median()).total_cmp(&(sign * other.median()))
            })
            .unwrap()
    };
    let (name, [client, door, ..]) = (load.name(), results);
    let work = name.rsplit_once(", ").unwrap().0;
    let fastest = best(|peer| &peer.rate, 1.0);
    if load.depth == 1 {
        report.compare(
            &format!("nd-client: {work}, median µs"),
            &client.latency,
            best(|peer| &peer.latency, -1.0),
            Goal::AtMost(goal),
        );
    } else {
        report.compare(&format!("nd-client: {name}"), &client.rate, fastest, Goal::AtLeast(goal));
    }
    report.state(&format!("nd-client: {work}, server CPU µs"), &client.cpu, Goal::None);
    report.compare(&format!("nd over NBD: {name}"), &door.rate, fastest, Goal::AtLeast(1.0));
    if load.bytes == 4096 {
        report.compare(
            &format!("nd over NBD: {work}, server CPU µs"),
            &door.cpu,
            best(|peer| &peer.cpu, -1.0),
            Goal::AtMost(0.6),
        );
    }
    report
        .bars
        .push((name, NAMES.into_iter().zip(results.iter().map(|one| one.rate.median())).collect()));
}
