//! `auto`, `-1` and host names never give a machine another's bytes.

use crate::Site;
use nd_lab::{Process, wait_until};

fn auto(machines: &[u8]) -> String {
    let line = |number: &u8| format!("user 192.0.2.{number} 0 disk.img auto 1M -1\n");
    machines.iter().map(line).collect::<String>() + "son\n"
}

#[test]
fn renumbered_clients_do_not_get_each_others_roots() {
    let mut site: Site = Site::filled(&auto(&[2, 3]), &[12, 13]);
    let said: String = site.reload(&auto(&[13, 12])).success().stderr;
    assert_eq!([site.root(12), site.root(13)], [Some(0), Some(0)]);
    assert!(said.contains("does not get the sectors of nd0 of 192.0.2.2"), "{said}");

    // Their sectors wait for them, across versions and restarts.
    site.server.start(&format!("version 5\n{}", auto(&[3, 2, 13, 12])));
    assert_eq!([site.root(2), site.root(3)], [Some(b'A'), Some(b'B')]);
}

#[test]
fn a_client_that_is_renumbered_to_its_neighbours_address_does_not_get_that_root() {
    let site: Site = Site::filled(&auto(&[2, 3]), &[4]);
    let outcome = site.reload(&auto(&[3, 4]));
    assert_eq!(site.root(4), None);
    assert!(outcome.failure().contains("write their units' offsets"));

    let dump: String = site.ndctl("dump").replace("2.3 0", "2.4 0").replace("2.2 0", "2.3 0");
    site.reload(&dump.replace("version 0", "version 1")).success();
    assert_eq!([site.root(3), site.root(4)], [Some(b'A'), Some(b'B')]);
}

#[test]
fn an_auto_unit_follows_an_alias_or_a_mac_to_a_new_address() {
    let site: Site = Site::filled(&(auto(&[2, 3]) + "ether 192.0.2.3 2:0:0:0:0:3\n"), &[12, 13]);
    let renumbered: String = auto(&[13, 12]) + "ether 192.0.2.13 2:0:0:0:0:3\n";
    site.reload(&format!("{renumbered}alias 192.0.2.12 192.0.2.2\n")).success();
    site.reload(&renumbered).success();
    assert_eq!([site.root(12), site.root(13)], [Some(b'A'), Some(b'B')]);
}

#[test]
fn a_chain_does_not_slide_onto_a_neighbour_under_a_new_version() {
    let first: &str = "user 192.0.2.2 0 disk.img -1 1M -1\n";
    let second: &str = "user 192.0.2.3 0 disk.img -1 1M -1\nson\n";
    let mut site: Site = Site::filled(&format!("{first}{second}"), &[]);
    let outcome = site.reload(&format!("version 2\n{second}"));
    assert_eq!(site.root(3), Some(b'B'));
    assert!(outcome.failure().contains("(2048 to stay, or 0 to take them)"));
    site.server.restart();
    assert_eq!(site.root(3), Some(b'B'));

    // Nor while the disk is away.
    site.sh("mv disk.img away");
    site.server.restart();
    site.sh("mv away disk.img");
    site.wait_until_online();
    assert_eq!(site.root(3), Some(b'B'));

    site.reload("version 2\nuser 192.0.2.3 0 disk.img 0 1M -1\nson\n").success();
    assert_eq!(site.root(3), Some(b'A'));
}

#[test]
fn a_name_that_resolves_to_another_clients_address_neither_joins_nor_swaps_units() {
    let mut site: Site = Site::new(&[2, 3]);
    let script: &str = "for file in hosts nsswitch.conf; do mount --bind $file /etc/$file; done";
    let table: &str = "user bill 0 a.img 0 1M -1\nuser joan 0 b.img 0 1M -1\nson\n";
    let folder = site.server.folder();
    folder.write("nsswitch.conf", "hosts: files\n");
    folder.write("nd.local", table);
    let hosts = folder.write("hosts", "192.0.2.2 bill\n192.0.2.3 joan\n");
    let mut server: Process = site.start_after(script);
    site.fill(2, b'A');
    site.fill(3, b'B');

    std::fs::write(&hosts, "192.0.2.2 bill joan\n").unwrap();
    site.reload(&format!("version 2\n{table}")).success();
    assert_eq!(site.root(2), Some(b'A'));
    assert!(site.ndctl("status").contains("joan now resolves to 192.0.2.2, which bill had"));

    // A start without name service forgets nothing.
    for text in ["", "192.0.2.3 bill\n192.0.2.2 joan\n"] {
        server.kill();
        std::fs::write(&hosts, text).unwrap();
        server = site.start_after(script);
        assert_eq!([site.root(2), site.root(3)], [None, None]);
    }
    site.ndctl("accept joan 0");
    assert_eq!(site.root(2), Some(b'B'));
    wait_until("bill's new address to be free", || site.root(3) == Some(b'A'));
}
