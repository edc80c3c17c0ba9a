//! Real processes through outages and bad networks. Times are printed, with `--nocapture`, and never asserted.

use nd_lab::{Host, Network, Run, Server, Signal, wait_until};
use nd_sys::link_layer::{FrameSocket, Station};
use nd_tests::{Exported, Load};
use std::time::{Duration, Instant};

const TRANSPORTS: [&str; 3] = ["tcp", "udp", "ip"];
const DATAGRAMS: [&str; 2] = ["udp", "ip"];
const EIO: u32 = 5;

struct Site {
    network: Network,
    host: Host,
    server: Server,
    client: Host,
}

impl Site {
    fn new() -> Self {
        let network = Network::new();
        let host = network.host(1);
        let client = network.host(2);
        // Each packet then crosses the link by itself, and meets its own fate.
        [&host, &client].iter().for_each(|host| drop(host.sh("ip link set eth0 gso_max_segs 1")));
        let mut server = Server::new(&host);
        server.disk("disk.img", 1 << 20);
        server.start("user 192.0.2.2 0 disk.img 0 -1 -1\nson\n");
        Self { network, host, server, client }
    }

    fn export(&self, transport: &str) -> Exported {
        Exported::new(&self.client, &format!("--transport {transport}"), "nd0")
    }

    fn disk(&self) -> Vec<u8> {
        std::fs::read(self.server.folder().join("disk.img")).unwrap()
    }
}

/// Runs `test` on each of `transports`, side by side.
fn on_each(transports: &[&str], test: impl Fn(Site, &str) + Sync) {
    std::thread::scope(|scope| {
        transports.iter().for_each(|transport| drop(scope.spawn(|| test(Site::new(), transport))))
    });
}

#[test]
fn verified_writes_outlast_a_hundred_kills_of_the_server() {
    on_each(&TRANSPORTS, |mut site, transport| {
        let load = Load::start(site.export(transport));
        for _ in 0..100 {
            load.wait_for_rounds(2);
            assert_ne!(site.server.status()["transports"][transport]["writes"], 0);
            site.server.restart();
        }
        assert!(load.finish() == site.disk());
    });
}

#[test]
fn verified_writes_outlast_the_loss_of_a_tenth_of_all_packets() {
    on_each(&TRANSPORTS, |site, transport| {
        for host in [&site.host, &site.client].iter() {
            host.drop_incoming("numgen random mod 100 < 10");
        }
        let load = Load::start(site.export(transport));
        load.wait_for_rounds(60);
        let sessions = site.server.status()["sessions"].clone();
        // On TCP it is the kernel that sends again.
        assert!(
            transport == "tcp"
                || sessions
                    .as_array()
                    .unwrap()
                    .iter()
                    .any(|session| session["resent_packets"].as_u64() > Some(200)),
            "{sessions}"
        );
        assert!(load.finish() == site.disk());
    });
}

#[test]
fn verified_writes_find_their_way_through_a_path_that_silently_drops_large_packets() {
    on_each(&DATAGRAMS, |site, transport| {
        let narrow_to = |mtu: &str| {
            drop(site.network.command("ip").args(["link", "set", "port2", "mtu", mtu]).check())
        };
        let dropped = || {
            site.client.sh("ip -json -stats link show eth0 | grep -o '\"dropped\":[0-9]*' | tr -dc '0-9\\n' | tail -n 1")
        };
        let dropped = || dropped().trim().parse::<u64>().unwrap();
        narrow_to("1300");
        let load = Load::start(site.export(transport));
        load.wait_for_rounds(100);
        wait_until("a large probe to be dropped", || dropped() > 0);
        wait_until("a narrower path to drop data", || {
            narrow_to("1500");
            load.wait_for_rounds(100);
            let before = dropped();
            narrow_to("600");
            load.wait_for_rounds(20);
            dropped() > before + 10
        });
        assert!(load.finish() == site.disk());
    });
}

#[test]
fn io_waits_for_a_server_that_is_dead_stopped_or_off_and_says_so_once() {
    type Step = fn(&mut Server);
    let outages: [(&str, Step, Step); 3] = [
        ("dead", Server::kill, Server::restart),
        (
            "stopped",
            |server| server.signal(Signal::SIGSTOP),
            |server| server.signal(Signal::SIGCONT),
        ),
        ("off", |server| drop(server.ndctl(&["soff"])), |server| drop(server.ndctl(&["son"]))),
    ];
    on_each(&TRANSPORTS, |mut site, transport| {
        let mut unit = site.export(transport);
        let said = |unit: &Exported| {
            ["file server not responding: still trying", "file server OK"]
                .map(|words| unit.process.output().matches(words).count())
        };
        for (earlier, (state, begin, end)) in outages.into_iter().enumerate() {
            begin(&mut site.server);
            std::thread::sleep(Duration::from_millis(200));
            unit.start_write(0, &[earlier as u8 + 1; 4096]);
            wait_until("the outage to be told", || said(&unit)[0] > earlier);
            std::thread::sleep(Duration::from_secs(2));
            assert!(!unit.has_answered() && site.disk()[0] == earlier as u8);
            let back_at = Instant::now();
            end(&mut site.server);
            unit.finish().unwrap();
            println!(
                "{transport}: I/O resumed {:.0?} after a server that was {state} for 4 s",
                back_at.elapsed()
            );
            wait_until("the return to be told", || said(&unit)[1] > earlier);
            assert_eq!(said(&unit), [earlier + 1; 2]);
        }
        site.server.kill();
        unit.start_write(0, &[9; 4096]);
        std::thread::sleep(Duration::from_millis(50));
        let back_at = Instant::now();
        site.server.restart();
        unit.finish().unwrap();
        println!(
            "{transport}: I/O resumed {:.0?} after a server that was dead for 50 ms",
            back_at.elapsed()
        );
    });
}

#[test]
fn a_new_version_stops_an_idle_client_and_one_that_was_cut_off() {
    on_each(&TRANSPORTS, |mut site, transport| {
        let mut idle = site.export(transport);
        site.server.ndctl(&["version", "1"]);
        idle.process.wait_for_output("stopped: the server's version changed");
        assert_eq!(idle.write(0, &[1; 512]), Err(EIO));
        drop(idle);

        let mut away = site.export(transport);
        site.network.set_link(2, false);
        away.start_write(0, &[2; 512]);
        // Not even going back to its version revives it.
        site.server.ndctl(&["version", "2"]);
        site.server.ndctl(&["version", "1"]);
        site.server.restart();
        site.network.set_link(2, true);
        assert_eq!((away.finish(), away.flush()), (Err(EIO), Err(EIO)));
        assert!(
            away.process.output().contains("version changed") && site.disk()[..512] == [0; 512]
        );
    });
}

/// Waits for an IP packet to reach a host, whatever its firewall then does with it.
fn catch(socket: &FrameSocket, is_wanted: impl Fn(&[u8]) -> bool) -> (Station, Vec<u8>) {
    let mut buffer = [0; 2048];
    nd_lab::wait_for("a packet", nd_lab::PATIENCE, || {
        std::iter::from_fn(|| {
            socket.receive(&mut buffer).map(|(from, packet)| (from, packet.to_vec()))
        })
        .find(|(_, packet)| is_wanted(packet))
    })
}

#[test]
fn a_write_that_was_held_in_the_network_never_undoes_a_later_one() {
    let a = [0xaa; 512];
    let b = [0xbb; 512];
    let protocol =
        |transport: &str| if transport == "udp" { "meta l4proto udp" } else { "meta l4proto 77" };
    let story = |first: &str, second: &str, restarts: bool| {
        let mut site = Site::new();
        let [at_server, at_client] = [&site.host, &site.client]
            .map(|host| host.enter(|| FrameSocket::open(0x0800).unwrap()));
        let block = |matching: &str| {
            let chain = format!(
                "table ip lab {{ chain input {{ type filter hook input priority 0; meta l4proto tcp drop; {matching} drop; }}; }}"
            );
            site.host.sh(&format!("nft 'flush ruleset; {chain}'"));
        };
        block(protocol(if first == "udp" { "ip" } else { "udp" }));
        let mut unit = site.export(if first == second { first } else { "auto" });
        let (to_server, _) =
            catch(&at_client, |packet| packet.get(12..16) == Some(&[192, 0, 2, 1]));
        // By now packets have grown to hold a whole write.
        (0..20).for_each(|_| unit.write(4096, &[1; 8192]).unwrap());

        block("meta l4proto { 77, udp }");
        unit.start_write(0, &a);
        let (_, mut held) = catch(&at_server, |packet| packet.windows(512).any(|data| data == a));
        assert_eq!(held[9], if first == "udp" { 17 } else { 77 });
        // With nothing short let through, the server's old session outlives the client's move, and will take the packet.
        block(&if first == second {
            "meta l4proto icmp".into()
        } else {
            format!("{} ip length < 600", protocol(first))
        });
        unit.finish().unwrap();
        if restarts {
            site.server.restart();
        }
        unit.write(0, &b).unwrap();
        assert_ne!(site.server.status()["transports"][second]["writes"], 0);

        if first == "udp" {
            // The sender left its checksum to a network card. Zero means that there is none.
            held[26..28].fill(0);
        }
        at_client.send(&to_server, &held);
        catch(&at_server, |packet| packet == held);
        let rejected = site.host.sh("nstat -asz IpInHdrErrors IpInAddrErrors UdpInErrors | awk '/^[IU]/ { sum += $2 } END { print sum }'");
        std::thread::sleep(Duration::from_millis(200));
        unit.flush().unwrap();
        assert!(held.len() >= 600 && rejected == "0\n");
        assert!(
            unit.read(0, 512).unwrap() == b && site.disk()[..512] == b,
            "{first}, {second}, {restarts}"
        );
    };
    std::thread::scope(|scope| {
        for (first, second) in [("udp", "udp"), ("ip", "ip"), ("udp", "ip"), ("ip", "udp")] {
            for restarts in [false, true] {
                drop(scope.spawn(move || story(first, second, restarts)));
            }
        }
    });
}
