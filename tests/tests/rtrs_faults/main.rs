//! nd-server's RDMA door under a client that breaks the rules, on soft-RoCE.

mod probe;

use nd_lab::{Guest, Server, example, quote, wait_until};
use nd_tests::rdma_objects;
use probe::{MAGIC, Probe};
use serde_json::{Value, json};

const READ: u32 = 0;
const WRITE: u32 = 1;
const DISCARD: u32 = 3;
const ZERO: u32 = 5;
const PREFLUSH: u32 = 0x400;
const NO_UNMAP: u32 = 0x800;

/// No power of two, so that an immediate can name a chunk beyond it.
const DEPTH: &str = "12";
const SESSION_LIMIT: u8 = 8;
/// nd0 is on a file system that can be frozen. nd2 is the bystander's.
const TABLE: &str = "user 192.0.2.1 0 /mnt/nd0 0 2048 -1\nuser 192.0.2.1 1 /run/nd1 0 2048 -1\n\
                     user 192.0.2.1 2 /run/nd2 0 2048 -1\nson\n";
const BYSTANDER: &str = "set -e
    until [ -e /run/stop ]; do
        head -c 64K /dev/urandom > /run/noise
        dd if=/run/noise of=/dev/rnbd0 bs=64K oflag=direct status=none
        dd if=/dev/rnbd0 bs=64K count=1 iflag=direct status=none | cmp - /run/noise
        echo verified; sleep 1
    done";

struct Bench {
    guest: Guest,
    server: Server,
    probe: Probe,
}

impl Bench {
    fn session(&self, name: &str) -> Option<Value> {
        let status = self.server.status();
        status["sessions"].as_array().unwrap().iter().find(|each| each["name"] == name).cloned()
    }

    /// Ends the session that has only `path`.
    fn leave(&self, path: u8, name: &str) {
        self.probe.expect(&format!("drop {path}"));
        wait_until("a session to end", || self.session(name).is_none());
    }

    /// Insists that each byte of the 4 KiB at `sector` of the server's `file` is `fill`.
    #[track_caller]
    fn assert_stored(&self, file: &str, sector: u32, fill: u8) {
        let bytes =
            self.guest.check(&format!("od -An -v -tu1 -w1 -j {sector}b -N 4096 {file} | uniq"));
        assert_eq!(bytes.trim(), fill.to_string(), "sector {sector} of {file}");
    }

    fn bad_requests_fail_alone(&self) {
        let probe = &self.probe;
        probe.expect("connect 0 1 192.0.2.1 1234 0x1bbe 1 -> rejected 104");
        probe.join(0, "bad");
        let writable = probe.open(0, true, "nd0");
        let read_only = probe.open(0, false, "nd1");
        probe.expect(&format!(
            "io 0 1 {writable} {WRITE} 2040 4096 7
             io 0 1 999 {WRITE} 2040 4096 8 -> error 107
             io 0 1 999 {READ} 0 4096 0 -> error 107
             io 0 1 {read_only} {WRITE} 0 4096 8 -> error 30
             io 0 1 {read_only} {DISCARD} 0 4096 0 -> error 30
             io 0 1 {read_only} {ZERO} 0 4096 0 -> error 30
             io 0 1 {writable} {WRITE} 2041 4096 8 -> error 22
             io 0 1 {writable} {READ} 2048 512 0 -> error 22
             io 0 1 {writable} {ZERO} 2040 8192 0 -> error 22
             io 0 1 {writable} {WRITE} 0x800000000007f8 4096 8 -> error 22
             io 0 1 {writable} 77 2040 4096 0 -> error 95
             io 0 11 {writable} {READ} 2040 4096 0 -> data 7
             io 0 {DEPTH} {writable} {WRITE} 2040 4096 8 -> closed"
        ));
        self.leave(0, "bad");
        self.assert_stored("/mnt/nd0", 2040, 7);
        self.assert_stored("/mnt/nd0", 2048, 0);
        self.assert_stored("/run/nd1", 0, 0);

        // The session outlives a path that it loses so.
        self.join_twice(2, "two");
        let device = probe.open(0, true, "nd0");
        probe.expect(&format!(
            "io 1 15 {device} {WRITE} 2040 4096 8 -> closed
             io 0 1 {device} {READ} 2040 4096 0 -> data 7
             drop 1"
        ));
        self.leave(0, "two");
    }

    /// Makes a session of paths 0 and 1.
    fn join_twice(&self, session: u64, name: &str) {
        self.probe.expect(&format!(
            "connect 0 {session} 192.0.2.1 1234 {MAGIC} 1\ninfo 0 {name}
             connect 1 {session} 192.0.2.9 1234 {MAGIC} 1\ninfo 1 {name}"
        ));
    }

    fn flags_of_newer_kernels_are_obeyed(&self) {
        let guest = &self.guest;
        let probe = &self.probe;
        let number = |script| guest.check(script).trim().parse::<u64>().unwrap();
        let disk_flushes = || number("read -a counts < /sys/block/loop0/stat; echo ${counts[15]}");
        let allocated = || number("stat -c %b /mnt/nd0");
        probe.join(0, "flags");
        let device = probe.open(0, true, "nd0");
        guest.check("sync -f /mnt");
        let before = disk_flushes();
        probe.expect(&format!("io 0 1 {device} {WRITE} 0 16384 1"));
        assert_eq!(disk_flushes(), before);
        probe.expect(&format!("io 0 1 {device} {} 32 4096 2", WRITE | PREFLUSH));
        assert!(disk_flushes() > before);
        self.assert_stored("/mnt/nd0", 32, 2);

        guest.check("sync -f /mnt");
        let before = allocated();
        probe.expect(&format!("io 0 1 {device} {} 0 4096 0", ZERO | NO_UNMAP));
        assert_eq!(allocated(), before);
        probe.expect(&format!("io 0 1 {device} {ZERO} 8 4096 0"));
        assert_eq!(allocated(), before - 8);
        for (sector, fill) in [(0, 0), (8, 0), (16, 1)] {
            self.assert_stored("/mnt/nd0", sector, fill);
        }
        let status = self.server.status();
        let units = status["open_units"].as_array().unwrap();
        let unit = units.iter().find(|unit| unit["unit"] == "nd0").unwrap();
        assert_eq!([&unit["writes"], &unit["zeroes"], &unit["errors"]], [2, 2, 0]);
        self.leave(0, "flags");
    }

    /// The owner's data waits in its chunk for a frozen disk, while another session aims at that chunk.
    fn a_key_is_useless_in_another_session(&self) {
        let probe = &self.probe;
        probe.join(0, "owner");
        probe.join(1, "borrower");
        let device = probe.open(0, true, "nd0");
        self.guest.check("fsfreeze -f /mnt");
        probe.expect(&format!(
            "send 0 1 {device} {WRITE} 64 4096 3
             io 0 2 999 {READ} 0 512 0 -> error 107
             borrow 1 0
             io 1 1 {device} {WRITE} 64 4096 4 -> denied
             peek 0 1 -> pending
             drop 1"
        ));
        self.guest.check("fsfreeze -u /mnt");
        probe.expect("answer 0 1");
        self.assert_stored("/mnt/nd0", 64, 3);
        self.leave(0, "owner");
    }

    /// Chunk 1 is failed over as a client would. The copy in chunk 2 goes to a disk that is not frozen, where it
    /// would show if it started early. Each read proves that the server has taken what was sent before it.
    fn a_failed_over_write_waits_for_its_first_copy(&self) {
        let probe = &self.probe;
        self.join_twice(3, "failover");
        let frozen = probe.open(0, true, "nd0");
        let free = probe.open(0, true, "nd1");
        self.guest.check("fsfreeze -f /mnt");
        probe.expect(&format!(
            "send 0 1 {frozen} {WRITE} 128 4096 5
             send 0 2 {frozen} {WRITE} 136 4096 5
             io 0 3 {free} {READ} 8 4096 9 -> data 0
             drop 0
             send 1 1 {frozen} {WRITE} 128 4096 5
             send 1 2 {free} {WRITE} 8 4096 5
             io 1 3 {free} {READ} 8 4096 9 -> data 0"
        ));
        assert_eq!(self.session("failover").unwrap()["paths"][0]["failovers"], 2);
        self.assert_stored("/run/nd1", 8, 0);
        probe.expect("peek 1 1 -> pending\npeek 1 2 -> pending");
        self.guest.check("fsfreeze -u /mnt");
        probe.expect(&format!("answer 1 1\nanswer 1 2\nio 1 1 {frozen} {WRITE} 128 4096 6"));
        self.leave(1, "failover");
        self.assert_stored("/mnt/nd0", 128, 6);
        self.assert_stored("/mnt/nd0", 136, 5);
        self.assert_stored("/run/nd1", 8, 5);
    }

    /// The old session answers heartbeats, so no timeout can be what ends it.
    fn a_rebooted_client_replaces_its_old_session(&self) {
        let probe = &self.probe;
        probe.join(0, "rebooted");
        probe.open(0, true, "nd0");
        probe.join(1, "rebooted");
        let device = probe.open(1, true, "nd0");
        probe.ask("end 0");
        probe.expect(&format!("drop 0\nio 1 1 {device} {WRITE} 256 4096 9"));
        self.leave(1, "rebooted");
    }

    fn an_address_has_only_so_many_sessions(&self) {
        let connect = |path: u8| format!("connect {path} 10{path} 192.0.2.9 1234 {MAGIC} 1");
        for path in 0..SESSION_LIMIT {
            self.probe.expect(&format!("{}\ninfo {path} many{path}", connect(path)));
        }
        self.probe.expect(&format!("{} -> rejected 87", connect(SESSION_LIMIT)));
        self.probe.join(20, "elsewhere");
        self.leave(0, "many0");
        self.probe.expect(&connect(SESSION_LIMIT));
        self.probe.feed(
            &format!("printf 'drop %s\\n' 20 {{1..{SESSION_LIMIT}}}"),
            1 + usize::from(SESSION_LIMIT),
        );
    }

    /// The server remembers the version of each client's last 256 sessions, which with its stored form takes under
    /// 100 kB. Nothing else may grow: one session alone has 1,584 kB.
    fn sessions_leave_no_memory_or_descriptors(&self) {
        let mut server = Server::in_guest(&self.guest);
        server.args(&["--rdma", "192.0.2.1:1235", "--udp", "off", "--ip", "off", "--threads", "1"]);
        server
            .args(&["--rdma-queue-depth", DEPTH])
            .start("user 192.0.2.1 0 /run/churn 0 2048 -1\nson\n");
        let process = server.id();
        let held_after = |first: usize, last: usize| {
            let cycle = format!(
                "connect 0 $n 192.0.2.1 1235 {MAGIC} 1\ninfo 0 churn\nopen 0 1 nd0\nio 0 1 0 {WRITE} 0 4096 1\ndrop 0"
            );
            let count = last - first + 1;
            let source = format!("for n in {{{first}..{last}}}; do echo \"{cycle}\"; done");
            let replies = self.probe.feed(&source, 5 * count);
            assert_eq!(replies, ["ok", "ok", "device 0", "ok", "ok"].repeat(count));
            // One protection domain stays: librdmacm's own.
            wait_until("the server to free its RDMA objects", || {
                ["qp", "cq", "mr"].iter().all(|kind| rdma_objects(&self.guest, process, kind) == 0)
            });
            let figures = self.guest.check(&format!(
                "cd /proc/{process}; grep RssAnon status; grep -E '^(VmPin|VmLck)' status; echo descriptors $(ls fd | wc -l)
                 echo domains {}", rdma_objects(&self.guest, process, "pd")
            ));
            let figure = |line: &str| line.split_whitespace().nth(1).unwrap().parse().unwrap();
            (figures.lines().map(figure).collect::<Vec<u64>>(), figures)
        };
        let mut early = held_after(1, 10);
        let late = held_after(11, 200);
        early.0[0] += 100;
        assert!(
            early.0.iter().zip(&late.0).all(|(early, late)| late <= early),
            "{}then\n{}",
            early.1,
            late.1
        );
        assert_eq!(server.status()["sessions"], json!([]));
    }
}

#[test]
fn a_client_that_breaks_the_rules_harms_only_itself() {
    let guest = Guest::builder().rnbd().boot();
    guest.check(
        "ip address add 192.0.2.9/24 dev eth0; modprobe -a loop crc32c_generic ext4
         truncate -s 16M /run/fs; mkfs.ext4 -q -b 4096 -E lazy_itable_init=0 /run/fs
         mount -o loop,commit=3600 /run/fs /mnt
         truncate -s 2M /mnt/nd0 /run/{nd1,nd2,churn}",
    );
    let mut server = Server::in_guest(&guest);
    server.args(&["--threads", "2", "--rdma-queue-depth", DEPTH]);
    server.args(&["--rdma-sessions", &SESSION_LIMIT.to_string()]).start(TABLE);
    guest.check(
        "echo sessname=bystander path=ip:192.0.2.1 device_path=nd2 > /sys/class/rnbd-client/ctl/map_device
         test -b /dev/rnbd0",
    );
    let bystander = guest.spawn(BYSTANDER);
    bystander.wait_for_output("verified");
    let bench = Bench { probe: Probe::start(&guest), guest, server };
    let Bench { guest, probe, .. } = &bench;

    // These three wait while the rest runs: one falls silent, one is half made, and one only answers heartbeats.
    probe.join(29, "silent");
    probe.expect(&format!("mute 29\nconnect 30 30 192.0.2.1 1234 {MAGIC} 2"));
    probe.join(31, "idle");

    bench.bad_requests_fail_alone();
    bench.flags_of_newer_kernels_are_obeyed();
    bench.a_key_is_useless_in_another_session();
    bench.a_failed_over_write_waits_for_its_first_copy();
    bench.a_rebooted_client_replaces_its_old_session();
    bench.an_address_has_only_so_many_sessions();

    let words =
        guest.check(&format!("{} 192.0.2.1:1236 sun diskless", quote(example("dictionary"))));
    assert_eq!(words, "sun = nus\ndiskless = sselksid\nmissing: No such file or directory\n");

    for (path, due) in [(29, 35), (30, 30)] {
        let lasted: u32 = probe.ask(&format!("end {path}")).parse().unwrap();
        assert!((due - 1..2 * due).contains(&lasted), "path {path} was dropped after {lasted} s");
    }
    assert!(bench.session("silent").is_none());
    probe.open(31, true, "nd0");

    guest.check("touch /run/stop");
    assert_eq!(bystander.wait().0, 0);
    let reconnects = guest.check("cat /sys/class/rtrs-client/bystander/paths/*/stats/reconnects");
    assert_eq!(reconnects, "0 0\n");

    bench.sessions_leave_no_memory_or_descriptors();
    guest.assert_kernel_quiet();
}
