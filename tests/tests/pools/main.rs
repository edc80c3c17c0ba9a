//! Units on several real servers: mirrored, spanned, and on Ceph. The client is machine 2, and the servers are 11 on.

mod ceph;
mod guests;
mod leg_identity;
mod mirrors;
mod span_history;
mod spans;

use nd_lab::{Host, Network, Run, Server, wait_until};
use nd_tests::client;
use serde_json::Value;

const MIB: usize = 1 << 20;

struct Site {
    network: Network,
    machine: Host,
    hosts: Vec<Host>,
    servers: Vec<Server>,
}

fn mirror_option(legs: &[usize]) -> String {
    format!(
        "mirror={}",
        legs.iter().map(|leg| format!("192.0.2.{}", 11 + leg)).collect::<Vec<_>>().join(",")
    )
}

impl Site {
    /// No server is started yet. Each has `disk.img`.
    fn new(servers: u8, bytes: usize) -> Self {
        let network = Network::new();
        let hosts: Vec<Host> = (0..servers).map(|index| network.host(11 + index)).collect();
        let servers: Vec<Server> = hosts.iter().map(Server::new).collect();
        for server in &servers {
            server.disk("disk.img", bytes as u64);
        }
        Self { machine: network.host(2), network, hosts, servers }
    }

    fn disk(&self, server: usize) -> Vec<u8> {
        std::fs::read(self.servers[server].folder().join("disk.img")).unwrap()
    }

    fn write(&self, flags: &str, data: &[u8]) {
        client(&self.machine, &format!("{flags} write nd0")).feed(data).success();
    }

    fn read(&self, flags: &str, length: usize) -> Vec<u8> {
        client(&self.machine, &format!("{flags} read nd0 --length {length}")).run().success().stdout
    }
}

fn json(server: &Server, command: &str) -> Value {
    serde_json::from_str(&server.ndctl(&[command.split(' ').collect(), vec!["--json"]].concat()))
        .unwrap()
}

/// Of every leg of every pool, as this server has them.
#[track_caller]
fn wait_for_states(server: &Server, states: &[&str]) {
    wait_until(&format!("the legs to be {states:?}"), || {
        json(server, "pool status")
            .as_array()
            .unwrap()
            .iter()
            .all(|pool| pool["legs"].as_array().unwrap().iter().map(|leg| &leg["state"]).eq(states))
    });
}
