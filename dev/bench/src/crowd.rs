//! What one client's flood of writes does to the others.

use crate::clients::{at_once, machines, open_disk};
use crate::load::{LONG_WRITES, RANDOM_WRITES, fill};
use crate::report::{Goal, Report, Samples};
use nd_base::{Access, Op, Request};
use nd_lab::{Host, Network, Server, perform};
use std::time::{Duration, Instant};

const READERS: u8 = 20;

/// Each request's microseconds.
fn read_for(readers: &[Host], time: Duration) -> Samples {
    let read = |index: usize| {
        let mut disk = open_disk("ndp0", Access::ReadOnly);
        let mut random = fastrand::Rng::with_seed(index as u64);
        let end = Instant::now() + time;
        let mut times = Vec::new();
        loop {
            let start = Instant::now();
            if start >= end {
                break;
            }
            perform(
                &mut disk,
                Request::new(Op::Read, random.u64(..1 << 16) << 12, 4096),
                &mut [0; 4096],
            );
            times.push(start.elapsed().as_secs_f64() * 1e6);
        }
        times
    };
    Samples(at_once(readers.len(), |index| readers[index].enter(|| read(index))).concat())
}

pub fn flood(report: &mut Report) {
    let network = Network::new();
    let mut server = Server::new(&network.host(1));
    let machines = machines(&network, 1 + READERS);
    for name in ["public.img", "disk.img"] {
        fill(&server.folder().join(name), 256);
    }
    server.start("user 0 0 public.img 0 -1 -1\nuser 192.0.2.2 0 disk.img 0 -1 -1\nson\n");
    let floods = [None, Some(RANDOM_WRITES), Some(LONG_WRITES)];
    let mut flood_rate = Samples::default();
    let [calm, small, large] = Samples::in_turn(report.rounds, |which| {
        std::thread::scope(|scope| {
            let flooder = &machines[0];
            let seconds = report.seconds;
            let flood = floods[which].map(|load| {
                scope.spawn(move || load.rate(load.by_nd_client(flooder, "nd0", seconds)))
            });
            let times: Samples = read_for(&machines[1..], Duration::from_secs(seconds));
            if let Some(flood) = flood.filter(|_| which == 2) {
                flood_rate.0.push(flood.join().unwrap());
            }
            times.percentile(99)
        })
    });
    for (size, flooded) in [("4 KiB", small), ("1 MiB", large)] {
        report.compare(
            &format!("20 readers' 99th percentile in a flood of {size} writes, µs"),
            &flooded,
            ("no flood", &calm),
            Goal::AtMost(2.0),
        );
    }
    report.state("That flood of 1 MiB writes, MiB/s", &flood_rate, Goal::None);
}
