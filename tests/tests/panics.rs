//! A panic on any thread ends the process, and whatever watches it recovers.

use nd_lab::{Guest, Kernel, Network, Run, Server, wait_until, workspace};
use nd_tests::{Exported, client};
use std::path::{Path, PathBuf};
use std::{fs, process::Command};

const TABLE: &str = "user 192.0.2.2 0 disk.img 0 -1 -1\nson\n";

fn build_stop_clock(folder: &Path) -> PathBuf {
    let library: PathBuf = folder.join("stop_clock.so");
    let source: PathBuf = workspace().join("tests/programs/stop_clock.c");
    Command::new("cc").args(["-shared", "-fPIC", "-o"]).arg(&library).arg(source).check();
    library
}

#[test]
fn a_panic_on_any_thread_ends_the_server_and_its_clients_go_on_with_the_next() {
    let network = Network::new();
    let machine = network.host(2);
    let mut server = Server::new(&network.host(1));
    let folder: PathBuf = server.folder().join("triggers");
    fs::create_dir(&folder).unwrap();
    server.disk("disk.img", 1 << 20);
    server.env("LD_PRELOAD", &build_stop_clock(&folder)).env("STOP_CLOCK", &folder).start(TABLE);
    let mut unit: Exported = Exported::new(&machine, "", "nd0");
    for (number, thread) in (1..).zip(["group-0", "core", "admin"]) {
        unit.write(0, &[number; 512]).unwrap();
        fs::write(folder.join(thread), "").unwrap();
        let _waker = client(&machine, "list").start();
        wait_until("the panic", || server.log().contains("panicked"));
        wait_until(&format!("the server to end with its thread {thread}"), || !server.is_running());
        assert!(server.log().contains(&format!("thread {thread} panicked")), "{}", server.log());
        server.restart();
        assert_eq!(unit.read(0, 512), Ok(vec![number; 512]));
    }
}

#[test]
fn a_panic_on_an_io_thread_ends_the_daemon_and_another_takes_over() {
    let program: PathBuf = nd_lab::program("nd-client");
    let network = Network::new();
    let guest: Guest = Guest::builder().kernel(Kernel::V6_12).nic(&network, 2).start();
    let mut server = Server::new(&network.host(1));
    let disk: PathBuf = server.disk("disk.img", 1 << 20);
    server.start(TABLE);
    build_stop_clock(guest.shared());
    guest.check(&format!(
        "cp stop_clock.so /run; STOP_CLOCK=/run LD_PRELOAD=/run/stop_clock.so {program:?} attach nd0
        touch /run/nd0"
    ));
    let writer = guest.spawn("echo survived | dd of=/dev/nd0 bs=512 conv=sync,fsync oflag=direct");
    wait_until("the write to land", || fs::read(&disk).unwrap().starts_with(b"survived"));
    assert_eq!(writer.wait().0, 0, "{}", writer.output());
    let log: String = guest.check("dmesg");
    assert!(log.contains("thread nd0 panicked") && log.contains("taken over"), "{log}");
}
