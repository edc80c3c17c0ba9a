//! A running diskless machine: public flushes, a killed daemon, swap under strain, and a change of version.

use nd_lab::{
    BootDisk, Dhcp, Guest, GuestBuilder, Host, Kernel, Network, PATIENCE, Run, Scratch, Server,
    initramfs, program, wait_for, wait_until,
};
use std::fs;
use std::process::Command;

const CLIENT: u8 = 2;
const MEMORY_MIB: u64 = 256;
/// More than the machine can hold.
const WORKING_SET_MIB: u64 = 288;

struct Site {
    network: Network,
    host: Host,
    server: Server,
    disk: BootDisk,
    machine: GuestBuilder,
    scratch: Scratch,
    _dhcp: Dhcp,
}

impl Site {
    fn new() -> Self {
        let network = Network::new();
        let scratch = Scratch::new();
        let host = network.host(1);
        let server = Server::new(&host);
        let machine = Guest::builder().initramfs(&initramfs(&scratch, Kernel::V6_12, false));
        let machine = machine.memory_mib(MEMORY_MIB as u32).nic(&network, CLIENT);
        Self {
            disk: BootDisk::new(&server, ""),
            _dhcp: Dhcp::start(&network, &[CLIENT]),
            network,
            host,
            server,
            machine,
            scratch,
        }
    }

    /// Runs debugfs on the file system that starts at `offset`, behind the machine's back.
    fn edit(&self, offset: u64, commands: &str) {
        let mut debugfs = Command::new("/sbin/debugfs");
        debugfs
            .current_dir(self.scratch.path())
            .args(["-w", "-f", "-"])
            .arg(format!("{}?offset={offset}", self.disk.path.display()));
        debugfs.feed(commands.as_bytes()).success();
    }

    /// Puts a program on the root, with the libraries that it needs.
    fn install(&self, program: &std::path::Path) {
        let libraries = Command::new("ldd").arg(program).check();
        let mut commands = format!(
            "cd /bin\nwrite {} {}\n",
            program.display(),
            program.file_name().unwrap().display()
        );
        for library in libraries.split_whitespace().filter(|word| word.starts_with('/')) {
            let (folder, name) = library.rsplit_once('/').unwrap();
            commands += "cd /\n";
            for step in folder.split('/').skip(1) {
                commands += &format!("mkdir {step}\ncd {step}\n");
            }
            commands += &format!("write {library} {name}\n");
        }
        self.edit(BootDisk::ROOT.start, &commands);
        // debugfs leaves an unlinked inode for each name that was already there.
        Command::new("/sbin/e2fsck")
            .args(["-fy", &format!("{}?offset={}", self.disk.path.display(), BootDisk::ROOT.start)])
            .run();
    }

    fn counter(&self, name: &str) -> u64 {
        let status = self.server.status();
        status["transports"]
            .as_object()
            .unwrap()
            .values()
            .map(|counters| counters[name].as_u64().unwrap())
            .sum()
    }
}

const LOOK: &str = "cd /pub; ls | tr '\\n' ' '; wc -c < note; head -n 1 note";

/// Replaces a file with a longer one, adds one and removes one. Returns what `LOOK` must then show.
fn change_public(site: &Site, round: usize) -> String {
    let text = format!("round {round}\n").repeat(1000 * round);
    site.scratch.write("note", &text);
    site.edit(
        BootDisk::PUBLIC.start,
        &format!("rm note\nwrite note note\nwrite note v{round}\nrm v{}\n", round - 1),
    );
    format!("README lost+found note v{round} {}\nround {round}\n", text.len())
}

#[test]
fn a_public_flush_makes_changed_files_read_as_new() {
    let mut site = Site::new();
    for name in ["nd-client", "ndctl"] {
        site.install(&program(name));
    }
    let mut shown = change_public(&site, 1);
    site.server.start(&BootDisk::table(CLIENT));
    let guest = site.machine.boot();
    guest.check("cd /pub; sleep 3000 < README > /dev/null 2>&1 &");
    let flushes = |cause: &str| guest.console().matches(&format!("flushed, {cause}")).count();
    let mut round = 1;
    let mut after = |site: &Site, flush: &dyn Fn()| {
        assert_eq!(guest.check(LOOK), shown);
        round += 1;
        let changed = change_public(site, round);
        assert_eq!(guest.check(LOOK), shown, "the old files were not cached");
        flush();
        shown = changed;
        assert_eq!(guest.check(LOOK), shown, "round {round}");
    };

    // Only the broadcast gets out.
    after(&site, &|| {
        site.host.sh("nft 'table ip mute { chain out { type filter hook output priority 0; tcp sport 7077 drop; udp sport 7077 drop; ip protocol 77 drop; }; }'");
        site.server.ndctl(&["flush"]);
        wait_until("the broadcast", || flushes("on the server's broadcast") == 1);
        site.host.drop_nothing();
        wait_until("the session to tell of it too", || flushes("as the server asked") == 1);
    });
    after(&site, &|| {
        site.network.set_link(CLIENT, false);
        site.server.try_ndctl(&["-"], "son\nflush\n").success();
        site.network.set_link(CLIENT, true);
        wait_until("the machine to catch up", || flushes("as the server asked") == 2);
    });
    for command in ["nd-client flush", "ndctl flush"] {
        after(&site, &|| assert_eq!(guest.check(command), "flushed /dev/ndp0\n"));
    }

    // The root disk stays up when its daemon is killed, and the new one goes on flushing.
    let daemon = "$(nd-client status --json | grep -o '\"pid\":[0-9]*' | head -n 1 | cut -d: -f2)";
    guest.check(&format!("echo kept > /root/file; kill -KILL {daemon}; sync; echo 3 > /proc/sys/vm/drop_caches; grep -q kept /root/file"));
    wait_until("the new daemon to catch up", || flushes("as the server asked") == 3);

    guest.check("killall sleep; sleep 1; umount /pub; nd-client detach ndp0; nd-client attach ndp0 --flush-every 5; mount -r /dev/ndp0 /pub");
    guest.check(LOOK);
    let shown = change_public(&site, 9);
    wait_until("the flush on schedule", || guest.check(LOOK).ends_with(&shown[shown.len() - 14..]));
    assert!(flushes("on schedule") > 0);
    guest.assert_kernel_quiet();
}

#[test]
fn swap_outlasts_a_restart_of_the_server_and_a_new_version_reboots_the_machine() {
    let mut site = Site::new();
    let churn = site.scratch.join("churn");
    Command::new("cc")
        .arg("-O2")
        .arg(nd_lab::workspace().join("tests/programs/churn.c"))
        .arg("-o")
        .arg(&churn)
        .check();
    site.install(&churn);
    site.server.disk("swap.img", 400 << 20);
    site.server.start(&(BootDisk::table(CLIENT) + "user 192.0.2.2 1 swap.img 0 -1 -1\n"));
    let guest = site.machine.boot();
    let daemon = guest.check("for p in /proc/[0-9]*; do ls $p/task/*/comm | xargs grep -qx nd1 && echo ${p#/proc/}; done 2> /dev/null; true");
    guest.check(&format!(
        "(set +e; churn {WORKING_SET_MIB} 2 {}; echo churn ended with $?) > /dev/console 2>&1 &",
        daemon.trim()
    ));
    wait_until("swapping to be under way", || site.counter("written_bytes") > 100 << 20);
    let mut swapped_out = site.counter("written_bytes");
    site.server.kill();
    guest.wait_for_console("file server not responding: still trying");
    site.server.restart();
    wait_for("the end of the churn", 3 * PATIENCE, || {
        guest.console().contains("churn ended").then_some(())
    });
    assert!(guest.console().contains("every page is right"));
    swapped_out += site.counter("written_bytes");
    let pages = |name: &str| {
        guest
            .check(&format!("awk '/^{name} / {{ print $2 }}' /proc/vmstat"))
            .trim()
            .parse::<u64>()
            .unwrap()
    };
    let out_mib = pages("pswpout") / 256;
    let in_mib = pages("pswpin") / 256;
    println!("{out_mib} MiB went to swap and {in_mib} MiB came back");
    assert!(
        out_mib.min(swapped_out >> 20) >= 2 * MEMORY_MIB
            && in_mib >= MEMORY_MIB
            && pages("oom_kill") == 0
    );
    let log = guest.check("dmesg");
    assert!(
        !["blocked for more", "I/O error", "allocation failure"]
            .iter()
            .any(|trouble| log.contains(trouble)),
        "{log}"
    );
    assert_eq!(
        [log.matches("still trying").count(), log.matches("file server OK").count()],
        [1, 1]
    );
    guest.assert_kernel_quiet();

    // The root moves to another disk while the machine has a file that it has not written out.
    guest.check("echo synced > /root/old; sync; echo 360000 > /proc/sys/vm/dirty_writeback_centisecs; echo unsynced > /root/dirty");
    site.server.ndctl(&["soff"]);
    let before = fs::read(&site.disk.path).unwrap();
    site.server
        .folder()
        .write("moved.img", &before[BootDisk::ROOT.start as usize..BootDisk::ROOT.end as usize]);
    site.server.try_ndctl(&["-"], "user 192.0.2.2 0 moved.img 0 -1 -1\nversion 1\nson\n").success();
    guest.wait_until_off();
    assert!(guest.console().contains("version changed: rebooting"));
    drop(guest);
    let guest = site.machine.boot();
    assert_eq!(
        guest.check(
            "cat /root/old; cat /root/dirty 2> /dev/null || true; echo 'new life' > /root/new; sync"
        ),
        "synced\n"
    );
    let moved = fs::read(site.server.folder().join("moved.img")).unwrap();
    assert!(
        fs::read(&site.disk.path).unwrap() == before
            && moved.chunks(512).any(|sector| sector.starts_with(b"new life"))
    );
}
