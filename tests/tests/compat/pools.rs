//! Mirrors and spans, whose servers are upgraded one at a time under a released client.

use crate::{Build, MIB, assert_stored, for_each_release, json, ndctl, upgrade};
use nd_lab::{Host, Network, Server, wait_until};
use nd_tests::Load;
use serde_json::Value;
use std::fs;

const FIRST: &str = "--server 192.0.2.11";

fn start(release: &Build, network: &Network, number: u8, table: &str) -> Server {
    let mut server: Server = release.server(&network.host(number));
    server.disk("disk.img", 6 * MIB as u64);
    server.start(table);
    server
}

#[track_caller]
fn wait_for_legs(server: &Server, states: [&str; 2]) {
    wait_until(&format!("the legs to be {states:?}"), || {
        let legs: Value = json(server, "pool status")[0]["legs"].clone();
        legs[0]["state"] == states[0] && legs[1]["state"] == states[1]
    });
}

fn start_mirror(release: &Build, network: &Network) -> [Server; 2] {
    let table: &str = "user 192.0.2.2 0 disk.img 0 -1 -1 mirror=192.0.2.11,192.0.2.12\nson\n";
    let servers: [Server; 2] = [11, 12].map(|number| start(release, network, number, table));
    wait_for_legs(&servers[0], ["NORMAL"; 2]);
    servers
}

#[track_caller]
fn assert_both_hold(servers: &[Server; 2], expected: &[u8]) {
    for server in servers {
        wait_for_legs(server, ["NORMAL"; 2]);
        assert!(fs::read(server.folder().join("disk.img")).unwrap() == expected);
    }
}

#[test]
fn a_mirror_is_upgraded_one_server_at_a_time() {
    for_each_release(|release| {
        let network = Network::new();
        let machine: Host = network.host(2);
        let mut servers: [Server; 2] = start_mirror(release, &network);
        let load = Load::start(release.export(&machine, FIRST, "nd0"));
        for index in 0..2 {
            load.wait_for_rounds(10);
            servers[index].kill();
            load.wait_for_rounds(10);
            upgrade(&mut servers[index]);
            for server in servers.iter() {
                wait_for_legs(server, ["NORMAL"; 2]);
            }
        }
        load.wait_for_rounds(10);
        assert!(ndctl(&servers[0], "pool verify").contains("legs agree"));
        let expected: Vec<u8> = load.finish();
        assert_both_hold(&servers, &expected);
        assert!(Build::This.read(&machine, FIRST, "nd0") == expected);
    });
}

/// This client writes the released servers. Only their records then say that the first leg is the stale one.
#[test]
fn a_released_record_still_says_which_leg_must_heal() {
    for_each_release(|release| {
        let network = Network::new();
        let mut servers: [Server; 2] = start_mirror(release, &network);
        let machine: Host = network.host(2);
        let load = Load::start(Build::This.export(&machine, FIRST, "nd0"));
        load.wait_for_rounds(10);
        servers[0].kill();
        load.wait_for_rounds(20);
        let expected: Vec<u8> = load.finish();
        servers[1].kill();
        assert_stored(&servers[1], "legs/*");
        servers.iter_mut().for_each(upgrade);
        assert_both_hold(&servers, &expected);
    });
}

#[test]
fn a_span_is_upgraded_with_its_holder_first() {
    for_each_release(|release| upgrade_span(release, [0, 1, 2]));
}

#[test]
fn a_span_is_upgraded_with_its_holder_last() {
    for_each_release(|release| upgrade_span(release, [2, 1, 0]));
}

/// Server 0 is the holder.
fn upgrade_span(release: &Build, order: [usize; 3]) {
    let network = Network::new();
    let [machine, other] = [2, 3].map(|number| network.host(number));
    let offer: &str = "user 192.0.2.11 1 disk.img 0 -1 -1 group\nson\n";
    let mut servers: [Server; 3] = [(11, "son\n"), (12, offer), (13, offer)]
        .map(|(number, table)| start(release, &network, number, table));
    for words in ["add-server 192.0.2.12", "add-server 192.0.2.13", "create 192.0.2.2 0 6M"] {
        ndctl(&servers[0], &format!("span {words}"));
    }
    assert_stored(&servers[0], "spans.json");
    let load = Load::start(release.export(&machine, FIRST, "nd0"));
    for index in order {
        // Each mixture can make, grow, serve and remove a unit.
        ndctl(&servers[0], "span create 192.0.2.3 0 1M");
        ndctl(&servers[0], "span grow 192.0.2.3 0 2M");
        assert!(Build::This.read(&other, FIRST, "nd0") == [0; 2 * MIB]);
        Build::This.write(&other, FIRST, "nd0", &[1; 2 * MIB]);
        upgrade(&mut servers[index]);
        load.wait_for_rounds(10);
        assert!(release.read(&other, FIRST, "nd0") == [1; 2 * MIB]);
        ndctl(&servers[0], "span remove 192.0.2.3 0 --force");
        wait_until("its space to be free", || {
            let groups: Value = json(&servers[0], "span show")["groups"].clone();
            groups[1]["free"] == 2 * MIB
        });
    }
    let expected: Vec<u8> = load.finish();
    assert_eq!(json(&servers[0], "span show")["problems"], serde_json::json!([]));

    // The groups have now learned what the release did not store.
    servers[0].kill();
    fs::remove_file(servers[0].folder().join("state/spans.json")).unwrap();
    servers[0].restart();
    ndctl(&servers[0], "span add-server 192.0.2.12");
    assert!(Build::This.read(&machine, FIRST, "nd0") == expected);
}
