//! A clone against a plain unit, cold reads against the disk itself, and a unit beside a slow disk.

use crate::load::{Load, RANDOM_READS, RANDOM_WRITES, drop_from_cache, fill};
use crate::report::{Goal, Report, Samples};
use nd_lab::{Host, Process, Run, Server, program, wait_until};
use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

pub fn clone(report: &mut Report) {
    let [host, machine] = Host::pair(1500);
    let mut server = Server::new(&host);
    fill(&server.folder().join("base.img"), 256);
    server.disk("plain.img", 256 << 20);
    server.start("user 0 0 base.img 0 -1 -1\nclone 192.0.2.2 0 ndp0\nuser 192.0.2.2 1 plain.img 0 -1 -1\nson\n");
    let units = ["nd0", "nd1"];
    for unit in units {
        machine.sh(&format!(
            "{} write {unit} < {}",
            program("nd-client").display(),
            server.folder().join("base.img").display()
        ));
    }
    for load in [RANDOM_READS, RANDOM_WRITES] {
        let [clone, plain] = Samples::in_turn(report.rounds, |which| {
            load.rate(load.by_nd_client(&machine, units[which], report.seconds))
        });
        report.compare(
            &format!("A written clone: {}", load.name()),
            &clone,
            ("a plain unit", &plain),
            Goal::AtLeast(0.9),
        );
    }
}

pub fn cold(report: &mut Report) {
    let [host, machine] = Host::pair(1500);
    let mut server = Server::new(&host);
    let disk = server.folder().join("disk.img");
    fill(&disk, 4096);
    server.args(&["--nbd", "on"]).start("user 192.0.2.2 0 disk.img 0 -1 -1\nson\n");
    let [ours, cached, direct] = Samples::in_turn(report.rounds, |which| {
        drop_from_cache(&disk);
        let local =
            format!("--ioengine=io_uring --direct={} --filename={}", which / 2, disk.display());
        RANDOM_READS.rate(match which {
            0 => RANDOM_READS.by_fio(
                &machine,
                "--ioengine=nbd --uri=nbd://192.0.2.1/nd0",
                report.seconds,
            ),
            _ => RANDOM_READS.by_fio(&host, &local, report.seconds),
        })
    });
    let work = format!("nd over NBD: cold {}", RANDOM_READS.name());
    report.compare(&work, &ours, ("local fio", &cached), Goal::AtLeast(0.85));
    report.compare(&work, &ours, ("local fio, O_DIRECT", &direct), Goal::None);
}

/// Four readers keep the queue of a loop device full. QEMU holds the file under it to 150 requests a second.
pub fn beside_slow(report: &mut Report) {
    const THROTTLED: &str = "mkdir mnt; exec nbdfuse mnt/disk --socket-activation qemu-nbd \
        --object throttle-group,id=slow,x-iops-total=150 --image-opts \
        driver=throttle,throttle-group=slow,file.driver=null-co,file.size=64G";
    let [host, machine] = Host::pair(1500);
    let mut server = Server::new(&host);
    let fuse: Process =
        host.command("sh").args(["-ec", THROTTLED]).current_dir(server.folder().path()).start();
    let file: PathBuf = format!("/proc/{}/cwd/mnt/disk", fuse.id()).into();
    wait_until("the throttled file", || file.exists());
    let (device, _opened) = host.loop_device(&file);
    fill(&server.folder().join("warm.img"), 64);
    server
        .args(&["--threads", "1"])
        .start(&format!("user 0 0 {device} 0 -1 -1\nuser 192.0.2.2 1 warm.img 0 -1 -1\nson\n"));
    let cold = Load { depth: 64, ..RANDOM_READS };
    let seconds: u64 = report.seconds;
    let warm_reads = || {
        let status: serde_json::Value = server.status();
        let mut units = status["open_units"].as_array()?.iter();
        units.find(|open| open["unit"] == "nd1")?["reads"].as_f64()
    };
    // The server's count is sampled, since a client that waits to open its unit has not yet started its own clock.
    let [beside, alone] = Samples::in_turn(report.rounds, |which| {
        thread::scope(|scope| {
            scope.spawn(|| RANDOM_READS.by_nd_client(&machine, "nd1", seconds + 8));
            wait_until("the warm unit to open", || warm_reads().is_some());
            let readers: usize = if which == 0 { 4 } else { 0 };
            for _ in 0..readers {
                scope.spawn(|| cold.by_nd_client(&machine, "ndp0", seconds + 8));
            }
            // The queue fills meanwhile.
            thread::sleep(Duration::from_secs(1));
            let before: f64 = warm_reads().unwrap();
            let started: Instant = Instant::now();
            thread::sleep(Duration::from_secs(seconds));
            (warm_reads().unwrap() - before) / started.elapsed().as_secs_f64() / 1e3
        })
    });
    let work = format!("Beside a busy disk of 150 IOPS: {}", RANDOM_READS.name());
    report.compare(&work, &beside, ("beside an idle one", &alone), Goal::AtLeast(0.5));
}
