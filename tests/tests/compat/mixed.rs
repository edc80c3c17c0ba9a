//! The client and `ndctl` of one side, with the server of the other.

use crate::{Build, MIB, for_each_release, json, ndctl, overwritten};
use nd_lab::{Host, Network, Run, Server};
use nd_tests::{Load, random_bytes};
use serde_json::Value;

const TABLE: &str = "user 192.0.2.2 0 disk.img 0 2M -1\nclone 192.0.2.2 2 ndp0 keep\nson\n";

#[test]
fn released_clients_and_ndctl_work_with_this_server() {
    for_each_release(|release| use_server(release, &Build::This));
}

#[test]
fn these_clients_and_ndctl_work_with_a_released_server() {
    for_each_release(|release| use_server(&Build::This, release));
}

fn start(build: &Build, host: &Host) -> Server {
    let mut server: Server = build.server(host);
    server.disk("disk.img", 4 * MIB as u64);
    server.folder().write("source.img", random_bytes(1, MIB));
    server.start(TABLE);
    server
}

fn use_server(user: &Build, provider: &Build) {
    let network = Network::new();
    let machine: Host = network.host(2);
    let mut server: Server = start(provider, &network.host(1));
    let load = Load::start(user.export(&machine, "", "nd0"));
    load.wait_for_rounds(10);
    server.restart();
    load.wait_for_rounds(10);
    let expected: Vec<u8> = load.finish();
    assert!(std::fs::read(server.folder().join("disk.img")).unwrap()[..2 * MIB] == expected);

    server.programs(user.folder());
    let image: Vec<u8> = random_bytes(1, MIB);
    ndctl(&server, "publish ndp0 source.img");
    for (seed, transport) in [(2, "udp"), (3, "ip")] {
        let flags: String = format!("--transport {transport}");
        let data: Vec<u8> = random_bytes(seed, MIB / 2);
        user.write(&machine, &flags, "nd2", &data);
        assert!(user.read(&machine, &flags, "nd2") == overwritten(&image, &data));
        assert!(user.read(&machine, &flags, "ndp0") == image);
    }
    assert!(user.read(&machine, "--transport classic", "nd0") == expected);
    assert!(user.client(&machine, "list").check().contains("nd2"));
    administer(user, &server, &machine, &image);
}

fn administer(user: &Build, server: &Server, machine: &Host, image: &[u8]) {
    assert!(ndctl(server, "status").contains("192.0.2.2"));
    ndctl(server, "reset 192.0.2.2 2");
    assert!(user.read(machine, "", "nd2") == image);
    ndctl(server, "reload");
    ndctl(server, "user 192.0.2.2 1 disk.img 2M 1M -1");
    server.try_ndctl(&["-"], "user 192.0.2.2 3 disk.img 3M 1M -1\n").success();
    let refusal: String = server.try_ndctl(&["-"], "user 192.0.2.3 0 disk.img 0 1M -1\n").failure();
    assert!(refusal.contains("overlap"), "{refusal}");
    assert_eq!(ndctl(server, "dump").matches("disk.img").count(), 3);
    for words in [
        "flush",
        "soff",
        "son",
        "version 2",
        "publish ndp0 source.img",
        "rollback ndp0",
        "pool status",
        "span show",
    ] {
        ndctl(server, words);
    }
    ndctl(server, "remove-generation ndp0 2");
    ndctl(server, "remove-clone 192.0.2.2 2");
    assert_eq!(json(server, "status")["version"], 2);

    ndctl(server, "key 192.0.2.2 --output key");
    let with_key: String = format!("--key {}", server.folder().join("key").display());
    user.write(machine, &with_key, "nd1", &[7; MIB]);
    assert!(user.read(machine, &with_key, "nd1") == [7; MIB]);
    user.client(machine, "read nd1").run().failure();
}

#[test]
fn the_status_keeps_every_released_field() {
    for_each_release(|release| {
        let [before, now] = [release, &Build::This].map(|build| {
            let network = Network::new();
            let server: Server = start(build, &network.host(1));
            ndctl(&server, "publish ndp0 source.img");
            let machine: Host = network.host(2);
            let mut unit = build.export(&machine, "", "nd2");
            unit.write(0, &[1; 512]).and(unit.flush()).unwrap();
            server.status()
        });
        assert_has_fields(&now, &before, "status");
    });
}

fn assert_has_fields(now: &Value, before: &Value, path: &str) {
    let is_same_type: bool = std::mem::discriminant(now) == std::mem::discriminant(before);
    assert!(is_same_type || before.is_null(), "{path} was {before}, and is {now}");
    match before {
        Value::Object(fields) => {
            for (name, value) in fields {
                let path: String = format!("{path}.{name}");
                assert_has_fields(now.get(name).expect(&path), value, &path);
            }
        }
        Value::Array(items) if !items.is_empty() => assert_has_fields(&now[0], &items[0], path),
        _ => {}
    }
}
