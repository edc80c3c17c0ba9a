//! A Debian desktop, whose network managers and users must not cut it off from its root disk.

use nd_lab::{
    Dhcp, Firmware, Guest, Host, Network, Process, Run, Scratch, Server, debian_desktop_image,
    debian_system, kernel_arguments, mac, wait_until,
};
use std::net::UdpSocket;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

/// How far the site's clock is ahead of the one that the machine starts with.
const CLOCK_LEAD: Duration = Duration::from_secs(3 * 3600);
const SITE_OPTIONS: [&str; 4] = [
    "--dhcp-option=option:router,192.0.2.253",
    "--dhcp-option=option:dns-server,192.0.2.253",
    "--dhcp-option=option:ntp-server,192.0.2.253",
    "--dhcp-option=option:domain-search,room.example,lab.example",
];
const READ_THE_DISK: &str = "dd if=/dev/nd0 of=/dev/null bs=4k count=1 iflag=direct";
const RESTORED: &str = "the root disk depends on it: restored 192.0.2.2/24";

#[test]
fn a_desktop_keeps_its_root_disk_and_uses_the_site_s_services() {
    let network = Network::new();
    let other_network = Network::new();
    let mut server: Server = Server::new(&network.host(1));
    let image: PathBuf = server.folder().join("desktop.img");
    let options: String = format!("--kernel-options={}", kernel_arguments());
    let system: PathBuf = debian_system(nd_tests::DEBIAN_PACKAGES);
    debian_desktop_image(&image, &system, &Scratch::new(), &["--size=2G", &options]);
    let site: Host = network.host(253);
    let _names: Process = serve_names(&site);
    serve_time(&site);
    let _dhcp: Dhcp = Dhcp::start_with(&network, &[2], &SITE_OPTIONS);
    server.args(&["--dhcp", "proxy"]).start("son\n");
    server.ndctl(&["publish", "ndp0", image.to_str().unwrap()]);
    let table: &str = "ether 192.0.2.2 02:00:00:00:00:02\nclone 192.0.2.2 0 ndp0 swap=64M\nson\n";
    server.try_ndctl(&["-"], table).success();
    let machine = Guest::builder().firmware(Firmware::Bios).nic(&network, 2);
    let guest: Guest = machine.nic(&other_network, 3).start();
    let [boot, other] = [2, 3].map(|number| name_of_interface(&guest, number));

    use_network_manager(&guest, &boot, &other);
    try_to_sleep(&guest);
    use_ifupdown(&guest, &boot);
    assert!(!guest.check("dmesg").contains(RESTORED), "a manager touched the interface");
    use_the_site_s_services(&guest);
    take_the_interface_by_force(&guest, &boot);

    let (status, said) = guest.run("nd-client shutdown");
    assert!(status == 1 && said.contains("still writable"), "{said}");
    guest.shut_down("systemctl reboot");
    guest.assert_kernel_quiet();
    nd_tests::wait_until_units_are_closed(&server, &["nd0", "nd1", "ndp0"]);
    server.ndctl(&["promote", "192.0.2.2", "0"]);
}

fn name_of_interface(guest: &Guest, number: u8) -> String {
    let file: String = guest.check(&format!("grep -l {} /sys/class/net/*/address", mac(number)));
    file.split('/').nth(4).unwrap().into()
}

fn wait_until_online(guest: &Guest) {
    wait_until("NetworkManager to say that it is online", || {
        guest.run("nmcli -g STATE,CONNECTIVITY general").1 == "connected:full\n"
    });
}

fn use_network_manager(guest: &Guest, boot: &str, other: &str) {
    let has_address = || guest.check(&format!("ip address show {other}")).contains("198.51.100.2");
    guest.check(&format!(
        "nmcli connection add type ethernet con-name other ifname {other} ip4 198.51.100.2/24
        nmcli connection up other"
    ));
    assert!(has_address());
    guest.check(&format!(
        "nmcli device set {boot} managed yes || true; nmcli device disconnect {boot} || true
        nmcli networking off"
    ));
    wait_until("the other interface to lose its address", || !has_address());
    guest.check(&format!("{READ_THE_DISK}; nmcli networking on"));
    wait_until_online(guest);
    let route: String = guest.check("ip route get 203.0.113.1");
    assert!(route.contains(&format!("via 192.0.2.253 dev {boot} ")), "{route}");
}

fn try_to_sleep(guest: &Guest) {
    for command in [
        "systemctl suspend",
        "systemctl hibernate",
        "systemctl start suspend.target",
        "/lib/systemd/systemd-sleep suspend",
        "echo freeze > /sys/power/state",
        "echo disk > /sys/power/state",
    ] {
        assert_ne!(guest.run(command).0, 0, "{command}");
    }
    assert!(!guest.check("dmesg").contains("Freezing"));
}

/// With the lines that Debian's installer writes.
fn use_ifupdown(guest: &Guest, boot: &str) {
    guest.check(&format!(
        "printf 'auto {boot}\\nallow-hotplug {boot}\\niface {boot} inet dhcp\\n' > /etc/network/interfaces
        systemctl restart networking; systemctl start ifup@{boot} || true
        systemctl stop networking ifup@{boot}; {READ_THE_DISK}"
    ));
}

fn use_the_site_s_services(guest: &Guest) {
    let resolves = || guest.run("getent ahostsv4 files").1.starts_with("192.0.2.77 ");
    wait_until("resolved to find a name in the site's domain", resolves);
    wait_until("the clock to be set", || {
        let clock: Duration = Duration::from_secs(guest.check("date +%s").trim().parse().unwrap());
        clock.abs_diff(site_time()) < CLOCK_LEAD / 10
    });
    // In a system without resolved, the network manager is what writes resolv.conf.
    guest.check(
        "systemctl mask --now systemd-resolved; rm /sbin/resolvconf
        systemctl stop systemd-networkd{.socket,}",
    );
    for manager in ["networking", "NetworkManager"] {
        guest.check(&format!(
            "rm /etc/resolv.conf; touch /etc/resolv.conf; systemctl restart {manager}"
        ));
        wait_until(&format!("{manager} to set up DNS"), || {
            guest.check("cat /etc/resolv.conf").contains("nameserver 192.0.2.253\n")
        });
        assert!(resolves(), "{}", guest.check("cat /etc/resolv.conf; ip address; ip route"));
    }
    wait_until_online(guest);
}

fn take_the_interface_by_force(guest: &Guest, boot: &str) {
    let restorations = || guest.check("dmesg").matches(RESTORED).count();
    for commands in [
        format!("ip link set {boot} down"),
        format!("ip address add 192.0.2.99/24 dev {boot}; ip address del 192.0.2.2/24 dev {boot}"),
        format!("ip link add br0 type bridge; ip link set {boot} master br0"),
        format!("ifup {boot}; ifdown {boot}"),
    ] {
        let before: usize = restorations();
        guest.check(&format!("{commands}; {READ_THE_DISK}"));
        wait_until(&format!("the repair of `{commands}`"), || restorations() > before);
        wait_until("the address and the gateway", || {
            let route: String = guest.run("ip route get 203.0.113.1").1;
            route.contains(&format!("via 192.0.2.253 dev {boot} src 192.0.2.2 "))
        });
    }
}

fn serve_names(host: &Host) -> Process {
    let mut dnsmasq = host.command("/usr/sbin/dnsmasq");
    dnsmasq.args(["--no-daemon", "--conf-file=/dev/null", "--no-resolv", "--no-hosts"]);
    dnsmasq.args(["--local=/example/", "--host-record=files.lab.example,192.0.2.77"]).start()
}

/// Since 1970.
fn site_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap() + CLOCK_LEAD
}

/// Answers SNTP until the test's process ends.
fn serve_time(host: &Host) {
    const SECONDS_FROM_1900_TO_1970: u64 = 2_208_988_800;
    let socket: UdpSocket = host.enter(|| UdpSocket::bind("192.0.2.253:123").unwrap());
    std::thread::spawn(move || {
        let mut request: [u8; 48] = [0; 48];
        while let Ok((_, client)) = socket.recv_from(&mut request) {
            let now: [u8; 8] =
                ((site_time().as_secs() + SECONDS_FROM_1900_TO_1970) << 32).to_be_bytes();
            // Version 4, from a server of stratum 1.
            let header: [u8; 16] = *b"\x24\x01\x06\xec\0\0\0\0\0\0\0\0LOCL";
            let _ =
                socket.send_to(&[&header[..], &now, &request[40..], &now, &now].concat(), client);
        }
    });
}
