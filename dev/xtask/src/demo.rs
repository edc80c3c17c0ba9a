//! A server and a diskless machine on a private network.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::process::Command;

use nd_lab::{
    BootDisk, Dhcp, Firmware, Guest, GuestBuilder, Kernel, Network, Run, Scratch, Server, address,
    boot_image, initramfs, kernel_arguments, mac, packages,
};

use crate::commands::{Result, as_root, cargo, is_root, run_visibly, step};

const SERVER: u8 = 1;
const CLIENT: u8 = 2;

const ON_TERMINAL: &str = "panic=0 loglevel=4";
const CLEAN: &str = "ok: after it has shut down, e2fsck finds its root clean";

const CLONE_MOTD: &str = "
This machine has no disk. Its kernel came out of the server's image, which is
also /pub (/dev/ndp0). Its root (/dev/nd0) is a clone of that image.";
const SLICES_MOTD: &str = "
This machine has no disk. Its root (/dev/nd0), its swap (/dev/nd1) and /pub
(/dev/ndp0) are slices of one file on the server.";
const SUGGESTIONS: &str = " Try:

    df; free; cat /pub/README
    echo hello > /root/note; reboot      the note will still be there
    poweroff                             ends the demo, as does Ctrl-A X

";

const CHECKS: [(&str, &str); 4] = [
    ("its root is /dev/nd0", "grep -q '^/dev/nd0 / ' /proc/mounts"),
    (
        "a file that it writes comes back from the server",
        "cp /bin/busybox /root/copy; sync; echo 3 > /proc/sys/vm/drop_caches; cmp /bin/busybox /root/copy",
    ),
    ("it has swap", "test $(wc -l < /proc/swaps) = 2"),
    (
        "it can read /pub, but not write it",
        "test -s /pub/README; if touch /pub/new; then false; fi",
    ),
];

pub fn run(rdma: bool) -> Result {
    if std::env::var_os("ND_LAB_BUILT").is_none() {
        step("Checking for Debian packages");
        packages::install(if rdma { &["demo", "rdma"] } else { &["demo"] });
        step("Building nd");
        run_visibly(&mut cargo("build --workspace --bins"))?;
        if !is_root() {
            step("Becoming root, to make a private network");
        }
        // The build may have replaced this program's file, so its path comes from cargo's command line.
        let mut words = std::env::args_os();
        let error = std::os::unix::process::CommandExt::exec(
            as_root(words.next().unwrap_or_default()).args(words),
        );
        return Err(format!("the demo needs root or sudo: {error}"));
    }

    step("Making an initramfs");
    let scratch = Scratch::new();
    let initramfs = initramfs(&scratch, Kernel::default(), rdma);
    if rdma { over_rdma(&initramfs) } else { from_firmware(&initramfs) }?;
    if !is_interactive() {
        println!("The demo passed. Run it on a terminal to get a shell in the machine.");
    }
    step("Cleaning up");
    Ok(())
}

fn from_firmware(initramfs: &Path) -> Result {
    let network = Network::new();
    let mut server = Server::new(&network.host(SERVER));
    step("Making an image, with a kernel in it");
    boot_image(&server, &format!("{CLONE_MOTD}{SUGGESTIONS}"), initramfs);

    step(&format!("Starting nd-server --dhcp serve on {}", address(SERVER)));
    let options =
        format!("{} {}", kernel_arguments(), if is_interactive() { ON_TERMINAL } else { "" });
    server.args(&["--dhcp", "serve", "--boot-options", &options]);
    let client = address(CLIENT).to_string();
    server.start(&format!("ether {client} {}\nson\n", mac(CLIENT)));
    ndctl(&server, &["publish", "ndp0", "root.img"]);
    ndctl(&server, &["clone", &client, "0", "ndp0", "swap=64M"]);

    step("Switching on a machine that has no disk, only a BIOS and a network card");
    use_machine(&Guest::builder().firmware(Firmware::Bios).nic(&network, CLIENT))?;
    report_traffic(&server);
    if !is_interactive() {
        step("Making its root the next generation, once the server has seen that it is off");
        ndctl(&server, &["promote", &client, "0"]);
        assert_clean(&current_generation(&server)?)?;
        println!("{CLEAN}");
    }
    Ok(())
}

/// QEMU is given the kernel, since a second emulated machine is slow to serve one.
fn over_rdma(initramfs: &Path) -> Result {
    let network = Network::new();
    let _dhcp = Dhcp::start(&network, &[CLIENT]);
    step("Booting a machine with soft-RoCE for the server");
    let mut server = Server::in_guest(&Guest::builder().nic(&network, SERVER).rdma().boot());

    step(&format!("Making a disk, and starting nd-server on {} with this table", address(SERVER)));
    let disk = BootDisk::new(&server, &format!("{SLICES_MOTD}{SUGGESTIONS}"));
    let table = BootDisk::table(CLIENT);
    for line in table.lines() {
        eprintln!("    {line}");
    }
    server.start(&table);

    step("Booting a machine that has no disk");
    let machine = Guest::builder().nic(&network, CLIENT).initramfs(initramfs).append("nd.rxe");
    use_machine(&machine.append(if is_interactive() { ON_TERMINAL } else { "" }))?;
    let used = report_traffic(&server);
    if !is_interactive() {
        disk.assert_root_clean();
        println!("{CLEAN}");
        if used != ["rdma"] {
            return Err("the data did not go by RDMA".into());
        }
    }
    Ok(())
}

pub fn is_interactive() -> bool {
    std::io::stdin().is_terminal() && std::io::stdout().is_terminal()
}

fn ndctl(server: &Server, arguments: &[&str]) {
    eprintln!("    $ ndctl {}", arguments.join(" "));
    for line in server.ndctl(arguments).lines() {
        eprintln!("    {line}");
    }
}

fn current_generation(server: &Server) -> std::result::Result<PathBuf, String> {
    let status = server.status();
    let mut generations = status["generations"].as_array().into_iter().flatten();
    let file =
        generations.find(|one| one["is_current"] == true).and_then(|one| one["file"].as_str());
    Ok(server.folder().join(file.ok_or("the server has no current generation")?))
}

fn assert_clean(image: &Path) -> Result {
    // Told to change nothing, e2fsck only warns of a journal that needs replaying.
    let report = Command::new("/sbin/e2fsck").args(["-f", "-n"]).arg(image).check();
    if report.contains("journal") || report.contains("? no") {
        return Err(format!("its root is not clean:\n{report}"));
    }
    Ok(())
}

fn use_machine(machine: &GuestBuilder) -> Result {
    if !is_interactive() {
        check(machine)
    } else if machine.run_on_terminal() {
        Ok(())
    } else {
        Err("QEMU failed, for the reason above".into())
    }
}

fn check(machine: &GuestBuilder) -> Result {
    let guest = machine.boot();
    for line in guest.console().lines() {
        if line.contains("nd-") || line.starts_with("http://") {
            eprintln!("    {}", line.trim());
        }
    }
    check_claims(&guest, &CHECKS)?;
    guest.shut_down("poweroff");
    guest.assert_kernel_quiet();
    Ok(())
}

/// Each claim comes with a script that succeeds if it is true.
pub fn check_claims(guest: &Guest, claims: &[(&str, &str)]) -> Result {
    for (claim, script) in claims {
        match guest.run(&format!("set -e; {script}")) {
            (0, _) => println!("ok: {claim}"),
            (_, output) => {
                return Err(format!("it is not so that {claim}:\n{output}\n{}", guest.console()));
            }
        }
    }
    Ok(())
}

/// Prints what each transport carried, and returns the names of those that carried anything.
fn report_traffic(server: &Server) -> Vec<String> {
    let status = server.status();
    let mut used = Vec::new();
    for (transport, counters) in status["transports"].as_object().into_iter().flatten() {
        let [read, written] =
            ["read_bytes", "written_bytes"].map(|name| counters[name].as_u64().unwrap_or(0));
        if read + written > 0 {
            println!(
                "The machine read {} KiB and wrote {} KiB over {transport}.",
                read >> 10,
                written >> 10
            );
            used.push(transport.clone());
        }
    }
    used
}
