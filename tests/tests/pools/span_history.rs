//! Maps and groups that go back in time, and clients whose addresses change.

use crate::spans::{free_mebibytes, site, span};
use crate::{MIB, Site, json};
use nd_lab::{Host, Run, Server, wait_until};
use nd_tests::{Exported, client, random_bytes};
use std::{fs, path::PathBuf, process::Command};

const MAP_SERVER: &str = "--server 192.0.2.11";

fn map_file(site: &Site) -> PathBuf {
    site.servers[0].folder().join("state/spans.json")
}

/// Starts the map server again with this map, or with none.
fn restore_map(site: &mut Site, map: Option<&[u8]>) {
    site.servers[0].kill();
    match map {
        Some(map) => fs::write(map_file(site), map).unwrap(),
        None => fs::remove_file(map_file(site)).unwrap(),
    }
    site.servers[0].restart();
}

fn try_span(site: &Site, command: &str) -> nd_lab::Outcome {
    let words: Vec<&str> = ["span"].into_iter().chain(command.split(' ')).collect();
    site.servers[0].try_ndctl(&words, "")
}

fn read(machine: &Host, unit: &str) -> Vec<u8> {
    client(machine, &format!("{MAP_SERVER} read {unit}")).run().stdout
}

fn shell(server: &Server, script: &str) {
    Command::new("sh").args(["-ec", script]).current_dir(server.folder().path()).check();
}

/// Returns why the unit waits. It fails if the request that `unit` has started is answered first.
#[track_caller]
fn wait_for_hold(site: &Site, unit: &Exported, cause: &str) -> String {
    let reason = || site.servers[0].status()["spans"][0]["waiting"].to_string();
    wait_until("the map server to say why the unit waits", || {
        assert!(!unit.has_answered(), "the client went on with other bytes");
        reason().contains(cause)
    });
    reason()
}

#[test]
fn an_old_map_frees_nothing_and_is_mended() {
    let mut site: Site = site(8);
    span(&site, "create 192.0.2.2 0 2M");
    span(&site, "create 192.0.2.2 1 1M");
    let backup: Vec<u8> = fs::read(map_file(&site)).unwrap();
    span(&site, "remove 192.0.2.2 1");
    span(&site, "grow 192.0.2.2 0 20M");
    span(&site, "add-server 192.0.2.15");
    span(&site, "create 192.0.2.2 1 8M");
    let data: Vec<u8> = random_bytes(1, 20 * MIB);
    site.write(MAP_SERVER, &data);
    client(&site.machine, &format!("{MAP_SERVER} write nd1")).feed(&data[..8 * MIB]).success();

    restore_map(&mut site, Some(&backup));
    // The operator does again what seems to have been lost, twice if need be.
    try_span(&site, "grow 192.0.2.2 0 14M");
    try_span(&site, "grow 192.0.2.2 0 20M");
    assert!(read(&site.machine, "nd0") == data, "the old map has cost data");
    assert!(read(&site.machine, "nd1") == data[..8 * MIB]);
    assert_eq!(free_mebibytes(&site).iter().sum::<u64>(), 4);
}

#[test]
fn a_lost_map_is_rebuilt_from_any_one_server() {
    let mut site: Site = site(4);
    span(&site, "create 192.0.2.2 0 10M");
    let data: Vec<u8> = random_bytes(2, 10 * MIB);
    site.write(MAP_SERVER, &data);
    site.servers[3].kill();
    restore_map(&mut site, None);
    span(&site, "add-server 192.0.2.13");
    let head = client(&site.machine, &format!("{MAP_SERVER} read nd0 --length 8M")).run();
    assert!(head.stdout == data[..8 * MIB], "{}", head.stderr);
    let refusal: String = try_span(&site, "create 192.0.2.3 0 1M").failure();
    assert!(refusal.contains("until every server has answered"), "{refusal}");
    site.servers[3].restart();
    assert!(read(&site.machine, "nd0") == data);
    span(&site, "create 192.0.2.3 0 1M");
}

/// The disk alone is restored, which its server notices, and then the whole server, which only the map server can.
#[test]
fn a_restored_group_waits_for_the_right_disk_or_for_accept() {
    let mut site: Site = site(4);
    span(&site, "create 192.0.2.2 0 4M");
    site.write(MAP_SERVER, &[1; 4096]);
    site.servers[1].kill();
    shell(&site.servers[1], "mkdir old new; cp -r disk.img state old");
    site.servers[1].restart();
    let mut unit = Exported::new(&site.machine, MAP_SERVER, "nd0");
    unit.write(0, &[2; 4096]).and(unit.flush()).unwrap();
    span(&site, "show");
    site.servers[1].kill();
    shell(&site.servers[1], "cp -r disk.img state new; cp old/disk.img .");
    site.servers[1].restart();
    unit.start_write(4096, &[3; 4096]);
    assert!(wait_for_hold(&site, &unit, "gone back in time").contains("span accept"));
    site.servers[1].kill();
    shell(&site.servers[1], "cp new/disk.img .");
    site.servers[1].restart();
    unit.finish().unwrap();
    assert!(unit.read(0, 8192).unwrap() == [[2; 4096], [3; 4096]].concat());
    unit.flush().unwrap();
    span(&site, "show");

    site.servers[1].kill();
    shell(&site.servers[1], "rm -r state; cp -r old/* .");
    site.servers[1].restart();
    unit.start_write(4096, &[4; 4096]);
    wait_for_hold(&site, &unit, "gone back in time");
    assert!(try_span(&site, "grow 192.0.2.2 0 5M").failure().contains("gone back in time"));
    assert!(span(&site, "accept 192.0.2.12").contains("nd0 of 192.0.2.2"));
    assert!(unit.finish().is_err(), "a running client must not go on with older bytes");
    drop(unit);
    assert!(read(&site.machine, "nd0")[..8192] == [[1; 4096], [0; 4096]].concat());
    assert!(try_span(&site, "accept 192.0.2.12").failure().contains("no group"));
}

#[test]
fn a_group_that_is_dropped_or_blanked_for_a_while_loses_nothing() {
    let mut site: Site = site(4);
    span(&site, "create 192.0.2.2 0 4M");
    let mut unit = Exported::new(&site.machine, MAP_SERVER, "nd0");
    unit.write(0, &[1; 4096]).unwrap();
    let table: Vec<u8> = fs::read(site.servers[1].folder().join("nd.local")).unwrap();
    site.servers[1].folder().write("nd.local", "son\n");
    site.servers[1].ndctl(&["reload"]);
    unit.start_write(4096, &[2; 4096]);
    span(&site, "create 192.0.2.3 0 8M");
    site.servers[1].folder().write("nd.local", table);
    site.servers[1].ndctl(&["reload"]);
    unit.finish().and(unit.flush()).unwrap();

    site.servers[1].kill();
    let disk: Vec<u8> = site.disk(1);
    site.servers[1].folder().write("disk.img", vec![0; disk.len()]);
    site.servers[1].restart();
    unit.start_write(8192, &[3; 4096]);
    wait_for_hold(&site, &unit, "is another disk");
    site.servers[1].kill();
    site.servers[1].folder().write("disk.img", disk);
    site.servers[1].restart();
    unit.finish().unwrap();
    assert!(unit.read(0, 12288).unwrap() == [[1; 4096], [2; 4096], [3; 4096]].concat());
    assert_eq!(json(&site.servers[0], "span show")["problems"], serde_json::json!([]));
}

#[test]
fn a_span_follows_its_client_to_another_address() {
    let mut site: Site = site(4);
    let other: Host = site.network.host(3);
    site.servers[0].hosts("192.0.2.2 joan\n192.0.2.3 mary\n").restart();
    for (name, machine, byte) in [("joan", &site.machine, 1), ("mary", &other, 2)] {
        span(&site, &format!("create {name} 0 1M"));
        client(machine, &format!("{MAP_SERVER} write nd0")).feed(&[byte; MIB]).success();
    }
    site.servers[0].hosts("192.0.2.3 joan\n192.0.2.2 mary\n").restart();
    wait_until("joan's unit to be at her new address", || {
        let bytes: Vec<u8> = read(&other, "nd0");
        assert!(!bytes.contains(&2), "joan has mary's bytes");
        bytes == [1; MIB]
    });
    assert!(read(&site.machine, "nd0") == [2; MIB]);

    assert!(try_span(&site, "move joan 0 mary --force").failure().contains("already"));
    span(&site, "move joan 0 192.0.2.4 --force");
    assert!(read(&site.network.host(4), "nd0") == [1; MIB]);
    assert!(read(&other, "nd0").is_empty());
}
