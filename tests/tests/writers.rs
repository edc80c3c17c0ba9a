//! A writer never comes back over another's flushed data: in migration, on a full disk, or without its record.

use nd_lab::{Host, Network, Process, Run, Server, Signal, wait_until};
use nd_tests::{Exported, Tmpfs, client, client_in_boot};
use std::path::PathBuf;
use std::{fs, process::Stdio};

/// Two machines that are one client.
const TABLE: &str = "user 192.0.2.2 0 disk.img 0 -1 -1\nalias 192.0.2.2 192.0.2.3\nson\n";
const OLD: [u8; 4096] = [1; 4096];
const NEW: [u8; 4096] = [2; 4096];

struct Site {
    server: Server,
    machines: [Host; 2],
    _network: Network,
}

impl Site {
    fn new() -> Self {
        let network = Network::new();
        let server = Server::new(&network.host(1));
        server.disk("disk.img", 1 << 20);
        Self { server, machines: [network.host(2), network.host(3)], _network: network }
    }

    fn first_byte(&self) -> u8 {
        fs::read(self.server.folder().join("disk.img")).unwrap()[0]
    }

    /// A client that has written and not flushed, and then stands still.
    fn stall_old_writer(&self) -> Exported {
        let mut old: Exported = Exported::new(&self.machines[0], "", "nd0");
        old.write(0, &OLD).unwrap();
        old.process.signal(Signal::SIGSTOP);
        old
    }

    fn start_new_writer(&self) -> Process {
        let data = fs::File::open(self.server.folder().write("data", NEW)).unwrap();
        let mut command = client_in_boot(&self.machines[1], self.server.folder(), 2, "write nd0");
        Process::start(&mut command, Stdio::from(data))
    }

    #[track_caller]
    fn assert_is_kept_out(&self, mut old: Exported) {
        old.process.signal(Signal::SIGCONT);
        let flushed = old.flush();
        assert_eq!(self.first_byte(), NEW[0], "the old writer has overwritten flushed data");
        assert!(flushed.is_err());
    }
}

#[test]
fn a_migrations_source_never_replays_over_its_target() {
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        let mut site: Site = Site::new();
        site.server.start(TABLE);
        let [mut source, mut target] =
            site.machines.each_ref().map(|host| Exported::new(host, "", "nd0 --access migration"));
        source.write(0, &OLD).unwrap();
        target.write(0, &NEW).and(target.flush()).unwrap();
        site.server.signal(signal);
        wait_until("the server to end", || !site.server.is_running());
        site.server.restart();
        source.flush().unwrap();
        assert_eq!(site.first_byte(), NEW[0], "the source has overwritten flushed data");
        assert_eq!([source.read(0, 4096), target.read(0, 4096)], [Ok(NEW.into()), Ok(NEW.into())]);
    }
}

#[test]
fn a_writer_of_a_migration_that_is_over_does_not_come_back() {
    let mut site: Site = Site::new();
    site.server.start(TABLE);
    let mut old: Exported = Exported::new(&site.machines[0], "", "nd0 --access migration");
    old.write(0, &OLD).unwrap();
    old.process.signal(Signal::SIGSTOP);
    site.start_new_writer().wait().success();
    site.server.restart();
    site.assert_is_kept_out(old);
}

#[test]
fn a_full_disk_lets_no_superseded_writer_back() {
    let mut site: Site = Site::new();
    let disk: Tmpfs = Tmpfs::new("64M");
    disk.mount_on(&site.server, "state");
    site.server.start(TABLE);
    let old: Exported = site.stall_old_writer();

    disk.fill();
    let mut new: Process = site.start_new_writer();
    wait_until("the new writer to be served or to wait", || {
        !new.is_running() || site.server.log().contains("writers.json")
    });
    disk.make_room();
    new.wait().success();
    site.server.restart();
    site.assert_is_kept_out(old);
}

#[test]
fn while_the_records_cannot_be_stored_only_new_writers_wait() {
    let mut site: Site = Site::new();
    site.server.start(TABLE);
    let mut old: Exported = Exported::new(&site.machines[0], "", "nd0");
    old.write(0, &OLD).unwrap();
    let obstacle: PathBuf = site.server.folder().join("state/writers.json.new");
    fs::create_dir(&obstacle).unwrap();
    site.server.restart();
    assert!(site.server.folder().join("state/writers.json").exists());
    old.write(0, &OLD).unwrap();
    old.process.signal(Signal::SIGSTOP);

    let mut new: Process = site.start_new_writer();
    wait_until("the old writer to be fenced", || {
        site.server.status()["open_units"].as_array().unwrap().is_empty()
    });
    let read: Vec<u8> = client(&site.machines[1], "read nd0 --length 4096").run().success().stdout;
    assert!(read == OLD && new.is_running());
    fs::remove_dir(obstacle).unwrap();
    new.wait().success();
    site.server.restart();
    site.assert_is_kept_out(old);
}

#[test]
fn lost_records_let_no_superseded_writer_back() {
    let mut site: Site = Site::new();
    site.server.start(TABLE);
    let old: Exported = site.stall_old_writer();
    site.start_new_writer().wait().success();
    site.server.kill();
    fs::remove_file(site.server.folder().join("state/writers.json")).unwrap();
    site.server.restart();
    site.assert_is_kept_out(old);
}

#[test]
fn a_client_that_is_renamed_and_named_back_lets_no_superseded_writer_back() {
    let renamed: &str = "user 192.0.2.3 0 disk.img 0 -1 -1\nson\n";
    let mut site: Site = Site::new();
    site.server.start(TABLE);
    let old: Exported = site.stall_old_writer();
    site.server.start(renamed);
    site.start_new_writer().wait().success();
    site.server.start(TABLE);
    site.assert_is_kept_out(old);
}
