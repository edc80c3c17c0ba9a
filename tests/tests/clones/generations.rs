//! Publishing, rolling back and promoting, and what clones cost.

use crate::{Room, SERVER, contents, image, patched};
use nd_lab::{Network, Run, Server, Signal, wait_until};
use nd_tests::{Exported, client};
use std::{fs, path::Path, process::Command};

fn kibibytes_in(folder: &Path) -> u64 {
    let usage = Command::new("du").arg("-sk").arg(folder).run().success().text();
    usage.split_whitespace().next().unwrap().parse().unwrap()
}

#[test]
fn a_running_machine_keeps_its_generation_through_publishes_and_restarts() {
    let mut room = Room::new("clone 192.0.2.2 0 ndp0 reset");
    let [mut public, mut root] =
        ["ndp0", "nd0"].map(|unit| Exported::new(&room.machines[0], SERVER, unit));
    root.write(5 * 512, &[7; 1024]).unwrap();
    for number in 2..=4 {
        room.publish(number);
        room.server.folder().write("source.img", image(99));
        if number != 2 {
            room.server.restart();
        }
        assert!(room.read(1, "ndp0") == image(number) && room.read(0, "ndp0") == image(number));
        assert!(contents(&mut public) == image(1));
        assert!(contents(&mut root) == patched(image(1), 5 * 512, &[7; 1024]));
    }
    assert_eq!(room.ndctl("rollback ndp0"), "ndp0 is now at generation 3\n");
    assert!(room.refusal("remove-generation ndp0 3").contains("is the current one"));
    assert!(room.read(1, "ndp0") == image(3));

    // The machine cannot reconnect, and still counts.
    public.process.signal(Signal::SIGSTOP);
    room.server.restart();
    let refusal = room.refusal("remove-generation ndp0 1");
    assert!(refusal.contains("in use by 192.0.2.2, the clone nd0 of 192.0.2.2"), "{refusal}");

    let file = room.server.status()["generations"][1]["file"].as_str().unwrap().to_owned();
    assert!(fs::read(&file).unwrap() == image(2));
    room.ndctl("remove-generation ndp0 2");
    assert!(!Path::new(&file).exists());
    room.ndctl("rollback ndp0");
    assert!(room.read(1, "ndp0") == image(1));
    assert!(room.refusal("rollback ndp0").contains("no earlier generation"));
    room.ndctl("rollback ndp0 --to 4");
    public.process.signal(Signal::SIGCONT);
    assert!(contents(&mut public) == image(1));
}

#[test]
fn kept_clones_are_private_until_promoted() {
    let mut room = Room::new("");
    room.ndctl("clone 192.0.2.2 0 ndp0");
    room.ndctl("clone 192.0.2.3 nd0 ndp0 keep");
    room.publish(2);
    let mut root = Exported::new(&room.machines[0], SERVER, "nd0");
    root.write(4096 + 512, &[1; 8192]).unwrap();
    let changed = patched(image(1), 4096 + 512, &[1; 8192]);
    for command in ["reset 192.0.2.2 0", "promote 192.0.2.2 0"] {
        assert!(room.refusal(command).contains("nd0 of 192.0.2.2 is in use"));
    }
    // The write was never flushed, and neither end is left to remember it.
    root.process.kill();
    room.server.restart();
    assert!(room.rebooted(1, "read nd0").run().success().stdout == changed);
    assert!(room.read(1, "nd0") == image(1));
    room.write(1, 0, &[2; 512]);

    assert_eq!(room.ndctl("promote 192.0.2.2 0"), "ndp0 is now at generation 3\n");
    assert!(room.read(1, "ndp0") == changed && room.read(0, "nd0") == changed);
    assert!(room.read(1, "nd0") == patched(image(1), 0, &[2; 512]));
    room.ndctl("reset 192.0.2.3 0");
    assert!(room.read(1, "nd0") == changed);
    room.ndctl("remove-generation ndp0 1");

    // Losing its line does not lose its bytes.
    room.write(1, 0, &[3; 512]);
    room.ndctl("reload");
    assert!(room.ndctl("status").contains("NOT IN THE TABLE"));
    assert!(
        client(&room.machines[1], &format!("{SERVER} read nd0"))
            .run()
            .failure()
            .contains("no such unit")
    );
    room.ndctl("clone 192.0.2.3 0 ndp0");
    assert!(room.read(1, "nd0") == patched(changed, 0, &[3; 512]));
    room.ndctl("remove-clone 192.0.2.2 0");
    assert_eq!(room.server.status()["clones"].as_array().unwrap().len(), 1);
}

#[test]
fn one_line_gives_a_subnet_clones_that_start_clean_at_each_boot() {
    let mut room = Room::new("clone 192.0.2.0/24 0 ndp0 reset swap=1M");
    let listing = client(&room.machines[1], "list --json").run().success().text();
    assert!(listing.contains("1048576") && listing.matches("4194304").count() == 2, "{listing}");
    room.rebooted(1, "write nd0").feed(&[1; 512]).success();
    room.rebooted(1, "write nd1").feed(&[1; 512]).success();
    room.write(1, 0, &[2; 512]);
    room.publish(2);
    room.server.restart();
    assert!(room.rebooted(1, "read nd0").run().success().stdout == patched(image(1), 0, &[1; 512]));
    assert_eq!(room.rebooted(1, "read nd1 --length 512").run().success().stdout, [1; 512]);
    assert!(room.rebooted(2, "read nd0").run().success().stdout == image(2));
    assert!(room.rebooted(2, "read nd1").run().success().stdout == vec![0; 1 << 20]);
    assert!(room.read(1, "nd0") == patched(image(1), 0, &[2; 512]));

    // A disk whose clone was reset while it was cut off must not go on with other bytes.
    let mut root = Exported::new(&room.machines[1], SERVER, "nd0");
    root.process.signal(Signal::SIGSTOP);
    room.server.restart();
    assert!(room.refusal("reset 192.0.2.0 0").contains("write 192.0.2.0/24"));
    room.ndctl("reset 192.0.2.0/24 0");
    assert!(room.read(1, "nd0") == image(2));
    root.process.signal(Signal::SIGCONT);
    root.process.wait_for_output("another writer has taken the unit");
    // Two generations, one clone, one swap, and the two clones that `undo` can bring back.
    let files = || fs::read_dir(room.server.folder().join("state/images")).unwrap().count() - 1;
    wait_until("the old clones to be removed", || files() == 6);
}

#[test]
fn cloning_a_live_unit_freezes_it() {
    let room = Room::new("user 0 0 live.img 0 -1 -1");
    let mut public = Exported::new(&room.machines[1], SERVER, "ndp0");
    room.publish(1);
    assert!(contents(&mut public) == image(0) && room.read(0, "ndp0") == image(1));
    assert!(room.ndctl("rollback ndp0").contains("live again"));
    let cloned = room.server.try_ndctl(&["clone", "192.0.2.2", "0", "ndp0"], "").success();
    assert!(cloned.stderr.contains("frozen as generation 2"), "{}", cloned.stderr);
    room.server.folder().write("live.img", image(5));
    assert!(room.read(0, "nd0") == image(0) && room.read(0, "ndp0") == image(0));
    assert!(contents(&mut public) == image(5));
}

#[test]
fn slips_are_refused_with_their_causes() {
    let mut room = Room::new("user 192.0.2.3 0 live.img 0 -1 -1");
    room.publish(1);
    room.server.folder().write("empty.img", "");
    for (command, cause) in [
        ("clone 192.0.2.2 0 ndp7", "there is no ndp7 to clone"),
        ("clone 192.0.2.3 0 ndp0", "raise the version"),
        ("clone 192.0.2.2 1 ndp0 swap=1G", "swap is unit 1"),
        ("clone 192.0.2.2 0 nd1", "not a public unit"),
        ("clone 0.0.0.0/0 0 ndp0", "not a subnet"),
        ("clone 192.0.2.2 0 ndp0 keep reset", "not an option here"),
        ("publish nd0 source.img", "write a public unit"),
        ("publish ndp0 missing.img", "No such file"),
        ("publish ndp0 empty.img", "is empty"),
        ("publish ndp0 state", "not a regular file"),
        ("rollback ndp1", "never been published"),
        ("promote 192.0.2.3 0", "has no clone"),
        ("reset 192.0.2.3 0", "has no clone"),
    ] {
        let refusal = room.refusal(command);
        assert!(refusal.contains(cause), "{command}: {refusal}");
    }

    room.ndctl("clone 192.0.2.2 0 ndp0");
    room.write(0, 0, &[1; 512]);
    let generation = room.server.status()["generations"][0]["file"].as_str().unwrap().to_owned();
    room.server.kill();
    for file in fs::read_dir(room.server.folder().join("state/images"))
        .unwrap()
        .map(|file| file.unwrap().path())
    {
        if file.extension().unwrap() == "img" && file != Path::new(&generation) {
            fs::remove_file(file).unwrap();
        }
    }
    room.server.restart();
    let refusal =
        client(&room.machines[0], &format!("{SERVER} --timeout 1 read nd0")).run().failure();
    assert!(
        refusal.contains("offline") && room.server.log().contains("nd0 of 192.0.2.2 is offline")
    );
}

#[test]
fn a_thousand_clones_take_almost_no_room() {
    let network = Network::new();
    let host = network.host(1);
    let machines = network.host(2);
    let mut server = Server::new(&host);
    server.disk("large.img", 10 << 30);
    server.start("son\n");
    server.ndctl(&["publish", "ndp0", "large.img"]);
    let addresses: Vec<String> =
        (0..1000).map(|number| format!("198.18.{}.{}", number / 250, 1 + number % 250)).collect();
    let table: String =
        addresses.iter().map(|address| format!("clone {address} 0 ndp0\n")).collect();
    server.try_ndctl(&["-"], &table).success();
    assert_eq!(server.status()["clones"].as_array().unwrap().len(), 1000);
    let state = server.folder().join("state");
    let unopened = kibibytes_in(&state);

    // A clone's file is made at its first open, so that is measured too.
    host.sh("ip route add 198.18.0.0/16 via 192.0.2.2");
    machines.sh("ip route add local 198.18.0.0/16 dev lo");
    for address in &addresses[..50] {
        machines.sh(&format!(
            "ip address add {address} dev lo; ip route replace 192.0.2.1 dev eth0 src {address}"
        ));
        client(&machines, &format!("{SERVER} --transport udp read nd0 --length 4096"))
            .run()
            .success();
    }
    let all_opened = unopened + (kibibytes_in(&state) - unopened) * 20;
    println!("{unopened} KiB before any is opened, and {all_opened} KiB once all are");
    assert!(all_opened > unopened && all_opened < 64 << 10);
}
