use crate::guests::{boot_on, outlive_each};
use crate::{MIB, Site};
use nd_lab::{BootDisk, Ceph, Network, Run, Server, Signal, wait_until};
use nd_tests::{Exported, client, random_bytes};

/// Which of them has `unit` open for writing, and has written it.
fn writer_among(servers: &mut [Server], unit: &str) -> usize {
    let writes =
        |open: &serde_json::Value| open["unit"] == unit && open["writes"].as_u64() > Some(0);
    servers
        .iter_mut()
        .position(|server| {
            server.is_running()
                && server.status()["open_units"].as_array().unwrap().iter().any(writes)
        })
        .unwrap()
}

/// One cluster serves it all, since that takes long to start.
#[test]
fn ceph_images_are_devices_with_several_gateways() {
    let mut site = Site::new(2, 0);
    let ceph = Ceph::start(&site.network.host(9));
    site.servers = site.hosts.iter().map(|host| ceph.gateway(host)).collect();
    ceph.sh("rbd create units --size 16M; rbd create plain --size 1M --image-feature layering");
    let table = "user 192.0.2.2 0 rbd:rbd/units 1M 8M -1\nuser 192.0.2.2 1 rbd:rbd/units -1 1M -1\nuser 0 0 rbd:rbd/plain 0 -1 -1\nson\n";
    for server in site.servers.iter_mut() {
        server.args(&["--nbd", "on"]).start(table);
    }
    be_a_device(&site, &ceph);
    fence_a_stopped_server(&mut site, &ceph);
    carry_a_root(site.network, site.servers, &ceph);
}

fn be_a_device(site: &Site, ceph: &Ceph) {
    let server = &site.servers[0];
    let data = random_bytes(1, 8 * MIB);
    assert!(
        server.ndctl(&["check", "nd.local", "--json"]).contains(r#""device": "rbd:rbd/units""#)
    );
    for (line, cause) in [
        ("user 192.0.2.3 0 rbd:rbd/missing 0 -1 -1", "no such pool or image"),
        ("user 192.0.2.3 0 rbd:rbd/units 2M 1M -1", "overlap"),
        ("user 192.0.2.3 0 rbd:rbd/units 15M 2M -1", "run past the end"),
        ("clear\nuser 192.0.2.3 0 rbd:rbd/plain 0 -1 -1", "exclusive-lock"),
    ] {
        assert!(server.try_ndctl(&["-"], line).failure().contains(cause), "{line}");
    }
    site.write("--server 192.0.2.11", &data);
    assert!(site.read("--server 192.0.2.12", data.len()) == data);
    assert_eq!(client(&site.machine, "read ndp0").run().success().stdout, vec![0; MIB]);
    let export = server.folder().join("export");
    wait_until("the idle server to give up the lock", || ceph.sh("rbd lock ls units").is_empty());
    site.machine.sh("qemu-io -f raw -c 'write -P 5 0 1M' -c 'write -z 4096 1536' -c 'discard 512K 512K' -c flush -c 'read -P 0 4096 1536' nbd://192.0.2.12/nd1");
    ceph.sh(&format!("rbd export --no-progress units {}", export.display()));
    let image = std::fs::read(export).unwrap();
    assert!(image[..MIB] == vec![0; MIB] && image[MIB..9 * MIB] == data);
    assert!(image[9 * MIB..][..8192] == [vec![5; 4096], vec![0; 1536], vec![5; 2560]].concat());
}

/// The old server wakes with a write in its socket that the client has since replaced.
fn fence_a_stopped_server(site: &mut Site, ceph: &Ceph) {
    let mut units =
        ["nd0", "nd1"].map(|unit| Exported::new(&site.machine, "--server 192.0.2.11", unit));
    for unit in units.iter_mut() {
        unit.write(0, &[1; 4096]).unwrap();
    }
    let old = writer_among(&mut site.servers, "nd0");
    assert_eq!(writer_among(&mut site.servers, "nd1"), old, "an image has one server at a time");
    site.servers[old].signal(Signal::SIGSTOP);
    site.hosts[old].drop_incoming("ip saddr 192.0.2.2 meta length lt 100");
    for value in [2, 3] {
        for unit in units.iter_mut() {
            unit.write(0, &[value; 4096]).unwrap();
        }
    }
    assert!(ceph.sh("ceph osd blocklist ls").contains(&format!("192.0.2.{}:", 11 + old)));
    site.servers[old].signal(Signal::SIGCONT);
    wait_until("the old server's write to be refused", || {
        site.servers[old].log().contains("Write at byte 0")
    });
    site.hosts[old].drop_nothing();
    assert!(units.iter_mut().all(|unit| unit.read(0, 4096).unwrap() == [3; 4096]));
    site.servers[1 - old].kill();
    for unit in units.iter_mut() {
        unit.write(0, &[4; 512]).and(unit.flush()).unwrap();
    }
    site.servers[1 - old].restart();
}

fn carry_a_root(network: Network, mut servers: Vec<Server>, ceph: &Ceph) {
    let disk = BootDisk::new(&servers[0], "");
    ceph.sh(&format!("rbd import --no-progress {} root", disk.path.display()));
    for server in servers.iter_mut() {
        server.start(&(BootDisk::table(4).replace("disk.img", "rbd:rbd/root") + "version 1\n"))
    }
    let (guest, _parts) = boot_on(&network, 4);
    let first = writer_among(&mut servers, "nd0");
    outlive_each("Ceph", &guest, &mut servers, [first, 1 - first], |_| {});
    ceph.sh(&format!("rm {0}; rbd export --no-progress root {0}", disk.path.display()));
    disk.assert_root_clean();
}
