//! The harness does what the tests built on it assume.

use std::net::UdpSocket;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use nd_lab::{Guest, Kernel, Network, PATIENCE, Run, Scratch, Signal, address, wait_until};

#[test]
fn hosts_reach_their_own_network_until_a_filter_drops_the_packets() {
    let network = Network::with_mtu(9000);
    let sender = network.host(1);
    let receiver = network.host(2);
    let outsider = Network::new().host(3);
    assert_eq!(sender.sh("ls /sys/class/net; cat /sys/class/net/eth0/mtu"), "eth0\nlo\n9000\n");
    let socket = receiver.enter(|| UdpSocket::bind("0.0.0.0:7")).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    receiver.drop_incoming("udp sport 1");
    for (host, port) in [(&outsider, 3), (&sender, 1), (&sender, 2)] {
        host.enter(|| UdpSocket::bind(("0.0.0.0", port))?.send_to(b"hello", (address(2), 7)))
            .unwrap();
    }
    assert_eq!(socket.recv_from(&mut [0; 8]).unwrap().1, (address(1), 2).into());
}

#[test]
fn a_daemon_ends_with_its_host() {
    let host = Network::new().host(1);
    let daemon = host.sh("setsid sleep 600 > /dev/null & echo $!");
    let namespace = Path::new("/proc").join(daemon.trim()).join("ns/net");
    assert!(namespace.exists());
    assert_eq!(host.unprivileged("id").arg("-u").check(), "65534\n");
    drop(host);
    wait_until("the daemon to end", || !namespace.exists());
}

#[test]
fn a_tool_guest_has_our_files_a_network_and_rdma() {
    let network = Network::new();
    let _peer = network.host(1);
    let guest = Guest::builder().nic(&network, 2).rdma().boot();
    assert_eq!(
        guest.run("echo '<1>noise' > /dev/kmsg; echo out; printf err >&2; exit 3"),
        (3, "out\nerr".into())
    );
    assert!(
        guest
            .check("busybox ping -c 1 192.0.2.1; modprobe nbd; test -b /dev/nbd0; rdma link")
            .contains("ACTIVE")
    );

    guest.check("echo shared > note; echo private > /etc/nd-lab-note");
    assert_eq!(std::fs::read_to_string(guest.shared().join("note")).unwrap(), "shared\n");
    assert!(!Path::new("/etc/nd-lab-note").exists());

    let job = guest.spawn("echo started; sleep 600");
    job.wait_for_output("started");
    job.signal(Signal::SIGKILL);
    assert_eq!(job.wait(), (137, "started\n".into()));

    guest.assert_kernel_quiet();
    guest.check("echo '<4>WARNING: made up' > /dev/kmsg");
    guest.wait_for_console("made up");
    assert!(std::panic::catch_unwind(|| guest.assert_kernel_quiet()).is_err());
    guest.pull_power();
    assert!(!guest.is_running());
}

#[test]
fn both_kernels_have_the_rnbd_modules_and_power_off() {
    for (kernel, series) in [(Kernel::V6_12, "6.12."), (Kernel::V6_1, "6.1.")] {
        let guest = Guest::builder().kernel(kernel).cpus(2).rnbd().boot();
        assert!(guest.check("uname -r").starts_with(series));
        guest.check(
            "modprobe rnbd-server; ls /sys/class/rnbd-client/ctl /sys/class/rnbd-server/ctl",
        );
        guest.shut_down("busybox poweroff -f");
        guest.assert_kernel_quiet();
    }
}

/// Runs itself again, as the process that is killed.
#[test]
fn nothing_is_left_after_kill_9() {
    if std::env::var_os("VICTIM").is_some() {
        let scratch = Scratch::new();
        let host = Network::new().host(1);
        let child = Command::new("sleep").arg("600").start();
        let daemon = host.sh("setsid sleep 600 > /dev/null & echo $!");
        println!(
            "<{} /proc/{}/ns/net /proc/{}/ns/net>",
            scratch.path().display(),
            child.id(),
            daemon.trim()
        );
        std::thread::sleep(PATIENCE);
        return;
    }
    let mut this_test = Command::new(std::env::current_exe().unwrap());
    let mut victim = this_test.args(["--nocapture", "nothing_is_left"]).env("VICTIM", "1").start();
    victim.wait_for_output(">");
    let output = victim.output();
    let traces: Vec<_> =
        output.split(['<', '>']).nth(1).unwrap().split(' ').map(Path::new).collect();
    assert!(traces.iter().all(|trace| trace.exists()), "{traces:?}");
    victim.kill();
    wait_until("every trace to go", || !traces.iter().any(|trace| trace.exists()));
}

#[test]
fn a_quick_run_refuses_a_network_and_a_packaged_program_even_to_root() {
    let mut test = Command::new(std::env::current_exe().unwrap());
    test.env("ND_LAB_QUICK", "1").args(["hosts_reach_their_own", "a_command_gives"]);
    let report: String = test.run().text();
    assert!(report.contains("this test needs root"), "{report}");
    assert!(report.contains("this test needs the program cat"), "{report}");
}

#[test]
fn a_command_gives_its_output() {
    assert_eq!(Command::new("cat").feed(b"hello").success().text(), "hello");
}
