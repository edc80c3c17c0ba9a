//! Local units, on real loop devices.

use nd_lab::{Host, Network, Process, Run, Server, Signal, wait_until};
use nd_tests::client;
use std::io::Write;
use std::os::unix::fs::FileTypeExt;
use std::path::PathBuf;
use std::process::{ChildStdin, Command, Stdio};

const MIB: usize = 1 << 20;

struct Site {
    network: Network,
    host: Host,
    server: Server,
    client: Host,
    ndl0: PathBuf,
}

impl Site {
    fn new() -> Self {
        Self::named("192.0.2.2")
    }

    /// The table calls the client `name`.
    fn named(name: &str) -> Self {
        let network = Network::new();
        let host = network.host(1);
        let client = network.host(2);
        let mut server = Server::new(&host);
        server.folder().write("disk.img", vec![0x55; 20 * MIB]);
        let folder = server.folder().path().display().to_string();
        server
            .args(&["--local-units", &folder])
            .hosts("192.0.2.2 joan\n")
            .start(&format!("user {name} 0 disk.img 1M 16M 0\nson\n"));
        let site = Self { ndl0: server.folder().join("ndl0"), network, host, server, client };
        site.wait_until_free();
        site
    }

    /// Shell text on the server, in its folder. What it mounts lasts as long as it runs.
    fn shell(&self, script: &str) -> Command {
        let mut shell = self.host.command("bash");
        shell.args(["-e", "-o", "pipefail", "-c", script]).current_dir(self.server.folder().path());
        shell
    }

    fn is_read_only(&self) -> bool {
        self.shell("blockdev --getro ndl0").check() == "1\n"
    }

    fn wait_until_free(&self) {
        wait_until("ndl0 to be writable", || !self.is_read_only());
    }

    /// A client that has the unit open for writing, until its input is dropped.
    fn writer(&self) -> (Process, ChildStdin) {
        let mut writer = Process::start(&mut client(&self.client, "write nd0"), Stdio::piped());
        writer.wait_for_output("using TCP");
        let input = writer.stdin();
        (writer, input)
    }

    fn loop_devices(&self) -> usize {
        self.shell("losetup --associated disk.img").check().lines().count()
    }
}

/// A clean stop removes the loop devices, which belong to the whole machine.
impl Drop for Site {
    fn drop(&mut self) {
        self.server.signal(Signal::SIGTERM);
        wait_until("nd-server to end", || !self.server.is_running());
        if !std::thread::panicking() {
            wait_until("the loop devices to go", || self.loop_devices() == 0);
        }
    }
}

#[test]
fn what_the_server_makes_the_client_reads_and_the_reverse() {
    let mut site = Site::new();
    assert!(site.ndl0.metadata().unwrap().file_type().is_block_device());
    site.shell("mkdir files; echo 'from the server' > files/note; mkfs.ext4 -q -d files ndl0")
        .check();
    site.server.folder().write("copy", client(&site.client, "read nd0").run().success().stdout);
    assert_eq!(
        site.shell("e2fsck -fn copy >&2; debugfs -R 'cat note' copy").check(),
        "from the server\n"
    );

    // While it is open, the kernel keeps what has been read of it.
    let mut reader =
        site.shell("exec 3< ndl0; cat ndl0 > /dev/null; echo cached; exec sleep 600").start();
    reader.wait_for_output("cached");
    site.shell("echo 'from the client' > reply; debugfs -w -R 'write reply reply' copy").check();
    let (mut writer, mut input) = site.writer();
    site.shell("cat ndl0 > /dev/null").check();
    input.write_all(&std::fs::read(site.server.folder().join("copy")).unwrap()).unwrap();
    drop(input);
    writer.wait().success();
    site.wait_until_free();
    assert_eq!(
        site.shell("e2fsck -fp ndl0 >&2; debugfs -R 'cat reply' ndl0").check(),
        "from the client\n"
    );
    let disk = std::fs::read(site.server.folder().join("disk.img")).unwrap();
    assert!(disk[..MIB].iter().chain(&disk[17 * MIB..]).all(|byte| *byte == 0x55));

    reader.kill();
    site.server.signal(Signal::SIGTERM);
    wait_until("nd-server to end", || !site.server.is_running());
    assert!(!site.ndl0.exists());
}

#[test]
fn a_unit_stays_locked_when_its_writer_s_machine_gets_another_name() {
    let site = Site::named("joan");
    let (_writer, _input) = site.writer();
    site.server.folder().write("nd.local", "user 192.0.2.2 0 disk.img 1M 16M 0\nson\n");
    site.server.ndctl(&["reload"]);
    assert_eq!(site.server.status()["open_units"][0]["unit"], "nd0");
    assert!(site.is_read_only());
}

#[test]
fn the_server_and_a_client_never_write_at_the_same_time() {
    let mut site = Site::new();
    site.shell("mkfs.ext4 -q ndl0; mkdir mnt").check();
    for user in ["mount $PWD/ndl0 mnt", "exec 3> ndl0"] {
        let mut holder = site.shell(&format!("{user}; echo holding; exec sleep 600")).start();
        holder.wait_for_output("holding");
        site.server.restart();
        assert_eq!(site.loop_devices(), 1);
        assert!(client(&site.client, "write nd0").feed(b"x").failure().contains("busy"), "{user}");
        assert!(site.server.try_ndctl(&["clear"], "").failure().contains("ndl0\" is in use"));
        site.server.ndctl(&["user", "192.0.2.3", "0", "disk.img", "0", "1M", "-1"]);
        holder.kill();
        wait_until("the client to get its unit", || {
            client(&site.client, "write nd0").feed(b"").status == 0
        });
        site.wait_until_free();
    }

    let (mut writer, input) = site.writer();
    for attempt in ["mkfs.ext4 -qF ndl0", "mount ndl0 mnt", "e2fsck -fy ndl0", "echo x > ndl0"] {
        site.shell(attempt).run().failure();
    }
    site.shell("e2fsck -fn ndl0").check();
    site.server.kill();
    site.shell("echo x > ndl0").run().failure();
    site.server.restart();
    site.shell("echo x > ndl0").run().failure();
    drop(input);
    writer.wait().success();
    site.wait_until_free();
}

#[test]
fn a_client_that_was_away_while_the_server_wrote_cannot_go_on() {
    for restarts in [false, true] {
        let mut site = Site::new();
        let (mut writer, mut input) = site.writer();
        site.network.set_link(2, false);
        site.server.restart();
        site.wait_until_free();
        site.shell("echo server | dd of=ndl0 conv=fsync").check();
        if restarts {
            site.server.restart();
        }
        site.network.set_link(2, true);
        let _ = input.write_all(&[7; 512]);
        drop(input);
        assert!(writer.wait().failure().contains("another writer has taken the unit"));
        assert_eq!(client(&site.client, "read nd0 --length 7").check(), "server\n");
    }
}

#[test]
fn the_devices_follow_the_table_and_replace_nothing() {
    let site = Site::new();
    let size = |node: &str| {
        site.shell(&format!("blockdev --getsize64 {node}")).check().trim().parse::<usize>().unwrap()
    };
    site.server.ndctl(&["user", "192.0.2.2", "0", "disk.img", "1M", "17M", "0"]);
    assert_eq!(size("ndl0"), 17 * MIB);
    site.server.folder().write("ndl2", "precious");
    let moved = "version 1\nuser 192.0.2.2 0 disk.img 2M 1M 1\nuser 192.0.2.2 1 disk.img 3M 1M 2\n";
    site.server.try_ndctl(&["-"], moved).success();
    assert!(!site.ndl0.exists() && size("ndl1") == MIB);
    site.shell("echo moved | dd of=ndl1 conv=fsync; grep -qx precious ndl2").check();
    assert_eq!(client(&site.client, "read nd0 --length 6").check(), "moved\n");
    assert!(
        site.server.log().contains("ndl2\" (File exists")
            && site.server.ndctl(&["status"]).contains("ndl1")
    );
    wait_until("the old loop device to go", || site.loop_devices() == 1);
}

/// The server and the mount share a mount namespace here, as they do on a real machine.
#[test]
fn a_mounted_local_unit_is_no_obstacle_only_to_its_own_unit_and_server() {
    let mut site = Site::new();
    site.server.kill();
    site.server.folder().write("renumbered", "user 192.0.2.2 0 disk.img 1M 16M 5\nson\n");
    let script = format!(
        "mkfs.ext4 -q ndl0; mkdir mnt; mount $PWD/ndl0 mnt
        start() {{ timeout 2 {} --state-dir $(mktemp -dp .) --control c \"$@\" 2>&1 | grep -c 'mounted on' || true; }}
        start --table nd.local --local-units $PWD
        start --table nd.local --local-units off
        start --table renumbered --local-units $PWD",
        nd_lab::quote(nd_lab::program("nd-server"))
    );
    let refusals = site.shell(&script).check();
    site.server.restart();
    assert_eq!(refusals, "0\n1\n1\n");
}
