//! Machines with no disk and no kernel boot from their firmware, from nd-server alone and beside dnsmasq.

use nd_lab::{
    Dhcp, Firmware, Guest, Kernel, Network, Scratch, Server, address, boot_image, initramfs,
    kernel_arguments, mac,
};

const CLIENT: u8 = 2;
const ONE_MACHINE: &str = "ether 192.0.2.2 02:00:00:00:00:02\nclone 192.0.2.2 0 ndp0\nson\n";
const SUBNET: &str = "clone 192.0.2.0/24 0 ndp0 reset\nson\n";

#[test]
fn bios_waits_for_an_image_and_boots_with_an_address_of_the_range() {
    let network = Network::new();
    let server = start(&network, &["serve", "--dhcp-range", "192.0.2.100-192.0.2.110"], SUBNET);
    let guest = power_on(&network, Firmware::Bios);
    guest.wait_for_console("nd: cannot boot yet: ");
    assert_eq!(server.status()["machines"][0]["stage"], "loader");
    publish(&server);
    check_boot(&guest, &server, 100);
}

#[test]
fn uefi_boots_with_its_address_in_the_table() {
    boot(Firmware::Uefi, "serve", ONE_MACHINE);
}

#[test]
fn bios_boots_beside_dnsmasq() {
    boot(Firmware::Bios, "proxy", ONE_MACHINE);
}

#[test]
fn uefi_boots_beside_dnsmasq_by_a_line_for_its_subnet() {
    boot(Firmware::Uefi, "proxy", SUBNET);
}

fn boot(firmware: Firmware, mode: &str, table: &str) {
    let network = Network::new();
    let _dnsmasq = (mode == "proxy").then(|| Dhcp::start(&network, &[CLIENT]));
    let server = start(&network, &[mode], table);
    publish(&server);
    let guest = power_on(&network, firmware);
    check_boot(&guest, &server, CLIENT);
    assert_eq!(guest.run("test -d /sys/firmware/efi").0 == 0, firmware == Firmware::Uefi);
}

fn start(network: &Network, dhcp: &[&str], table: &str) -> Server {
    let mut server = Server::new(&network.host(1));
    server.args(&["--boot-options", kernel_arguments(), "--dhcp"]).args(dhcp).start(table);
    server
}

fn publish(server: &Server) {
    let scratch = Scratch::new();
    let image = boot_image(server, "", &initramfs(&scratch, Kernel::default(), false));
    server.ndctl(&["publish", "ndp0", image.to_str().unwrap()]);
}

fn power_on(network: &Network, firmware: Firmware) -> Guest {
    Guest::builder().firmware(firmware).nic(network, CLIENT).start()
}

/// `number` is that of the address that it should have.
fn check_boot(guest: &Guest, server: &Server, number: u8) {
    guest.wait_until_booted();
    guest.check("grep -q '^/dev/nd0 / ext4 rw' /proc/mounts; cp /bin/busybox /root; sync");
    let line = guest.check("cat /proc/cmdline");
    let interface = format!("BOOTIF=01-{} ", mac(CLIENT).replace(':', "-"));
    assert!(line.contains(&interface) && line.trim().ends_with(kernel_arguments()), "{line}");
    assert_eq!(guest.check("hostname"), format!("nd-192-0-2-{number}\n"));
    guest.assert_kernel_quiet();

    let status = server.status();
    let [machine] = &status["machines"].as_array().unwrap()[..] else { panic!("{status}") };
    assert_eq!(machine["client"], address(number).to_string());
    assert_eq!((&machine["stage"], &machine["mac"]), (&"root".into(), &mac(CLIENT).into()));
    let times = ["dhcp", "loader", "kernel", "root"].map(|s| machine["reached_at"][s].as_u64());
    assert!(times[0].is_some() && times.is_sorted(), "{machine}");
}
