//! The tests that make device nodes, loop devices or mounts.

use super::*;

#[test]
fn no_name_or_link_leaves_the_sessions_folder() {
    let site = Site::new();
    site.sh("top=$PWD; ln -s me pool/alias; cd pool/me; mkdir sub; mkfifo fifo; mknod null c 1 3
             ln -s ../a sub/up; ln -s $PWD/a absolute; ln -s cycle cycle
             ln -s ../../outside out; ln -s $top top; ln -s ../me2/b neighbour");
    site.expect(None, "a /a //sub//up ./a absolute");
    site.expect(Some(Denial::OUTSIDE), "out top/outside neighbour");
    site.expect(Some(Denial::BAD_NAME), "../me2/b sub/../a a..");
    site.expect(Some(Denial::WRONG_KIND), "sub fifo null /");
    for (name, errno) in [("b", Errno::ENOENT), ("a/", Errno::ENOTDIR), ("cycle", Errno::ELOOP)] {
        assert_eq!(site.denial(name).map(|denial| denial.errno), Some(errno), "{name}");
    }
    for (session, name, denial) in [
        ("alias", "a", Denial::OUTSIDE),
        ("", "me/a", Denial::BAD_NAME),
        ("..", "outside", Denial::BAD_NAME),
    ] {
        assert_eq!(site.find_in("pool/%SESSNAME%", session, name).err(), Some(denial));
    }
    assert!(site.find_in("pool", "me", "me/neighbour").is_ok());
}

#[test]
fn the_root_folder_gives_block_devices_alone_with_their_own_block_size() {
    let mut site = Site::new();
    let device = site.attach("loop", "--sector-size 4096 outside");
    let found = site.find_in("/", "me", &device).unwrap();
    assert_eq!((found.block_size, found.store.size()), (4096, 4 << 20));
    let file = site.root.path().canonicalize().unwrap().join("outside").display().to_string();
    assert_eq!(site.find_in("/", "me", &file).err(), Some(Denial::WRONG_KIND));
    let (top, rest) = file[1..].split_once('/').unwrap();
    assert_eq!(site.find_in("/%SESSNAME%", top, rest).err(), Some(Denial::WRONG_KIND));
}

#[test]
fn the_servers_own_files_are_never_served() {
    let mut site = Site::new();
    site.sh(
        "truncate -s 4K nd.local; ln nd.local pool/me/table; ln state/table.json pool/me/state",
    );
    site.attach("loop", "nd.local");
    site.expect(Some(Denial::SERVERS_OWN), "table state loop");
    assert_eq!(site.find_in(".", "me", "state/table.json").err(), Some(Denial::SERVERS_OWN));
}

#[test]
fn no_link_or_loop_device_reaches_a_units_file() {
    let mut site = Site::new();
    site.sh("ln unit.img pool/me/hard; ln unit.img gone");
    let whole = site.attach("whole", "unit.img");
    site.attach("stacked", &format!("--offset 1M {whole}"));
    site.attach("beside", "--offset 2M unit.img");
    site.attach("nameless", "gone");
    site.sh("rm gone; truncate -s 4M 'gone (deleted)'");
    site.apply("user 0 0 unit.img 2048 2048 -1\nson");
    site.expect(Some(Denial::RESERVED), "hard whole stacked nameless");
    site.expect(None, "beside a");

    site.apply("clear\nson");
    site.sh("mv unit.img renamed");
    site.expect(Some(Denial::RESERVED), "hard whole stacked");
    site.apply("version 2");
    site.expect(None, "hard whole stacked");
}

#[test]
fn a_unit_on_a_partition_keeps_its_disk_but_not_its_neighbour() {
    let mut site = Site::new();
    let disk = site.attach("disk", "--partscan outside");
    for (number, start) in [(1, 2048), (2, 4096)] {
        let name = &disk["/dev/".len()..];
        site.sh(&format!(
            "addpart {disk} {number} {start} 2048
             mknod pool/me/p{number} b $(tr : ' ' < /sys/class/block/{name}p{number}/dev)"
        ));
    }
    site.sh("cp -a pool/me/p1 unit");
    site.apply("user 192.0.2.2 0 unit 0 2048 -1\nson");
    site.expect(Some(Denial::RESERVED), "disk p1");
    site.expect(None, "p2");
}

#[test]
fn the_device_under_a_units_file_system_is_kept() {
    let mut site = Site::new();
    site.sh("mkfs.ext4 -q pool/me/a; mkdir pool/me/mounted");
    let device = site.attach("under", "pool/me/a");
    site.sh(&format!(
        "mount {device} pool/me/mounted; cd pool/me/mounted; truncate -s 1M unit other"
    ));
    site.undo.push("umount -l pool/me/mounted".into());
    site.expect(None, "under a");
    site.apply("user 192.0.2.2 0 pool/me/mounted/unit 0 2048 -1\nson");
    site.expect(Some(Denial::RESERVED), "under a mounted/unit");
    site.expect(None, "mounted/other");
}
