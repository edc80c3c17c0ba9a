//! The operator's three commands, and a machine that boots Debian from them.

use nd_lab::{
    Firmware, Guest, GuestBuilder, Network, Scratch, Server, address, debian_image, debian_system,
    kernel_arguments, mac, packages,
};

use crate::commands::{Result, step};
use crate::demo;

const SERVER: u8 = 1;
const CLIENT: u8 = 2;

const MOTD: &str = "
This machine has no disk. Its kernel came out of the server's Debian image, and
its root is a clone of that image. Try:

    df /; swapon; nd-client status; networkctl status
    echo hello > note; reboot      the note will still be there
    poweroff                       ends the demo, as does Ctrl-A X

";

const CHECKS: [(&str, &str); 4] = [
    ("systemd has started everything", "systemctl is-system-running --wait"),
    ("its root is /dev/nd0", "grep -q '^/dev/nd0 / ' /proc/mounts"),
    ("it swaps on /dev/nd1", "grep -q '^/dev/nd1 ' /proc/swaps"),
    (
        "it has the host name and machine-id that the server gave it",
        r#"grep -qwF "nd.hostname=$(hostname)" /proc/cmdline
        grep -qwF "nd.machine_id=$(< /etc/machine-id)" /proc/cmdline"#,
    ),
];

pub fn run() -> Result {
    if std::env::var_os("ND_LAB_BUILT").is_none() {
        packages::install(&["debian"]);
        // It builds nd, and then runs this command line again as root.
        return demo::run(false);
    }
    let is_interactive = demo::is_interactive();
    let network = Network::new();
    let mut server = Server::new(&network.host(SERVER));

    step("ndctl image build debian.img (a few minutes, the first time)");
    let files = Scratch::new();
    files.write("etc/motd", MOTD);
    let image = server.folder().join("debian.img");
    debian_image(&image, &debian_system(&[]), &files, &["--autologin", "--size=2G"]);

    step(&format!("nd-server --dhcp serve, on {}", address(SERVER)));
    let options = format!(
        "{} {}",
        kernel_arguments(),
        if is_interactive { "panic=0 loglevel=4" } else { "" }
    );
    let client = address(CLIENT).to_string();
    server.args(&["--dhcp", "serve", "--boot-options", &options]);
    server.start(&format!("ether {client} {}\nson\n", mac(CLIENT)));
    for words in
        [&["publish", "ndp0", "debian.img"][..], &["clone", &client, "0", "ndp0", "swap=256M"]]
    {
        step(&format!("ndctl {}", words.join(" ")));
        server.ndctl(words);
    }

    step("Switching on a machine that has no disk; emulated, it takes about a minute");
    let machine = Guest::builder().firmware(Firmware::Bios).nic(&network, CLIENT);
    if !is_interactive {
        check(&machine)?;
        println!("The demo passed. Run it on a terminal to get a shell in the machine.");
    } else if !machine.run_on_terminal() {
        return Err("QEMU failed, for the reason above".into());
    }
    step("Cleaning up");
    Ok(())
}

fn check(machine: &GuestBuilder) -> Result {
    let guest = machine.boot();
    guest.wait_for_console(":~# ");
    println!("ok: root is logged in on its console");
    demo::check_claims(&guest, &CHECKS)?;
    guest.shut_down("systemctl poweroff");
    guest.assert_kernel_quiet();
    Ok(())
}
