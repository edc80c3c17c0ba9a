//! A clone belongs to its machine, whatever address or name that has.

use crate::{Room, SERVER, contents, image, marked};
use nd_lab::{Host, Run, address, mac, program, quote, wait_until};
use nd_tests::{Exported, client};
use serde_json::Value;
use std::os::unix::fs::symlink;

const SUBNET: &str = "clone 192.0.2.0/24 0 ndp0";
const UUID: &str = "44454c4c330010478050b4c04f4e4d32";

/// As a DHCP server would.
fn renumber(host: &Host, number: u8) {
    host.sh(&format!(
        "ip address flush dev eth0; ip address add {}/24 broadcast + dev eth0; ip neighbour flush all",
        address(number)
    ));
}

fn change_adapter(host: &Host, number: u8) {
    host.sh(&format!("ip link set eth0 address {}", mac(number)));
}

/// What the machine's firmware says as it starts. No server offers it an address.
fn power_on(host: &Host, uuid: &str) {
    let flags: String =
        format!("udhcpc -fnq -t 1 -T 1 -i eth0 -s /bin/true -V PXEClient -x 0x61:00{uuid}");
    host.command("busybox").args(flags.split(' ')).run();
}

fn machines(room: &Room) -> Vec<Value> {
    serde_json::from_str(&room.ndctl("machines --json")).unwrap()
}

#[test]
fn a_reused_address_gets_no_other_machines_clone_and_a_clone_follows_its_machine() {
    for table in [SUBNET, "clone 192.0.2.2 0 ndp0\nclone 192.0.2.3 0 ndp0\nclone 192.0.2.7 0 ndp0"]
    {
        let mut room = Room::new(table);
        room.write(0, 0, &[1; 512]);
        renumber(&room.machines[0], 200);
        renumber(&room.machines[1], 2);
        assert!(room.read(1, "nd0") == image(1), "it has the first machine's clone");
        room.write(1, 0, &[2; 512]);
        let listing: String = room.ndctl("machines");
        assert!(listing.contains(&format!("  {0}  {0}", mac(2))), "{listing}");

        room.server.restart();
        renumber(&room.machines[0], 7);
        assert!(room.read(0, "nd0") == marked(1) && room.read(1, "nd0") == marked(2));
        renumber(&room.machines[1], 3);
        renumber(&room.machines[0], 2);
        assert!(room.read(0, "nd0") == marked(1) && room.read(1, "nd0") == marked(2));
        let known: Vec<Value> = machines(&room);
        assert_eq!(
            (&known[0]["client"], &known[0]["macs"][0]),
            (&"192.0.2.2".into(), &mac(2).into())
        );
        assert_eq!(
            (&known[1]["client"], &known[1]["macs"][0]),
            (&"192.0.2.3".into(), &mac(3).into())
        );
    }
}

#[test]
fn a_running_machine_goes_on_while_another_takes_the_address_that_it_first_had() {
    let mut room = Room::new("clone 192.0.2.2 0 ndp0\nclone 192.0.2.7 0 ndp0");
    room.write(0, 0, &[1; 512]);
    renumber(&room.machines[0], 7);
    let mut root = Exported::new(&room.machines[0], SERVER, "nd0");
    root.process.signal(nd_lab::Signal::SIGSTOP);
    room.server.restart();
    renumber(&room.machines[1], 2);
    for unit in ["ndp0", "nd0"] {
        let mut read = nd_tests::client_in_boot(
            &room.machines[1],
            room.server.folder(),
            5,
            &format!("{SERVER} read {unit}"),
        );
        assert!(read.run().success().stdout == image(1));
    }
    root.process.signal(nd_lab::Signal::SIGCONT);
    assert!(contents(&mut root) == marked(1));
}

#[test]
fn a_running_machine_takes_its_root_and_its_swap_to_a_new_address() {
    let mut room = Room::new(&format!("{SUBNET} swap=1M"));
    let [mut root, mut swap] =
        ["nd0", "nd1"].map(|unit| Exported::new(&room.machines[0], SERVER, unit));
    root.write(0, &[1; 512]).unwrap();
    swap.write(0, &[2; 512]).unwrap();
    room.server.kill();
    renumber(&room.machines[0], 7);
    room.server.restart();
    assert_eq!(swap.read(0, 512).unwrap(), [2; 512]);
    assert!(contents(&mut root) == marked(1));
}

#[test]
fn reset_clones_of_machines_that_never_return_do_not_pile_up() {
    let room = Room::new(&format!("{SUBNET} reset"));
    for number in 50..55 {
        change_adapter(&room.machines[0], number);
        room.rebooted(number, "write nd0").feed(&[1; 512]).success();
        wait_until("the writer to have gone", || !room.ndctl("machines").contains("running"));
    }
    let status: Value = room.server.status();
    assert_eq!(
        [&status["clones"], &status["discarded"]].map(|list| list.as_array().unwrap().len()),
        [1, 4]
    );
}

#[test]
fn addresses_behind_one_mac_are_separate_machines() {
    for may_use_arp in [true, false] {
        let room = Room::prepared(SUBNET, |server| {
            if !may_use_arp {
                let wrapper = format!(
                    "#!/bin/sh\nexec setpriv --bounding-set -net_raw {} \"$@\"\n",
                    quote(program("nd-server"))
                );
                server.folder().script("programs/nd-server", wrapper);
                symlink(program("ndctl"), server.folder().join("programs/ndctl")).unwrap();
                server.programs(Some(&server.folder().join("programs")));
            }
        });
        assert_eq!(room.server.log().contains("INFO serving on raw IP"), may_use_arp);
        let host: &Host = &room.machines[0];
        host.sh("ip address add 192.0.2.20/24 dev eth0; ip address add 192.0.2.21/24 dev eth0");
        if may_use_arp {
            host.drop_incoming("meta l4proto { tcp, icmp }");
        }
        let use_address = |number: u8| {
            host.sh(&format!("ip route replace 192.0.2.1 dev eth0 src {}", address(number)));
        };
        for number in [2, 20, 21] {
            use_address(number);
            assert!(room.read(0, "nd0") == image(1));
            room.write(0, 0, &[number; 512]);
        }
        for number in [2, 20, 21] {
            use_address(number);
            assert!(room.read(0, "nd0") == marked(number));
        }

        // Now the MAC cannot say which of them has moved.
        renumber(host, 30);
        room.wait_in_vain(0, "nd0");
        assert!(room.ndctl("status").contains("may be one of them at a new address"));
        room.ndctl("forget 192.0.2.2");
        room.ndctl("forget 192.0.2.21");
        assert!(room.read(0, "nd0") == marked(20));
    }
}

#[test]
fn a_machine_whose_name_does_not_resolve_never_falls_through_to_its_subnet() {
    let mut room = Room::new(&format!("{SUBNET} reset\nclone joan 0 ndp0"));
    let resolve = |room: &Room| {
        room.server.folder().write("hosts", "192.0.2.2 joan\n");
        room.sh_beside_server("mount --bind hosts /etc/hosts");
    };
    assert!(room.wait_in_vain(0, "nd0").contains("offline"));
    assert!(room.ndctl("status").contains("it may be joan, whose name does not resolve"));
    resolve(&room);
    room.write(0, 0, &[1; 512]);
    assert_eq!(room.server.status()["problems"], Value::Array(Vec::new()));

    // Now that her MAC is known, only she waits.
    room.server.restart();
    assert!(room.read(1, "nd0") == image(1));
    room.wait_in_vain(0, "nd0");
    assert!(room.ndctl("machines").contains("it is joan"));
    resolve(&room);
    assert!(room.rebooted(2, "read nd0").run().success().stdout == marked(1));
}

#[test]
fn a_named_machine_with_another_mac_waits_for_the_operator() {
    let table = |number: u8| format!("ether 192.0.2.2 {}\nclone 192.0.2.2 0 ndp0", mac(number));
    let room = Room::new(&table(2));
    room.write(0, 0, &[1; 512]);
    change_adapter(&room.machines[0], 50);
    room.wait_in_vain(0, "nd0");
    let status: String = room.ndctl("status");
    assert!(status.contains(&format!("`ndctl move 192.0.2.2 {}`", mac(50))), "{status}");
    assert_eq!(room.server.try_ndctl(&["doctor"], "").status, 1);

    // The line says so.
    room.reload(&table(50));
    assert!(room.read(0, "nd0") == marked(1));
    // A command says so.
    change_adapter(&room.machines[0], 51);
    room.wait_in_vain(0, "nd0");
    room.ndctl(&format!("move 192.0.2.2 {}", mac(51)));
    assert!(room.read(0, "nd0") == marked(1));
    // It is another machine after all.
    change_adapter(&room.machines[0], 52);
    room.wait_in_vain(0, "nd0");
    room.ndctl("accept 192.0.2.2 0");
    assert!(room.read(0, "nd0") == image(1));
    change_adapter(&room.machines[0], 51);
    assert!(room.read(0, "nd0") == marked(1));
}

#[test]
fn move_and_forget_mend_a_subnet_and_both_can_be_undone() {
    let room = Room::new(SUBNET);
    room.write(0, 0, &[1; 512]);
    change_adapter(&room.machines[0], 50);
    assert!(room.read(0, "nd0") == image(1));
    room.write(0, 0, &[2; 512]);
    let said: String = room.ndctl(&format!("move 192.0.2.2 {}", mac(50)));
    assert!(said.contains("are discarded"), "{said}");
    assert!(room.read(0, "nd0") == marked(1));
    room.ndctl("undo 192.0.2.2 0");
    assert!(room.read(0, "nd0") == marked(2));
    room.ndctl("undo 192.0.2.2 0");

    // The old adapter has gone into another machine.
    change_adapter(&room.machines[1], 2);
    assert!(room.read(1, "nd0") == image(1));

    room.ndctl("forget 192.0.2.2");
    assert_eq!(machines(&room).len(), 1);
    assert!(room.read(0, "nd0") == image(1));
    room.ndctl("undo 192.0.2.2 0");
    assert!(room.read(0, "nd0") == marked(1));
    for (command, cause) in [
        ("forget 192.0.2.99", "knows no machine"),
        ("forget 192.0.2.0/24", "takes one machine"),
        ("move 192.0.2.2 ff:ff:ff:ff:ff:ff", "not the MAC of one machine"),
        ("move 192.0.2.2 joan", "is not a MAC"),
    ] {
        assert!(room.refusal(command).contains(cause), "{command}");
    }
}

#[test]
fn a_uuid_points_out_a_dock_but_never_gives_one_board_anothers_clone() {
    let room = Room::prepared(SUBNET, |server| _ = server.args(&["--dhcp", "proxy"]));
    power_on(&room.machines[0], UUID);
    room.write(0, 0, &[1; 512]);

    change_adapter(&room.machines[0], 50);
    power_on(&room.machines[0], UUID);
    room.wait_in_vain(0, "nd0");
    let script: String = room.machines[0].sh("curl -s http://192.0.2.1:7080/boot.ipxe");
    assert!(script.contains("has the firmware UUID, but not the MAC, of 192.0.2.2"), "{script}");
    room.ndctl(&format!("move 192.0.2.2 {}", mac(50)));
    assert!(room.read(0, "nd0") == marked(1));
    change_adapter(&room.machines[0], 2);
    assert!(room.read(0, "nd0") == marked(1));
    assert_eq!(machines(&room)[0]["uuid"], "4c4c4544-0033-4710-8050-b4c04f4e4d32");

    // A board with the same UUID, beside the first, is surely another. From then on that UUID says nothing.
    let running = Exported::new(&room.machines[0], SERVER, "nd0");
    power_on(&room.machines[1], UUID);
    assert!(room.read(1, "nd0") == image(1));
    drop(running);
    let third: Host = room.network.host(4);
    power_on(&third, UUID);
    assert!(
        client(&third, &format!("{SERVER} --timeout 5 read nd0")).run().success().stdout
            == image(1)
    );
}

#[test]
fn a_second_adapter_at_an_alias_is_the_same_machine() {
    let room = Room::new("alias 192.0.2.2 192.0.2.3\nclone 192.0.2.2 0 ndp0");
    room.write(0, 0, &[1; 512]);
    wait_until("the writer to have gone", || {
        room.server.status()["open_units"] == Value::Array(Vec::new())
    });
    assert!(room.read(1, "nd0") == marked(1) && room.read(0, "nd0") == marked(1));
    assert_eq!(machines(&room).len(), 1);
}
