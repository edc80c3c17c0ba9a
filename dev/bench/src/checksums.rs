//! nd's CRC32C against the `crc-fast` crate's. nd's own code runs only at the lengths of an Ethernet packet.

use crate::report::{Goal, Report, Samples};
use nix::time::ClockId;
use std::hint::black_box;
use std::time::Duration;

/// Lengths in bytes: a header, a short and a full packet at an MTU of 1500, a block, a jumbo packet and a long transfer.
const LENGTHS: [(usize, Goal); 6] = [
    (24, Goal::None),
    (512, Goal::AtMost(1.0)),
    (1468, Goal::AtMost(1.0)),
    (4096, Goal::None),
    (8968, Goal::None),
    (128 << 10, Goal::None),
];
const BYTES_PER_SAMPLE: usize = 64 << 20;

fn cpu_time() -> Duration {
    ClockId::CLOCK_THREAD_CPUTIME_ID.now().expect("reading this thread's clock").into()
}

fn nanoseconds_per_sum(sum: fn(&[u8]) -> u32, bytes: &[u8]) -> f64 {
    let count: usize = BYTES_PER_SAMPLE / bytes.len();
    let start: Duration = cpu_time();
    for _ in 0..count {
        black_box(sum(black_box(bytes)));
    }
    (cpu_time() - start).as_nanos() as f64 / count as f64
}

pub fn run(report: &mut Report) {
    let contenders: [fn(&[u8]) -> u32; 2] = [nd_sys::crc32c, crc_fast::crc32_iscsi];
    let mut random: fastrand::Rng = fastrand::Rng::with_seed(0);
    for (length, goal) in LENGTHS {
        let mut bytes: Vec<u8> = vec![0; length];
        random.fill(&mut bytes);
        let [ours, theirs] =
            Samples::in_turn(report.rounds, |which| nanoseconds_per_sum(contenders[which], &bytes));
        let work: String = format!("CRC32C of {length} bytes, ns of CPU");
        report.compare(&work, &ours, ("crc-fast", &theirs), goal);
    }
}
