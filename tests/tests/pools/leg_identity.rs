//! A leg whose drive is swapped, whose server is restored from a backup, or whose line is edited.

use crate::mirrors::{WHOLE, pair, table, wait_until_closed};
use crate::{MIB, Site, json, wait_for_states};
use nd_lab::{Run, Server, wait_until};
use nd_tests::{Exported, client, random_bytes};
use std::fs;
use std::process::Command;

const SIZE: usize = 8 * MIB;
const PLAIN: &str = "user 192.0.2.2 0 disk.img 0 -1 -1\nson\n";
const REPLACE: [&str; 4] = ["pool", "replace", "192.0.2.2", "0"];
const FORCE: [&str; 4] = ["pool", "force", "192.0.2.2", "0"];

fn sh(server: &Server, script: &str) {
    Command::new("sh").args(["-ec", script]).current_dir(server.folder().path()).check();
}

fn back_up(server: &Server) {
    sh(server, "mkdir backup; cp -a state disk.img backup");
}

fn restore_state(server: &Server) {
    sh(server, "rm -r state; cp -a backup/state state");
}

/// It stays the same file, as a drive stays the same drive.
fn restore_disk(server: &Server) {
    sh(server, "cat backup/disk.img > disk.img");
}

fn restore(server: &Server) {
    restore_state(server);
    restore_disk(server);
}

fn reload(server: &Server, table: &str) {
    server.folder().write("nd.local", table);
    server.ndctl(&["reload"]);
}

/// So that neither goes on alone.
fn kill_together(site: &mut Site) {
    site.network.set_link(12, false);
    site.servers.iter_mut().for_each(Server::kill);
    site.network.set_link(12, true);
}

fn fill(unit: &mut Exported, data: &[u8]) {
    for (index, part) in data.chunks(MIB).enumerate() {
        unit.write(index * MIB, part).unwrap();
    }
    unit.flush().unwrap();
}

#[track_caller]
fn assert_holds(unit: &mut Exported, data: &[u8]) {
    for (index, part) in data.chunks(MIB).enumerate() {
        assert!(unit.read(index * MIB, MIB).unwrap() == part, "MiB {index} is stale");
    }
}

#[track_caller]
fn assert_heals_to(site: &Site, data: &[u8]) {
    wait_for_states(&site.servers[0], &WHOLE);
    assert!(site.read("", SIZE) == data, "the unit reads wrong");
    wait_until("both disks to be right", || site.disk(0) == data && site.disk(1) == data);
}

/// A pair with a backup of each server, taken while both were stopped. They run again.
fn pair_with_backups() -> Site {
    let mut site = pair(SIZE);
    site.write("", &random_bytes(1, SIZE));
    wait_until_closed(&site);
    kill_together(&mut site);
    site.servers.iter().for_each(back_up);
    site.servers.iter_mut().for_each(Server::restart);
    wait_for_states(&site.servers[0], &WHOLE);
    site
}

fn a_leg_heals_after(put_back: fn(&Server), leg: usize) {
    let mut site = pair_with_backups();
    let data = random_bytes(2, SIZE);
    site.write("", &data);
    wait_until_closed(&site);
    kill_together(&mut site);
    put_back(&site.servers[leg]);
    site.servers.iter_mut().for_each(Server::restart);
    assert!(site.read("", SIZE) == data, "the unit reads stale");
    assert_heals_to(&site, &data);
}

#[test]
fn a_server_restored_from_a_backup_heals() {
    a_leg_heals_after(restore, 0);
    a_leg_heals_after(restore, 1);
}

#[test]
fn a_backup_that_remembers_an_earlier_leg_says_nothing_against_the_healed_one() {
    let mut site = pair_with_backups();
    let data = random_bytes(2, SIZE);
    site.write("", &data);
    for (turn, leg) in [0, 0, 1].into_iter().enumerate() {
        wait_until_closed(&site);
        kill_together(&mut site);
        if turn == 0 {
            sh(&site.servers[1], "rm -r backup");
            back_up(&site.servers[1]);
        }
        restore(&site.servers[leg]);
        site.servers.iter_mut().for_each(Server::restart);
        assert!(site.read("--timeout 60", SIZE) == data, "the unit reads stale");
        assert_heals_to(&site, &data);
    }
}

#[test]
fn a_disk_restored_without_its_state_heals() {
    a_leg_heals_after(restore_disk, 0);
}

#[test]
fn a_state_restored_without_its_disk_heals_in_full() {
    // Nothing would find the damage, if the old record were believed.
    a_leg_heals_after(
        |server| {
            restore_state(server);
            sh(
                server,
                "for at in 0 1 2 3 4 5 6 7; do printf rot | dd of=disk.img bs=1 seek=${at}500000 conv=notrunc 2>&1; done",
            );
        },
        1,
    );
}

#[test]
fn a_backup_of_a_leg_that_has_since_been_replaced_heals() {
    let mut site = pair_with_backups();
    let data = random_bytes(2, SIZE);
    site.write("", &data);
    site.servers[1].ndctl(&REPLACE);
    wait_for_states(&site.servers[1], &WHOLE);
    wait_until_closed(&site);
    kill_together(&mut site);
    restore(&site.servers[1]);
    site.servers.iter_mut().for_each(Server::restart);
    assert_heals_to(&site, &data);
}

#[test]
fn a_backup_in_which_a_leg_was_alone_does_not_overwrite_the_other() {
    let mut site = pair(SIZE);
    site.servers[1].kill();
    site.write("", &random_bytes(1, SIZE));
    site.servers[0].kill();
    back_up(&site.servers[0]);
    site.servers.iter_mut().for_each(Server::restart);
    wait_for_states(&site.servers[0], &WHOLE);
    let data = random_bytes(2, SIZE);
    site.write("", &data);
    wait_until_closed(&site);
    kill_together(&mut site);
    restore(&site.servers[0]);
    site.servers.iter_mut().rev().for_each(Server::restart);
    assert_heals_to(&site, &data);
}

#[test]
fn a_server_restored_under_a_running_client_heals() {
    let mut site = pair_with_backups();
    let mut running = Exported::new(&site.machine, "", "nd0");
    let data = random_bytes(2, SIZE);
    fill(&mut running, &data);
    // The next client does not know that these were written.
    drop(running);
    site.write("", &[]);
    let mut running = Exported::new(&site.machine, "", "nd0");
    site.servers[0].kill();
    restore(&site.servers[0]);
    site.servers[0].restart();
    assert_holds(&mut running, &data);
    wait_for_states(&site.servers[1], &WHOLE);
    assert_holds(&mut running, &data);
    assert!(site.disk(0) == data);
}

#[test]
fn a_copy_with_the_same_view_and_the_same_marks_is_not_believed() {
    let mut site = pair(SIZE);
    let mut running = Exported::new(&site.machine, "", "nd0");
    fill(&mut running, &random_bytes(1, SIZE));
    back_up(&site.servers[0]);
    let data = random_bytes(2, SIZE);
    fill(&mut running, &data);
    site.network.set_link(2, false);
    site.servers[0].kill();
    restore(&site.servers[0]);
    site.servers[0].restart();
    running.process.kill();
    site.network.set_link(2, true);
    site.write("", &[]);
    assert_heals_to(&site, &data);
}

#[test]
fn a_running_client_is_refused_if_every_leg_went_back() {
    let mut site = pair(SIZE);
    let mut running = Exported::new(&site.machine, "", "nd0");
    let old = random_bytes(1, SIZE);
    fill(&mut running, &old);
    site.network.set_link(2, false);
    kill_together(&mut site);
    site.servers.iter().for_each(back_up);
    site.servers.iter_mut().for_each(Server::restart);
    site.network.set_link(2, true);
    fill(&mut running, &random_bytes(2, SIZE));
    wait_for_states(&site.servers[0], &WHOLE);

    site.network.set_link(2, false);
    kill_together(&mut site);
    site.servers.iter().for_each(restore);
    site.servers.iter_mut().for_each(Server::restart);
    site.network.set_link(2, true);
    assert!(running.read(0, 512) == Err(5), "it goes on with the backup");
    running.process.wait_for_output("an older copy of the unit");
    drop(running);
    assert_heals_to(&site, &old);
}

/// The first server's leg is on a loop device, under the name `drive`. Its unit has been filled.
fn pair_on_a_drive(data: &[u8]) -> (Site, fs::File) {
    let mut site = Site::new(2, SIZE);
    let drive = insert_drive(&site, "old.img");
    site.servers[0].start(&table(&[0, 1]).replace("disk.img", "drive"));
    site.servers[1].start(&table(&[0, 1]));
    site.write("", data);
    wait_until_closed(&site);
    (site, drive)
}

/// The drive lasts as long as the file that is returned.
fn insert_drive(site: &Site, name: &str) -> fs::File {
    let (device, held) = site.hosts[0].loop_device(&site.servers[0].disk(name, SIZE as u64));
    sh(&site.servers[0], &format!("ln -sf {device} drive"));
    held
}

#[test]
fn a_swapped_drive_is_not_read_and_heals_after_pool_replace() {
    let data = random_bytes(1, SIZE);
    let (mut site, _old) = pair_on_a_drive(&data);
    site.servers[0].kill();
    let _new = insert_drive(&site, "disk.img");
    site.servers[0].restart();
    wait_until("the pool to have settled", || {
        json(&site.servers[1], "pool status")[0]["legs"][0]["state"] != "RECONNECTING"
    });
    assert!(site.read("", SIZE) == data, "the blank drive is read");
    wait_for_states(&site.servers[1], &["FAILED", "NORMAL"]);
    assert!(site.disk(0) == vec![0; SIZE], "nobody has said that it may be overwritten");
    site.servers[0].ndctl(&REPLACE);
    assert_heals_to(&site, &data);
}

#[test]
fn a_swapped_drive_is_not_copied_from_after_a_client_s_crash() {
    for command in [&REPLACE[..], &["accept", "192.0.2.2", "0"]] {
        let (mut site, _old) = pair_on_a_drive(&[]);
        let data = random_bytes(2, SIZE);
        let mut running = Exported::new(&site.machine, "", "nd0");
        fill(&mut running, &data);
        running.process.kill();
        site.servers[0].kill();
        let _new = insert_drive(&site, "disk.img");
        site.servers[0].restart();
        if command == REPLACE {
            site.write("", &[]);
            assert!(site.disk(1) == data, "the good leg is overwritten");
        }
        site.servers[0].ndctl(command);
        site.write("", &[]);
        assert_heals_to(&site, &data);
    }
}

#[test]
fn pool_replace_does_not_overwrite_another_unit_s_drive() {
    let (mut site, _old) = pair_on_a_drive(&random_bytes(1, SIZE));
    let other = random_bytes(2, SIZE);
    let (device, _held) =
        site.hosts[0].loop_device(&site.servers[0].folder().write("other.img", &other));
    sh(&site.servers[0], &format!("ln -s {device} other"));
    site.servers[0].ndctl(&["user", "192.0.2.3", "0", "other", "0", "-1", "-1"]);
    site.servers[0].kill();
    sh(&site.servers[0], "mv drive was; mv other drive; mv was other");
    site.servers[0].restart();
    assert!(site.servers[0].try_ndctl(&REPLACE, "").failure().contains("holds nd0 of 192.0.2.3"));
    assert!(fs::read(site.servers[0].folder().join("other.img")).unwrap() == other);
}

/// A pair whose second server is down, and lacks what is returned.
fn pair_with_one_good_leg() -> (Site, Vec<u8>) {
    let mut site = pair(SIZE);
    site.write("", &random_bytes(1, SIZE));
    wait_until_closed(&site);
    site.servers[1].kill();
    let data = random_bytes(2, SIZE);
    site.write("", &data);
    (site, data)
}

#[test]
fn the_only_good_leg_outlasts_any_edit_of_its_line() {
    let line = table(&[0, 1]);
    let (mut site, data) = pair_with_one_good_leg();
    site.servers[0].disk("other.img", SIZE as u64);
    let edits = [
        format!("# {line}"),
        PLAIN.into(),
        line.replace("disk.img", "other.img"),
        line.replace("192.0.2.2 ", "192.0.2.3 "),
    ];
    for (edit, restarts) in edits.iter().flat_map(|edit| [(edit, false), (edit, true)]) {
        reload(&site.servers[0], edit);
        if restarts {
            site.servers[0].restart();
        }
        reload(&site.servers[0], &line);
        let read = client(&site.machine, "--timeout 10 read nd0").run();
        assert!(read.stdout == data, "after {edit}: {}", read.stderr);
    }
    reload(&site.servers[0], "son\n");
    site.servers[1].restart();
    let advice = site.servers[1].ndctl(&["pool", "status"]);
    assert!(advice.contains("bring back its server and its line"), "{advice}");
    reload(&site.servers[0], &line);
    assert_heals_to(&site, &data);
}

#[test]
fn a_leg_that_was_written_as_a_plain_unit_waits_for_a_choice() {
    for keeps_it in [true, false] {
        let site = pair(SIZE);
        let mirrored = random_bytes(1, SIZE);
        site.write("", &mirrored);
        wait_until_closed(&site);
        reload(&site.servers[0], PLAIN);
        let mut plain = mirrored.clone();
        plain[MIB..][..512].fill(7);
        let mut running = Exported::new(&site.machine, "--server 192.0.2.11", "nd0");
        running.write(MIB, &[7; 512]).and(running.flush()).unwrap();
        drop(running);
        reload(&site.servers[0], &table(&[0, 1]));

        let read = client(&site.machine, "--timeout 3 read nd0").run();
        assert!(site.disk(0) == plain, "a flushed write is lost");
        assert!(read.failure().contains("ndctl pool replace"));
        let advice = site.servers[1].ndctl(&["pool", "status"]);
        assert!(
            advice.contains("192.0.2.11:7077 was written while it was not mirrored"),
            "{advice}"
        );
        site.servers[0].ndctl(if keeps_it { &FORCE } else { &REPLACE });
        assert_heals_to(&site, if keeps_it { &plain } else { &mirrored });
    }
}

#[test]
fn a_leg_whose_bytes_another_unit_wrote_heals_in_full() {
    let site = pair(SIZE);
    let data = random_bytes(1, SIZE);
    site.write("", &data);
    wait_until_closed(&site);
    reload(&site.servers[0], "user 192.0.2.2 1 disk.img 2048 -1 -1\nson\n");
    client(&site.machine, "--server 192.0.2.11 write nd1").feed(&[7; 512]).success();
    reload(&site.servers[0], &table(&[0, 1]));
    assert_heals_to(&site, &data);
}

#[test]
fn a_leg_keeps_its_record_on_a_full_state_disk() {
    let mut site = Site::new(2, SIZE);
    site.servers[0].start("son\n");
    let id: String = site.servers[0].id().to_string();
    let legs = site.servers[0].folder().join("state/legs");
    let beside_the_server = |script: &str| {
        Command::new("nsenter").args(["-m", "-t", &id, "sh", "-ec", script]).arg(&legs).check()
    };
    beside_the_server(r#"mkdir "$0"; mount -t tmpfs -o size=1M none "$0""#);
    reload(&site.servers[0], &table(&[0, 1]));
    site.servers[1].start(&table(&[0, 1]));
    let mut running = Exported::new(&site.machine, "", "nd0");
    wait_for_states(&site.servers[0], &WHOLE);
    beside_the_server(r#"! head -c 2M /dev/zero > "$0/ballast""#);
    site.servers[1].kill();
    let data = random_bytes(1, SIZE);
    fill(&mut running, &data);
    site.servers[1].restart();
    wait_for_states(&site.servers[0], &WHOLE);
    assert!(site.disk(1) == data);
}
