//! One machine's boot: a real one in an emulator, and a recorded one from far away.

use crate::clients::{boot_disk, open_disk, replay, teach};
use crate::debian::{Boot, boot_machine, wait_for_boot_set};
use crate::links::with_round_trip;
use crate::load::MIB;
use crate::report::{Goal, Report, Samples};
use nd_base::Access;
use nd_lab::{Host, Network, Server};
use std::time::{Duration, Instant};

/// A PC's share of a server's link.
const RATE: &str = "100mbit";

/// The machine was switched off without a word, so this waits until the server has noticed.
fn reset_clone(server: &Server) {
    server.ndctl(&["reset", "192.0.2.2", "0"]);
}

pub fn real(report: &mut Report) {
    let debian = report.debian();
    let [ours, theirs] = [Network::new(), Network::new()];
    let server: Server = debian.serve(&ours.host(1));
    let other_host: Host = theirs.host(1);
    let first: Boot = boot_machine(&ours, RATE);
    wait_for_boot_set(&server);
    let mut later: Vec<Boot> = Vec::new();
    let mut on_nbd: Vec<Boot> = Vec::new();
    for _ in 0..report.rounds.min(3) {
        on_nbd.push(debian.boot_on_nbd(&theirs, &other_host, RATE));
        reset_clone(&server);
        later.push(boot_machine(&ours, RATE));
    }
    let seconds = |boots: &[Boot]| Samples(boots.iter().map(|boot| boot.seconds).collect());
    let mebibytes =
        |boots: &[Boot]| Samples(boots.iter().map(|boot| boot.bytes as f64 / MIB).collect());
    let peer: &str = "nbd on nbdkit";
    for (which, boots, goal) in [
        ("Debian", &later[..], Goal::AtMost(43.0)),
        ("Its first boot after a publish", &[first], Goal::None),
    ] {
        report.compare(
            &format!("{which}, to a login, s"),
            &seconds(boots),
            (peer, &seconds(&on_nbd)),
            Goal::AtMost(1.0),
        );
        report.compare_with_own_goal(
            &format!("{which}, received, MiB"),
            &mebibytes(boots),
            (peer, &mebibytes(&on_nbd)),
            goal,
        );
    }
}

pub fn far(report: &mut Report) {
    let debian = report.debian();
    let requests = debian.recorded_boot();
    with_round_trip(Duration::from_millis(10), |host, machine| {
        let server: Server = debian.serve(host);
        machine.enter(|| teach(requests));
        wait_for_boot_set(&server);
        let [with_set, without] = Samples::in_turn(report.rounds.min(3), |which| {
            reset_clone(&server);
            machine.enter(|| {
                let started: Instant = Instant::now();
                let mut disk =
                    if which == 0 { boot_disk() } else { open_disk("nd0", Access::ReadWrite) };
                replay(&mut disk, requests);
                started.elapsed().as_secs_f64()
            })
        });
        let work: String =
            format!("The boot's {} requests at a round trip of 10 ms, s", requests.len());
        report.compare(&work, &with_set, ("no boot set", &without), Goal::AtMost(0.2));
    });
}
