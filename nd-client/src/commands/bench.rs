//! `nd-client bench`: a steady load on a unit, and what it achieved.

use super::explain;
use crate::budget::MemoryBudget;
use crate::disk::{Disk, DiskOptions, MAX_REQUEST, MAX_REQUESTS};
use crate::target::{Target, parse_seconds};
use crate::unit_spec::UnitSpec;
use anyhow::{Result, ensure};
use nd_base::{Access, BlockDevice, Op, Progress, Refusal, Request, human_size, parse_size};
use std::io::{self, Write};
use std::time::{Duration, Instant};

/// The arguments of `nd-client bench`.
#[derive(clap::Args, Debug)]
pub struct BenchArgs {
    /// The unit, as in nd0 or ndp0
    unit: UnitSpec,
    /// The kind of load
    #[arg(long, value_enum, default_value = "randread")]
    rw: Pattern,
    /// Bytes in each request, up to 1M
    #[arg(long, value_name = "BYTES", value_parser = parse_request_size, default_value = "4K")]
    bs: u32,
    /// Requests in flight
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=MAX_REQUESTS as i64), default_value_t = 32)]
    depth: u16,
    /// How long to run
    #[arg(long, value_name = "N", value_parser = parse_seconds, default_value = "5")]
    seconds: Duration,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Allow the writing loads, which overwrite the unit
    #[arg(long, required_if_eq_any = [("rw", "randwrite"), ("rw", "write")])]
    destroy_data: bool,
}

#[derive(clap::ValueEnum, Clone, Copy, Debug, PartialEq, Eq)]
enum Pattern {
    Randread,
    Randwrite,
    Read,
    Write,
}

fn parse_request_size(text: &str) -> Result<u32, String> {
    let size = parse_size(text).map_err(|error| error.to_string())?;
    let is_allowed = size > 0 && size <= MAX_REQUEST.into() && size.is_multiple_of(nd_base::SECTOR);
    if is_allowed { Ok(size as u32) } else { Err("write a multiple of 512, up to 1M".into()) }
}

/// Counts of nanoseconds, in 64 steps to each power of two.
struct Latencies([u64; 64 * 64]);

impl Latencies {
    fn add(&mut self, latency: Duration) {
        let nanos = (latency.as_nanos() as u64).max(64);
        let power: u32 = nanos.ilog2();
        let step = (nanos >> (power - 6)) as usize % 64;
        self.0[power as usize * 64 + step] += 1;
    }

    fn count(&self) -> u64 {
        self.0.iter().sum()
    }

    fn percentile_micros(&self, percent: u64) -> f64 {
        let mut left = (self.count() * percent).div_ceil(100);
        let step = self.0.iter().position(|count| {
            left = left.saturating_sub(*count);
            left == 0
        });
        let Some(step) = step else { return 0.0 };
        // The middle of the step, to a tenth of a microsecond.
        let nanos: f64 = (64.5 + (step % 64) as f64) * 2f64.powi(step as i32 / 64 - 6);
        (nanos / 100.0).round() / 10.0
    }
}

/// Runs the load with the buffers that `attach` would give the unit, and prints its rate and latency.
pub fn bench(target: &Target, args: &BenchArgs) -> Result<()> {
    let writes = matches!(args.rw, Pattern::Randwrite | Pattern::Write);
    ensure!(
        !writes || !args.unit.unit.is_public(),
        "cannot write {}: {}",
        args.unit,
        Refusal::ReadOnly
    );
    let access = if writes { Access::ReadWrite } else { Access::ReadOnly };
    let options = DiskOptions::within(MemoryBudget::of_this_machine(), access, 1);
    let mut disk = Disk::open(&args.unit.locate(target)?, &args.unit, options)?;
    let started = Instant::now();
    let latencies = run(&mut disk, args, if writes { Op::Write } else { Op::Read })?;
    let seconds = started.elapsed().as_secs_f64();

    let iops: f64 = latencies.count() as f64 / seconds;
    let rate = (iops * f64::from(args.bs)) as u64;
    let p50: f64 = latencies.percentile_micros(50);
    let p99: f64 = latencies.percentile_micros(99);
    let transport = disk.status().transport;
    let report: String = if args.json {
        serde_json::json!({
            "iops": iops, "bytes_per_second": rate, "p50_us": p50, "p99_us": p99,
            "requests": latencies.count(), "seconds": seconds, "transport": transport,
        })
        .to_string()
    } else {
        format!(
            "{iops:.0} requests a second, {}/s; median {p50} µs, 99th percentile {p99} µs",
            human_size(rate)
        )
    };
    Ok(writeln!(io::stdout(), "{report}")?)
}

fn run(disk: &mut Disk, args: &BenchArgs, op: Op) -> Result<Box<Latencies>> {
    let places = disk.geometry().size / u64::from(args.bs);
    ensure!(places > 0, "{} is smaller than one request: lower --bs", args.unit);
    let mut random = fastrand::Rng::new();
    let mut data = vec![0; args.bs as usize];
    random.fill(&mut data);
    let mut latencies = Box::new(Latencies([0; 64 * 64]));
    // A request's time runs from when it was first offered.
    let mut free: Vec<Instant> = vec![Instant::now(); args.depth.into()];
    let origin: Instant = Instant::now();
    let mut submitted: u64 = 0;
    let mut failure = None;
    loop {
        let is_running = origin.elapsed() < args.seconds;
        while let Some(offered_at) = free.last().filter(|_| is_running) {
            let place = if matches!(args.rw, Pattern::Read | Pattern::Write) {
                submitted % places
            } else {
                random.u64(..places)
            };
            let tag = offered_at.saturating_duration_since(origin).as_nanos() as u64;
            if !disk.submit(tag, Request::new(op, place * u64::from(args.bs), args.bs), &data) {
                break;
            }
            free.pop();
            submitted += 1;
        }
        if !is_running && free.len() == usize::from(args.depth) {
            return Ok(latencies);
        }
        disk.wait(None);
        disk.poll(&mut |progress| match progress {
            Progress::Data { at, bytes, .. } => data[at..][..bytes.len()].copy_from_slice(bytes),
            Progress::Done { tag, result } => {
                let now = Instant::now();
                latencies.add(now.saturating_duration_since(origin + Duration::from_nanos(tag)));
                failure = failure.or(result.err());
                free.push(now);
            }
        });
        if let Some(errno) = failure {
            return Err(explain(disk, errno).context(format!("a request to {} failed", args.unit)));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_within_one_percent() {
        let mut latencies = Latencies([0; 64 * 64]);
        for micros in 1..=1000 {
            latencies.add(Duration::from_micros(micros));
        }
        for (percent, micros) in [(50, 500.0), (99, 990.0)] {
            assert!((latencies.percentile_micros(percent) / micros - 1.0).abs() < 0.01);
        }
    }
}
