//! A real Ceph with cephx on, and a server that runs as a user who can read only its own keyring.

use nd_lab::{Ceph, Host, Network, Server};
use nd_tests::Exported;
use std::path::Path;

const TABLE: &str = "user 192.0.2.2 0 rbd:rbd/unit 0 -1 -1\nson\n";

fn offline_reason(server: &Server) -> Option<String> {
    server.status()["units"][0]["offline"].as_str().map(String::from)
}

#[test]
fn the_ceph_user_can_be_named_in_each_usual_way() {
    let network = Network::new();
    let ceph = Ceph::start_with_cephx(&network.host(9));
    let host: Host = network.host(1);
    let machine: Host = network.host(2);
    let keyring: String = ceph.keyring("nd").display().to_string();
    ceph.sh(&format!(
        "rbd create unit --size 8M
        ceph auth get-or-create client.nd mon 'profile rbd' osd 'profile rbd pool=rbd' -o {keyring}
        chown root:nogroup {keyring}; chmod 640 {keyring}; chmod 600 ceph.client.admin.keyring"
    ));
    let unprivileged = || {
        let mut server: Server = ceph.gateway(&host);
        server.args(&["--user", "nobody"]);
        host.sh(&format!("chown nobody {}", server.folder().path().display()));
        server
    };
    for (name, value) in [
        ("ND_CEPH_USER", "client.nd"),
        ("ND_CEPH_USER", "nd"),
        ("CEPH_ARGS", "--id nd"),
        ("CEPH_ARGS", "--name=client.nd"),
    ] {
        let mut server: Server = unprivileged();
        server.env(name, Path::new(value)).start(TABLE);
        assert_eq!(offline_reason(&server), None, "{name}={value}");
    }

    let mut server: Server = unprivileged();
    let settings = server.folder().write("nd.toml", "ceph-user = 'client.nd'\n");
    server.env("ND_CEPH_USER", Path::new("admin"));
    server.args(&["--config", settings.to_str().unwrap()]).start(TABLE);
    let mut unit = Exported::new(&machine, "", "nd0");
    unit.write(0, &[b'n'; 4096]).unwrap();
    assert_eq!(ceph.sh("rbd export --no-progress unit - | head -c 4"), "nnnn");
    drop(unit);

    ceph.sh(&format!("chmod 600 {keyring}"));
    server.restart();
    let reason: String = offline_reason(&server).expect("it cannot read the keyring");
    assert!(reason.contains("/etc/ceph/ceph.client.nd.keyring"), "{reason}");
}
