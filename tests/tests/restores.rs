//! The state folder, or a part of it, comes back from a backup under a running client.

use nd_lab::{Guest, Host, Network, Run, Server, Signal, wait_until};
use nd_tests::{Exported, client};
use std::path::{Path, PathBuf};
use std::{fs, process::Command};

const EIO: u32 = 5;
const YESTERDAY: [u8; 4096] = [1; 4096];
const TODAY: [u8; 4096] = [2; 4096];
const REASON: &str = "the server has an older copy of the unit";

fn start_with_clone(server: &mut Server, machine: &str) {
    server.start("son\n");
    server.folder().write("image", vec![9; 1 << 20]);
    server.ndctl(&["publish", "ndp0", "image"]);
    server.ndctl(&["clone", machine, "0", "ndp0", "swap=1M"]);
}

fn copy(from: &Path, to: &Path) {
    Command::new("rm").arg("-rf").arg(to).check();
    Command::new("cp").arg("-a").arg(from).arg(to).check();
}

struct Site {
    server: Server,
    machine: Host,
    _network: Network,
}

impl Site {
    fn new() -> Self {
        let network = Network::new();
        let mut server = Server::new(&network.host(1));
        start_with_clone(&mut server, "192.0.2.2");
        Self { server, machine: network.host(2), _network: network }
    }

    fn export(&self, unit: &str) -> Exported {
        Exported::new(&self.machine, "", unit)
    }

    fn stop(&mut self) {
        self.server.signal(Signal::SIGTERM);
        wait_until("the server to end", || !self.server.is_running());
    }

    fn back_up(&self) {
        copy(&self.server.folder().join("state"), &self.server.folder().join("backup"));
    }

    /// Puts back `part` of the state folder, and starts the server.
    fn restore(&mut self, part: &Path) {
        self.server.kill();
        let backup: PathBuf = self.server.folder().join("backup").join(part);
        copy(&backup, &self.server.folder().join("state").join(part));
        self.server.restart();
    }

    /// The image that has `data` in it, within the state folder.
    fn file_with(&self, data: &[u8]) -> PathBuf {
        let files = fs::read_dir(self.server.folder().join("state/images")).unwrap().flatten();
        let mut matching = files.filter(|file| {
            fs::read(file.path()).is_ok_and(|bytes| bytes.chunks(4096).any(|block| block == data))
        });
        Path::new("images").join(matching.next().unwrap().file_name())
    }
}

fn store(unit: &mut Exported, data: &[u8]) {
    unit.write(0, data).and(unit.flush()).unwrap();
}

#[track_caller]
fn assert_is_refused(unit: &mut Exported) {
    let first_byte = unit.read(0, 4096).map(|bytes| bytes[0]);
    assert_eq!(first_byte, Err(EIO), "it has gone on with the older copy");
    unit.process.wait_for_output(REASON);
}

#[test]
fn a_waiting_client_does_not_go_on_with_a_cold_backup() {
    let mut site: Site = Site::new();
    let mut root: Exported = site.export("nd0");
    store(&mut root, &YESTERDAY);
    site.stop();
    site.back_up();
    site.server.restart();
    store(&mut root, &TODAY);
    site.stop();
    site.restore(Path::new(""));
    assert_is_refused(&mut root);

    drop(root);
    let mut rebooted: Exported = site.export("nd0");
    site.server.restart();
    assert_eq!(rebooted.read(0, 4096), Ok(YESTERDAY.into()));
}

#[test]
fn nor_with_any_part_of_a_snapshot_that_was_taken_while_it_was_connected() {
    for part in [Some(""), Some("images"), None] {
        let mut site: Site = Site::new();
        let mut root: Exported = site.export("nd0");
        store(&mut root, &YESTERDAY);
        site.back_up();
        store(&mut root, &TODAY);
        site.restore(&part.map_or_else(|| site.file_with(&TODAY), PathBuf::from));
        assert_is_refused(&mut root);
    }
}

#[test]
fn nor_with_older_swap() {
    let mut site: Site = Site::new();
    let mut swap: Exported = site.export("nd1");
    store(&mut swap, &YESTERDAY);
    site.back_up();
    store(&mut swap, &TODAY);
    site.restore(Path::new(""));
    assert_is_refused(&mut swap);
}

#[test]
fn nor_does_a_reader_that_has_seen_the_newer_copy() {
    let mut site: Site = Site::new();
    client(&site.machine, "write nd0").feed(&YESTERDAY).success();
    let mut reader: Exported = site.export("nd0 --access ro");
    site.back_up();
    client(&site.machine, "write nd0").feed(&TODAY).success();
    site.server.restart();
    assert_eq!(reader.read(0, 4096), Ok(TODAY.into()));
    site.restore(Path::new(""));
    assert_is_refused(&mut reader);
}

/// That is what covers the clients that keep no count.
#[test]
fn the_server_itself_refuses_a_clone_that_is_older_than_its_records() {
    let mut site: Site = Site::new();
    let mut root: Exported = site.export("nd0");
    store(&mut root, &YESTERDAY);
    site.back_up();
    store(&mut root, &TODAY);
    site.stop();
    site.restore(&site.file_with(&TODAY));
    assert_is_refused(&mut root);
    let logged: &str = "192.0.2.2: cannot open nd0, since the server's copy is older";
    assert!(site.server.log().contains(logged), "{}", site.server.log());
}

#[test]
fn a_client_goes_on_with_a_copy_that_has_all_that_it_flushed() {
    let mut site: Site = Site::new();
    let mut root: Exported = site.export("nd0");
    for round in 1..10 {
        store(&mut root, &[round; 4096]);
        site.back_up();
        root.write(4096, &[round; 4096]).unwrap();
        site.restore(Path::new(""));
        assert_eq!(root.read(0, 8192), Ok(vec![round; 8192]));
    }
}

#[test]
fn a_diskless_machine_on_rdma_reboots_even_if_its_daemon_was_replaced_meanwhile() {
    let [nd_client, nd_server] = ["nd-client", "nd-server"].map(nd_lab::program);
    let network = Network::new();
    let guest: Guest = Guest::builder().nic(&network, 1).rdma().start();
    let mut server = Server::in_guest(&guest);
    start_with_clone(server.args(&["--state-dir", "/run/state"]), "192.0.2.1");
    let store = |word: &str| {
        guest.check(&format!("echo {word} | dd of=/dev/nd0 bs=4K conv=sync,fsync oflag=direct"))
    };
    guest.check(&format!(
        "{nd_client:?} --server 192.0.2.1 --transport rdma attach nd0 --on-version-change reboot"
    ));
    store("first");
    server.restart();
    store("yesterday");
    guest.check("cp -a /run/state /run/backup");
    store("today");
    assert_ne!(server.status()["transports"]["rdma"]["flushes"], 0);

    server.kill();
    guest.check(
        r#"kill -KILL $(nd-client status --json | grep -o '"pid":[0-9]*' | cut -d: -f2)
        rm -r /run/state; mv /run/backup /run/state"#,
    );
    wait_until("another daemon", || guest.check("dmesg").contains("taken over"));
    let folder: PathBuf = server.folder().path().into();
    // The machine may be gone before the server could be asked whether it is ready.
    let script: String = format!(
        "cd {folder:?}
        {nd_server:?} --table nd.local --state-dir /run/state --control /run/control --local-units off &
        dd if=/dev/nd0 bs=4K count=1 iflag=direct > /dev/console; wait"
    );
    let _job = guest.spawn(&script);
    wait_until("the read or the reboot", || {
        let console: String = guest.console();
        assert!(!console.contains("yesterday"), "it has gone on with the older copy");
        console.contains("nd0: the server has an older copy of it: rebooting")
    });
    guest.wait_until_off();
}
