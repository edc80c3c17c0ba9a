//! The kernel that a machine is given, and what `publish` says of an image that has none to give.

use crate::{Room, SERVER};
use nd_lab::Run;
use nd_tests::{client, client_in_boot};
use std::fs;

/// Makes `NAME.img`, whose kernel and initramfs have `version` for contents. `more` is shell text, run in its root.
fn make_system(room: &Room, name: &str, version: &str, options: &str, more: &str) -> Vec<u8> {
    room.sh(&format!(
        "rm -rf tree {name}.img; mkdir -p tree/boot; cd tree
        for file in vmlinuz initrd.img; do echo $file {version} > boot/$file-{version}; ln -s boot/$file-{version} $file; done
        {more}
        /sbin/mke2fs -q -t ext4 {options} -d . ../{name}.img 4m"
    ));
    fs::read(room.server.folder().join(format!("{name}.img"))).unwrap()
}

fn booting_room(table: &str) -> Room {
    let room = Room::prepared(table, |server| {
        server.disk("root.img", 4 << 20);
        server.args(&["--dhcp", "proxy"]);
    });
    make_system(&room, "base", "6.1", "", "");
    assert_eq!(room.ndctl("publish ndp0 base.img"), "ndp0 is now at generation 2\n");
    room
}

/// The script, the kernel and the initramfs.
fn boot(room: &Room, machine: usize) -> [String; 3] {
    ["boot.ipxe", "vmlinuz", "initrd.img"]
        .map(|name| room.machines[machine].sh(&format!("curl -sf http://192.0.2.1:7080/{name}")))
}

#[track_caller]
fn assert_boots(room: &Room, machine: usize, version: &str) -> String {
    let [script, kernel, initramfs] = boot(room, machine);
    assert_eq!(
        [kernel, initramfs],
        [format!("vmlinuz {version}\n"), format!("initrd.img {version}\n")]
    );
    script
}

#[test]
fn a_kept_clone_boots_its_own_kernel_or_says_why_not() {
    let room = booting_room("clone 192.0.2.0/24 0 ndp0\nclone 192.0.2.3 0 ndp0 reset");
    let upgraded: Vec<u8> = make_system(&room, "new", "6.12", "", "");
    room.write(0, 0, &upgraded);
    client_in_boot(&room.machines[1], room.server.folder(), 1, &format!("{SERVER} write nd0"))
        .feed(&upgraded)
        .success();
    assert!(!assert_boots(&room, 0, "6.12").contains("own root"));
    // A `reset` clone is about to lose that kernel's modules.
    assert_boots(&room, 1, "6.1");

    let half_installed = "rm vmlinuz; echo > boot/vmlinuz-6.13";
    for (damaged, cause) in [
        (vec![0xff; 4096], "not a bare ext2"),
        (make_system(&room, "new", "6.12", "", "rm boot/vmlinuz-*"), "has no /vmlinuz"),
        (make_system(&room, "new", "6.12", "", half_installed), "has no initramfs of its version"),
    ] {
        room.write(0, 0, &damaged);
        let script: String = assert_boots(&room, 0, "6.1");
        assert!(
            script.contains("echo nd: cannot use the kernel in its own root")
                && script.contains(cause),
            "{script}"
        );
        assert!(room.ndctl("status").contains(cause));
    }
}

#[test]
fn a_plain_root_boots_its_own_kernel_if_it_has_nd_and_no_key() {
    let room = booting_room("user 192.0.2.2 0 root.img 0 -1 -1");
    assert!(!assert_boots(&room, 0, "6.1").contains("own root"));
    room.write(0, 0, &make_system(&room, "new", "6.12", "", ""));
    assert!(assert_boots(&room, 0, "6.1").contains("does not have nd-client"));
    room.write(0, 0, &make_system(&room, "new", "6.12", "", "mkdir -p etc/nd"));
    assert_boots(&room, 0, "6.12");

    // Its initramfs may hold the key, and the boot services prove nothing.
    room.ndctl("key 192.0.2.2");
    assert_boots(&room, 0, "6.1");
    assert!(
        client(&room.machines[0], &format!("{SERVER} --timeout 1 read nd0"))
            .run()
            .stdout
            .is_empty()
    );
}

#[test]
fn publish_warns_at_once_of_an_image_that_cannot_boot() {
    let room = booting_room("clone 192.0.2.0/24 0 ndp0");
    for (options, more, cause) in [
        ("-O large_dir", "", "large_dir"),
        ("-O inline_data -I 256", "", "inline_data"),
        ("-O casefold", "", "casefold"),
        ("", "rm initrd.img boot/initrd*", "has no /initrd.img"),
        ("", ": > boot/vmlinuz-6.1", "is empty"),
        ("", "mkdir -p etc/nd; echo 'a || b' > etc/nd/cmdline", "iPXE would interpret"),
    ] {
        make_system(&room, "bad", "6.1", options, more);
        let said: String = room.ndctl("publish ndp0 bad.img");
        assert!(said.contains("cannot boot from it") && said.contains(cause), "{said}");
        // No machine boots from this unit.
        assert!(!room.ndctl("publish ndp1 bad.img").contains("boot"));
    }
    assert!(room.ndctl("publish ndp0 source.img").contains("not a bare ext2"));
}

#[test]
fn rollback_goes_to_what_was_current_before() {
    let mut room = Room::new("");
    let rolls_back_to = |room: &Room, number: u32| {
        assert_eq!(room.ndctl("rollback ndp0"), format!("ndp0 is now at generation {number}\n"));
    };
    room.publish(2);
    rolls_back_to(&room, 1);
    room.publish(3);
    room.server.restart();
    rolls_back_to(&room, 1);
    room.ndctl("rollback ndp0 --to 3");
    room.publish(4);
    rolls_back_to(&room, 3);
    rolls_back_to(&room, 1);
    assert!(room.refusal("rollback ndp0").contains("no earlier generation"));
}
