//! The real programs together on loopback, with no privilege. These are the end-to-end tests of `cargo xtask test --quick`.

use nd_lab::{Run, Server, program};
use nd_tests::{Exported, random_bytes};
use std::fs;
use std::net::SocketAddr;
use std::process::Command;

const MIB: usize = 1 << 20;

/// A server, which this machine reaches as the client 127.0.0.1.
struct Site {
    server: Server,
    address: SocketAddr,
}

impl Site {
    /// The table can use `disk.img`, of 4 MiB.
    fn start(table: &str) -> Self {
        let (mut server, address) = Server::on_loopback();
        server.disk("disk.img", 4 * MIB as u64);
        server.start(table);
        Self { server, address }
    }

    /// `arguments` are split at blanks.
    fn client(&self, arguments: &str) -> Command {
        let mut client = Command::new(program("nd-client"));
        client.args(["--transport", "udp", "--key", "none", "--server", &self.address.to_string()]);
        client.args(arguments.split_whitespace());
        client
    }

    #[track_caller]
    fn read(&self, unit: &str) -> Vec<u8> {
        self.client(&format!("read {unit}")).run().success().stdout
    }

    #[track_caller]
    fn write(&self, unit: &str, data: &[u8]) {
        self.client(&format!("write {unit}")).feed(data).success();
    }

    fn disk(&self) -> Vec<u8> {
        fs::read(self.server.folder().join("disk.img")).unwrap()
    }
}

#[test]
fn a_write_lands_in_its_slice_of_the_disk_and_nowhere_else() {
    let site = Site::start("user 127.0.0.1 0 disk.img 2048 2048 -1\nson\n");
    let data: Vec<u8> = random_bytes(1, MIB);
    site.write("nd0", &data);
    assert!(site.read("nd0") == data);
    assert!(site.disk() == [vec![0; MIB], data, vec![0; 2 * MIB]].concat());
}

#[test]
fn a_client_can_write_neither_a_public_unit_nor_that_of_another() {
    let site = Site::start(
        "user 0 0 disk.img 0 2048 -1\nuser 127.0.0.2 0 disk.img 2048 2048 -1\nuser 127.0.0.1 1 disk.img 4096 2048 -1\nson\n",
    );
    assert!(site.read("ndp0") == vec![0; MIB]);
    for unit in ["ndp0", "nd0"] {
        let error: String = site.client(&format!("write {unit}")).feed(&[1; 512]).failure();
        assert!(error.contains(unit), "{error}");
    }
    assert!(site.disk() == vec![0; 4 * MIB]);
}

#[test]
fn a_unit_has_one_writer_at_a_time() {
    let site = Site::start("user 127.0.0.1 0 disk.img 0 -1 -1\nson\n");
    let mut first = Exported::of(site.client(""), "nd0");
    first.write(0, &[1; 512]).unwrap();
    site.client("write nd0").feed(&[2; 512]).failure();
    assert_eq!(first.read(0, 512), Ok(vec![1; 512]));
}

#[test]
fn a_client_and_a_live_change_outlast_the_death_of_the_server() {
    let mut site = Site::start("son\n");
    site.server.ndctl(&["user", "127.0.0.1", "0", "disk.img", "0", "-1", "-1"]);
    let mut unit = Exported::of(site.client(""), "nd0");
    let data: Vec<u8> = random_bytes(2, 64 << 10);
    unit.write(0, &data).unwrap();

    site.server.kill();
    unit.start_write(data.len(), &data);
    site.server.restart();
    unit.finish().unwrap();
    unit.flush().unwrap();
    assert!(site.disk().starts_with(&data.repeat(2)));
}

#[test]
fn a_clone_keeps_its_writes_apart_from_the_image_through_a_reset_and_an_undo() {
    let mut site = Site::start("son\n");
    let image: Vec<u8> = random_bytes(3, MIB);
    site.server.folder().write("image", &image);
    site.server.ndctl(&["publish", "ndp0", "image"]);
    site.server.ndctl(&["clone", "127.0.0.1", "0", "ndp0", "keep"]);
    site.write("nd0", &[7; 1024]);
    let changed: Vec<u8> = [&[7; 1024], &image[1024..]].concat();

    site.server.restart();
    assert!(site.read("nd0") == changed);
    assert!(site.read("ndp0") == image);
    site.server.ndctl(&["reset", "127.0.0.1", "0"]);
    assert!(site.read("nd0") == image);
    site.server.ndctl(&["undo", "127.0.0.1", "0"]);
    assert!(site.read("nd0") == changed);
}
