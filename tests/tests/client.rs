//! nd-client against nd-server, on TCP, UDP and raw IP: finding the server, and each command.

use nd_lab::{Host, Network, Process, Run, Scratch, Server, program, wait_until};
use nd_tests::{Exported, Load, client, random_bytes};
use serde_json::{Value, json};
use std::io::Write;
use std::process::Stdio;

const MIB: usize = 1 << 20;
const TABLE: &str = "user 192.0.2.2 0 disk.img 0 8M -1
user 192.0.2.3 0 disk.img -1 4M -1
user 0 0 disk.img -1 1M -1
son
";

/// A server for [`TABLE`], and what its disk holds.
fn serve(host: &Host, arguments: &[&str]) -> (Server, Vec<u8>) {
    let mut server = Server::new(host);
    let contents = random_bytes(host.address().to_bits().into(), 14 * MIB);
    server.folder().write("disk.img", &contents);
    server.args(arguments).start(TABLE);
    (server, contents)
}

fn disk(server: &Server) -> Vec<u8> {
    std::fs::read(server.folder().join("disk.img")).unwrap()
}

fn listing(host: &Host, arguments: &str) -> Value {
    serde_json::from_str(&client(host, &format!("{arguments} list --json")).check()).unwrap()
}

#[test]
fn reads_and_writes_of_any_alignment_change_just_their_bytes() {
    for (transport, mtu, threads) in [
        ("udp", 1500, "1"),
        ("ip", 1500, "3"),
        ("udp", 9000, "3"),
        ("ip", 9000, "1"),
        ("tcp", 1500, "1"),
        ("tcp", 9000, "3"),
    ] {
        let network = Network::with_mtu(mtu);
        let ((server, mut expected), host) =
            (serve(&network.host(1), &["--threads", threads]), network.host(2));
        let mut written = 0;
        for (offset, length) in
            [(0, 8 * MIB), (1, 1), (511, 2), (700, 3 * MIB + 77), (8 * MIB - 5, 5), (4096, 0)]
        {
            let data = random_bytes(offset as u64, length);
            client(&host, &format!("--transport {transport} write nd0 --offset {offset}"))
                .feed(&data)
                .success();
            expected[offset..][..length].copy_from_slice(&data);
            let read = client(
                &host,
                &format!("--transport {transport} read nd0 --offset {offset} --length {length}"),
            )
            .run();
            assert!(
                read.success().stdout == data && disk(&server) == expected,
                "{length} bytes at {offset} on {transport}"
            );
            written += length as u64;
        }
        let transports = &server.status()["transports"];
        assert!(
            transports[transport]["written_bytes"].as_u64() >= Some(written)
                && transports[transport]["flushes"].as_u64() >= Some(6)
        );
        assert_eq!(transports[if transport == "ip" { "udp" } else { "ip" }]["writes"], 0);
        let fragments = host.sh(
            "nstat -asz IpFragCreates IpReasmReqds | awk '/^Ip/ { sum += $2 } END { print sum }'",
        );
        assert_eq!(fragments, "0\n");
    }
}

#[test]
fn nothing_is_read_or_written_past_a_units_end() {
    let network = Network::new();
    let ((server, mut expected), host) = (serve(&network.host(1), &[]), network.host(2));
    assert!(
        client(&host, "read nd0 --offset 8M --length 1").run().failure().contains("past its end")
    );
    assert!(client(&host, "write ndp0").feed(b"x").failure().contains("read-only"));
    let too_long = std::fs::File::open(server.folder().disk("input", 8 * MIB as u64 + 1)).unwrap();
    assert!(
        Process::start(&mut client(&host, "write nd0"), too_long.into())
            .wait()
            .failure()
            .contains("nothing was written")
    );
    assert!(
        client(&host, &format!("write nd0 --offset {}", 8 * MIB - 2))
            .feed(b"abc")
            .failure()
            .contains("only what fits")
    );
    expected[8 * MIB - 2..8 * MIB].copy_from_slice(b"ab");
    assert!(disk(&server) == expected);
}

#[test]
fn each_client_sees_only_its_own_unit_and_a_stranger_none() {
    let network = Network::new();
    let (_server, contents) = serve(&network.host(1), &[]);
    let public = json!({"unit": "ndp0", "size": MIB, "read_only": true});
    for (number, own) in [(2, 0..8 * MIB), (3, 8 * MIB..12 * MIB)] {
        let host = network.host(number);
        assert_eq!(
            listing(&host, "")["units"],
            json!([{"unit": "nd0", "size": own.len(), "read_only": false}, public])
        );
        assert!(client(&host, "read nd0").run().success().stdout == contents[own]);
        assert!(client(&host, "read nd1").run().failure().contains("no such unit"));
    }
    let stranger = network.host(4);
    let unanswered = client(&stranger, "--timeout 1 list").run().failure();
    assert!(unanswered.contains("its table lists 127.0.0.1 or 192.0.2.4"), "{unanswered}");
    for transport in ["tcp", "udp", "ip"] {
        let named = format!("--transport {transport} --server 192.0.2.1");
        assert_eq!(listing(&stranger, &named)["units"], json!([public]));
        assert!(
            client(&stranger, &format!("{named} read nd0"))
                .run()
                .failure()
                .contains("no such unit")
        );
        assert!(
            client(&stranger, &format!("{named} write nd0"))
                .feed(b"x")
                .failure()
                .contains("no such unit")
        );
        assert!(
            client(&stranger, &format!("{named} read ndp0")).run().success().stdout
                == contents[12 * MIB..13 * MIB]
        );
    }
}

#[test]
fn of_two_servers_a_client_locks_onto_the_one_that_lists_it() {
    let network = Network::new();
    let mut servers: Vec<Server> = Vec::new();
    for (number, its_client, udp) in [(1, 2, "192.0.2.1:7077"), (11, 12, "on")] {
        let mut server = Server::new(&network.host(number));
        server.folder().write("disk.img", [number; 1024]);
        server.args(&["--udp", udp]).start(&format!(
            "user 192.0.2.{its_client} 0 disk.img 0 1 -1\nuser 0 0 disk.img 1 1 -1\nson\n"
        ));
        servers.push(server);
    }
    for (number, its_server) in [(2, 1), (12, 11)] {
        let host = network.host(number);
        for way in
            ["", "--transport udp", "--transport ip", "--server 192.0.2.1 --server 192.0.2.11"]
        {
            assert_eq!(listing(&host, way)["server"], format!("192.0.2.{its_server}"));
            assert_eq!(
                client(&host, &format!("{way} read ndp0")).run().success().stdout,
                [its_server; 512]
            );
        }
    }
}

#[test]
fn a_server_that_starts_late_is_found_on_whichever_interface_has_it() {
    let empty = Network::new().prefix_length(25);
    let network = Network::new().prefix_length(25);
    let host = empty.host(200);
    let mut reading = client(&host, "read nd0").start();
    reading.wait_for_output("file server not responding: still trying");
    host.join(&network, 2);
    let (_server, contents) = serve(&network.host(1), &[]);
    assert!(reading.wait().success().stdout == contents[..8 * MIB]);
    assert!(
        client(&host, "--interface eth0 --timeout 1 list")
            .run()
            .failure()
            .contains("no server answered")
    );
    assert_eq!(listing(&host, "--interface eth1")["server"], "192.0.2.1");
}

#[test]
fn auto_falls_back_and_says_to_what_and_why() {
    let network = Network::new();
    let server_host = network.host(1);
    let host = network.host(2);
    let (server, _) = serve(&server_host, &[]);
    let said = || client(&host, "read nd0 --length 4K").run().success().stderr;
    assert!(
        said().contains("nd0: using TCP with 192.0.2.1; no RDMA: the server does not offer it\n")
    );
    server_host.drop_incoming("meta l4proto tcp");
    let on_udp: String = said();
    assert!(on_udp.contains("using UDP") && on_udp.contains("no TCP: "), "{on_udp}");
    let before = server.status()["transports"]["ip"]["read_bytes"].as_u64().unwrap();
    server_host.drop_incoming("meta l4proto udp");
    let said = said();
    assert!(
        said.contains("using raw IP") && said.contains("no UDP: the server does not answer on it"),
        "{said}"
    );
    assert_eq!(server.status()["transports"]["ip"]["read_bytes"], before + 4096);
}

#[test]
fn a_second_writer_is_told_busy_and_a_killed_one_is_replaced_at_once() {
    let network = Network::new();
    let ((server, _), host) = (serve(&network.host(1), &[]), network.host(2));
    let mut first = Process::start(&mut client(&host, "write nd0"), Stdio::piped());
    let mut input = first.stdin();
    first.wait_for_output("using TCP");
    assert!(client(&host, "write nd0").feed(b"second").failure().contains("busy"));
    input.write_all(&[1; 512]).unwrap();
    wait_until("the first writer's data", || disk(&server)[..512] == [1; 512]);
    first.kill();
    client(&host, "--timeout 20 write nd0").feed(b"third").success();
    assert_eq!(&disk(&server)[..6], b"third\x01");
}

#[test]
fn bench_reports_what_the_server_counted() {
    let network = Network::new();
    let ((server, _), host) = (serve(&network.host(1), &[]), network.host(2));
    for (load, size, counter) in
        [("randread", 4096, "read_bytes"), ("write --destroy-data", MIB as u64, "written_bytes")]
    {
        let report = client(
            &host,
            &format!("bench nd0 --rw {load} --bs {size} --depth 8 --seconds 0.2 --json"),
        )
        .check();
        let report: Value = serde_json::from_str(&report).unwrap();
        let number = |key: &str| report[key].as_f64().unwrap();
        assert_eq!(
            server.status()["transports"]["tcp"][counter],
            report["requests"].as_u64().unwrap() * size
        );
        assert!((number("iops") * size as f64 - number("bytes_per_second")).abs() < 2.0);
        assert!(
            number("iops") > 0.0 && 0.0 < number("p50_us") && number("p50_us") <= number("p99_us")
        );
    }
}

/// The programs run in a root that holds them and the C library, and so no RDMA library.
#[test]
fn an_ordinary_user_with_no_rdma_libraries_can_serve_read_write_and_export() {
    let root = Scratch::new();
    let host = Network::new().host(1);
    let [server, client] =
        ["nd-server", "nd-client"].map(|name| program(name).display().to_string());
    let folder = root.path().display();
    host.sh(&format!(
        "cd {folder}; cp {server} {client} .; cp --parents $(ldd {server} {client} | grep -o '/lib[^ ]*' | sort -u) .
         mkdir proc work; truncate -s 1M work/disk; printf 'user 127.0.0.1 0 disk 0 -1 -1\\nson\\n' > work/table
         chmod -R a+rX .; chown -R 65534 work; ! find . | grep -E 'verbs|rdma'"
    ));
    let confined = |command: &str| {
        let mut shell = host.command("sh");
        shell.arg("-c").arg(format!("mount -t proc proc {folder}/proc && exec chroot --userspec=65534:65534 {folder} {command}"));
        shell
    };
    let mut server =
        confined("/nd-server --table /work/table --state-dir /work/state --control /work/control")
            .start();
    server.wait_for_output("ready");
    assert!(server.output().contains("not serving on raw IP: it needs privilege"));
    confined("/nd-client write nd0 --offset 3").feed(b"hello").success();
    assert_eq!(confined("/nd-client read nd0 --length 8").check(), "\0\0\0hello");
    let mut export = confined("/nd-client export nd0 --socket /work/nbd").start();
    export.wait_for_output("is served as NBD");
    let url = format!("'nbd+unix:///?socket={folder}/work/nbd'");
    host.sh(&format!(
        "qemu-io -f raw -c 'write -P 7 4k 64k' {url}; nbdcopy {url} - | cmp - {folder}/work/disk"
    ));
    assert_eq!(std::fs::read(root.join("work/disk")).unwrap()[4095..4098], [0, 7, 7]);
    assert!(
        confined("/nd-client --transport ip list")
            .run()
            .failure()
            .contains("run as root or with CAP_NET_RAW")
    );
}

#[test]
fn a_server_that_is_forbidden_io_uring_says_so_once_and_serves() {
    let folder = Scratch::new();
    let host = Network::new().host(1);
    let disk = folder.disk("disk.img", MIB as u64);
    folder.write("table", "user 127.0.0.1 0 disk.img 0 -1 -1\nson\n");
    let mut server = host.command("strace");
    server.args("-f -o /dev/null --seccomp-bpf -e trace=io_uring_setup -e inject=io_uring_setup:error=EPERM".split(' '));
    server
        .arg(program("nd-server"))
        .args("--table table --state-dir state --control control --threads 2".split(' '));
    let mut server = server.current_dir(folder.path()).start();
    server.wait_for_output("ready");
    let load = Load::start(Exported::new(&host, "", "nd0"));
    load.wait_for_rounds(50);
    assert!(load.finish() == std::fs::read(disk).unwrap());
    assert_eq!(server.output().matches("io_uring is not available").count(), 1);
}

#[test]
fn a_server_keeps_to_the_interfaces_that_it_is_given() {
    let served = Network::new().prefix_length(25);
    let other = Network::new().prefix_length(25);
    let host = served.host(1);
    host.join(&other, 129);
    let (_server, _) = serve(&host, &["--interface", "eth0"]);
    let near = served.host(4);
    let far = other.host(130);
    for transport in ["tcp", "udp", "ip", "classic"] {
        let read = |server: u8| {
            format!("--transport {transport} --server 192.0.2.{server} read ndp0 --length 1")
        };
        client(&near, &read(1)).run().success();
        client(&far, &format!("--timeout 0.5 {}", read(129))).run().failure();
    }
}

#[test]
fn wrong_usage_exits_with_2_and_says_what_to_write() {
    let host = Network::new().host(2);
    for (arguments, advice) in [
        ("", "Usage"),
        ("read sda", "write nd0 to nd63"),
        ("read nd0 --length 1.5G", "write a whole number"),
        ("--transport sctp list", "possible values"),
        ("--timeout soon list", "write a number of seconds"),
        ("bench nd0 --rw randwrite", "--destroy-data"),
        ("bench nd0 --bs 100", "a multiple of 512"),
    ] {
        let outcome = client(&host, arguments).run();
        assert!(outcome.status == 2 && outcome.stderr.contains(advice), "{outcome:?}");
    }
    assert!(
        client(&host, "--interface wlan9 list")
            .run()
            .failure()
            .contains("give --interface one of lo, eth0")
    );
}
