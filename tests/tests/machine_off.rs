//! A machine whose root has closed is shown as off.

use nd_lab::{Network, Run, Server, Signal, released_programs, wait_until};
use nd_tests::Exported;
use std::process::Command;

#[test]
fn a_machine_is_off_while_its_root_is_closed() {
    let network: Network = Network::new();
    let machine = network.host(2);
    let mut server: Server = Server::new(&network.host(1));
    server.disk("root.img", 1 << 20);
    server.start("user 192.0.2.2 0 root.img 0 -1 -1\nson\n");
    let screens = || [server.ndctl(&["status"]), server.ndctl(&["top", "--interval", "0.1"])];
    let is_attached = |screen: &String| screen.contains("root attached");
    let shows_off = |screen: &String| {
        let mut rows = screen.lines().filter(|row| row.contains("192.0.2.2"));
        rows.any(|row| row.split_whitespace().any(|word| word == "off"))
    };

    for _ in 0..2 {
        let mut root: Exported = Exported::new(&machine, "", "nd0");
        assert!(screens().iter().all(|screen| is_attached(screen) && !shows_off(screen)));
        root.process.signal(Signal::SIGTERM);
        nd_tests::wait_until_units_are_closed(&server, &["nd0"]);
        wait_until("the machine to be off", || screens().iter().all(shows_off));
        assert!(!screens().iter().any(is_attached));
    }

    let report = &server.status()["machines"][0];
    assert_eq!(report["stage"], "root");
    assert!(report["off_since"].as_u64() >= report["reached_at"]["root"].as_u64());
    for release in released_programs() {
        let mut ndctl: Command = Command::new(release.join("ndctl"));
        let status: String =
            ndctl.arg("--control").arg(server.control_socket()).arg("status").check();
        assert!(status.contains("192.0.2.2"), "{status}");
    }
}
