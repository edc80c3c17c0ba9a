//! The search path against real files, links, loop devices and tables. The loop devices need root.

use super::*;
use crate::backends::search::{Denial, DeviceName, Found, SearchPath};
use nd_base::{Errno, Op};
use nix::sys::stat::{Mode, SFlag, mknod};
use std::{fs, os::unix::fs::MetadataExt, process};

struct Site {
    root: tempfile::TempDir,
    table: Effective,
    locks: Locks,
    /// Scripts, to be run last first.
    undo: Vec<String>,
}

impl Site {
    fn new() -> Self {
        let root = tempfile::tempdir().unwrap();
        let site =
            Self { root, table: Effective::default(), locks: Locks::default(), undo: Vec::new() };
        site.sh("mkdir -p state pool/me pool/me2; echo son > nd.local; echo {} > state/table.json
                 truncate -s 4M outside unit.img pool/me/a pool/me2/b");
        site
    }

    fn shell(&self, script: &str) -> std::io::Result<process::Output> {
        process::Command::new("sh").args(["-ec", script]).current_dir(&self.root).output()
    }

    #[track_caller]
    fn sh(&self, script: &str) -> String {
        let output = self.shell(script).unwrap();
        assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap().trim().into()
    }

    fn node(&self, name: &str, number: u64) {
        let path = self.root.path().join("pool/me").join(name);
        mknod(&path, SFlag::S_IFBLK, Mode::S_IRWXU, number).unwrap();
    }

    /// Makes a loop device with a node called `name` in the session's folder, and returns its usual path.
    fn attach(&mut self, name: &str, arguments: &str) -> String {
        let device = self.sh(&format!("losetup -f --show {arguments}"));
        self.undo.push(format!("losetup -d {device}"));
        self.node(name, fs::metadata(&device).unwrap().rdev());
        device
    }

    fn apply(&mut self, text: &str) {
        let mut findings = Findings::default();
        let change = Change::Script(Script::parse(text, "test", self.root.path(), &mut findings));
        self.table = self.table.after(change, &mut self.locks, &mut findings, &mut Vec::new());
        assert_eq!(findings.errors(), [""; 0]);
    }

    fn find_in(&self, pattern: &str, session: &str, name: &str) -> Result<Found, Denial> {
        let at = |name: &str| self.root.path().join(name);
        let path = SearchPath::new(&at(pattern), &at("state"), vec![at("nd.local")]).unwrap();
        let name = DeviceName::new(session, name.as_bytes(), None);
        path.find(&name, false, &self.table.layout(true).reserved)
    }

    fn denial(&self, name: &str) -> Option<Denial> {
        self.find_in("pool/%SESSNAME%/dropped", "me", name).err()
    }

    #[track_caller]
    fn expect(&self, denial: Option<Denial>, names: &str) {
        for name in names.split(' ') {
            assert_eq!(self.denial(name), denial, "{name}");
        }
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        for script in self.undo.iter().rev() {
            drop(self.shell(script));
        }
    }
}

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
fn a_link_that_is_swapped_meanwhile_never_gives_the_outside() {
    let site = Site::new();
    site.sh("printf i | dd of=pool/me/a conv=notrunc; ln -s a pool/me/link");
    let at = |name: &str| site.root.path().join("pool/me").join(name);
    std::thread::scope(|scope| {
        let swapper = scope.spawn(|| {
            for target in ["../../outside", "a"].repeat(2000) {
                std::os::unix::fs::symlink(target, at("draft")).unwrap();
                fs::rename(at("draft"), at("link")).unwrap();
            }
        });
        let mut served = 0;
        while !swapper.is_finished() || served == 0 {
            if let Ok(found) = site.find_in("pool/me", "me", "link") {
                let mut byte = [0];
                found.store.perform(&nd_base::Request::new(Op::Read, 0, 1), &mut byte).unwrap();
                assert_eq!(&byte, b"i");
                served += 1;
            }
        }
    });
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

#[test]
fn an_offline_unit_is_kept_from_the_moment_that_its_file_appears() {
    let mut site = Site::new();
    site.sh("echo 'user 192.0.2.2 0 pool/me/late 0 2048 -1' > nd.local");
    let file = TableFile::read(&site.root.path().join("nd.local")).unwrap();
    let change = Change::File(file, Standing::Starting);
    site.table =
        site.table.after(change, &mut site.locks, &mut Findings::default(), &mut Vec::new());
    assert!(site.table.resolved.units[0].offline.is_some());
    let reserved = site.table.layout(true).reserved;
    site.sh("truncate -s 1M pool/me/late");
    let path =
        SearchPath::new(site.root.path(), &site.root.path().join("state"), Vec::new()).unwrap();
    let found = path.find(&DeviceName::new("me", b"pool/me/late", None), false, &reserved);
    assert_eq!(found.err(), Some(Denial::RESERVED));
}

#[test]
fn only_a_site_that_never_had_a_table_may_go_without() {
    let mut site = Site::new();
    let missing = site.root.path().join("missing");
    assert_eq!(read_or_imply(&missing, &site.table).unwrap().text, "son\n");
    site.table.file_digest = "of a real file".into();
    assert!(read_or_imply(&missing, &site.table).is_err());
}
