//! The kernel's NBD and NVMe drivers, and one conformance suite on every door.

use nd_lab::{Guest, Server, program, wait_until};
use nd_tests::conformance::{Conformance, load_drivers, namespace};
use nd_tests::workload::{assert_drivers_quiet, run_workload};
use serde_json::Value;

const TABLE: &str = "user 0 0 /run/public 0 -1 -1\nuser 192.0.2.1 0 /run/root 0 -1 -1\nson\n";

fn boot(builder: nd_lab::GuestBuilder) -> (Guest, Server) {
    let guest = builder.cpus(2).memory_mib(1024).boot();
    load_drivers(&guest);
    guest.check("truncate -s 32M /run/root; head -c 1M /dev/urandom > /run/public");
    let mut server = Server::in_guest(&guest);
    server
        .args(&["--nbd", "on", "--nvme-tcp", "on", "--nvme-rdma", "on", "--threads", "2"])
        .start(TABLE);
    (guest, server)
}

fn json(guest: &Guest, script: &str) -> Value {
    serde_json::from_str(&guest.check(script)).unwrap()
}

/// With the machine's udev and the rule that nd ships.
fn start_udev(guest: &Guest) {
    let rule = nd_lab::workspace().join("etc/udev/61-nd-nvme.rules");
    guest.check(&format!(
        "mkdir -p /run/udev/rules.d; cp {} /run/udev/rules.d
         /lib/systemd/systemd-udevd --daemon > /run/udev.log 2>&1; udevadm control --ping",
        rule.display()
    ));
}

/// Ends udev afterwards, so that its probes do not meet the faults that follow.
fn assert_stable_names(guest: &Guest, root: &str, public: &str) {
    let controller: Value = json(guest, &format!("nvme id-ctrl {root} -o json"));
    let stem: String = format!("/dev/disk/by-id/nd-{}", controller["sn"].as_str().unwrap().trim());
    let found: String = guest.check(&format!(
        "udevadm settle; addpart {root} 1 2048 2048; udevadm settle
         readlink -f {stem}-nd0 {stem}-ndp0 {stem}-nd0-part1; delpart {root} 1; udevadm settle
         udevadm control --exit; rm -r /dev/disk"
    ));
    assert_eq!(
        found,
        format!("{root}\n{public}\n{root}p1\n"),
        "{}",
        guest.check("cat /run/udev.log")
    );
}

fn assert_features_and_error_log(guest: &Guest, root: &str) {
    let said: String = guest.check(&format!(
        "for feature in 1 2 4 5 10; do nvme set-feature {root} -f $feature -v 0; done
         nvme set-feature {root} -f 5 -v 0x46; nvme get-feature {root} -f 5
         nvme set-feature {root} -f 2 -v 1 2>&1 || true"
    ));
    assert!(said.contains("Current value:0x00000046") && said.contains("Invalid Field"), "{said}");
    let latest: &Value = &json(guest, &format!("nvme error-log {root} -e 1 -o json"))["errors"][0];
    assert_eq!(
        latest["status_field"].as_u64().map(|status| status & 0x7ff),
        Some(0x02),
        "{latest}"
    );
}

fn serves_a_kernel(guest: &Guest, server: &mut Server, fabric: &str, options: &str, step: u32) {
    let target = format!("-t {fabric} -a 192.0.2.1 -s 4420");
    let records = json(guest, &format!("nvme discover {target} -o json"))["records"].clone();
    assert_eq!(
        (records.as_array().unwrap().len(), records[0]["trtype"].as_str()),
        (1, Some(fabric))
    );
    start_udev(guest);
    guest.check(&format!(
        "nvme connect-all {target} --reconnect-delay 1 --keep-alive-tmo 30 {options}"
    ));
    let first = 1 + 128 * step;
    let root = namespace(guest, first);
    let public = namespace(guest, first + 64);
    assert_stable_names(guest, &root, &public);
    let listing = json(guest, "nvme list -o json");
    assert!(
        listing["Devices"]
            .as_array()
            .unwrap()
            .iter()
            .any(|device| device["PhysicalSize"] == 32 << 20),
        "{listing}"
    );
    assert_eq!(
        json(guest, &format!("nvme id-ctrl {root} -o json"))["subnqn"],
        records[0]["subnqn"]
    );
    assert_eq!(guest.check(&format!("cmp {public} /run/public; blockdev --getro {public}; ls /sys/block/nvme*c*n1/mq | wc -l")), "1\n2\n");
    run_workload(guest, &root, "/run/root");
    let health = json(guest, &format!("nvme smart-log {root} -o json"));
    let number = |name: &str| {
        health[name].to_string().trim_matches('"').replace(',', "").parse::<f64>().unwrap()
    };
    assert!(number("data_units_written") > 64.0 && number("media_errors") == 0.0, "{health}");

    let (added, file) = (1 + step, format!("/run/added{step}"));
    guest.check(&format!("truncate -s 8M {file}"));
    for (size, bytes) in [("1M", "1048576\n"), ("8M", "8388608\n")] {
        server.ndctl(&["user", "192.0.2.1", &added.to_string(), &file, "0", size, "-1"]);
        let device = namespace(guest, first + added);
        wait_until("the new size", || {
            guest.check(&format!("blockdev --getsize64 {device}")) == bytes
        });
    }
    assert_drivers_quiet(guest, &[]);
    assert_features_and_error_log(guest, &root);

    guest.check(&format!("mount {root} /mnt"));
    let load = guest.spawn(
        "fio --name=through --filename=/mnt/load --size=4M --bs=16k --rw=randwrite --direct=1 --ioengine=libaio --iodepth=16 \
             --rate_iops=40 --verify=crc32c --verify_fatal=1 --verify_state_save=0",
    );
    wait_until("fio to begin", || guest.run("test -s /mnt/load").0 == 0);
    assert!(load.is_running());
    server.restart();
    let (status, output) = load.wait();
    assert_eq!(status, 0, "{output}");
    guest.check("umount /mnt; e2fsck -fn /run/root; ! dmesg | grep -e 'identifiers changed' -e 'Buffer I/O' -e 'EXT4-fs error'");

    // The version changes while the host is cut off, with a write waiting.
    guest.check("cp /run/root /run/before");
    server.ndctl(&["soff"]);
    server.restart();
    let stale = guest
        .spawn(&format!("dd if=/dev/urandom of={root} bs=4k count=1 oflag=direct conv=nocreat"));
    server.try_ndctl(&["-"], &format!("version {}\nson\n", 1 + step)).success();
    assert_ne!(stale.wait().0, 0);
    let renewed = namespace(guest, first + 128);
    guest.check(&format!("cmp /run/root /run/before; cmp {renewed} /run/root; rm /run/before; nvme disconnect-all; dmesg --clear"));
}

#[test]
fn nvme_hosts_work_on_tcp_and_rdma() {
    let (guest, mut server) = boot(Guest::builder().rdma());
    serves_a_kernel(&guest, &mut server, "tcp", "--hdr-digest --data-digest", 0);
    serves_a_kernel(&guest, &mut server, "rdma", "", 1);
    guest.assert_kernel_quiet();
}

#[test]
fn every_door_conforms_and_reads_what_the_others_wrote() {
    let (guest, server) = boot(Guest::builder().rnbd());
    guest.check("nbd-client 192.0.2.1 /dev/nbd2 -N nd0 -C 2");
    run_workload(&guest, "/dev/nbd2", "/run/root");
    assert_drivers_quiet(&guest, &[]);
    guest.check("nbd-client -d /dev/nbd2; cp /run/root /run/model");
    wait_until("nd0 to be closed", || server.status()["open_units"] == serde_json::json!([]));

    let ndctl =
        format!("{} --control {}", program("ndctl").display(), server.control_socket().display());
    Conformance { client: &guest, server: &guest, ndctl: &ndctl }.check_every_door();
    guest.assert_kernel_quiet();
}
