//! A room that boots at once, from a cold cache.

use crate::clients::{Client, Nbd, at_once, machines, open_disk};
use crate::load::{MIB, drop_from_cache, fill, process_figure};
use crate::peers::start_peer;
use crate::report::{Goal, Report, Samples};
use nd_base::{Access, Op, Request};
use nd_lab::{Host, Network, Server};

use std::{path::Path, sync::Barrier, time::Instant};

const MACHINES: u8 = 200;

fn recorded_boot() -> Vec<Request> {
    let request = |line: &str| {
        let words: Vec<&str> = line.split(' ').collect();
        let op = if words[0] == "r" { Op::Read } else { Op::Write };
        match words[1..] {
            [first, count] => Request::new(
                op,
                first.parse::<u64>().unwrap() * 512,
                count.parse::<u32>().unwrap() * 512,
            ),
            _ => Request::FLUSH,
        }
    };
    include_str!("../boot.trace")
        .lines()
        .filter(|line| !line.starts_with('#'))
        .map(request)
        .collect()
}

/// Returns each machine's seconds, from before it connects.
fn storm<C: Client>(
    machines: &[Host],
    boot: &[Request],
    open: impl Fn(usize) -> C + Sync,
) -> Samples {
    let start = Barrier::new(machines.len());
    let began = std::sync::OnceLock::new();
    Samples(at_once(machines.len(), |index| {
        machines[index].enter(|| {
            let mut data = vec![1; 1 << 20];
            start.wait();
            let began = *began.get_or_init(Instant::now);
            let mut client = open(index);
            for request in boot {
                client.perform(*request, &mut data);
            }
            began.elapsed().as_secs_f64()
        })
    }))
}

pub fn run(report: &mut Report) {
    let network = Network::new();
    let boot = recorded_boot();
    let host = network.host(1);
    let machines = machines(&network, MACHINES);
    let mut server = Server::new(&host);
    fill(
        &server.folder().join("image"),
        boot.iter().map(|request| request.end() as usize).max().unwrap().div_ceil(1 << 20),
    );
    server.start("clone 192.0.2.0/24 0 ndp0\nson\n");
    server.ndctl(&["publish", "ndp0", "image"]);
    let image = server.status()["generations"][0]["file"].as_str().unwrap().to_owned();

    let ours = |machines: &[Host]| {
        server.ndctl(&["reset", "192.0.2.0/24", "0"]);
        nix::unistd::sync();
        drop_from_cache(Path::new(&image));
        let disk_reads = || process_figure(server.id(), "io", "read_bytes:") / MIB;
        let before = disk_reads();
        (storm(machines, &boot, |_| open_disk("nd0", Access::ReadWrite)), disk_reads() - before)
    };
    let mut spread = Samples::default();
    let mut from_disk = Samples::default();
    let rounds = report.rounds.min(3);
    let [clean, nbdkit] = Samples::in_turn(rounds, |which| {
        if which == 0 {
            let (times, read) = ours(&machines);
            spread.0.push(times.percentile(100) / times.median());
            from_disk.0.push(read);
            return times.percentile(100);
        }
        // This release of nbdkit has one overlay for all of its connections, so each machine needs a process.
        let port = |index: usize| 11_000 + index as u16;
        let start = |index| {
            start_peer(
                &host,
                port(index),
                &format!("nbdkit -f -p {} --filter=cow file {image}", port(index)),
            )
        };
        let _servers: Vec<_> = (0..machines.len()).map(start).collect();
        drop_from_cache(Path::new(&image));
        storm(&machines, &boot, |index| Nbd::open(port(index))).percentile(100)
    });
    report.compare("Boot storm of 200, s", &clean, ("nbdkit with cow", &nbdkit), Goal::AtMost(0.6));
    report.state("Boot storm: slowest ÷ median", &spread, Goal::AtMost(1.5));
    report.compare(
        "Boot storm: read from the disk, MiB",
        &from_disk,
        ("one machine alone", &Samples(vec![ours(&machines[..1]).1])),
        Goal::None,
    );

    for host in machines.iter().chain([&host]) {
        host.drop_incoming("numgen random mod 100 < 5");
    }
    let (times, _) = ours(&machines);
    report.state(
        "Boot storm, 5% loss each way: all finish, s",
        &Samples(vec![times.percentile(100)]),
        Goal::None,
    );
    report.state(
        "Boot storm, 5% loss: slowest ÷ median",
        &Samples(vec![times.percentile(100) / times.median()]),
        Goal::AtMost(1.5),
    );
}
