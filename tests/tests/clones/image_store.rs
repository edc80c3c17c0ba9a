//! The folder `images/` is not what it was: its disk is late, is another, or has come back from a backup.

use crate::{Room, SERVER, contents, image, marked, patched};
use nd_lab::{Run, wait_until};
use nd_tests::{Exported, client};
use std::fs;

const TABLE: &str = "clone 192.0.2.0/24 0 ndp0";

fn outage(room: &Room) -> String {
    room.server.status()["images_offline"].as_str().unwrap_or_default().into()
}

#[test]
fn machines_wait_for_a_disk_that_is_mounted_late_and_its_catalog_is_left_alone() {
    // The second is the first start after an upgrade, when the state folder does not know the images yet.
    for forgotten in ["", "rm -f state/images.json"] {
        let mut room = Room::new(TABLE);
        let [mut root, mut public] =
            ["nd0", "ndp0"].map(|unit| Exported::new(&room.machines[0], SERVER, unit));
        root.write(0, &[1; 512]).unwrap();
        root.flush().unwrap();
        room.stop();
        room.sh(&format!("mv state/images disk; mkdir state/images; {forgotten}"));
        room.server.restart();
        root.start_write(512, &[2; 512]);
        room.wait_in_vain(1, "nd0");
        room.wait_in_vain(1, "ndp0");
        assert!(!root.has_answered(), "the running machine did not wait");
        let status: String = room.ndctl("status");
        let said: &str =
            if forgotten.is_empty() { "and found no images" } else { "started with no images" };
        assert!(status.contains(said), "{status}");
        assert_eq!(fs::read_dir(room.server.folder().join("state/images")).unwrap().count(), 0);

        room.sh_beside_server("mount --bind disk state/images");
        root.finish().unwrap();
        assert!(contents(&mut root) == patched(marked(1), 512, &[2; 512]));
        assert!(contents(&mut public) == image(1) && room.read(1, "nd0") == image(1));
        assert_eq!(outage(&room), "");
    }
}

#[test]
fn another_store_that_is_mounted_over_a_running_server_is_never_written() {
    let mut other = Room::new(TABLE);
    let mut room = Room::new(TABLE);
    other.publish(2);
    other.stop();
    let theirs = other.server.folder().join("state/images");
    let catalog: Vec<u8> = fs::read(theirs.join("catalog.json")).unwrap();
    room.write(0, 0, &[1; 512]);

    let mount: String = format!("mount --bind {} state/images", theirs.display());
    room.sh_beside_server(&mount);
    client(&room.machines[1], &format!("{SERVER} --timeout 1 read ndp0")).run();
    assert!(
        fs::read(theirs.join("catalog.json")).unwrap() == catalog,
        "the catalog was overwritten"
    );
    assert!(outage(&room).contains("and found the other store"), "{}", outage(&room));
    assert!(room.refusal("publish ndp0 source.img").contains("are offline"));
    assert!(room.refusal("reset 192.0.2.2 0").contains("are offline"));
    room.sh_beside_server("umount state/images");
    assert!(room.read(0, "nd0") == marked(1));

    room.server.restart();
    room.sh_beside_server(&mount);
    assert!(room.ndctl("accept state/images").contains("accepted the images"));
    assert!(room.read(0, "ndp0") == image(2));
}

#[test]
fn images_from_a_backup_wait_to_be_accepted_and_running_machines_are_then_refused() {
    let mut room = Room::new(TABLE);
    let mut root = Exported::new(&room.machines[0], SERVER, "nd0");
    root.write(0, &[1; 512]).unwrap();
    root.flush().unwrap();
    room.sh("cp -a state/images backup");
    root.write(0, &[2; 512]).unwrap();
    root.flush().unwrap();
    room.stop();
    room.sh("rm -r state/images; mv backup state/images");
    room.server.restart();
    room.wait_in_vain(0, "nd0");
    assert!(outage(&room).contains("its older revision"), "{}", outage(&room));

    room.ndctl("accept --all");
    root.process.wait_for_output("another writer has taken the unit");
    assert!(room.read(0, "nd0") == marked(1));
}

#[test]
fn accepting_all_fails_if_it_takes_the_images_but_not_the_disks() {
    let mut room = Room::prepared(
        &format!("{TABLE}\nuser 192.0.2.2 1 a 0 -1 -1\nuser 192.0.2.3 1 b 0 -1 -1"),
        |server| {
            server.folder().write("a", [1; 4096]);
            server.folder().write("b", [2; 4096]);
        },
    );
    room.sh("cp -a state/images backup");
    room.write(0, 0, &[1; 512]);
    room.stop();
    room.sh("rm -r state/images; mv backup state/images; mv a c; mv b a; mv c b");
    room.server.restart();
    let said: String = room.refusal("accept --all");
    assert!(
        said.contains("accepted the images") && said.contains("no unit's disk was accepted"),
        "{said}"
    );
    assert_eq!(outage(&room), "");
}

#[test]
fn a_copy_of_a_stopped_site_opens_as_it_is_and_an_empty_folder_only_by_name() {
    let mut room = Room::new(TABLE);
    let mut root = Exported::new(&room.machines[0], SERVER, "nd0");
    root.write(0, &[1; 512]).unwrap();
    room.stop();
    room.sh("mv state old; cp -a old state");
    room.server.restart();
    assert!(contents(&mut root) == marked(1));

    room.stop();
    room.sh("rm -r state/images");
    room.server.restart();
    assert!(room.refusal("accept --all").contains("has no images"));
    room.ndctl("accept state/images");
    room.publish(2);
    assert!(room.read(1, "nd0") == image(2));
}

#[test]
fn a_state_folder_that_is_mounted_late_is_never_written_by_the_server_that_missed_it() {
    let mut room = Room::new(TABLE);
    let mut root = Exported::new(&room.machines[0], SERVER, "nd0");
    root.write(0, &[1; 512]).unwrap();
    room.stop();
    room.sh("mv state disk; cp -a disk before");
    room.server.restart();
    root.start_write(512, &[2; 512]);
    wait_until("the running machine to ask", || room.server.log().contains("192.0.2.2"));
    room.sh_beside_server("mount --bind disk state");
    room.server.try_ndctl(&["clone", "192.0.2.9", "0", "ndp0"], "");
    room.server.try_ndctl(&["version", "7"], "");
    room.sh("diff -r before disk");
    wait_until("the server to end", || !room.server.is_running());
    assert!(room.server.log().contains("start the server again"));
    room.sh("rm -r state; mv disk state");
    room.server.restart();
    root.finish().unwrap();
    assert!(contents(&mut root) == patched(marked(1), 512, &[2; 512]));
}
