//! The harness does what the tests built on it assume.

use std::net::UdpSocket;
use std::path::Path;
use std::time::Duration;

use nd_lab::{Guest, Network, Run, Signal, address, wait_until};

#[test]
fn hosts_reach_their_own_network_until_a_filter_drops_the_packets() {
    let network = Network::with_mtu(9000);
    let (sender, receiver, stranger) = (network.host(1), network.host(2), Network::new().host(3));
    assert_eq!(sender.sh("ls /sys/class/net; cat /sys/class/net/eth0/mtu"), "eth0\nlo\n9000\n");
    let socket = receiver.enter(|| UdpSocket::bind("0.0.0.0:7")).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    receiver.drop_incoming("udp sport 1");
    for (host, port) in [(&stranger, 3), (&sender, 1), (&sender, 2)] {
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
