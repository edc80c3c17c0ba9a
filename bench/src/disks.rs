//! A clone against a plain unit, and cold reads against the disk itself.

use crate::load::{RANDOM_READS, RANDOM_WRITES, drop_from_cache, fill};
use crate::report::{Goal, Report, Samples};
use nd_lab::{Host, Server, program};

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
    server.start("user 192.0.2.2 0 disk.img 0 -1 -1\nson\n");
    let [ours, cached, direct] = Samples::in_turn(report.rounds, |which| {
        drop_from_cache(&disk);
        let local =
            format!("--ioengine=io_uring --direct={} --filename={}", which / 2, disk.display());
        RANDOM_READS.rate(match which {
            0 => RANDOM_READS.by_nd_client(&machine, "nd0", report.seconds),
            _ => RANDOM_READS.by_fio(&host, &local, report.seconds),
        })
    });
    let work = format!("Cold {}", RANDOM_READS.name());
    report.compare(&work, &ours, ("local fio", &cached), Goal::AtLeast(0.85));
    report.compare(&work, &ours, ("local fio, O_DIRECT", &direct), Goal::None);
}
