//! `nd-client attach`, `detach` and `status`, in a guest for each kernel driver.

use nd_lab::{Guest, Kernel, Network, Server, Signal, program, wait_until};
use serde_json::Value;
use std::{fs, os::unix::fs::FileExt};

const MIB: usize = 1 << 20;
const TABLE: &str = "user 192.0.2.2 0 disk.img 0 -1 -1
user 192.0.2.2 1 swap.img 0 -1 -1
user 0 0 public.img 0 -1 -1
son
";

struct Rig {
    server: Server,
    guest: Guest,
    /// The name of the kernel's first device.
    device: &'static str,
    noise: Vec<u8>,
}

#[test]
fn through_ublk() {
    Rig::new(Kernel::V6_12, "ublkb0").exercise();
}

#[test]
fn through_nbd_where_ublk_is_missing() {
    Rig::new(Kernel::V6_1, "nbd0").exercise();
}

impl Rig {
    fn new(kernel: Kernel, device: &'static str) -> Self {
        program("nd-client");
        let network = Network::new();
        let guest = Guest::builder().kernel(kernel).nic(&network, 2).start();
        let noise = nd_tests::random_bytes(1, 4 * MIB);
        let mut server = Server::new(&network.host(1));
        server.disk("disk.img", 32 << 20);
        server.disk("swap.img", 8 << 20);
        server.folder().write("public.img", &noise);
        server.start(TABLE);
        fs::write(guest.shared().join("noise"), &noise).unwrap();
        Self { server, guest, device, noise }
    }

    fn exercise(mut self) {
        self.a_failed_attach_leaves_nothing();
        let daemon = self.attach();
        self.the_daemon_is_fit_to_carry_swap(daemon);
        self.every_kind_of_request_reaches_the_server();
        self.io_outlasts_the_kernels_timeout(daemon);
        self.detach(daemon);
        self.a_killed_daemon_of_nbd_is_cleared_away();
        if self.device == "ublkb0" {
            self.a_killed_daemon_is_taken_over();
        }
        self.guest.assert_kernel_quiet();
        self.a_version_change_fails_io_or_reboots();
    }

    #[track_caller]
    fn refused(&self, script: &str, words: &str) {
        let (status, output) = self.guest.run(script);
        assert!(status != 0 && output.contains(words), "`{script}` gave {status}: {output}");
    }

    fn units(&self) -> Vec<Value> {
        let status: Value =
            serde_json::from_str(&self.guest.check("nd-client status --json")).unwrap();
        status["units"].as_array().unwrap().clone()
    }

    fn daemon(&self) -> u64 {
        self.units()[0]["pid"].as_u64().unwrap()
    }

    fn counter(&self, name: &str) -> u64 {
        self.server.status()["transports"]["tcp"][name].as_u64().unwrap()
    }

    fn disk(&self) -> Vec<u8> {
        fs::read(self.server.folder().join("disk.img")).unwrap()
    }

    fn wait_for_end(&self, daemon: u64) {
        let alive = format!("grep -q VmRSS /proc/{daemon}/task/*/status");
        wait_until("the daemon to end", || self.guest.run(&alive).0 != 0);
    }

    #[track_caller]
    fn assert_nothing_is_left(&self) {
        let names = "shopt -s nullglob; echo /dev/nd[0-9p]* /dev/nd-client/nd* /dev/ublk[bc]* /sys/block/nbd*/pid";
        wait_until("the devices to go", || self.guest.check(names).trim().is_empty());
    }

    fn a_failed_attach_leaves_nothing(&self) {
        self.refused("echo mine > /dev/nd1; nd-client attach nd0 nd1", "did not make it");
        assert_eq!(self.guest.check("cat /dev/nd1; rm /dev/nd1"), "mine\n");
        self.refused("nd-client attach nd0 nd7", "no such unit");
        self.assert_nothing_is_left();

        // Nothing answers at this address.
        let attach = self.guest.spawn("nd-client --server 192.0.2.9 attach nd0");
        wait_until("attach to begin", || {
            self.units().iter().any(|unit| unit["state"] == "attaching")
        });
        attach.signal(Signal::SIGTERM);
        self.assert_nothing_is_left();
    }

    fn attach(&self) -> u64 {
        // `cat` ends only if the daemon has let go of the pipe.
        let said = self.guest.check("nd-client attach nd0 nd1 ndp0 2>&1 3>&1 | cat");
        assert!(said.contains("using TCP"), "{said}");
        self.guest.check("test -b /dev/nd0 -a -b /dev/nd1 -a -b /dev/ndp0");
        self.refused("nd-client attach nd0", "busy");
        self.refused("echo | nd-client write nd0", "busy");
        let units = self.units();
        assert_eq!(
            units.iter().map(|unit| &unit["unit"]).collect::<Vec<_>>(),
            ["nd0", "nd1", "ndp0"]
        );
        assert_eq!(units[0]["kernel_device"], format!("/dev/{}", self.device));
        assert_eq!(
            (&units[0]["transport"], &units[0]["size"]),
            (&"tcp".into(), &(32 * MIB).into())
        );
        assert!(self.guest.check("nd-client status").contains("192.0.2.1"));
        self.daemon()
    }

    fn the_daemon_is_fit_to_carry_swap(&self, daemon: u64) {
        const PF_MEMALLOC_NOIO: u64 = 0x8_0000;
        let facts = self.guest.check(&format!(
            "cd /proc/{daemon}; head -c1 cmdline; echo; cat oom_score_adj
            awk '/VmLck|VmRSS/ {{ print $2 }}' status; grep -h '(nd' task/*/stat | cut -d' ' -f9"
        ));
        let facts: Vec<&str> = facts.lines().collect();
        assert_eq!(facts[..2], ["@", "-1000"]);
        let numbers: Vec<u64> = facts[2..].iter().map(|fact| fact.parse().unwrap()).collect();
        let [locked_kib, resident_kib, thread_flags @ ..] = &numbers[..] else {
            panic!("{facts:?}")
        };
        assert!(*resident_kib < 32 << 10 && locked_kib + 512 > *resident_kib, "{facts:?}");
        assert!(
            thread_flags.len() > 3
                && thread_flags.iter().all(|flags| flags & PF_MEMALLOC_NOIO != 0)
        );
    }

    fn every_kind_of_request_reaches_the_server(&self) {
        let cache =
            self.guest.check(&format!("cd /sys/block/{}/queue; cat write_cache fua", self.device));
        assert_eq!(cache, "write back\n1\n");
        self.guest.check(
            "fio --name=verify --filename=/dev/nd0 --ioengine=libaio --direct=1 --rw=randwrite \
                --bsrange=512-256k --iodepth=64 --offset=16M --size=8M --verify=crc32c",
        );
        // The NBD driver of Linux 6.1 has no zeroing request, and writes zeros instead.
        let zeroing = if self.device == "nbd0" { "writes" } else { "zeroes" };
        for (counter, script) in [
            ("fua_writes", "dd if=noise of=/dev/nd0 bs=1M oflag=direct,dsync"),
            ("flushes", "dd if=noise of=/dev/nd0 bs=1M seek=4 conv=fsync"),
            (zeroing, "blkdiscard -f -z -o 1M -l 2M /dev/nd0"),
            ("discards", "blkdiscard -f -o 16M /dev/nd0"),
        ] {
            let before = self.counter(counter);
            self.guest.check(script);
            assert!(self.counter(counter) > before, "{script}");
        }
        let mut expected = self.noise.repeat(2);
        expected[MIB..3 * MIB].fill(0);
        assert!(self.disk()[..8 * MIB] == expected);

        assert_eq!(self.guest.check("cmp noise /dev/ndp0; blockdev --getro /dev/ndp0"), "1\n");
        self.refused("dd if=/dev/zero of=/dev/ndp0 count=1 conv=fsync", "/dev/ndp0");
        assert!(fs::read(self.server.folder().join("public.img")).unwrap() == self.noise);
    }

    /// The timeout is cut from 30 s to 0.2 s, so that it passes many times.
    fn io_outlasts_the_kernels_timeout(&mut self, daemon: u64) {
        self.guest.check(&format!("echo 200 > /sys/block/{}/queue/io_timeout", self.device));
        self.server.kill();
        let copy = self.guest.spawn("dd if=noise of=/dev/nd0 bs=4M seek=2 oflag=direct conv=fsync");
        wait_until("the outage to be logged", || {
            self.guest.check("dmesg").contains("not responding")
        });
        self.guest.check(&format!("kill -STOP {daemon}; sleep 2; kill -CONT {daemon}; sleep 1"));
        assert!(copy.is_running(), "{}", copy.output());
        self.server.restart();
        assert_eq!(copy.wait().0, 0, "{}", copy.output());
        assert!(self.disk()[8 * MIB..12 * MIB] == self.noise);
    }

    fn detach(&self, daemon: u64) {
        self.guest
            .check("mkswap /dev/nd1; swapon /dev/nd1; mkfs.ext4 -qF /dev/nd0; mount /dev/nd0 /mnt");
        self.refused("nd-client detach nd0", "in use");
        self.refused("nd-client detach nd1", "in use");
        self.guest.check(&format!("kill {daemon}"));
        wait_until("SIGTERM to detach the idle unit", || self.units().len() == 2);
        // While the shell has the device open, what it wrote stays in the page cache.
        self.guest.check(
            "umount /mnt; swapoff /dev/nd1; exec 3> /dev/nd0; cat noise >&3; nd-client detach nd0 nd1 3>&-",
        );
        assert!(self.disk()[..4 * MIB] == self.noise);
        self.refused("nd-client detach nd0", "not attached");
        self.assert_nothing_is_left();
        self.wait_for_end(daemon);
    }

    fn a_killed_daemon_of_nbd_is_cleared_away(&self) {
        self.guest.check("nd-client attach nd0 --driver nbd");
        let daemon = self.daemon();
        self.guest.check(&format!("kill -KILL {daemon}"));
        self.wait_for_end(daemon);
        self.guest.check(
            "nd-client attach nd0 --driver nbd; cmp -n 4M noise /dev/nd0; nd-client detach nd0",
        );
        self.assert_nothing_is_left();
    }

    fn a_killed_daemon_is_taken_over(&mut self) {
        self.guest.check("nd-client attach nd0 ndp0");
        let fio = self.guest.spawn(
            "until [ -e /run/stop ]; do
                fio --name=verify --filename=/dev/nd0 --ioengine=libaio --direct=1 --rw=randwrite --bs=16k \
                    --iodepth=64 --offset=16M --size=8M --verify=crc32c --randseed=$RANDOM || exit
            done",
        );
        let wait_for_writes = |rig: &Self| {
            let before = rig.counter("writes");
            wait_until("more writes", || rig.counter("writes") > before + 20);
        };
        for _ in 0..3 {
            wait_for_writes(self);
            let daemon = self.daemon();
            self.guest.check(&format!("kill -KILL {daemon}"));
            let is_replaced =
                format!("nd-client status --json | grep connected | grep -v '\"pid\":{daemon},'");
            wait_until("a new daemon", || self.guest.run(&is_replaced).0 == 0);
        }
        wait_for_writes(self);
        self.guest.check("touch /run/stop");
        assert_eq!(fio.wait().0, 0, "{}", fio.output());

        // Both processes die with a write unflushed, and the server loses it. A command takes over, and sends it again.
        let holder = self.guest.spawn("exec 3< /dev/nd0; sync /dev/nd0; dd if=noise of=/dev/nd0 bs=64K count=8 seek=128 skip=1 oflag=direct; exec sleep 600");
        holder.wait_for_output("copied");
        let daemon = self.daemon();
        self.guest.check(&format!("kill -KILL $(cut -d' ' -f4 /proc/{daemon}/stat) {daemon}"));
        self.wait_for_end(daemon);
        self.server.kill();
        let disk = fs::File::options().write(true).open(self.server.folder().join("disk.img"));
        disk.unwrap().write_all_at(&[0; MIB / 2], 8 * MIB as u64).unwrap();
        self.server.restart();
        let reader = self.guest.spawn(
            "dd if=/dev/nd0 bs=64K count=8 skip=128 iflag=direct | cmp -n 512K - noise 0 64K",
        );
        self.refused("echo | nd-client write nd0", "busy");
        self.refused("nd-client detach nd0", "to take it over");
        assert!(
            reader.is_running()
                && self.guest.check("nd-client attach nd0 ndp0").contains("taken over")
        );
        assert_eq!(reader.wait().0, 0, "{}", reader.output());
        holder.signal(Signal::SIGKILL);
        self.guest.check("cmp noise /dev/ndp0; nd-client detach nd0 ndp0");
        self.assert_nothing_is_left();
    }

    fn a_version_change_fails_io_or_reboots(&self) {
        self.guest.check("nd-client attach nd0");
        self.server.ndctl(&["version", "7"]);
        self.refused("dd if=/dev/zero of=/dev/nd0 count=1 oflag=direct", "Input/output error");
        assert_eq!(self.units()[0]["state"], "failed");
        assert!(self.guest.check("dmesg").contains("version changed"));
        self.guest.run("nd-client detach nd0");

        self.guest.check("nd-client attach nd0 --on-version-change reboot");
        self.guest.check(&format!("kill {}; sleep 1; cmp -n 4M noise /dev/nd0", self.daemon()));
        self.server.ndctl(&["version", "8"]);
        self.guest.wait_until_off();
        assert!(self.disk()[..4 * MIB] == self.noise);
    }
}
