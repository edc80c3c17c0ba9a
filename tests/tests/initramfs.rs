//! The initramfs that operators build, on a machine and a network that are not as they should be.

use std::io::Write;
use std::os::unix::net::UnixStream;
use std::process::Command;

use nd_lab::{
    BootDisk, Dhcp, Guest, Kernel, Network, PATIENCE, Run, Scratch, Server, initramfs, program,
    wait_for, wait_until,
};

fn mkinitramfs() -> Command {
    program("nd-init");
    program("nd-client");
    Command::new(program("nd-mkinitramfs"))
}

#[test]
fn a_boot_waits_for_its_root_and_spares_a_file_system_on_nd1() {
    let scratch = Scratch::new();
    let initramfs = scratch.join("initramfs");
    mkinitramfs().arg("--modules").arg(Kernel::V6_12.modules()).arg(&initramfs).check();

    let network = Network::new();
    let mut server = Server::new(&network.host(1));
    let disk = BootDisk::new(&server, "");
    let data = server.disk("data.img", 4 << 20);
    Command::new("/sbin/mkfs.ext4").arg(&data).check();
    let before = std::fs::read(&data).unwrap();
    server.start("user 192.0.2.2 1 data.img 0 -1 -1\nson\n");

    // There is no DHCP. The second NIC, an Intel one, is there to have its driver found.
    let guest = Guest::builder()
        .initramfs(&initramfs)
        .qemu_args(&["-device", "e1000,romfile="])
        .nic(&network, 2)
        .append("ip=192.0.2.2::192.0.2.126:255.255.255.0:venus::off nd.server=192.0.2.1 nd.transport=ip nd.oops")
        .start();
    guest.wait_for_console("ignoring \"nd.oops\"");
    guest.wait_for_console("has no nd0 for this machine");
    let [offset, size] = [BootDisk::ROOT.start, BootDisk::ROOT.end - BootDisk::ROOT.start]
        .map(|n| (n / 512).to_string());
    server.ndctl(&["user", "192.0.2.2", "0", "disk.img", &offset, &size, "-1"]);

    assert_eq!(guest.check("hostname; tail -n +2 /proc/swaps"), "venus\n");
    guest.check(
        "ip route | grep -q 'default via 192.0.2.126'; test -d /sys/class/net/eth1; ! test -e /pub",
    );
    assert!(guest.console().contains("/dev/nd1 holds data that is not swap"));
    assert!(server.status()["transports"]["ip"]["read_bytes"].as_u64().unwrap() > 0);
    guest.shut_down("poweroff");
    guest.assert_kernel_quiet();
    disk.assert_root_clean();
    assert!(std::fs::read(&data).unwrap() == before, "nd1 changed");
}

/// The boot loader's interface leads to another network with the same addresses, and a gateway. The right one has no
/// carrier at first, then no DHCP server, and then no nd server.
#[test]
fn a_boot_finds_the_interface_and_the_server_that_come_late_and_keeps_its_lease() {
    let wrong = Network::new();
    let right = Network::new();
    let scratch = Scratch::new();
    let _decoy = Dhcp::start_with(&wrong, &[3], &["--dhcp-option=option:router,192.0.2.99"]);
    let monitor = scratch.join("monitor");
    let id = "0123456789abcdef".repeat(2);
    let guest = Guest::builder()
        .initramfs(&initramfs(&scratch, Kernel::V6_12, false))
        .nic(&wrong, 3)
        .nic(&right, 2)
        .qemu_args(&["-S", "-monitor", &format!("unix:{},server,nowait", monitor.display())])
        .append("BOOTIF=01-02-00-00-00-00-03 nd.server=192.0.2.1 ro")
        .append(&format!("nd.hostname=pc2 nd.machine_id={id}"))
        .start();
    let mut monitor = wait_for("QEMU's monitor", PATIENCE, || UnixStream::connect(&monitor).ok());
    monitor.write_all(b"set_link net1 off\ncont\n").unwrap();
    guest.wait_for_console("eth1 has no carrier");
    monitor.write_all(b"set_link net1 on\n").unwrap();
    let short_leases = ["--dhcp-option=option:T1,5"];
    let dhcp = Dhcp::start_with(&right, &[2], &short_leases);
    guest.wait_for_console("still waiting for a root disk on eth1");
    let mut server = Server::new(&right.host(1));
    let disk = BootDisk::new(&server, "");
    // An ndp0 that cannot be mounted does no harm.
    server.disk("blank.img", 1 << 20);
    let table = BootDisk::table(2);
    let root = table.lines().next().unwrap();
    server.start(&format!("{root}\nuser 0 0 blank.img 0 -1 -1\nson\n"));

    assert_eq!(
        guest.check("hostname; cat /etc/hostname /etc/machine-id"),
        format!("pc2\npc2\n{id}\n")
    );
    guest.check("grep -q '^/dev/nd0 / ext4 ro' /proc/mounts");
    assert!(guest.console().contains("going on without /pub"));
    let routes = guest.check("ip route");
    assert!(routes.contains("eth1") && !routes.contains("eth0"), "{routes}");

    let renewals = || guest.check("dmesg").matches("renewed the lease of 192.0.2.2").count();
    wait_until("two renewals", || renewals() >= 2);
    assert!(dhcp.log().matches("DHCPACK(eth0) 192.0.2.2").count() >= 3);
    // A server that now has another address for the machine refuses, and the disk must not go with the lease.
    dhcp.stop(&right);
    let moved = ["--dhcp-authoritative", "--dhcp-host=02:00:00:00:00:02,192.0.2.77"];
    let dhcp = Dhcp::start_with(&right, &[], &moved);
    guest.wait_for_console("the lease of 192.0.2.2 has lapsed");
    guest.check("echo 3 > /proc/sys/vm/drop_caches; md5sum /bin/busybox /etc/hosts");
    dhcp.stop(&right);
    let before = renewals();
    let _dhcp = Dhcp::start_with(&right, &[2], &short_leases);
    wait_until("the lease to be granted afresh", || renewals() > before);

    guest.shut_down("poweroff");
    guest.assert_kernel_quiet();
    disk.assert_root_clean();
}

#[test]
fn a_failed_build_says_what_to_do_and_keeps_the_old_file() {
    let scratch = Scratch::new();
    let output = scratch.write("initramfs", "old");
    let modules = Kernel::V6_12.modules();
    let modules = modules.to_str().unwrap();
    let empty = scratch.path().to_str().unwrap();
    for (arguments, advice) in [
        (&["--kernel", "0.0"][..], "install that kernel"),
        (&["--modules", modules, "--module", "no-such"], "no module \"no-such\""),
        (&["--modules", modules, "--programs", empty], "--programs"),
    ] {
        let error = mkinitramfs().args(arguments).arg(&output).run().failure();
        assert!(error.contains(advice), "{error}");
    }
    assert_eq!(std::fs::read(&output).unwrap(), b"old");
    assert_eq!(std::fs::read_dir(scratch.path()).unwrap().count(), 1);
    assert!(Command::new(program("nd-init")).run().failure().contains("not a command"));
}
