//! What clients see while the table changes.

use nd_lab::{Host, Network, Outcome, Process, Run, Server, program, wait_until};
use nd_tests::random_bytes;
use std::{fs, io::Write, process::Stdio};

const MIB: usize = 1 << 20;

fn nd_client(host: &Host, line: &str, input: &[u8]) -> Outcome {
    host.command(program("nd-client"))
        .args(["--server", "192.0.2.1"])
        .args(line.split(' '))
        .feed(input)
}

#[test]
fn a_grant_reaches_the_right_sectors_and_ends_with_its_line() {
    let network = Network::new();
    let mut server = Server::new(&network.host(1));
    let bill = network.host(2);
    let second_path = network.host(3);
    let disk = server.disk("disk.img", 3 * MIB as u64);
    server.start("user 192.0.2.2 1 disk.img 0 1M -1\nson\n");
    server.ndctl(&["user", "192.0.2.2", "0", "disk.img", "-1", "1M", "-1"]);
    let data = random_bytes(1, MIB);
    nd_client(&bill, "write nd0", &data).success();
    assert!(fs::read(disk).unwrap() == [&vec![0; MIB], &data[..], &vec![0; MIB]].concat());

    let refusal = "no such unit";
    assert!(nd_client(&second_path, "read nd0", b"").failure().contains(refusal));
    server.ndctl(&["alias", "192.0.2.2", "192.0.2.3"]);
    assert!(nd_client(&second_path, "read nd0", b"").success().stdout == data);
    server.ndctl(&["reload"]);
    assert!(nd_client(&bill, "read nd0", b"").failure().contains(refusal));
}

#[test]
fn a_writer_outlasts_a_thousand_changes_to_another_unit() {
    const CHANGES: usize = 1000;
    const PIECE: usize = 16 << 10;
    let network = Network::new();
    let mut server = Server::new(&network.host(1));
    let bill = network.host(2);
    let disk = server.disk("disk.img", 32 * MIB as u64);
    server.start("user 192.0.2.2 0 disk.img 0 16M -1\nson\n");
    let mut command = bill.command(program("nd-client"));
    let mut writer = Process::start(command.args(["write", "nd0"]), Stdio::piped());
    let mut pipe = writer.stdin();
    let data = random_bytes(2, CHANGES * PIECE);
    wait_until("the unit to be open", || server.status()["open_units"][0]["unit"] == "nd0");
    for (size, piece) in (1..).zip(data.chunks(PIECE)) {
        pipe.write_all(piece).unwrap();
        server.ndctl(&["user", "192.0.2.3", "0", "disk.img", "auto", &format!("{size}K"), "-1"]);
    }
    // The counters of an open start again if it is taken away.
    let status = server.status();
    assert_eq!(
        status["open_units"][0]["written_bytes"],
        status["transports"]["tcp"]["written_bytes"]
    );
    drop(pipe);
    writer.wait().success();
    assert!(fs::read(disk).unwrap().starts_with(&data));
}
