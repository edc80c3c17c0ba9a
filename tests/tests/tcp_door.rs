//! Extended nd on TCP: when `auto` leaves it for UDP, and what the door does with other programs' bytes.

use nd_lab::{Host, Network, Run, Server, wait_until};
use nd_proto::extended::tcp::{PADDING, hello};
use nd_tests::raw::{Raw, RawNbd};
use nd_tests::{Exported, Load, client, random_bytes};
use std::io::Write;
use std::net::{Shutdown, TcpListener};

const PORT: u16 = 7077;
const MIB: usize = 1 << 20;

fn start(host: &Host, flags: &[&str]) -> Server {
    let mut server = Server::new(host);
    server.disk("disk.img", MIB as u64);
    server.args(flags).start("user 192.0.2.2 0 disk.img 0 -1 -1\nson\n");
    server
}

/// Writes and reads back with the default settings, and returns what nd-client said.
fn use_unit(machine: &Host) -> String {
    let data: Vec<u8> = random_bytes(1, MIB);
    client(machine, "write nd0").feed(&data).success();
    let outcome = client(machine, "read nd0").run().success();
    assert!(outcome.stdout == data);
    outcome.stderr
}

#[test]
fn auto_uses_udp_when_the_door_is_off_or_another_program_has_its_port() {
    let network = Network::new();
    let [host, machine] = [1, 2].map(|number| network.host(number));
    let server: Server = start(&host, &["--tcp", "off"]);
    assert!(use_unit(&machine).contains("using UDP"));
    drop(server);

    let _silent: TcpListener = host.enter(|| TcpListener::bind(("0.0.0.0", PORT)).unwrap());
    let server: Server = start(&host, &[]);
    assert!(use_unit(&machine).contains("using UDP"));
    assert!(server.log().contains("TCP port 7077 is in use"), "{}", server.log());
}

#[test]
fn auto_uses_udp_on_a_path_that_silently_drops_large_packets() {
    let network = Network::new();
    let [host, machine] = [1, 2].map(|number| network.host(number));
    for end in [&host, &machine] {
        end.sh("ip link set eth0 gso_max_segs 1");
    }
    let _server: Server = start(&host, &[]);
    network.command("ip").args(["link", "set", "port2", "mtu", "1300"]).check();
    assert!(use_unit(&machine).contains("using UDP"));
}

#[test]
fn verified_writes_move_to_udp_when_a_firewall_starts_to_drop_tcp() {
    let network = Network::new();
    let [host, machine] = [1, 2].map(|number| network.host(number));
    let server: Server = start(&host, &[]);
    let writes = |transport: &str| server.status()["transports"][transport]["writes"].as_u64();
    let load = Load::start(Exported::new(&machine, "", "nd0"));
    wait_until("writes on TCP", || writes("tcp") > Some(0));
    host.drop_incoming("meta l4proto tcp");
    wait_until("writes on UDP", || writes("udp") > Some(0));
    // What TCP had yet to deliver now comes, and must change nothing.
    host.drop_nothing();
    load.wait_for_rounds(50);
    assert!(load.finish() == std::fs::read(server.folder().join("disk.img")).unwrap());
}

#[test]
fn other_bytes_end_only_their_own_connection() {
    let network = Network::new();
    let [host, machine] = [1, 2].map(|number| network.host(number));
    let _server: Server = start(&host, &[]);
    let mut stranger = Raw::connect(&machine, PORT);
    stranger.send(&[b"GET / HTTP/1.1\r\nHost: 192.0.2.1\r\nAccept: text/plain\r\n\r\n"]);
    assert!(stranger.rest().is_empty());
    for seed in 0..50 {
        let mut raw = Raw::connect(&machine, PORT);
        raw.send(&[&hello(), &PADDING]);
        // The server may close the connection before all of this is sent.
        let _ = raw.0.write_all(&random_bytes(seed, 4096));
        let _ = raw.0.shutdown(Shutdown::Write);
        raw.rest();
    }
    assert!(use_unit(&machine).contains("using TCP"));
}

/// Long reads are sent from the page cache, so unsent answers would otherwise show what is written later.
#[test]
fn a_reader_that_has_lost_its_unit_never_gets_the_next_owner_s_bytes() {
    let network = Network::new();
    let [host, machine, next_owner] = [1, 2, 3].map(|number| network.host(number));
    machine.sh("sysctl -w net.ipv4.tcp_rmem='4096 16384 16384'");
    let server: Server = start(&host, &["--nbd", "on"]);
    let mut reader = RawNbd::open(&machine, "nd0");
    assert_eq!(reader.write(0, &[1; MIB]), 0);
    reader.0.send(&[&RawNbd::request(0, 0, 0, MIB as u32)]);
    assert_eq!(reader.reply(), (0, 0));
    // A veth pair passes the pages on where a wire would copy them, so what has already come is taken now.
    machine.drop_incoming("meta l4proto tcp");
    let arrived: usize = reader.0.0.peek(&mut vec![0; MIB]).unwrap();
    assert!(arrived < MIB / 2 && reader.0.take(arrived) == vec![1; arrived]);

    server.folder().write("nd.local", "user 192.0.2.3 0 disk.img 0 -1 -1\nson\n");
    server.try_ndctl(&["reload"], "");
    server.ndctl(&["accept", "--all"]);
    client(&next_owner, "write nd0").feed(&[2; MIB]).success();
    machine.drop_nothing();
    reader.0.send(&[&RawNbd::request(2, 0, 0, 0)]);
    assert!(reader.0.rest().iter().all(|byte| *byte == 1));
}
