//! A server and a diskless machine on a private network.

use std::io::IsTerminal;

use nd_lab::{
    BootDisk, Dhcp, Guest, GuestBuilder, Kernel, Network, Scratch, Server, address, initramfs,
    packages,
};

use crate::{Result, as_root, cargo, is_root, run_visibly, step};

const SERVER: u8 = 1;
const CLIENT: u8 = 2;

const MOTD: &str = "
This machine has no disk. Its root (/dev/nd0), its swap (/dev/nd1) and /pub
(/dev/ndp0) are slices of one file on the server. Try:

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
    let network = Network::new();
    let _dhcp = Dhcp::start(&network, &[CLIENT]);
    let mut server = if rdma {
        step("Booting a machine with soft-RoCE for the server");
        Server::in_guest(&Guest::builder().nic(&network, SERVER).rdma().boot())
    } else {
        Server::new(&network.host(SERVER))
    };

    step(&format!("Making a disk, and starting nd-server on {} with this table", address(SERVER)));
    let disk = BootDisk::new(&server, MOTD);
    let table = BootDisk::table(CLIENT);
    table.lines().for_each(|line| eprintln!("    {line}"));
    server.start(&table);

    step("Booting a machine that has no disk");
    let machine = Guest::builder().nic(&network, CLIENT).initramfs(&initramfs).append(if rdma {
        "nd.rxe"
    } else {
        ""
    });
    if std::io::stdin().is_terminal() && std::io::stdout().is_terminal() {
        if !machine.append("panic=0 loglevel=4").run_on_terminal() {
            return Err("QEMU failed, for the reason above".into());
        }
        report_traffic(&server);
    } else {
        check(&machine)?;
        disk.assert_root_clean();
        println!("ok: after it has shut down, e2fsck finds its root clean");
        let used = report_traffic(&server);
        if rdma && used != ["rdma"] {
            return Err("the data did not go by RDMA".into());
        }
        println!("The demo passed. Run it on a terminal to get a shell in the machine.");
    }
    step("Cleaning up");
    Ok(())
}

fn check(machine: &GuestBuilder) -> Result {
    let guest = machine.boot();
    guest
        .console()
        .lines()
        .filter(|line| line.contains("nd-"))
        .for_each(|line| eprintln!("    {}", line.trim()));
    for (claim, script) in CHECKS {
        match guest.run(&format!("set -e; {script}")) {
            (0, _) => println!("ok: {claim}"),
            (_, output) => {
                return Err(format!("it is not so that {claim}:\n{output}\n{}", guest.console()));
            }
        }
    }
    guest.shut_down("poweroff");
    guest.assert_kernel_quiet();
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
