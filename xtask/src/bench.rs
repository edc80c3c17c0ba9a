//! Benchmarks, each a ratio between things that are measured in one run.

use crate::{Result, cargo, run_visibly, step};
use nd_lab::{Scratch, workspace};
use std::process::Command;
use std::time::{Duration, Instant};

const ROUNDS: usize = 7;

pub fn run() -> Result {
    step("Building");
    run_visibly(&mut cargo("build --release --bin ndctl"))?;
    step("Checking tables");
    let scratch = Scratch::new();
    let tables = [10_000, 100_000]
        .map(|lines| (lines, scratch.write(&format!("{lines}.local"), table(lines))));
    (0..DISKS).for_each(|disk| drop(scratch.disk(&format!("{disk}.img"), 1 << 30)));
    let target =
        std::env::var_os("CARGO_TARGET_DIR").map_or_else(|| workspace().join("target"), Into::into);
    let mut times: [Vec<Duration>; 2] = Default::default();
    for _ in 0..ROUNDS {
        for ((_, table), times) in tables.iter().zip(&mut times) {
            let mut check = Command::new(target.join("release/ndctl"));
            check.arg("check").arg(table).stdout(std::process::Stdio::null());
            let start = Instant::now();
            run_visibly(&mut check)?;
            times.push(start.elapsed());
        }
    }
    for ((lines, _), times) in tables.iter().zip(&mut times) {
        times.sort();
        println!(
            "{lines:>7} lines: median {:.0?}, from {:.0?} to {:.0?}",
            times[ROUNDS / 2],
            times[0],
            times[ROUNDS - 1]
        );
    }
    println!("ratio: {:.1}", times[1][ROUNDS / 2].div_duration_f64(times[0][ROUNDS / 2]));
    Ok(())
}

const DISKS: u32 = 8;

/// A root at an offset of its own and a swap that follows it, for each of `lines / 2` clients.
fn table(lines: u32) -> String {
    let client = |number: u32| {
        let (address, disk, offset) =
            (format!("2001:db8::{number:x}"), number % DISKS, number / DISKS * 24);
        format!(
            "user {address} 0 {disk}.img {offset} 16 {number}\nuser {address} 1 {disk}.img -1 8 -1\n"
        )
    };
    (0..lines / 2).map(client).collect::<String>() + "son\n"
}
