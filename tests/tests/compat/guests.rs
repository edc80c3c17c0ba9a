//! What needs a kernel: booting a released image, and taking over a released client's attached unit.

use crate::{Build, MIB, for_each_release, ndctl, upgrade};
use nd_lab::{
    Firmware, Guest, Kernel, Network, Run, Scratch, Server, boot_image, kernel_arguments, quote,
    wait_until,
};
use nd_tests::random_bytes;
use serde_json::Value;
use std::{fs, path::PathBuf, process::Command};

fn initramfs(release: &Build, scratch: &Scratch) -> PathBuf {
    let path: PathBuf = scratch.join("initramfs");
    let mut command = Command::new(release.program("nd-mkinitramfs"));
    command.arg("--modules").arg(Kernel::default().modules());
    command.arg("--programs").arg(release.folder().unwrap());
    command.args(["--minimal", "--no-compress"]).arg(&path).check();
    path
}

#[test]
fn a_released_image_runs_through_the_upgrade_and_boots_again() {
    for_each_release(|release| {
        let network = Network::new();
        let scratch = Scratch::new();
        let mut server: Server = release.server(&network.host(1));
        server.args(&["--boot-options", kernel_arguments(), "--dhcp", "serve"]);
        server.args(&["--dhcp-range", "192.0.2.100-192.0.2.110"]);
        server.start("clone 192.0.2.0/24 0 ndp0 keep\nson\n");
        boot_image(&server, "", &initramfs(release, &scratch));
        ndctl(&server, "publish ndp0 root.img");
        let machine = Guest::builder().firmware(Firmware::Bios).nic(&network, 2);

        let guest: Guest = machine.boot();
        guest.check("echo before > /root/file; sync");
        upgrade(&mut server);
        guest.check("echo 3 > /proc/sys/vm/drop_caches; echo after >> /root/file; sync");
        guest.shut_down("poweroff");
        guest.assert_kernel_quiet();
        drop(guest);

        let guest: Guest = machine.boot();
        guest.check("grep -q '^/dev/nd0 / ext4 rw' /proc/mounts");
        assert_eq!(guest.check("cat /root/file"), "before\nafter\n");
        guest.assert_kernel_quiet();
    });
}

/// The released daemon dies with a write that the server then loses, so only its record and journal have that.
#[test]
fn this_client_takes_over_a_released_daemon_s_record_and_journal() {
    for_each_release(|release| {
        let this: String = quote(Build::This.program("nd-client"));
        let released: String = quote(release.program("nd-client"));
        let network = Network::new();
        let guest: Guest = Guest::builder().nic(&network, 2).start();
        let mut server: Server = release.server(&network.host(1));
        server.disk("disk.img", 4 * MIB as u64);
        server.start("user 192.0.2.2 0 disk.img 0 -1 -1\nson\n");
        let noise: Vec<u8> = random_bytes(1, MIB / 2);
        fs::write(guest.shared().join("noise"), &noise).unwrap();

        guest.check(&format!("{released} attach nd0"));
        // The last close would flush.
        let writer = guest
            .spawn("exec 3< /dev/nd0; dd if=noise of=/dev/nd0 bs=64K oflag=direct; exec sleep 600");
        writer.wait_for_output("copied");
        let status: Value =
            serde_json::from_str(&guest.check(&format!("{this} status --json"))).unwrap();
        let daemon: u64 = status["units"][0]["pid"].as_u64().unwrap();
        guest.check(&format!("kill -KILL $(cut -d' ' -f4 /proc/{daemon}/stat) {daemon}"));
        wait_until("the daemon to end", || {
            guest.run(&format!("grep -q VmRSS /proc/{daemon}/task/*/status")).0 != 0
        });
        server.kill();
        server.folder().write("disk.img", vec![0; 4 * MIB]);
        upgrade(&mut server);

        assert!(guest.check(&format!("{this} attach nd0")).contains("taken over"));
        guest.check("dd if=/dev/nd0 bs=64K count=8 iflag=direct | cmp - noise; sync /dev/nd0");
        assert!(fs::read(server.folder().join("disk.img")).unwrap().starts_with(&noise));
        assert!(guest.check(&format!("{released} status")).contains("connected"));
        guest.assert_kernel_quiet();
    });
}
