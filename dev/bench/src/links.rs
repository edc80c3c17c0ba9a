//! nd against what bare sockets get from the same link.

use crate::load::{LONG_READS, MIB, RANDOM_READS, fill};
use crate::report::{Goal, Report, Samples};
use nd_lab::{Host, Network, Run, Server};
use nd_sys::datagram::{Inbox, Outbox, Outlet, Route, Socket};
use nd_sys::wait_readable;
use std::fs::File;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{sync::mpsc, thread};

/// An IP protocol number that is set aside for experiments.
const BARE_PROTOCOL: u8 = 253;

fn serve(host: &Host) -> Server {
    let mut server = Server::new(host);
    fill(&server.folder().join("disk.img"), 256);
    server.start("user 192.0.2.2 0 disk.img 0 -1 -1\nson\n");
    server
}

/// MiB/s that arrive from a sender that never waits, with batched system calls at both ends.
fn bare_raw_ip([from, to]: &[Host; 2], mtu: usize, time: Duration) -> f64 {
    let [sender, receiver] =
        [from, to].map(|host| host.enter(|| Socket::raw(BARE_PROTOCOL).unwrap()));
    let end = Instant::now() + time;
    let route = Route::to((to.address(), 0).into());
    thread::scope(|scope| {
        scope.spawn(|| {
            let mut outbox = Outbox::new(&sender).unwrap();
            while Instant::now() < end {
                outbox.send(route, &mut |_| Some(mtu - 20));
            }
        });
        let mut inbox = Inbox::new(&receiver, 1 << 20).unwrap();
        let mut bytes = 0;
        while Instant::now() < end {
            if !inbox.receive(&receiver, &mut |datagram| bytes += datagram.bytes.len()) {
                wait_readable([Some(receiver.as_fd())], Some(end));
            }
        }
        bytes as f64 / MIB / time.as_secs_f64()
    })
}

pub fn raw_ip(report: &mut Report) {
    for mtu in [1500, 9000] {
        let hosts = Host::pair(mtu);
        let _server = serve(&hosts[0]);
        let [ours, bare] = Samples::in_turn(report.rounds, |which| match which {
            0 => LONG_READS.rate(LONG_READS.by_nd_client(
                &hosts[1],
                "--transport ip nd0",
                report.seconds,
            )),
            _ => bare_raw_ip(&hosts, mtu as usize, Duration::from_secs(report.seconds)),
        });
        report.compare(
            &format!("Raw IP, MTU {mtu}: {}", LONG_READS.name()),
            &ours,
            ("a bare socket", &bare),
            Goal::AtLeast(0.8),
        );
    }
}

/// MiB/s.
fn bare_tcp(from: &Host, to: &Host, time: Duration) -> f64 {
    let listener = from.enter(|| TcpListener::bind((from.address(), 0)).unwrap());
    let mut receiver = to.enter(|| TcpStream::connect(listener.local_addr().unwrap()).unwrap());
    let mut sender = listener.accept().unwrap().0;
    thread::spawn(move || while sender.write_all(&[1; 1 << 16]).is_ok() {});
    let start = Instant::now();
    let mut buffer = vec![0; 1 << 20];
    let mut bytes = 0;
    while start.elapsed() < time {
        bytes += receiver.read(&mut buffer).unwrap();
    }
    bytes as f64 / MIB / start.elapsed().as_secs_f64()
}

fn against_tcp(report: &Report, link: &str, host: &Host, machine: &Host) {
    let server = serve(host);
    let seconds: u64 = report.seconds;
    let mut resent = Samples::default();
    let [ours, tcp] = Samples::in_turn(report.rounds.min(3), |which| {
        if which == 1 {
            return bare_tcp(host, machine, Duration::from_secs(seconds));
        }
        let counts = || {
            ["resent_packets", "read_bytes"]
                .map(|name| server.status()["transports"]["udp"][name].as_f64().unwrap())
        };
        let before = counts();
        let outcome = LONG_READS.by_nd_client(machine, "--transport udp nd0", seconds);
        let after = counts();
        resent.0.push((after[0] - before[0]) * 1416.0 * 100.0 / (after[1] - before[1]));
        LONG_READS.rate(outcome)
    });
    report.compare(
        &format!("{link}, MiB/s"),
        &ours,
        ("a bare TCP socket", &tcp),
        Goal::AtLeast(0.8),
    );
    report.state(&format!("{link}, % resent"), &resent, Goal::AtMost(5.0));
}

/// Passes frames on after half of the round trip.
fn delay<'a>(
    scope: &'a thread::Scope<'a, '_>,
    mut from: &'a File,
    mut to: &'a File,
    round_trip: Duration,
    is_over: &'a AtomicBool,
) {
    let (line, arrivals) = mpsc::channel::<(Instant, Vec<u8>)>();
    scope.spawn(move || {
        let mut frame = [0; 2048];
        while !is_over.load(Relaxed) {
            if wait_readable([Some(from.as_fd())], Some(Instant::now() + round_trip)) != 0 {
                let length = from.read(&mut frame).unwrap();
                line.send((Instant::now() + round_trip / 2, frame[..length].into())).unwrap();
            }
        }
    });
    scope.spawn(move || {
        for (due, frame) in arrivals {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            to.write_all(&frame).unwrap();
        }
    });
}

pub fn slow_and_far(report: &mut Report) {
    let network = Network::new();
    let host = network.host(1);
    let machine = network.host(2);
    // In the switch, where the sender cannot feel it.
    network
        .command("tc")
        .args("qdisc add dev port2 root tbf rate 100mbit burst 16k latency 20ms".split(' '))
        .check();
    against_tcp(report, "UDP on a link of 100 Mbit/s", &host, &machine);
    with_round_trip(Duration::from_millis(20), |host, machine| {
        against_tcp(report, "UDP at a round trip of 20 ms", host, machine);
    });
}

/// Calls `measure` with machines 1 and 2, which are that far apart.
pub fn with_round_trip(round_trip: Duration, measure: impl FnOnce(&Host, &Host) + Send) {
    let networks = [Network::new(), Network::new()];
    let taps = networks.each_ref().map(|network| network.tap(100));
    let is_over = AtomicBool::new(false);
    for network in &networks {
        network.command("ip").args("link set port100 txqueuelen 4096".split(' ')).check();
    }
    thread::scope(|scope| {
        delay(scope, &taps[0], &taps[1], round_trip, &is_over);
        delay(scope, &taps[1], &taps[0], round_trip, &is_over);
        let measured = scope.spawn(|| measure(&networks[0].host(1), &networks[1].host(2))).join();
        is_over.store(true, Relaxed);
        measured.unwrap();
    });
}

pub fn keyed(report: &mut Report) {
    let network = Network::new();
    let mut server = Server::new(&network.host(1));
    let machines = [2, 3].map(|number| network.host(number));
    fill(&server.folder().join("disk.img"), 512);
    server
        .start("user 192.0.2.2 0 disk.img 0 256M -1\nuser 192.0.2.3 0 disk.img -1 256M -1\nson\n");
    server.ndctl(&["key", "192.0.2.2", "--output", "key"]);
    let targets = [format!("nd0 --key {}", server.folder().join("key").display()), "nd0".into()];
    for load in [RANDOM_READS, LONG_READS] {
        let [keyed, plain] = Samples::in_turn(report.rounds, |which| {
            load.rate(load.by_nd_client(&machines[which], &targets[which], report.seconds))
        });
        report.compare(
            &format!("With a key: {}", load.name()),
            &keyed,
            ("without, on TCP", &plain),
            Goal::None,
        );
    }
}
