//! Generations and clones, through the real programs.

mod boot_sets;
mod full_disk;
mod generations;
mod image_store;
mod kernels;
mod machines;
mod source_address;
mod undo;

use nd_lab::{Host, Network, Run, Server, Signal, wait_until};
use nd_tests::{Exported, client, client_in_boot, random_bytes};
use std::process::Command;

const SIZE: usize = 4 << 20;
const SERVER: &str = "--server 192.0.2.1";

struct Room {
    server: Server,
    machines: [Host; 2],
    network: Network,
}

impl Room {
    /// Image N holds `random_bytes(N, SIZE)`. The first is published.
    fn new(table: &str) -> Self {
        Self::prepared(table, |_| {})
    }

    /// `prepare` gets the server before it first starts.
    fn prepared(table: &str, prepare: impl FnOnce(&mut Server)) -> Self {
        let network = Network::new();
        let mut server = Server::new(&network.host(1));
        prepare(&mut server);
        server.folder().write("live.img", image(0));
        server.start(&format!("{table}\nson\n"));
        let room = Self { server, machines: [network.host(2), network.host(3)], network };
        if !table.contains("live.img") {
            room.publish(1);
        }
        room
    }

    fn publish(&self, number: u64) {
        self.server.folder().write("source.img", image(number));
        self.server.ndctl(&["publish", "ndp0", "source.img"]);
    }

    fn ndctl(&self, words: &str) -> String {
        self.server.ndctl(&words.split(' ').collect::<Vec<_>>())
    }

    fn refusal(&self, words: &str) -> String {
        self.server.try_ndctl(&words.split(' ').collect::<Vec<_>>(), "").failure()
    }

    fn read(&self, machine: usize, unit: &str) -> Vec<u8> {
        client(&self.machines[machine], &format!("{SERVER} read {unit}")).run().success().stdout
    }

    fn write(&self, machine: usize, offset: usize, data: &[u8]) {
        client(&self.machines[machine], &format!("{SERVER} write nd0 --offset {offset}"))
            .feed(data)
            .success();
    }

    /// What nd-client says when it has waited a second in vain for `unit`.
    fn wait_in_vain(&self, machine: usize, unit: &str) -> String {
        let outcome =
            client(&self.machines[machine], &format!("{SERVER} --timeout 1 read {unit}")).run();
        assert!(outcome.stdout.is_empty(), "machine {machine} was given a {unit}");
        outcome.failure()
    }

    /// Ends the server as its service does.
    fn stop(&mut self) {
        self.server.signal(Signal::SIGTERM);
        wait_until("the server to stop", || !self.server.is_running());
    }

    /// Runs shell text in the server's folder.
    fn sh(&self, script: &str) {
        Command::new("sh").args(["-ec", script]).current_dir(self.server.folder().path()).check();
    }

    /// As `sh`, among the running server's own mounts.
    fn sh_beside_server(&self, script: &str) {
        let target: String = self.server.id().to_string();
        Command::new("nsenter")
            .args(["--target", &target, "--mount", "--wd", "sh", "-ec", script])
            .check();
    }

    fn reload(&self, table: &str) -> String {
        self.server.folder().write("nd.local", format!("{table}\nson\n"));
        self.server.try_ndctl(&["reload"], "").success().stderr
    }

    /// nd-client as it runs in another boot of the first machine.
    fn rebooted(&self, boot: u8, arguments: &str) -> Command {
        client_in_boot(
            &self.machines[0],
            self.server.folder(),
            boot,
            &format!("{SERVER} {arguments}"),
        )
    }
}

fn image(number: u64) -> Vec<u8> {
    random_bytes(number, SIZE)
}

fn patched(mut bytes: Vec<u8>, offset: usize, data: &[u8]) -> Vec<u8> {
    bytes[offset..][..data.len()].copy_from_slice(data);
    bytes
}

/// The first image, with its first sector overwritten.
fn marked(byte: u8) -> Vec<u8> {
    patched(image(1), 0, &[byte; 512])
}

fn contents(unit: &mut Exported) -> Vec<u8> {
    (0..SIZE).step_by(1 << 20).flat_map(|offset| unit.read(offset, 1 << 20).unwrap()).collect()
}
