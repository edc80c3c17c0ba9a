//! A path that comes to find another disk.

use crate::{MIB, Site};
use nd_lab::{Process, Run, program, wait_until};
use nd_tests::Exported;

const TWO_DISKS: &str =
    "version 1\nuser 192.0.2.2 0 a.img 0 1M -1\nuser 192.0.2.3 0 b.img 0 1M -1\nson\n";
const TRADE: &str = "mv a.img spare; mv b.img a.img; mv spare b.img";

/// Machine 2, with a write that no flush has covered.
fn running_client(site: &Site) -> Exported {
    let mut unit: Exported = Exported::new(&site.machines[&2], "--server 192.0.2.1", "nd0");
    unit.write(4096, &[b'x'; 512]).unwrap();
    unit
}

#[test]
fn a_running_client_waits_while_two_drives_have_traded_names() {
    let mut site: Site = Site::new(&[2, 3]);
    let drives =
        ["a.img", "b.img"].map(|name| site.host.loop_device(&site.server.folder().join(name)));
    site.sh(&format!("ln -s {} sda; ln -s {} sdb", drives[0].0, drives[1].0));
    site.server.start(&TWO_DISKS.replace("a.img", "sda").replace("b.img", "sdb"));
    site.fill(2, b'A');
    site.fill(3, b'B');
    let mut unit: Exported = running_client(&site);

    let trade: &str = "mv sda spare; mv sdb sda; mv spare sdb";
    site.server.kill();
    site.sh(trade);
    site.server.restart();
    unit.start_write(8192, &[b'y'; 512]);
    wait_until("the client to come back", || {
        unit.has_answered() || site.server.log().contains("192.0.2.2: cannot open nd0")
    });
    assert!(std::fs::read(&drives[1].0).unwrap() == vec![b'B'; MIB], "it wrote on the other disk");
    assert!(!unit.has_answered());
    let status: String = site.ndctl("status");
    for words in ["expected the file with inode", "; found the", "which holds nd0 of 192.0.2.3"] {
        assert!(status.contains(words), "{status}");
    }
    assert!(site.try_ndctl("accept --all").failure().contains("nothing was accepted"));

    site.sh(trade);
    unit.finish().unwrap();
    assert_eq!([0, 4096, 8192].map(|offset| unit.read(offset, 512).unwrap()[0]), *b"Axy");
}

#[test]
fn neither_a_reload_nor_a_version_takes_another_disk_but_corrected_lines_find_their_own() {
    let mut site: Site = Site::filled(TWO_DISKS, &[4]);
    site.sh(TRADE);
    let raised: String = TWO_DISKS.replace("version 1", "version 2");
    let said: String = site.reload(&raised).success().stderr;
    assert_eq!([site.root(2), site.root(3)], [None, None]);
    assert!(said.contains("ndctl accept 192.0.2.2 0"), "{said}");

    // Nor does a new line for the old name.
    site.server.start(&raised.replace("192.0.2.2", "192.0.2.4"));
    assert_eq!([site.root(4), site.root(3)], [None, None]);
    let refusal: String = site.try_ndctl("user 192.0.2.4 1 a.img 0 8 -1").stderr;
    assert!(refusal.contains("is another disk"), "{refusal}");
    site.sh("ln a.img other-name");
    let refusal: String = site.try_ndctl("user 192.0.2.5 0 other-name 0 8 -1").failure();
    assert!(refusal.contains("hold nd0 of 192.0.2.3"), "{refusal}");

    site.reload("user 192.0.2.2 0 b.img 0 1M -1\nuser 192.0.2.3 0 a.img 0 1M -1\nson\n").success();
    assert_eq!([site.root(2), site.root(3)], [Some(b'A'), Some(b'B')]);
}

#[test]
fn a_client_of_the_old_bytes_never_writes_on_accepted_ones() {
    for restarts in [false, true] {
        let mut site: Site = Site::filled(TWO_DISKS, &[]);
        let mut unit: Exported = running_client(&site);
        site.server.folder().write("new.img", vec![b'N'; MIB]);
        site.sh("mv new.img a.img");
        if restarts {
            site.server.restart();
            assert_eq!(site.root(2), None);
        }
        let said: String = site.ndctl("accept 192.0.2.2 0");
        assert!(
            said.contains("nd0 of 192.0.2.2 now has") && said.contains("in place of"),
            "{said}"
        );
        site.server.restart();
        assert!(unit.write(0, &[b'y'; 512]).is_err());
        assert!(site.file("a.img") == vec![b'N'; MIB]);
        assert_eq!([site.root(2), site.root(3)], [Some(b'N'), Some(b'B')]);
        assert!(site.ndctl("accept a.img").contains("waits to be accepted"));
    }
}

#[test]
fn a_deleted_file_gets_no_new_writer_and_can_be_rescued_as_status_says() {
    let site: Site = Site::filled(TWO_DISKS, &[]);
    site.server.folder().write("new.img", vec![b'N'; MIB]);
    site.sh("mv new.img a.img; mv b.img renamed.img");
    let mut writer =
        nd_tests::client(&site.machines[&2], "--server 192.0.2.1 --timeout 1 write nd0");
    assert!(writer.feed(&[b'y'; 512]).failure().contains("offline"));
    site.fill(3, b'C');

    wait_until("the fault", || site.ndctl("status").contains("a.img has been deleted or replaced"));
    let status: String = site.ndctl("status");
    let old: &str = status.split_whitespace().find(|word| word.starts_with("/proc/")).unwrap();
    site.sh(&format!("cp {old} a.img"));
    site.ndctl("accept a.img");
    assert_eq!(site.root(2), Some(b'A'));
    site.fill(2, b'D');
    assert!(site.file("a.img") == vec![b'D'; MIB]);
    wait_until("the fault to go", || !site.ndctl("status").contains("deleted or replaced"));
}

#[test]
fn accept_takes_no_disk_that_is_missing_or_too_small() {
    let mut site: Site = Site::filled(TWO_DISKS, &[]);
    site.sh("mv a.img away");
    site.server.restart();
    assert!(site.try_ndctl("accept 192.0.2.2 0").failure().contains("does not exist"));
    site.sh("truncate -s 4K a.img");
    assert!(site.try_ndctl("accept a.img").failure().contains("has only 8 sectors"));
    assert!(site.try_ndctl("accept 192.0.2.2 1").failure().contains("no `user` line"));
    site.sh("mv away a.img");
    site.wait_until_online();
    assert_eq!(site.root(2), Some(b'A'));
}

#[test]
fn files_under_a_mount_point_are_not_served_for_those_of_a_late_disk() {
    let mut site: Site = Site::new(&[2]);
    site.sh("mkdir mnt under; echo root >mnt/root; echo public >mnt/public; truncate -s 1M mnt/* under/root under/public");
    site.server.start("user 192.0.2.2 0 mnt/root 0 -1 -1\nuser 0 0 mnt/public 0 -1 -1\nson\n");
    let server: Process = site.start_after("mount --bind under mnt");
    assert_eq!([site.root(2), site.first_byte(2, "ndp0")], [None, None]);
    site.sh(&format!(
        "nsenter --mount --target {} umount {}",
        server.id(),
        site.server.folder().join("mnt").display()
    ));
    site.wait_until_online();
    assert_eq!([site.root(2), site.first_byte(2, "ndp0")], [Some(b'r'), Some(b'p')]);
}

#[test]
fn a_public_file_may_be_swapped_but_not_for_a_root() {
    let mut site: Site = Site::new(&[2, 3]);
    site.server.start("user 192.0.2.2 0 a.img 0 1M -1\nuser 0 0 b.img 0 -1 -1\nson\n");
    site.fill(2, b'A');
    site.sh("echo 1 >new; truncate -s 1M new; mv new b.img");
    site.ndctl("reload");
    assert_eq!(site.first_byte(3, "ndp0"), Some(b'1'));
    site.sh("echo 2 >new; truncate -s 1M new; mv new b.img");
    site.server.restart();
    assert_eq!(site.first_byte(3, "ndp0"), Some(b'2'));
    site.sh(TRADE);
    site.server.restart();
    assert_eq!(site.first_byte(3, "ndp0"), None);
}

#[test]
fn a_site_moves_to_a_new_server_with_one_accept() {
    let table: &str = "user 192.0.2.3 0 disk.img auto 1M -1\nuser 192.0.2.2 0 disk.img auto 1M -1\nuser 0 0 b.img 0 -1 -1\nson\n";
    let mut site: Site = Site::filled(table, &[4]);
    site.reload(table.split_once('\n').unwrap().1).success();
    site.server.kill();
    site.sh("for name in state disk.img b.img; do cp -a $name copy; mv $name $name.old; mv copy $name; done");
    site.server.restart();
    assert!(site.ndctl("accept --all").contains("nd0 of 192.0.2.2 now has"));
    assert_eq!([site.root(2), site.first_byte(2, "ndp0")], [Some(b'A'), Some(0)]);
    // The copy has the removed client's bytes too.
    site.ndctl("user 192.0.2.4 0 disk.img auto 1M -1");
    assert_eq!(site.root(4), Some(0));
}

#[test]
fn a_unit_is_moved_with_dd_or_given_a_new_file_as_the_manual_says() {
    let mut site: Site = Site::filled(TWO_DISKS, &[]);
    site.ndctl("soff");
    site.sh("dd if=a.img of=disk.img bs=1M seek=4 conv=notrunc,fsync; truncate -s 0 a.img");
    for line in ["user 192.0.2.2 0 disk.img 4M 1M -1", "version 2", "son"] {
        site.ndctl(line);
    }
    let dump: String = site.ndctl("dump");
    assert_eq!(site.reload(&dump).success().stderr, "");
    site.sh("echo new >new; truncate -s 1M new; mv new b.img");
    site.reload(&dump.replace("version 2", "version 3")).success();
    site.ndctl("accept b.img");
    site.server.restart();
    assert_eq!([site.root(2), site.root(3)], [Some(b'A'), Some(b'n')]);
}

#[test]
fn init_writes_the_name_that_outlasts_a_boot() {
    let site: Site = Site::new(&[]);
    let (drive, _hold) = site.host.loop_device(&site.server.folder().join("disk.img"));
    let script: &str = "mkdir dev; cp -a $1 dev; mount --bind dev /dev; mkdir -p /dev/disk/by-id
        ln -s $1 /dev/disk/by-id/wwn-0x5000; \"$0\" init $1 --table -";
    let mut shell = site.host.command("sh");
    shell.args(["-ec", script]).arg(program("ndctl")).arg(drive);
    let table: String = shell.current_dir(site.server.folder().path()).check();
    assert!(table.contains("user 127.0.0.1 0 /dev/disk/by-id/wwn-0x5000 "), "{table}");
}
