//! Overrides of librbd's settings, on a real Ceph. One cluster serves them all, since that takes long to start.

use nd_lab::{Ceph, Host, Network, Server, Signal, wait_until};
use nd_tests::Exported;
use std::time::Duration;

const TABLE: &str = "user 192.0.2.2 0 rbd:rbd/unit 0 -1 -1\nson\n";
const FIRST: &str = "--server 192.0.2.11";

fn offline_reason(server: &Server) -> Option<String> {
    server.status()["units"][0]["offline"].as_str().map(String::from)
}

/// Runs the command that stands between backquotes in `advice`.
fn follow(ceph: &Ceph, advice: &str) {
    ceph.sh(advice.split('`').nth(1).unwrap());
}

#[track_caller]
fn assert_writes_wait_for_the_osd(ceph: &mut Ceph, unit: &mut Exported) {
    // librbd's cache writes through until it has seen a flush.
    unit.write(0, &[1; 4096]).unwrap();
    unit.flush().unwrap();
    ceph.signal_osd(Signal::SIGSTOP);
    unit.start_write(0, &[2; 4096]);
    // No condition can show that an answer will never come.
    std::thread::sleep(Duration::from_secs(1));
    let has_answered: bool = unit.has_answered();
    ceph.signal_osd(Signal::SIGCONT);
    assert!(!has_answered, "a write was acknowledged while the only OSD was stopped");
    unit.finish().unwrap();
}

#[test]
fn no_override_makes_an_acknowledged_write_unsafe() {
    let network = Network::new();
    let mut ceph = Ceph::start(&network.host(9));
    let machine: Host = network.host(2);
    let mut server: Server = ceph.gateway(&network.host(11));
    ceph.sh("rbd create unit --size 8M; rbd config pool set rbd rbd_cache true");
    server.start(TABLE);
    let reason: Option<String> = offline_reason(&server);
    if let Some(reason) = &reason {
        follow(&ceph, reason);
    }
    let mut unit = Exported::new(&machine, FIRST, "nd0");
    assert_writes_wait_for_the_osd(&mut ceph, &mut unit);
    assert!(reason.unwrap().contains("sets rbd_cache to \"true\""));

    let mut second: Server = ceph.gateway(&network.host(12));
    for setting in
        ["pool set rbd rbd_plugins pwl_cache", "image set unit rbd_blocklist_on_break_lock 0"]
    {
        ceph.sh(&format!("rbd config {setting}"));
        second.start(TABLE);
        follow(&ceph, &offline_reason(&second).expect(setting));
        wait_until("the unit to come back", || offline_reason(&second).is_none());
    }
    drop(unit);
    override_while_open(&mut ceph, &machine, [server, second]);
}

/// The overrides change nothing for the servers that have the image, and stop the one that must open it again.
fn override_while_open(ceph: &mut Ceph, machine: &Host, mut servers: [Server; 2]) {
    let mut unit = Exported::new(machine, FIRST, "nd0");
    unit.write(0, &[3; 4096]).unwrap();
    // The pool's settings can be corrected without waiting for a dead server's lock, as the image's cannot.
    ceph.sh("rbd config pool set rbd rbd_blocklist_on_break_lock false");
    ceph.sh("for name in rbd_cache rbd_blocklist_on_break_lock; do rbd config image remove unit $name; done");
    assert_writes_wait_for_the_osd(ceph, &mut unit);

    let owner: usize = usize::from(!ceph.sh("rbd lock ls unit").contains("192.0.2.11:"));
    servers[owner].signal(Signal::SIGSTOP);
    unit.write(0, &[4; 4096]).unwrap();
    assert!(ceph.sh("ceph osd blocklist ls").contains(&format!("192.0.2.{}:", 11 + owner)));
    servers[owner].signal(Signal::SIGCONT);
    servers[1 - owner].kill();
    unit.start_write(0, &[5; 4096]);
    wait_until("the fenced server to refuse the image", || {
        assert!(!unit.has_answered());
        servers[owner].log().contains("I/O waits, since rbd:rbd/unit")
    });
    ceph.sh("for name in rbd_cache rbd_blocklist_on_break_lock; do rbd config pool remove rbd $name; done");
    unit.finish().unwrap();
    assert_writes_wait_for_the_osd(ceph, &mut unit);
}
