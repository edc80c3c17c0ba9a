//! The server's disk fills up.

use crate::{Room, SERVER, SIZE, contents, image, patched};
use nd_lab::{Network, Run, program, wait_until};
use nd_tests::{Exported, Tmpfs, client};
use std::fs;

const ENOSPC: u32 = 28;

/// Writes from the start until there is no room, and returns how far it got.
fn fill(unit: &mut Exported) -> usize {
    let is_refused = |offset: &usize| match unit.write(*offset, &[1; 4096]) {
        Ok(()) => false,
        Err(error) => {
            assert_eq!(error, ENOSPC);
            true
        }
    };
    let full_at: usize = (0..SIZE).step_by(4096).find(is_refused).expect("the room runs out");
    unit.flush().unwrap();
    full_at
}

fn page(room: &Room, name: &str) -> String {
    room.machines[1].sh(&format!("curl -sf http://192.0.2.1:7081/{name}"))
}

fn doctor(room: &Room) -> String {
    room.server.try_ndctl(&["doctor"], "").text()
}

#[test]
fn a_full_disk_is_an_error_for_the_writer_and_damages_nothing() {
    let network = Network::new();
    let host = network.host(1);
    let machine = network.host(2);
    let folder = nd_lab::Scratch::new();
    folder.write("source.img", image(1));
    folder.write("nd.local", "clone 192.0.2.2 0 ndp0\nson\n");
    let script = r#"mkdir state && mount -t tmpfs -o size=6M none state && head -c 1M /dev/zero > state/ballast &&
        exec "$0" --table nd.local --state-dir state --control control --local-units off"#;
    let mut server = host.command("unshare");
    let mut server = server
        .args(["--mount", "sh", "-c", script])
        .arg(program("nd-server"))
        .current_dir(folder.path())
        .start();
    server.wait_for_output("ready");
    let publish = || {
        host.command(program("ndctl"))
            .args("--control control publish ndp0 source.img".split(' '))
            .current_dir(folder.path())
            .run()
    };
    publish().success();
    assert!(publish().failure().contains("No space left"));

    let mut root = Exported::new(&machine, SERVER, "nd0");
    let mut expected = image(1);
    let full_at = (0..SIZE).step_by(8192).find(|offset| match root.write(*offset, &[1; 8192]) {
        Ok(()) => {
            expected[*offset..][..8192].fill(1);
            false
        }
        Err(error) => error == 28,
    });
    assert!(full_at.is_some_and(|offset| offset > 500 << 10));
    root.flush().unwrap();
    root.write(0, &[2; 512]).unwrap();
    expected[..512].fill(2);
    assert!(contents(&mut root) == expected);
    assert!(client(&machine, &format!("{SERVER} read ndp0")).run().success().stdout == image(1));

    fs::remove_file(format!("/proc/{}/cwd/state/ballast", server.id())).unwrap();
    root.write(SIZE - 8192, &[3; 8192]).unwrap();
    root.flush().unwrap();
    assert!(contents(&mut root) == patched(expected, SIZE - 8192, &[3; 8192]));
}

#[test]
fn one_machine_that_fills_the_disk_locks_out_no_other_and_no_command() {
    for place in ["state", "state/images"] {
        let disk = Tmpfs::new("7M");
        let mut room = Room::prepared("clone 192.0.2.0/24 0 ndp0", |server| {
            disk.mount_on(server, place);
            server.args(&["--http", "192.0.2.1:7081"]);
        });
        let mut root = Exported::new(&room.machines[0], SERVER, "nd0");
        let full_at: usize = fill(&mut root);

        let booted =
            client(&room.machines[1], &format!("{SERVER} --timeout 5 write nd0")).feed(&[2; 4096]);
        assert_eq!(booted.status, 0, "{}", booted.stderr);
        assert!(room.ndctl("status").contains("is full") && page(&room, "").contains("is full"));
        assert!(doctor(&room).contains("FAULT  storage"), "{}", doctor(&room));
        assert!(
            page(&room, "metrics")
                .lines()
                .any(|line| line.starts_with("nd_disk_full{") && line.ends_with(" 1"))
        );
        wait_until("the log to say so", || room.server.log().contains("is full"));

        // Now there is not a block left, and the server still starts and keeps its records.
        room.server.kill();
        disk.fill();
        room.server.restart();
        assert!(room.server.folder().join("state/writers.json").exists());
        assert!(contents(&mut root) == patched(image(1), 0, &vec![1; full_at]));
        root.process.signal(nd_lab::Signal::SIGTERM);
        root.process.wait();
        disk.fill();
        room.ndctl("clone 192.0.2.9 0 ndp0");
        disk.fill();
        room.ndctl("remove-clone 192.0.2.3 0");
        disk.fill();
        room.ndctl("reset 192.0.2.2 0");

        // The discarded clone gives up its room to whoever needs it.
        room.write(1, 0, &[3; 1 << 20]);
        assert!(room.read(1, "nd0") == patched(image(1), 0, &[3; 1 << 20]));
        assert!(room.refusal("undo 192.0.2.2 0").contains("no discarded nd0"));
    }
}

#[test]
fn a_generation_is_removed_from_a_full_disk_after_an_early_warning() {
    let disk = Tmpfs::new("48M");
    let room = Room::prepared("", |server| disk.mount_on(server, "state"));
    for number in 2..=11 {
        room.publish(number);
    }
    let warned: String = room.ndctl("status");
    disk.fill();
    room.ndctl("remove-generation ndp0 1");
    assert!(warned.contains("Warning: the disk of") && warned.contains("LOW"), "{warned}");
    room.ndctl("remove-generation ndp0 2");
    assert_eq!(room.server.status()["space"][0]["state"], "ok");
    assert!(room.read(0, "ndp0") == image(11));
}

#[test]
fn a_quota_bounds_a_clone_and_follows_its_line() {
    let room = Room::new("clone 192.0.2.0/24 0 ndp0 quota=1M");
    let mut root = Exported::new(&room.machines[0], SERVER, "nd0");
    let used = || room.server.status()["clones"][0]["used_bytes"].as_u64().unwrap();
    let full_at: usize = fill(&mut root);
    assert!(full_at > 900 << 10 && used() <= (1 << 20) + 8192, "{full_at} {}", used());
    root.write(0, &[2; 4096]).unwrap();
    assert!(room.ndctl("status").contains("near their quotas"));
    room.write(1, 0, &[3; 512 << 10]);

    room.ndctl("clone 192.0.2.0/24 0 ndp0 quota=2M");
    let full_at: usize = fill(&mut root);
    assert!(full_at > 1900 << 10 && used() <= (2 << 20) + 8192, "{full_at} {}", used());
    assert!(contents(&mut root) == patched(image(1), 0, &vec![1; full_at]));
}

#[test]
fn the_disk_of_a_sparse_unit_is_watched_too() {
    let disk = Tmpfs::new("2M");
    let room = Room::prepared("user 192.0.2.2 0 disks/root.img 0 -1 -1", |server| {
        disk.mount_on(server, "disks");
        server.disk("disks/root.img", SIZE as u64);
    });
    fill(&mut Exported::new(&room.machines[0], SERVER, "nd0"));
    assert!(room.server.status()["space"].is_array());
    wait_until("the status to say so", || room.ndctl("status").contains("disks is full"));
}
