//! The initramfs that operators build, on a machine and a network that are not as they should be.

use std::process::Command;

use nd_lab::{BootDisk, Guest, Kernel, Network, Run, Scratch, Server, program};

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

#[test]
fn a_failed_build_says_what_to_do_and_keeps_the_old_file() {
    let scratch = Scratch::new();
    let output = scratch.write("initramfs", "old");
    let modules = Kernel::V6_12.modules();
    let (modules, empty) = (modules.to_str().unwrap(), scratch.path().to_str().unwrap());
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
