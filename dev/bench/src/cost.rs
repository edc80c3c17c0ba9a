//! What a server costs when idle, and with many clients.

use crate::clients::{at_once, machines, open_disk};
use crate::load::{cpu_seconds, fill, process_figure};
use crate::report::{Goal, Report, Samples};
use nd_base::{Access, BlockDevice, Op, Request};
use nd_client::disk::Disk;
use nd_lab::{Network, Server, perform};
use std::time::{Duration, Instant};

const IDLE: Duration = Duration::from_secs(10);
/// The server has this many requests under way, from whichever clients' turn it is.
const AT_ONCE: usize = 50;

fn idle_percent(server: &Server, meanwhile: impl FnOnce()) -> Samples {
    let before = cpu_seconds(server.id());
    let start = Instant::now();
    meanwhile();
    Samples(vec![(cpu_seconds(server.id()) - before) * 100.0 / start.elapsed().as_secs_f64()])
}

/// Returns the requests made.
fn read_in_turn(disks: &mut [Disk], time: Duration) -> usize {
    let end = Instant::now() + time;
    let mut random = fastrand::Rng::with_seed(1);
    let mut requests = 0;
    while Instant::now() < end {
        for batch in disks.chunks_mut(AT_ONCE) {
            let mut left = vec![true; batch.len()];
            for disk in batch.iter_mut() {
                assert!(disk.submit(
                    0,
                    Request::new(Op::Read, random.u64(..1 << 16) << 12, 4096),
                    &[]
                ));
            }
            while left.contains(&true) {
                for (disk, is_left) in
                    batch.iter_mut().zip(&mut left).filter(|(_, is_left)| **is_left)
                {
                    disk.poll(&mut |progress| {
                        *is_left &=
                            !matches!(progress, nd_base::Progress::Done { result: Ok(()), .. })
                    });
                }
            }
            requests += batch.len();
        }
    }
    requests
}

pub fn run(report: &mut Report) {
    let network = Network::new();
    let mut server = Server::new(&network.host(1));
    let machines = machines(&network, 10);
    fill(&server.folder().join("public.img"), 256);
    server.args(&["--nbd", "on", "--nvme-tcp", "on"]).start("user 0 0 public.img 0 -1 -1\nson\n");
    report.state(
        "An idle server, % of a core",
        &idle_percent(&server, || std::thread::sleep(IDLE)),
        Goal::AtMost(1.0),
    );

    let open = |count: usize| -> Vec<Disk> {
        let open_some = || {
            (0..count / machines.len())
                .map(|_| open_disk("ndp0", Access::ReadOnly))
                .collect::<Vec<Disk>>()
        };
        at_once(machines.len(), |index| machines[index].enter(open_some))
            .into_iter()
            .flatten()
            .collect()
    };
    let [many, few] = Samples::in_turn(report.rounds, |which| {
        let mut disks = open([1000, 100][which]);
        read_in_turn(&mut disks, Duration::from_millis(300));
        let before = cpu_seconds(server.id());
        let requests = read_in_turn(&mut disks, Duration::from_secs(report.seconds));
        (cpu_seconds(server.id()) - before) * 1e6 / requests as f64
    });
    report.compare(
        "Server CPU for a 4 KiB read with 1,000 clients, µs",
        &many,
        ("100 clients", &few),
        Goal::AtMost(1.25),
    );

    let mut disks = open(1000);
    for disk in &mut disks {
        perform(disk, Request::new(Op::Read, 0, 1 << 20), &mut vec![0; 1 << 20]);
    }
    let keep_alive = || {
        for _ in 0..IDLE.as_millis() / 200 {
            for disk in &mut disks {
                disk.poll(&mut |_| {});
            }
            std::thread::sleep(Duration::from_millis(200));
        }
    };
    report.state(
        "With 1,000 idle clients, % of a core",
        &idle_percent(&server, keep_alive),
        Goal::None,
    );
    assert_eq!(server.status()["open_units"].as_array().unwrap().len(), 1000);
    let memory = Samples(vec![process_figure(server.id(), "status", "VmRSS:") / 1024.0]);
    report.state("With 1,000 idle clients, MiB", &memory, Goal::AtMost(128.0));
}
