//! Steady loads, by fio, by `nd-client bench` and by a loop of our own, and what they cost a server.

use crate::report::Samples;
use nd_base::{BlockDevice, Op, Progress, Request};
use nd_lab::{Host, Run, program};
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use serde_json::Value;
use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::time::{Duration, Instant};

pub const MIB: f64 = (1 << 20) as f64;

#[derive(Clone, Copy, Debug)]
pub struct Load {
    pub pattern: &'static str,
    pub bytes: u64,
    pub depth: u32,
}

pub const RANDOM_READS: Load = Load { pattern: "randread", bytes: 4096, depth: 32 };
pub const RANDOM_WRITES: Load = Load { pattern: "randwrite", ..RANDOM_READS };
pub const LONG_READS: Load = Load { pattern: "read", bytes: 1 << 20, depth: 8 };
pub const LONG_WRITES: Load = Load { pattern: "write", ..LONG_READS };

#[derive(Clone, Copy, Debug)]
pub struct Outcome {
    pub requests: f64,
    pub per_second: f64,
    pub median_micros: f64,
}

impl Load {
    pub fn writes(self) -> bool {
        self.pattern.ends_with("write")
    }

    /// With the unit of [`Load::rate`].
    pub fn name(self) -> String {
        let (size, unit) = if self.bytes > 4096 {
            (nd_base::human_size(self.bytes), "MiB/s")
        } else {
            ("4 KiB".into(), "1000/s")
        };
        format!(
            "{size} {}, depth {}, {unit}",
            if self.writes() { "writes" } else { "reads" },
            self.depth
        )
    }

    pub fn rate(self, outcome: Outcome) -> f64 {
        outcome.per_second * if self.bytes > 4096 { self.bytes as f64 / MIB } else { 1e-3 }
    }

    /// `target` is fio's options for the engine and the file.
    pub fn fio_command(self, target: &str, seconds: u64) -> String {
        let Self { pattern, bytes, depth } = self;
        format!(
            "fio --name=load --output-format=json --time_based --runtime={seconds} --norandommap --randrepeat=0 \
             --rw={pattern} --bs={bytes} --iodepth={depth} {target}"
        )
    }

    pub fn read_fio(self, output: &str) -> Outcome {
        let report: Value =
            serde_json::from_str(&output[output.find('{').expect(output)..]).expect(output);
        let side = &report["jobs"][0][if self.writes() { "write" } else { "read" }];
        let number = |value: &Value| value.as_f64().expect(output);
        Outcome {
            requests: number(&side["total_ios"]),
            per_second: number(&side["iops"]),
            median_micros: number(&side["clat_ns"]["percentile"]["50.000000"]) / 1e3,
        }
    }

    pub fn by_fio(self, host: &Host, target: &str, seconds: u64) -> Outcome {
        self.read_fio(&host.sh(&self.fio_command(target, seconds)))
    }

    /// For comparing nd's own protocol with NBD, since fio speaks only the one and `nd-client bench` only the other.
    pub fn by_loop(self, disk: &mut impl BlockDevice, seconds: u64) -> Outcome {
        let places: u64 = disk.geometry().size / self.bytes;
        let op: Op = if self.writes() { Op::Write } else { Op::Read };
        let mut random = fastrand::Rng::new();
        let mut data: Vec<u8> = vec![7; self.bytes as usize];
        let mut micros = Samples::default();
        let mut submitted: u64 = 0;
        let started: Instant = Instant::now();
        loop {
            let is_running: bool = started.elapsed() < Duration::from_secs(seconds);
            while is_running && submitted < (micros.0.len() as u64 + u64::from(self.depth)) {
                let place: u64 = if self.pattern.starts_with("rand") {
                    random.u64(..places)
                } else {
                    submitted % places
                };
                let request: Request = Request::new(op, place * self.bytes, self.bytes as u32);
                let payload: &[u8] = if self.writes() { &data } else { &[] };
                if !disk.submit(started.elapsed().as_nanos() as u64, request, payload) {
                    break;
                }
                submitted += 1;
            }
            if !is_running && submitted == micros.0.len() as u64 {
                let requests: f64 = submitted as f64;
                let per_second: f64 = requests / started.elapsed().as_secs_f64();
                return Outcome { requests, per_second, median_micros: micros.median() };
            }
            disk.wait(None);
            disk.poll(&mut |progress| match progress {
                Progress::Data { at, bytes, .. } => {
                    data[at..][..bytes.len()].copy_from_slice(bytes)
                }
                Progress::Done { tag, result } => {
                    result.unwrap();
                    micros.0.push((started.elapsed().as_nanos() as u64 - tag) as f64 / 1e3);
                }
            });
        }
    }

    /// `target` is nd-client's flags, and then the unit.
    pub fn by_nd_client(self, host: &Host, target: &str, seconds: u64) -> Outcome {
        let Self { pattern, bytes, depth } = self;
        let arguments = format!(
            "--server 192.0.2.1 bench {target} --rw {pattern} --bs {bytes} --depth {depth} --seconds {seconds} --json --destroy-data"
        );
        let report: Value = serde_json::from_str(
            &host.command(program("nd-client")).args(arguments.split(' ')).check(),
        )
        .unwrap();
        let number = |name: &str| report[name].as_f64().unwrap();
        Outcome {
            requests: number("requests"),
            per_second: number("iops"),
            median_micros: number("p50_us"),
        }
    }
}

/// Random bytes, on the disk and in the cache.
pub fn fill(path: &Path, mebibytes: usize) {
    let mut file = File::create(path).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    let mut data = [0; 4096];
    // Small writes, so that a later one dirties no more than its own page.
    for _ in 0..mebibytes << 8 {
        random.fill(&mut data);
        file.write_all(&data).unwrap();
    }
    file.sync_all().unwrap();
}

pub fn drop_from_cache(path: &Path) {
    let file = File::open(path).unwrap();
    file.sync_all().unwrap();
    posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED).unwrap();
}

/// Of a process, its threads, and the children that it has waited for.
pub fn cpu_seconds(process: u32) -> f64 {
    let stat = fs::read_to_string(format!("/proc/{process}/stat")).unwrap();
    let ticks = stat.rsplit_once(") ").unwrap().1.split(' ').skip(11).take(4);
    ticks.map(|count| count.parse::<f64>().unwrap()).sum::<f64>() / 100.0
}

/// The number after `name` in a file of /proc/PID.
pub fn process_figure(process: u32, file: &str, name: &str) -> f64 {
    let text = fs::read_to_string(format!("/proc/{process}/{file}")).unwrap();
    text.split_once(name).unwrap().1.split_whitespace().next().unwrap().parse().unwrap()
}
