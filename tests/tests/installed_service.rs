//! The package's service, under systemd with the unit file that is shipped, as its clients meet it.

use nd_lab::{
    Firmware, Guest, Kernel, Network, Run, Scratch, debian_image, debian_system, kernel_arguments,
    mac, program,
};
use nd_tests::conformance::{Conformance, load_drivers};
use serde_json::Value;
use std::path::{Path, PathBuf};
use std::{fs, process::Command};

const MAKE_PUBLIC_UNIT: &str = "seq -f %015g 65536 > /run/public";
/// Machine 2 runs the conformance suite, and machine 3 has no disk.
const TABLE: &str = "\
ether 192.0.2.3 02:00:00:00:00:03
user 0 0 /run/public 0 -1 -1
user 192.0.2.2 0 /run/root 0 -1 -1
user 192.0.2.3 0 /dev/vdb 0 -1 -1
son";
const SETTINGS: &str = r#"
rdma = "on"
nbd = "on"
nvme_tcp = "on"
nvme_rdma = "on"
dhcp = "serve""#;

/// One image is the server's own disk, and the diskless machine's root.
fn build_image(folder: &Scratch) -> PathBuf {
    let files = Scratch::new();
    let packages: Scratch = nd_lab::distribution();
    for package in fs::read_dir(packages.path()).unwrap().flatten() {
        let name: String = package.file_name().display().to_string();
        if name.ends_with(".deb") {
            files.write(&format!("root/{name}"), fs::read(package.path()).unwrap());
        }
    }
    files.write("usr/lib/ipxe/undionly.kpxe", fs::read("/usr/lib/ipxe/undionly.kpxe").unwrap());
    files.write(
        "etc/systemd/network/00-server.network",
        format!(
            "[Match]\nMACAddress={}\n[Network]\nAddress=192.0.2.1/24\nLinkLocalAddressing=no\n",
            mac(1)
        ),
    );
    let image: PathBuf = folder.join("debian.img");
    let options = format!("--kernel-options={} nd.rxe nd.transport=rdma", kernel_arguments());
    let arguments = ["--size=2G", "--rdma", "--module=virtio_blk", &options];
    debian_image(&image, &debian_system(nd_tests::DEBIAN_PACKAGES), &files, &arguments);
    image
}

fn start_server(network: &Network, folder: &Scratch, image: &Path) -> Guest {
    let dump = format!("dump /boot/initrd.img-{} server.initrd", Kernel::V6_12.release());
    Command::new("/sbin/debugfs").args(["-R", &dump]).arg(image).current_dir(folder.path()).check();
    let copy = format!("if=virtio,format=raw,snapshot=on,file={}", image.display());
    Guest::builder()
        .memory_mib(1024)
        .nic(network, 1)
        .initramfs(&folder.join("server.initrd"))
        .append("root=/dev/vda rw net.ifnames=0")
        .qemu_args(&["-drive", &copy, "-drive", &copy])
        .start()
}

fn install(server: &Guest) {
    server.check(&format!(
        "modprobe -a crc32_generic rdma_rxe rdma_ucm; rdma link add rxe0 type rxe netdev eth0
         dpkg -i /root/nd-*.deb
         truncate -s 32M /run/root; {MAKE_PUBLIC_UNIT}; udevadm settle; chown nd /run/root /run/public
         echo 'KERNEL==\"vdb\", OWNER=\"nd\"' > /etc/udev/rules.d/90-disk.rules
         udevadm control --reload; udevadm trigger --settle /dev/vdb
         echo '{TABLE}' > /etc/nd/nd.local; echo '{SETTINGS}' >> /etc/nd/nd.toml
         systemctl start nd-server || {{ journalctl -u nd-server; false; }}"
    ));
}

fn status(server: &Guest) -> Value {
    serde_json::from_str(&server.check("ndctl status --json")).unwrap()
}

/// Insists that systemd came up well, on an nd0 that `transport` carries.
fn use_and_power_off(machine: Guest, server: &Guest, transport: &str) {
    let state = machine.run("systemctl is-system-running --wait; systemctl --failed --no-legend");
    assert_eq!(state.1, "running\n");
    machine.check("grep -q '^/dev/nd0 / ext4 rw' /proc/mounts; echo booted >> /root/boots; sync");
    let status: Value = status(server);
    let open_units = status["open_units"].as_array().unwrap().iter();
    let roots = open_units.filter(|open| open["client"] == "192.0.2.3" && open["unit"] == "nd0");
    let carriers: Vec<&Value> = roots.map(|open| &open["transport"]).collect();
    assert_eq!(carriers, [transport], "{status}");
    machine.shut_down("systemctl poweroff");
    machine.assert_kernel_quiet();
}

#[test]
fn the_service_conforms_on_every_door_and_boots_debian_over_rdma_and_with_a_key() {
    let network = Network::new();
    let folder = Scratch::new();
    let image: PathBuf = build_image(&folder);
    let server: Guest = start_server(&network, &folder, &image);
    let client: Guest = Guest::builder().nic(&network, 2).rnbd().boot();
    load_drivers(&client);
    client.check(&format!("truncate -s 32M /run/model; {MAKE_PUBLIC_UNIT}"));
    install(&server);
    let process: String = server.check("systemctl show -P MainPID nd-server");

    Conformance { client: &client, server: &server, ndctl: "ndctl" }.check_every_door();
    client.assert_kernel_quiet();
    drop(client);

    let machine: Guest = Guest::builder().firmware(Firmware::Bios).nic(&network, 3).boot();
    use_and_power_off(machine, &server, "rdma");

    // A key travels in an initramfs that the machine holds, as on a USB stick.
    let key: String =
        server.check("ndctl key 192.0.2.3 --output /run/key > /dev/null 2>&1; cat /run/key");
    let stick: PathBuf = folder.join("stick.initrd");
    let mut make = Command::new(program("nd-mkinitramfs"));
    make.args(["--minimal", "--no-compress", "--modules"]).arg(Kernel::V6_12.modules());
    make.arg("--key").arg(folder.write("key", key)).arg(&stick).check();
    let machine: Guest = Guest::builder().initramfs(&stick).nic(&network, 3).boot();
    assert_eq!(machine.check("cat /root/boots"), "booted\n");
    let sessions: Value = status(&server)["sessions"].take();
    let is_keyed =
        |session: &Value| session["address"] == "192.0.2.3" && session["is_keyed"] == true;
    assert!(sessions.as_array().unwrap().iter().any(is_keyed), "{sessions}");
    use_and_power_off(machine, &server, "udp");

    assert_eq!(server.check("systemctl show -P MainPID nd-server"), process);
    let privileges: String = server.check(&format!(
        "cat /proc/{}/task/*/status | grep -E '^(Uid|CapPrm|CapEff)' | sort -u | tr -d '\\t'",
        process.trim()
    ));
    let user: String = server.check("id -u nd").trim().repeat(4);
    assert_eq!(privileges, format!("CapEff:{0:016}\nCapPrm:{0:016}\nUid:{user}\n", 0));
    server.assert_kernel_quiet();
}
