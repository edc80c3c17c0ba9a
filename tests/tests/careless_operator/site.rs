//! Two servers and their machines, and the tables that the operator edits.
//!
//! The first server has everything: two PCs on clones, two machines on plain units, and one leg of a mirrored unit.

use crate::machine::Machine;
use crate::model::UNIT;
use fastrand::Rng;
use nd_lab::{Host, Network, Outcome, Run, Server, Signal, address, wait_until};
use nd_tests::Tmpfs;
use std::process::Command;

/// The addresses that the site's DHCP server gives to the PCs.
pub const LEASES: [u8; 3] = [100, 101, 102];
const SUBNET: &str = "192.0.2.96/28";
pub const MIRRORED: &str = "192.0.2.4";

/// What seeds can share, since it is slow to make.
pub struct Wiring {
    servers: [Host; 2],
    pcs: [Host; 2],
    plain: [Host; 2],
    mirrored: Host,
}

impl Wiring {
    pub fn new() -> Self {
        let network = Network::new();
        Self {
            servers: [1, 11].map(|number| network.host(number)),
            pcs: [100, 101].map(|number| network.host(number)),
            plain: [2, 3].map(|number| network.host(number)),
            mirrored: network.host(4),
        }
    }
}

/// How the plain units are laid out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Disks {
    OneEach,
    Auto,
    Chain,
}

/// What the table files say.
#[derive(Clone, Debug)]
pub struct Tables {
    pub disks: Disks,
    pub version: u32,
    pub comments: usize,
    /// The line of the first server's that has a `#` before it.
    pub commented_out: Option<usize>,
    pub says_reset: bool,
    /// The plain units' lines each name the next machine.
    pub is_renumbered: bool,
}

impl Tables {
    pub const LINES: usize = 4;

    fn text(&self, server: usize) -> String {
        let [first, second] = if self.is_renumbered { [3, 5] } else { [2, 3] }.map(address);
        let [first_place, second_place] = match self.disks {
            Disks::OneEach => ["a.img 0", "b.img 0"],
            Disks::Auto => ["a.img auto"; 2],
            Disks::Chain => ["a.img -1"; 2],
        };
        let mut lines: [String; Self::LINES] = [
            format!("user {first} 0 {first_place} 64K -1"),
            format!("user {second} 0 {second_place} 64K -1"),
            format!("clone {SUBNET} 0 ndp0 {}", if self.says_reset { "reset" } else { "keep" }),
            format!("user {MIRRORED} 0 leg.img 0 64K -1 mirror=192.0.2.1,192.0.2.11"),
        ];
        let units: String = match (server, self.commented_out) {
            (1, _) => lines[3].clone(),
            (_, None) => lines.join("\n"),
            (_, Some(line)) => {
                lines[line].insert_str(0, "# ");
                lines.join("\n")
            }
        };
        format!("{}version {}\n{units}\nson\n", "# a note\n".repeat(self.comments), self.version)
    }
}

pub struct Site {
    /// The two PCs, the two on plain units, and the mirrored one. They go before the servers do.
    pub machines: Vec<Machine>,
    pub servers: [Server; 2],
    pub tables: Tables,
    /// Holds the first server's state folder.
    pub state_disk: Tmpfs,
    pub leases: [u8; 2],
}

impl Site {
    pub fn start(wiring: &Wiring, random: &mut Rng) -> Self {
        let disks: Disks = random.choice([Disks::OneEach, Disks::Auto, Disks::Chain]).unwrap();
        let tables = Tables {
            disks,
            version: 1,
            comments: 0,
            commented_out: None,
            says_reset: false,
            is_renumbered: false,
        };
        let hosts = wiring.pcs.iter().chain(&wiring.plain).chain([&wiring.mirrored]);
        let machines = (1..).zip(hosts).map(|(number, host)| {
            let transport: &str = random.choice(["auto", "udp", "ip"]).unwrap();
            Machine::new(
                host,
                number,
                &format!("--server 192.0.2.1 --transport {transport}"),
                random.fork(),
            )
        });
        let mut site = Self {
            machines: machines.collect(),
            servers: wiring.servers.each_ref().map(Server::new),
            tables,
            state_disk: Tmpfs::new("4M"),
            leases: [0; 2],
        };
        site.state_disk.mount_on(&site.servers[0], "state");
        for name in ["a.img", "b.img"] {
            site.servers[0].disk(name, 4 * UNIT as u64);
        }
        site.servers[0].disk("image", UNIT as u64);
        site.write_tables();
        for server in &mut site.servers {
            server.disk("leg.img", UNIT as u64);
            server.restart();
        }
        site.servers[0].ndctl(&["publish", "ndp0", "image"]);
        site.lease([LEASES[0], LEASES[1]]);
        site.machines.iter_mut().for_each(Machine::power_on);
        site
    }

    /// Gives the PCs these addresses.
    pub fn lease(&mut self, leases: [u8; 2]) {
        for (pc, number) in self.machines.iter().zip(leases) {
            let commands: String = format!(
                "address flush dev eth0\naddress add {}/24 broadcast + dev eth0\n",
                address(number)
            );
            pc.host().command("ip").args(["-batch", "-"]).feed(commands.as_bytes()).success();
        }
        self.leases = leases;
    }

    pub fn write_tables(&self) {
        for (index, server) in self.servers.iter().enumerate() {
            server.folder().write("nd.local", self.tables.text(index));
        }
    }

    pub fn ndctl(&self, server: usize, words: &str) -> Outcome {
        self.servers[server].try_ndctl(&words.split(' ').collect::<Vec<&str>>(), "")
    }

    /// Runs shell text in a server's folder.
    #[track_caller]
    pub fn sh(&self, server: usize, script: &str) {
        Command::new("sh")
            .args(["-ec", script])
            .current_dir(self.servers[server].folder().path())
            .check();
    }

    pub fn stop(&mut self, server: usize, signal: Signal) {
        self.servers[server].signal(signal);
        wait_until("the server to stop", || !self.servers[server].is_running());
    }

    /// Whether both servers say that both legs are NORMAL.
    pub fn mirror_is_whole(&self) -> bool {
        (0..2).all(|server| self.ndctl(server, "pool status").text().matches("NORMAL").count() == 2)
    }
}
