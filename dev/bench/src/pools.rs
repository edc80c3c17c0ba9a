//! What it costs to keep a unit on several servers.

use crate::load::{LONG_READS, LONG_WRITES, Load, RANDOM_READS, RANDOM_WRITES, fill};
use crate::report::{Goal, Report, Samples};
use nd_lab::{Ceph, Network, Server, wait_until};

const LOADS: [Load; 4] = [RANDOM_READS, RANDOM_WRITES, LONG_READS, LONG_WRITES];

pub fn mirror(report: &mut Report) {
    let network = Network::new();
    let mut servers = [1, 3].map(|number| Server::new(&network.host(number)));
    let machine = network.host(2);
    for server in &mut servers {
        for name in ["leg.img", "plain.img"] {
            fill(&server.folder().join(name), 256);
        }
        server.start("user 192.0.2.2 0 leg.img 0 -1 -1 mirror=192.0.2.1,192.0.2.3\nuser 192.0.2.2 1 plain.img 0 -1 -1\nson\n");
    }
    wait_until("the legs to be in step", || {
        servers[0].try_ndctl(&["pool", "verify"], "").status == 0
    });
    for load in LOADS {
        let [two, one] = Samples::in_turn(report.rounds, |which| {
            load.rate(load.by_nd_client(
                &machine,
                ["nd0", "--transport udp nd1"][which],
                report.seconds,
            ))
        });
        report.compare(
            &format!("Two legs: {}", load.name()),
            &two,
            ("one, on UDP too", &one),
            Goal::AtLeast(if load.writes() { 0.45 } else { 0.9 }),
        );
    }
}

pub fn ceph(report: &mut Report) {
    let network = Network::new();
    let ceph = Ceph::start(&network.host(9));
    let host = network.host(1);
    let machine = network.host(2);
    let mut server = ceph.gateway(&host);
    let data = server.folder().join("data");
    fill(&data, 256);
    ceph.sh(&format!("rbd import --no-progress {} unit", data.display()));
    server.args(&["--nbd", "on"]).start("user 192.0.2.2 0 rbd:rbd/unit 0 -1 -1\nson\n");
    // As for nd, an acknowledged write is on the OSD.
    let direct =
        format!("CEPH_CONF={} CEPH_ARGS=--rbd_cache=false", ceph.configuration().display());
    for load in LOADS {
        let [ours, theirs] = Samples::in_turn(report.rounds, |which| {
            wait_until("the lock to be free", || ceph.sh("rbd lock ls unit").is_empty());
            load.rate(match which {
                0 => load.by_fio(
                    &machine,
                    "--ioengine=nbd --uri=nbd://192.0.2.1/nd0",
                    report.seconds,
                ),
                _ => load.read_fio(&host.sh(&format!(
                    "{direct} {}",
                    load.fio_command("--ioengine=rbd --pool=rbd --rbdname=unit", report.seconds)
                ))),
            })
        });
        report.compare(
            &format!("Ceph through nd over NBD: {}", load.name()),
            &ours,
            ("fio's rbd engine", &theirs),
            Goal::AtLeast(0.8),
        );
    }
}
