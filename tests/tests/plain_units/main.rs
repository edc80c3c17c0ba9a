//! Plain units through an operator's slips: swapped disks, renumbered clients, reloads and restores.
//!
//! Machines 2 and 3 fill their units with `A` and `B`, so one byte tells whose a unit is.

mod disks;
mod placing;
mod reloading;
mod state;

use nd_lab::{Host, Network, Outcome, Process, Run, Server, program, wait_until};
use nd_tests::client;
use std::{collections::HashMap, fs};

const MIB: usize = 1 << 20;

struct Site {
    server: Server,
    host: Host,
    machines: HashMap<u8, Host>,
}

impl Site {
    /// With the disks `a.img` and `b.img` of 1 MiB and `disk.img` of 8, and a server that has not been started.
    fn new(machines: &[u8]) -> Self {
        let network: Network = Network::new();
        let host: Host = network.host(1);
        let server: Server = Server::new(&host);
        for (name, size) in [("a.img", 1), ("b.img", 1), ("disk.img", 8)] {
            server.disk(name, size << 20);
        }
        let machines = machines.iter().map(|number| (*number, network.host(*number))).collect();
        Self { server, host, machines }
    }

    /// Serves `table`, in which machines 2 and 3 have an `nd0` of 1 MiB, and fills those.
    fn filled(table: &str, others: &[u8]) -> Self {
        let mut site: Self = Self::new(&[&[2, 3], others].concat());
        site.server.start(table);
        site.fill(2, b'A');
        site.fill(3, b'B');
        site
    }

    fn fill(&self, machine: u8, byte: u8) {
        client(&self.machines[&machine], "--server 192.0.2.1 write nd0")
            .feed(&vec![byte; MIB])
            .success();
    }

    /// The first byte of a unit, or `None` if the machine is refused it or must wait.
    fn first_byte(&self, machine: u8, unit: &str) -> Option<u8> {
        let line: String = format!("--server 192.0.2.1 read {unit}");
        let mut reader: Process = client(&self.machines[&machine], &line).start();
        wait_until("an answer", || !reader.is_running() || reader.output().contains("offline"));
        reader.kill();
        reader.wait().stdout.first().copied()
    }

    fn root(&self, machine: u8) -> Option<u8> {
        self.first_byte(machine, "nd0")
    }

    /// Runs shell text in the server's folder.
    fn sh(&self, script: &str) {
        self.host
            .command("sh")
            .args(["-ec", script])
            .current_dir(self.server.folder().path())
            .check();
    }

    fn file(&self, name: &str) -> Vec<u8> {
        fs::read(self.server.folder().join(name)).unwrap()
    }

    fn try_ndctl(&self, line: &str) -> Outcome {
        self.server.try_ndctl(&line.split(' ').collect::<Vec<&str>>(), "")
    }

    #[track_caller]
    fn ndctl(&self, line: &str) -> String {
        self.try_ndctl(line).success().text()
    }

    fn reload(&self, table: &str) -> Outcome {
        self.server.folder().write("nd.local", table);
        self.try_ndctl("reload")
    }

    fn wait_until_online(&self) {
        wait_until("every unit to be online", || {
            self.server.status()["units"]
                .as_array()
                .unwrap()
                .iter()
                .all(|unit| unit["offline"].is_null())
        });
    }

    /// Starts the server after `script`, whose mounts only it sees.
    fn start_after(&mut self, script: &str) -> Process {
        self.server.kill();
        let mut shell = self.host.command("sh");
        shell.args(["-ec", &format!("{script}; exec \"$0\" \"$@\"")]).arg(program("nd-server"));
        shell.args(
            "--table nd.local --state-dir state --control control --local-units off".split(' '),
        );
        let mut process: Process = shell.current_dir(self.server.folder().path()).start();
        process.wait_for_output("ready, with");
        process
    }
}
