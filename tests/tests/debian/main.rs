//! From `ndctl image build` to Debian machines that boot by PXE on their own clones of the image.

mod desktop;
mod initramfs;

use nd_lab::{
    Firmware, Guest, Kernel, Network, Run, Scratch, Server, debian_image, debian_package,
    debian_system, kernel_arguments, wait_until,
};
use std::{fs, process::Command};

const TABLE: &str = "\
ether 192.0.2.2 02:00:00:00:00:02
ether 192.0.2.3 02:00:00:00:00:03
clone 192.0.2.0/24 0 ndp0 keep swap=64M
son
";
const PASSWORD: &str = "one: 'two' $three";

/// It boots Debian's default kernel, which has only NBD, and holds 6.12 too.
fn build_image(folder: &Scratch) -> std::path::PathBuf {
    let system = debian_system(nd_tests::DEBIAN_PACKAGES);
    let image = folder.join("debian.img");
    let files = Scratch::new();
    files.write("root/hello.deb", fs::read(debian_package("hello")).unwrap());
    let packages = nd_lab::distribution();
    let is_server =
        |file: &fs::DirEntry| file.file_name().to_string_lossy().starts_with("nd-server_");
    files.write(
        "root/nd-server.deb",
        fs::read(fs::read_dir(packages.path()).unwrap().flatten().find(is_server).unwrap().path())
            .unwrap(),
    );
    let password = folder.write("password", format!("{PASSWORD}\n"));
    let password = format!("--root-password-file={}", password.display());
    let options = format!("--kernel-options={}", kernel_arguments());
    debian_image(&image, &system, &files, &["--size=2G", &password, &options]);
    image
}

#[test]
fn a_package_stays_on_its_clone_until_that_is_promoted() {
    let network = Network::new();
    let mut server = Server::new(&network.host(1));
    let image = build_image(server.folder());
    server.args(&["--dhcp", "serve"]).start("son\n");
    server.ndctl(&["publish", "ndp0", image.to_str().unwrap()]);
    server.try_ndctl(&["-"], TABLE).success();
    let start = |number| Guest::builder().firmware(Firmware::Bios).nic(&network, number).start();

    let first = start(2);
    assert_healthy(&first, "nbd");
    let identity = identity_of(&first);
    log_in(&first);
    first.check("dpkg -i /root/hello.deb");
    change_kernel(&first);
    let sum = power_off_with_dirty_pages(first, &server);

    let first = start(2);
    let release: String = first.check("uname -r; modprobe dummy");
    assert_eq!(release.trim(), Kernel::V6_12.release());
    assert_eq!(first.check("hello; md5sum < /root/dirty"), format!("Hello, world!\n{sum}"));
    assert_was_clean(&first);
    assert_eq!(identity_of(&first), identity);
    power_off(first, &server);

    wait_until("a boot set for the next machine", || server.log().contains("has a new boot set"));
    let second = start(3);
    second.check("! dpkg -s hello && ! test -e /usr/bin/hello && ! test -e /root/dirty");
    let second_identity = identity_of(&second);
    run_the_package_s_service(&second);
    assert!(identity.iter().zip(&second_identity).all(|(one, other)| one != other));
    power_off(second, &server);

    server.ndctl(&["promote", "192.0.2.2", "0"]);
    server.ndctl(&["reset", "192.0.2.3", "0"]);
    assert_public_unit_clean(&network, server.folder());
    let second = start(3);
    assert_healthy(&second, "ublkb");
    assert_eq!(second.check("hello; md5sum < /root/dirty"), format!("Hello, world!\n{sum}"));
    let [name, id, key] = identity_of(&second);
    assert_eq!([name, id], second_identity[..2]);
    assert_ne!(key, identity[2], "it has the first machine's SSH key");
    outlive_the_daemon_and_flush(&second, &server);
    power_off(second, &server);
}

/// systemd has taken over the disks and the network that the initramfs left.
fn assert_healthy(guest: &Guest, driver: &str) {
    assert_eq!(
        guest.run("systemctl is-system-running --wait; systemctl --failed --no-legend").1,
        "running\n"
    );
    guest.check(&format!(
        "grep -q '^/dev/nd0 / ext4 rw' /proc/mounts; grep -q '^/dev/nd1 ' /proc/swaps
        [[ $(lsblk -ndo KNAME /dev/nd0) = {driver}* ]]; test $(< /proc/sys/vm/min_free_kbytes) -ge 16384
        systemctl is-active dev-nd0.device; systemctl is-active dev-nd1.device
        test ! -e /sys/class/net/eth0; grep -qx nd-renew /proc/[0-9]*/comm
        /lib/systemd/systemd-networkd-wait-online --ipv4"
    ));
    wait_until("networkd's lease", || {
        guest.run("grep -q ^ADDRESS=192.0.2 /run/systemd/netif/leases/*").0 == 0
    });
    guest.check("systemctl stop systemd-networkd.socket systemd-networkd");
    assert_eq!(guest.check("ip -o -4 address show scope global | grep -vc dynamic"), "1\n");
    guest.check(
        "dd if=/dev/nd0 of=/dev/null bs=4k count=1 iflag=direct; systemctl start systemd-networkd",
    );
}

/// Unpacking 6.12 would take the emulator many minutes, so the image holds it. Its boot files are written anew, into
/// the clone, and made the default as its package would. The old kernel is really removed.
fn change_kernel(guest: &Guest) {
    let new: &str = Kernel::V6_12.release();
    guest.check(&format!(
        "for file in /boot/{{vmlinuz,initrd.img}}-{new}; do cp $file /boot/copy; mv /boot/copy $file; done
        linux-update-symlinks install {new} /boot/vmlinuz-{new}
        DEBIAN_FRONTEND=noninteractive dpkg --purge linux-image-amd64 linux-image-$(uname -r)
        test ! -e /lib/modules/$(uname -r)/kernel"
    ));
}

/// The host name, machine-id and SSH host key.
fn identity_of(guest: &Guest) -> [String; 3] {
    guest.check(
        r#"grep -qwF "nd.hostname=$(hostname)" /proc/cmdline; test $(hostname) = $(< /etc/hostname)
        grep -qwF "nd.machine_id=$(systemd-id128 machine-id)" /proc/cmdline; getent -s files hosts $(hostname)"#,
    );
    ["hostname", "machine-id", "ssh/ssh_host_ed25519_key.pub"]
        .map(|file| guest.check(&format!("cut -d ' ' -f 2 /etc/{file}")))
}

fn log_in(guest: &Guest) {
    guest.wait_for_console(" login: ");
    guest.type_text("root\n");
    guest.wait_for_console("Password: ");
    guest.type_text(&format!("{PASSWORD}\n"));
    guest.wait_for_console(":~# ");
}

/// Returns the checksum of a file that was only in memory.
fn power_off_with_dirty_pages(guest: Guest, server: &Server) -> String {
    let sum = guest.check(
        "echo 0 > /proc/sys/vm/dirty_writeback_centisecs
        head -c 8M /dev/urandom | tee /root/dirty | md5sum
        test $(awk '/^Dirty:/ { print $2 }' /proc/meminfo) -ge 8000",
    );
    power_off(guest, server);
    sum
}

fn power_off(guest: Guest, server: &Server) {
    guest.shut_down("systemctl poweroff");
    guest.assert_kernel_quiet();
    assert!(guest.console().contains("Power down"), "{}", guest.console());
    // The read-only open of a daemon that was killed is left to expire.
    nd_tests::wait_until_units_are_closed(server, &["nd0", "nd1"]);
}

fn assert_was_clean(guest: &Guest) {
    let report = guest.check("cat /run/initramfs/fsck.log");
    assert!(report.contains("nd-root: clean") && !report.contains("journal"), "{report}");
}

/// The promoted clone is as its machine's shutdown left it.
fn assert_public_unit_clean(network: &Network, folder: &Scratch) {
    let copy = folder.join("copy.img");
    let client = nd_lab::program("nd-client");
    network.host(9).sh(&format!(
        "{} --server 192.0.2.1 read ndp0 | cp --sparse=always /dev/stdin {}",
        nd_lab::quote(client),
        nd_lab::quote(&copy)
    ));
    let report = Command::new("/sbin/e2fsck").args(["-f", "-n"]).arg(&copy).check();
    assert!(!report.contains("journal") && !report.contains("? no"), "{report}");
}

/// Both need the daemon to see `/dev`, `/proc` and `/sys`, which the initramfs has moved.
fn outlive_the_daemon_and_flush(guest: &Guest, server: &Server) {
    let status: serde_json::Value =
        serde_json::from_str(&guest.check("nd-client status --json")).unwrap();
    guest.check(&format!("kill -9 {}; echo new > /root/after; sync", status["units"][0]["pid"]));
    guest.wait_for_console("/dev/ndp0 is taken over");
    server.ndctl(&["flush"]);
    guest.wait_for_console("ndp0: flushed");
}

/// This is the one machine of the tests that has systemd.
fn run_the_package_s_service(guest: &Guest) {
    guest.check(
        "dpkg -i /root/nd-server.deb; ndctl init /srv/nd --size 1M --swap 0; echo 'nbd = \"on\"' >> /etc/nd/nd.toml
         systemctl start nd-server; ndctl status | grep 'on io_uring'
         grep -x 'CapPrm:.0*' /proc/$(systemctl show -P MainPID nd-server)/status
         echo served | nd-client --server 127.0.0.1 --transport ip write nd0; head -c 6 /srv/nd/*.img | grep -x served
         ndctl publish ndp0 /root/hello.deb; ndctl clone 127.0.0.1 5 ndp0; nd-client --server 127.0.0.1 write nd5 < /etc/hostname
         sed -i 's/version 1/version 5/' /etc/nd/nd.local; systemctl reload nd-server; test $(ndctl version) = 5
         systemctl stop nd-server; test $(systemctl show -P Result nd-server) = success",
    );
}
