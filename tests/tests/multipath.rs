//! Paths and transports failing under verified I/O, between two guests on soft-RoCE.

use nd_lab::{Guest, Job, Kernel, Network, Server, program, quote, wait_until};
use nd_tests::random_bytes;
use serde_json::Value;
use std::fs;

const TABLE: &str = "user 192.0.2.2 0 0.img 0 -1 -1\nuser 192.0.2.2 1 1.img 0 -1 -1\n\
                     user 192.0.2.2 2 2.img 0 -1 -1\nalias 192.0.2.2 192.0.2.130\nson\n";
/// The numbers of the server and the client on each network.
const ENDS: [(u8, u8); 2] = [(1, 2), (129, 130)];
const KERNEL_SESSION: &str = "/sys/class/rtrs-client/k";
/// Enough requests to show that I/O goes on: more than any queue holds.
const MANY: u64 = 40;

struct Rig {
    networks: [Network; 2],
    server_guest: Guest,
    server: Server,
    client: Guest,
}

/// fio, writing and verifying until it is finished.
struct Load(Job);

fn number(value: &Value) -> u64 {
    value.as_u64().unwrap_or_else(|| panic!("{value} is no count"))
}

impl Rig {
    fn new() -> Self {
        program("nd-client");
        let networks = [(); 2].map(|()| Network::new().prefix_length(25));
        let start = |first, second| {
            Guest::builder().nic(&networks[0], first).nic(&networks[1], second).rnbd().start()
        };
        let server_guest = start(ENDS[0].0, ENDS[1].0);
        let client = start(ENDS[0].1, ENDS[1].1);
        let mut server = Server::in_guest(&server_guest);
        for name in ["0.img", "1.img", "2.img"] {
            server.disk(name, 32 << 20);
        }
        server.args(&["--rdma-queue-depth", "32"]).start(TABLE);
        Self { networks, server_guest, server, client }
    }

    #[track_caller]
    fn refused(&self, script: &str, words: &str) {
        let (status, output) = self.client.run(script);
        assert!(status != 0 && output.contains(words), "`{script}` gave {status}: {output}");
    }

    fn units(&self) -> Vec<Value> {
        let status: Value =
            serde_json::from_str(&self.client.check("nd-client status --json")).unwrap();
        status["units"].as_array().unwrap().clone()
    }

    fn unit(&self, name: &str) -> Value {
        self.units().into_iter().find(|unit| unit["unit"] == name).unwrap()
    }

    /// Null if the unit has none on that network.
    fn path(&self, unit: &str, network: usize) -> Value {
        let start = format!("192.0.2.{}:", ENDS[network].0);
        let unit = self.unit(unit);
        let mut paths = unit["paths"].as_array().unwrap().iter();
        paths
            .find(|path| path["destination"].as_str().unwrap().starts_with(&start))
            .cloned()
            .unwrap_or_default()
    }

    fn requests(&self, unit: &str) -> [u64; 2] {
        let paths = &self.unit(unit)["paths"];
        [0, 1].map(|index| number(&paths[index]["reads"]) + number(&paths[index]["writes"]))
    }

    fn kernel_path(network: usize) -> String {
        format!("{KERNEL_SESSION}/paths/*@ip:192.0.2.{}", ENDS[network].0)
    }

    /// The kernel client's writes on a path, and the requests that failed over to it.
    fn kernel_counters(&self, network: usize) -> (u64, u64) {
        let line = self.client.check(&format!("cat {}/stats/rdma", Self::kernel_path(network)));
        let numbers: Vec<u64> = line.split_whitespace().map(|word| word.parse().unwrap()).collect();
        (numbers[2], numbers[5])
    }

    fn load(&self, file: &str) -> Load {
        // With one block size and no time limit, fio also notices a block that is left over from an earlier pass.
        Load(self.client.spawn(&format!(
            "cd /tmp; exec nice -n 15 fio --trigger-file=$$.stop --name=load$$ --filename={file} --ioengine=libaio --direct=1 \
                --rw=randwrite --bs=4k --size=1M --iodepth=8 --rate_iops=10 --loops=200 --fsync=32 \
                --verify=crc32c --verify_backlog=16 --verify_fatal=1"
        )))
    }

    /// Waits until `count` has risen by [`MANY`].
    #[track_caller]
    fn goes_on(&self, loads: &[Load], mut count: impl FnMut() -> u64) {
        let before = count();
        self.wait(loads, "I/O to go on", || count() >= before + MANY);
    }

    #[track_caller]
    fn wait(&self, loads: &[Load], what: &str, mut condition: impl FnMut() -> bool) {
        wait_until(what, || {
            assert!(loads.iter().all(|load| load.0.is_running()), "fio ended before {what}");
            condition()
        });
    }

    fn finish(&self, loads: &[Load]) {
        for Load(job) in loads {
            assert!(job.is_running());
            self.client.check(&format!("touch /tmp/{}.stop", job.id()));
        }
        for Load(job) in loads {
            let (status, output) = job.wait();
            assert!(
                status == 0 && output.contains("err= 0") && output.contains("READ:"),
                "{status}: {output}"
            );
        }
    }

    fn assert_kernels_quiet(&self) {
        self.client.assert_kernel_quiet();
        self.server_guest.assert_kernel_quiet();
    }

    /// nd0 is nd-client's and rnbd0 the kernel's, both on nd-server. nd5 is nd-client's on the kernel's server.
    fn attach_three_ways(&self) {
        let modules = quote(Kernel::V6_12.rnbd_modules());
        self.server_guest.check(&format!(
            "modprobe loop; truncate -s 8M /tmp/disk; mkdir -p /srv/vg; ln -s $(losetup -f --show /tmp/disk) /srv/vg/lv
             insmod {modules}/rtrs-server.ko sess_queue_depth=16
             insmod {modules}/rnbd-server.ko dev_search_path=/srv port_nr=1235"
        ));
        self.client.check(&format!(
            "nd-client --path 192.0.2.2,192.0.2.1 --path 192.0.2.129 --path-policy round-robin --transport rdma attach nd0
             nd-client --path 192.0.2.1:1235 --path 192.0.2.129 --path-policy round-robin --transport rdma attach nd5=vg/lv
             echo sessname=k path=ip:192.0.2.1 path=ip:192.0.2.129 device_path=nd1 > /sys/class/rnbd-client/ctl/map_device
             echo round-robin > {KERNEL_SESSION}/mpath_policy"
        ));
        assert_eq!(self.unit("nd5")["size"], 8 << 20);
    }

    /// Whether `test` holds for the paths of both of nd-client's units. It is also given the unit's place.
    fn both(&self, test: impl Fn(usize, &Value) -> bool) -> bool {
        self.units().iter().enumerate().all(|(index, unit)| test(index, &unit["paths"]))
    }

    fn cut_and_mend(&self, loads: &[Load], cut: usize) {
        let other = 1 - cut;
        let risen = |before: &[Value], path: usize, counter: &str, by: u64| {
            self.both(|unit, paths| {
                number(&paths[path][counter]) >= number(&before[unit]["paths"][path][counter]) + by
            })
        };
        self.wait(loads, "both paths", || {
            self.both(|_, paths| {
                paths[0]["state"] == "connected" && paths[1]["state"] == "connected"
            })
        });
        let before = self.units();
        self.wait(loads, "writes on the path", || risen(&before, cut, "writes", 4));
        let before = self.units();
        let kernel_before = self.kernel_counters(other).1;
        self.networks[cut].set_link(ENDS[cut].1, false);
        self.wait(loads, "requests to fail over", || risen(&before, cut, "failovers", 1));
        self.wait(loads, "the kernel's to fail over", || {
            self.kernel_counters(other).1 > kernel_before
        });
        let before = self.units();
        assert!(
            before.iter().all(|unit| unit["paths"][cut]["state"] == "connecting"),
            "{before:?}"
        );
        self.goes_on(loads, || self.kernel_counters(other).0);
        self.wait(loads, "writes on the other path", || risen(&before, other, "writes", MANY));
        assert!(self.both(
            |unit, paths| paths[other]["connects"] == before[unit]["paths"][other]["connects"]
        ));
        self.networks[cut].set_link(ENDS[cut].1, true);
        // Asking saves the kernel's 30 s pause.
        let reconnect = format!("echo 1 | tee {}/reconnect", Self::kernel_path(cut));
        self.wait(loads, "the kernel to reconnect", || self.client.run(&reconnect).0 == 0);
    }

    fn paths_come_and_go(&self, loads: &[Load]) {
        self.wait(loads, "both paths", || self.path("nd0", 1)["state"] == "connected");
        self.refused("nd-client path add nd0 192.0.2.1:1235", "another server");
        self.refused("nd-client path add nd5 192.0.2.1:1234", "another server");
        self.refused("nd-client path add nd0 192.0.2.129", "has that path already");
        self.refused("nd-client path remove nd0 192.0.2.77", "has no path");
        self.refused("nd-client path remove nd9 192.0.2.1", "not attached");
        let failovers = self.path("nd0", 1)["failovers"].clone();
        self.client.check("nd-client path remove nd0 192.0.2.1");
        self.refused("nd-client path remove nd0 192.0.2.129", "last path");
        self.wait(loads, "the path to close", || self.path("nd0", 0).is_null());
        self.goes_on(loads, || number(&self.path("nd0", 1)["writes"]));
        self.client.check("nd-client path add nd0 192.0.2.1");
        self.wait(loads, "writes on the new path", || self.path("nd0", 0)["writes"] != 0);
        assert_eq!(self.path("nd0", 1)["failovers"], failovers);

        self.client.check(&format!(
            "echo 1 | tee {}/remove_path; echo ip:192.0.2.1 > {KERNEL_SESSION}/add_path",
            Self::kernel_path(0)
        ));
        self.wait(loads, "writes on the kernel's new path", || self.kernel_counters(0).0 > 0);
    }

    fn each_policy_carries_the_load(&self, loads: &[Load]) {
        for policy in ["min-latency", "min-inflight", "round-robin"] {
            self.client.check(&format!(
                "nd-client path policy nd0 {policy}; echo {policy} > {KERNEL_SESSION}/mpath_policy"
            ));
            assert_eq!(self.unit("nd0")["path_policy"], policy);
            let before = self.requests("nd0");
            self.goes_on(loads, || self.requests("nd0").iter().sum());
            let after = self.requests("nd0");
            let shares = [0, 1].map(|index| after[index] - before[index]);
            assert!(policy != "round-robin" || shares[0].abs_diff(shares[1]) <= 1, "{shares:?}");
        }
    }

    fn both_ends_show_the_paths(&self) {
        let ours = self.client.check("nd-client status");
        let servers = self.server.ndctl(&["status"]);
        assert!(ours.contains("192.0.2.129:1234") && ours.contains("round-robin"), "{ours}");
        assert!(servers.contains("PATH FROM") && servers.contains("192.0.2.130"), "{servers}");
        let status = self.server.status();
        let sessions = status["sessions"].as_array().unwrap().iter();
        let paths: Vec<&Value> =
            sessions.filter_map(|session| session["paths"].as_array()).flatten().collect();
        assert!(
            paths.len() == 4 && paths.iter().all(|path| number(&path["written_bytes"]) > 0),
            "{status}"
        );
    }

    fn three_units_are_small(&self) {
        self.client.check("nd-client --interface eth0 --server 192.0.2.1 attach nd0 nd1 nd2");
        let unit = self.unit("nd2");
        assert_eq!(
            (&unit["transport"], &unit["paths"][0]["source"]),
            (&"rdma".into(), &"192.0.2.2".into())
        );
        let kib = self
            .client
            .check(&format!("awk '/VmLck/ {{ print $2 }}' /proc/{}/status", unit["pid"]));
        println!("three units lock {} KiB", kib.trim());
        assert!(kib.trim().parse::<u64>().unwrap() < 32 << 10, "{kib} KiB are locked");
    }

    fn access_modes_are_asked_for(&self) {
        let map = "/bin/echo sessname=k path=ip:192.0.2.1 device_path=nd1 > /sys/class/rnbd-client/ctl/map_device";
        self.client.check(&format!("nd-client detach nd1 nd2; {map}"));
        let attach = "nd-client --server 192.0.2.1 attach";
        self.refused(&format!("{attach} nd1"), "busy");
        self.refused(&format!("{attach} nd1=vg/lv"), "--transport rdma");
        for (access, read_only) in [("ro", "1\n"), ("migration", "0\n")] {
            let script = format!(
                "{attach} nd1 --access {access} 2> /dev/null; blockdev --getro /dev/nd1; nd-client detach nd1"
            );
            assert_eq!(self.client.check(&script), read_only);
        }
        self.client.check("echo normal > /sys/block/rnbd0/rnbd/unmap_device");
    }

    fn is_carried_by(&self, loads: &[Load], transport: &str) {
        self.wait(loads, transport, || self.unit("nd0")["transport"] == transport);
        self.goes_on(loads, || number(&self.server.status()["transports"][transport]["writes"]));
    }
}

#[test]
fn paths_fail_and_change_under_load() {
    let rig = Rig::new();
    rig.attach_three_ways();
    let loads = ["/dev/nd0", "/dev/nd5", "/dev/rnbd0"].map(|device| rig.load(device));
    rig.goes_on(&loads, || rig.kernel_counters(0).0);
    rig.cut_and_mend(&loads, 0);
    rig.cut_and_mend(&loads, 1);
    rig.paths_come_and_go(&loads);
    rig.each_policy_carries_the_load(&loads);
    rig.both_ends_show_the_paths();
    rig.finish(&loads);
    rig.client.check("nd-client detach nd0 nd5; echo normal > /sys/block/rnbd0/rnbd/unmap_device");
    rig.assert_kernels_quiet();
}

#[test]
fn a_mounted_disk_moves_to_tcp_and_back() {
    let rig = Rig::new();
    rig.three_units_are_small();
    rig.access_modes_are_asked_for();
    fs::write(rig.client.shared().join("noise"), random_bytes(1, 1 << 20)).unwrap();
    rig.client.check("mkfs.ext4 -q /dev/nd0; mount /dev/nd0 /mnt; cp noise /mnt/before");
    let loads = [rig.load("/mnt/load")];
    rig.is_carried_by(&loads, "rdma");

    rig.client.check("nft 'table ip cut { chain in { type filter hook input priority 0; udp dport 4791 drop; }; }'");
    rig.is_carried_by(&loads, "tcp");
    rig.client.check("cp noise /mnt/blocked; nft flush ruleset");
    rig.is_carried_by(&loads, "rdma");

    // Soft-RoCE makes this wait until every program has let go of the adapter.
    for guest in [&rig.client, &rig.server_guest] {
        let deletion = guest.spawn("rdma link delete rxe0");
        rig.is_carried_by(&loads, "tcp");
        rig.wait(&loads, "the adapter to be let go", || !deletion.is_running());
        assert_eq!(deletion.wait().0, 0);
        rig.client.check("cp noise /mnt/deleted");
        guest.check("rdma link add rxe0 type rxe netdev eth0");
        rig.is_carried_by(&loads, "rdma");
    }

    rig.finish(&loads);
    rig.client.check("umount /mnt; nd-client detach nd0");
    rig.server_guest.check(&format!("cd {}; e2fsck -fn 0.img", quote(rig.server.folder().path())));
    for name in ["before", "blocked", "deleted"] {
        let image = rig.server.folder().join("0.img");
        let stored = std::process::Command::new("debugfs")
            .args(["-R", &format!("cat {name}")])
            .arg(image)
            .output();
        assert!(stored.unwrap().stdout == random_bytes(1, 1 << 20), "{name}");
    }
    rig.assert_kernels_quiet();
}
