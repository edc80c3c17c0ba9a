//! How checking a table scales.

use crate::report::{Goal, Report, Samples};
use nd_lab::{Run, Scratch, program};
use std::{process::Command, time::Instant};

const DISKS: u32 = 8;

/// A root at an offset of its own and a swap that follows it, for each of `lines / 2` clients.
fn table(lines: u32) -> String {
    let client = |number: u32| {
        let address = format!("2001:db8::{number:x}");
        let disk = number % DISKS;
        let offset = number / DISKS * 24;
        format!(
            "user {address} 0 {disk}.img {offset} 16 {number}\nuser {address} 1 {disk}.img -1 8 -1\n"
        )
    };
    (0..lines / 2).map(client).collect::<String>() + "son\n"
}

pub fn run(report: &mut Report) {
    let scratch = Scratch::new();
    for disk in 0..DISKS {
        scratch.disk(&format!("{disk}.img"), 1 << 30);
    }
    let tables =
        [100_000, 10_000].map(|lines| scratch.write(&format!("{lines}.local"), table(lines)));
    let [large, small] = Samples::in_turn(report.rounds, |which| {
        let start = Instant::now();
        Command::new(program("ndctl")).arg("check").arg(&tables[which]).check();
        start.elapsed().as_secs_f64() * 1e3
    });
    report.compare("Checking 100,000 lines, ms", &large, ("10,000 lines", &small), Goal::None);
}
