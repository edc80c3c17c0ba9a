use crate::{MIB, Site, json, mirror_option, wait_for_states};
use nd_lab::{PATIENCE, Run, Signal, wait_for, wait_until};
use nd_tests::{Exported, Load, client, client_in_boot, random_bytes};
use std::{io::Write, os::unix::fs::FileExt};

pub const WHOLE: [&str; 2] = ["NORMAL"; 2];

pub fn table(legs: &[usize]) -> String {
    format!("user 192.0.2.2 0 disk.img 0 -1 -1 {}\nson\n", mirror_option(legs))
}

/// A leg that fails while a coordinator opens or closes the pool is waited for, so a test must not kill one then.
#[track_caller]
pub fn wait_until_closed(site: &Site) {
    wait_for_states(&site.servers[0], &WHOLE);
    wait_until("the pool to be closed", || {
        site.servers.iter().all(|server| server.status()["open_units"] == serde_json::json!([]))
    });
}

/// Two servers with a new pool, which is whole and closed.
pub fn pair(bytes: usize) -> Site {
    let mut site = Site::new(2, bytes);
    for server in site.servers.iter_mut() {
        server.args(&["--nbd", "on"]).start(&table(&[0, 1]));
    }
    wait_until_closed(&site);
    site
}

#[test]
fn verified_io_goes_on_while_each_server_fails_returns_and_heals() {
    let mut site = pair(8 * MIB);
    site.hosts[1].drop_incoming("ip saddr 192.0.2.2 meta l4proto udp");
    let load = Load::start(Exported::new(&site.machine, "--server 192.0.2.11", "nd0"));
    for (round, (leg, other)) in [(0, 1), (1, 0)].repeat(2).into_iter().enumerate() {
        load.wait_for_rounds(5);
        if round < 2 {
            site.servers[leg].kill()
        } else {
            site.network.set_link(11 + leg as u8, false)
        }
        load.wait_for_rounds(20);
        wait_for_states(&site.servers[other], &[["FAILED", "NORMAL"], ["NORMAL", "FAILED"]][leg]);
        if round < 2 {
            site.servers[leg].restart()
        } else {
            site.network.set_link(11 + leg as u8, true)
        }
        wait_for_states(&site.servers[other], &WHOLE);
    }
    load.wait_for_rounds(20);
    assert!(site.servers[0].ndctl(&["pool", "verify"]).contains("legs agree"));
    let expected = load.finish();
    assert!(site.disk(0) == expected && site.disk(1) == expected);
    let [first, second] = [0, 1].map(|leg| site.servers[leg].status()["transports"].clone());
    assert!(
        first["udp"]["reads"].as_u64() > Some(0) && second["ip"]["reads"].as_u64() > Some(0),
        "reads are spread, on any transport"
    );
}

#[test]
fn a_pool_with_no_client_heals_itself_and_copies_only_what_differs() {
    let mut site = Site::new(2, 64 * MIB);
    let mut data = random_bytes(1, 64 * MIB);
    site.servers[0].folder().write("disk.img", &data);
    for server in site.servers.iter_mut() {
        server.start(&table(&[0, 1]));
    }
    wait_for_states(&site.servers[1], &WHOLE);
    assert!(site.disk(1) == data, "a new pool is its first leg");
    for (leg, other) in [(0, 1), (1, 0)] {
        wait_for_states(&site.servers[other], &WHOLE);
        wait_until_closed(&site);
        site.servers[leg].kill();
        data[..40_000].fill(leg as u8);
        site.write("", &data[..40_000]);
        assert!(site.read("", MIB) == data[..MIB]);
        site.servers[leg].restart();
        wait_for_states(&site.servers[leg], &WHOLE);
        assert!(site.disk(leg) == data);
        assert!(
            site.servers[leg].status()["transports"]["udp"]["written_bytes"].as_u64()
                <= Some(64 << 10)
        );
    }
    assert!(site.servers[1].ndctl(&["pool", "flush", "192.0.2.2", "0"]).contains("NORMAL"));
    let disk = std::fs::File::options()
        .write(true)
        .open(site.servers[1].folder().join("disk.img"))
        .unwrap();
    disk.write_all_at(b"rot", 5 << 20).unwrap();
    let verdict = site.servers[0].try_ndctl(&["pool", "verify"], "");
    assert!(
        verdict.status == 1 && verdict.text().contains("differ in 1 chunk, first at byte 5242880"),
        "{}",
        verdict.text()
    );
    site.servers[1].ndctl(&["pool", "replace", "192.0.2.2", "0"]);
    wait_until("the new leg to heal", || {
        site.servers[0].try_ndctl(&["pool", "verify"], "").status == 0
    });
    assert!(site.disk(1) == data);
}

/// The client displaces the first server's coordinator before that has noticed the second server's death.
#[test]
fn a_client_that_arrives_as_a_leg_dies_during_healing_gets_the_unit() {
    let mut site = Site::new(3, 16 * MIB);
    let mut data = random_bytes(1, 16 * MIB);
    site.servers[0].folder().write("disk.img", &data);
    site.servers[2].start("son\n");
    for server in &mut site.servers[..2] {
        server.start(&table(&[0, 1]));
    }
    wait_until_closed(&site);

    let shape = |change: &str| site.network.command("tc").args(change.split(' ')).check();
    shape("qdisc add dev port13 root tbf rate 20mbit burst 128k latency 50ms");
    for server in &site.servers {
        server.folder().write("nd.local", table(&[0, 1, 2]));
        server.ndctl(&["reload"]);
    }
    wait_until("the third leg to be healing", || {
        site.servers[2].status()["pools"][0]["legs"][2]["left"].is_u64()
    });
    site.servers[1].kill();
    data[..512].fill(7);
    site.write("--server 192.0.2.11", &data[..512]);

    shape("qdisc del dev port13 root");
    site.servers[1].restart();
    wait_for_states(&site.servers[0], &["NORMAL"; 3]);
    assert!((0..3).all(|leg| site.disk(leg) == data));
}

#[test]
fn a_client_resumes_on_a_leg_that_healed_without_ever_meeting_it() {
    let mut site = pair(MIB);
    client_in_boot(&site.machine, site.servers[0].folder(), 1, "write nd0").feed(b"old").success();
    site.servers[1].kill();
    let mut running = Exported::new(&site.machine, "--server 192.0.2.11", "nd0");
    running.write(0, &[1; 512]).and(running.flush()).unwrap();

    site.network.set_link(2, false);
    site.servers[0].kill();
    for server in site.servers.iter_mut() {
        server.restart();
    }
    wait_for_states(&site.servers[1], &WHOLE);
    site.network.set_link(2, true);

    running.write(512, &[2; 512]).and(running.flush()).unwrap();
    wait_for_states(&site.servers[1], &WHOLE);
    assert!([0, 1].iter().all(|leg| site.disk(*leg)[..1024] == [[1; 512], [2; 512]].concat()));
}

#[test]
fn after_a_total_outage_it_waits_for_the_leg_that_it_needs() {
    let mut site = pair(MIB);
    site.write("", b"old");
    assert!(
        site.servers[0]
            .try_ndctl(&["pool", "force", "192.0.2.2", "0"], "")
            .failure()
            .contains("nothing to override")
    );
    site.servers[0].kill();
    let mut running = Exported::new(&site.machine, "", "nd0");
    running.write(0, &b"new!".repeat(128)).and(running.flush()).unwrap();
    assert!(
        site.servers[1]
            .try_ndctl(&["pool", "replace", "192.0.2.2", "0"], "")
            .failure()
            .contains("only copy")
    );
    site.servers[1].kill();
    site.servers[0].restart();

    let needed = "waiting for the leg on 192.0.2.12:7077";
    running.process.wait_for_output(needed);
    assert!(client(&site.machine, "--timeout 2 read nd0").run().failure().contains(needed));
    assert!(
        site.servers[0].ndctl(&["pool", "status"]).contains(needed)
            && site.servers[0].ndctl(&["status"]).contains(needed)
    );
    assert!(
        site.servers[0]
            .try_ndctl(&["pool", "flush"], "")
            .failure()
            .contains("1 of 2 legs took no part")
    );
    assert!(
        site.machine
            .command("nbdcopy")
            .args(["nbd://192.0.2.11/nd0", "-"])
            .run()
            .failure()
            .contains("Input/output error")
    );

    site.servers[0].ndctl(&["pool", "force", "192.0.2.2", "0"]);
    assert_eq!(running.read(0, 512), Err(5), "what it had cached is no longer true");
    drop(running);
    site.servers[1].restart();
    wait_for_states(&site.servers[1], &WHOLE);
    assert!(site.read("", 4) == b"old\0" && site.disk(1).starts_with(b"old\0"));
}

#[test]
fn legs_are_added_replaced_and_removed_under_load() {
    let mut site = Site::new(3, 8 * MIB);
    for server in site.servers[..2].iter_mut() {
        server.start(&table(&[0, 1]));
    }
    let load = Load::start(Exported::new(&site.machine, "", "nd0"));
    let give = |site: &Site, server: usize, disk: &str, legs: &[usize]| {
        site.servers[server].ndctl(&[
            "user",
            "192.0.2.2",
            "0",
            disk,
            "0",
            "-1",
            "-1",
            &mirror_option(legs),
        ])
    };
    wait_for_states(&site.servers[0], &WHOLE);
    site.servers[2].start(&table(&[0, 1, 2]));
    for server in [0, 1] {
        give(&site, server, "disk.img", &[0, 1, 2]);
    }
    wait_for_states(&site.servers[2], &["NORMAL"; 3]);
    load.wait_for_rounds(5);

    let new_disk = site.servers[1].disk("new.img", 8 << 20);
    give(&site, 1, "new.img", &[0, 1, 2]);
    wait_for_states(&site.servers[1], &["NORMAL"; 3]);
    site.servers[0].kill();
    give(&site, 1, "new.img", &[1, 2]);
    assert_eq!(json(&site.servers[1], "pool status")[0]["legs"][2]["state"], "REMOVING");
    give(&site, 2, "disk.img", &[1, 2]);
    wait_for_states(&site.servers[2], &WHOLE);
    load.wait_for_rounds(5);
    let expected = load.finish();
    assert!(std::fs::read(new_disk).unwrap() == expected && site.disk(2) == expected);
}

#[test]
fn a_leg_whose_disk_was_missing_shows_its_healing_and_the_unit_grows() {
    let mut site = pair(16 * MIB);
    let [disk, away] = ["disk.img", "away.img"].map(|name| site.servers[1].folder().join(name));
    let mut running = Exported::new(&site.machine, "", "nd0");
    site.servers[1].kill();
    std::fs::rename(&disk, &away).unwrap();
    site.servers[1].args(&["--http", "on"]).restart();
    let data = random_bytes(2, 16 * MIB);
    for (index, part) in data.chunks(MIB).enumerate() {
        running.write(index * MIB, part).unwrap();
    }
    running.flush().unwrap();
    wait_for_states(&site.servers[0], &["NORMAL", "FAILED"]);

    let shape = |change: &str| site.network.command("tc").args(change.split(' ')).check();
    shape("qdisc add dev port12 root tbf rate 20mbit burst 128k latency 50ms");
    std::fs::rename(&away, &disk).unwrap();
    let left = || site.servers[1].status()["pools"][0]["legs"][1]["left"].as_u64();
    let at_first = wait_for("healing to begin", PATIENCE, left);
    let metrics = site.hosts[1].sh("curl -s http://127.0.0.1:7081/metrics");
    assert!(
        metrics.contains(
            r#"nd_leg_in_step{client="192.0.2.2",unit="nd0",server="192.0.2.12:7077"} 0"#
        ),
        "{metrics}"
    );
    wait_until("healing to get on", || left().expect("it is too slow to have ended") < at_first);
    assert!(site.servers[1].ndctl(&["status"]).contains("RECONNECTING"));
    shape("qdisc del dev port12 root");
    wait_for_states(&site.servers[0], &WHOLE);
    assert!(site.disk(1) == data);
    drop(running);

    for server in &site.servers {
        let disk = std::fs::File::options().append(true).open(server.folder().join("disk.img"));
        disk.unwrap().write_all(&random_bytes(server.id().into(), 8 * MIB)).unwrap();
        server.ndctl(&["reload"]);
    }
    wait_until("the unit to grow", || {
        wait_for_states(&site.servers[0], &WHOLE);
        client(&site.machine, "read nd0").run().success().stdout.len() == 24 * MIB
    });
    wait_for_states(&site.servers[0], &WHOLE);
    assert!(site.disk(0) == site.disk(1) && site.disk(0).starts_with(&data));
}

#[test]
fn one_writer_and_the_version_hold_on_every_leg_and_door() {
    let site = pair(MIB);
    site.write("--server 192.0.2.12", b"mine");
    assert_eq!(site.machine.sh("nbdcopy nbd://192.0.2.12/nd0 - | tr -d '\\0'; nbdinfo --is read-only nbd://192.0.2.11/nd0"), "mine");
    assert!(
        site.machine
            .command("qemu-io")
            .args(["-f", "raw", "-c", "write 0 512", "nbd://192.0.2.11/nd0"])
            .run()
            .status
            != 0
    );
    client(&site.machine, "--transport classic --timeout 1 write nd0").feed(&[1; 512]).failure();

    let mut writer = Exported::new(&site.machine, "--server 192.0.2.11", "nd0");
    assert!(
        client(&site.machine, "--server 192.0.2.12 write nd0")
            .feed(b"rival")
            .failure()
            .contains("busy")
    );
    writer.write(512, &[2; 512]).unwrap();
    writer.process.signal(Signal::SIGSTOP);
    site.servers[1].ndctl(&["version", "2"]);
    writer.process.signal(Signal::SIGCONT);
    writer.process.wait_for_output("version changed");
    assert_eq!(writer.write(0, &[3; 512]), Err(5));
    assert!([0, 1].into_iter().all(|leg| site.disk(leg).starts_with(b"mine")));
}

#[test]
fn after_a_client_s_crash_the_legs_agree() {
    let site = pair(8 * MIB);
    let mut writer = Exported::new(&site.machine, "", "nd0");
    writer.write(0, &[1; 512]).unwrap();
    site.hosts[1].drop_incoming("ip saddr 192.0.2.2 meta length gt 400");
    writer.start_write(5 * MIB, &[2; 4096]);
    wait_until("the write to reach one leg", || site.disk(0)[5 * MIB] == 2);
    writer.process.kill();
    site.hosts[1].drop_nothing();
    assert_eq!(site.disk(1)[5 * MIB], 0);
    site.write("", &[]);
    wait_for_states(&site.servers[0], &WHOLE);
    assert!(site.disk(0) == site.disk(1));
}

#[test]
fn a_keyed_client_s_legs_need_keyed_servers() {
    let site = pair(MIB);
    let share_key = |address: &str, maker: usize| {
        let file = site.servers[maker].folder().join(address).display().to_string();
        site.servers[maker].ndctl(&["key", address, "--output", &file]);
        site.servers[1 - maker].ndctl(&["key", address, "--from", &file]);
        file
    };
    let key = format!("--key {}", share_key("192.0.2.2", 0));
    site.write(&key, b"secret");
    assert!(site.servers[0].ndctl(&["pool", "status"]).contains("which was not proven"));
    share_key("192.0.2.11", 0);
    share_key("192.0.2.12", 1);
    wait_for_states(&site.servers[0], &WHOLE);
    assert!(site.read(&key, 6) == b"secret" && site.disk(1).starts_with(b"secret"));
}

#[test]
fn lines_that_cannot_be_are_refused() {
    let mut site = Site::new(1, MIB);
    site.servers[0].start("son\n");
    for (line, cause) in [
        ("192.0.2.2 0 disk.img 0 -1 -1 mirror=192.0.2.11", "2 to 4 different"),
        ("192.0.2.2 0 disk.img 0 -1 -1 mirror=192.0.2.11,192.0.2.11:7077", "2 to 4 different"),
        ("192.0.2.2 0 disk.img 0 -1 -1 mirror=192.0.2.11,joan", "is not a server"),
        ("192.0.2.2 0 disk.img 0 -1 0 mirror=192.0.2.11,192.0.2.12", "no local unit"),
        ("0 0 disk.img 0 -1 -1 mirror=192.0.2.11,192.0.2.12", "a public unit cannot"),
        ("192.0.2.2 0 rbd:rbd/a 0 -1 -1 group", "do not go together"),
        ("192.0.2.2 0 rbd:a 0 -1 -1", "rbd:POOL/IMAGE"),
    ] {
        assert!(
            site.servers[0].try_ndctl(&["-"], &format!("user {line}")).failure().contains(cause),
            "{line}"
        );
    }
    let line = "user 192.0.2.2 0 disk.img 0 -1 -1 mirror=192.0.2.12,192.0.2.13:9";
    assert!(
        site.servers[0].try_ndctl(&["-"], line).success().stderr.contains("must name this server")
    );
    assert!(site.servers[0].ndctl(&["dump"]).contains(" -1 mirror=192.0.2.12,192.0.2.13:9\n"));
}
