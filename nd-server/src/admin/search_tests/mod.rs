//! The search path against real files, links, loop devices and tables.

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

mod needs_root;
