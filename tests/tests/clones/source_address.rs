//! A running machine whose source address changes for a while waits, and gets no other machine's unit.

use crate::{Room, SERVER, image};
use nd_lab::{Guest, Job, Network, Server, address, program, wait_until};
use nd_tests::Exported;

/// Machine 5 has a disk too. No line covers machine 99.
const TABLE: &str = "user 192.0.2.2 0 own.img 0 -1 -1\nuser 192.0.2.5 0 other.img 0 -1 -1";

fn room() -> Room {
    Room::prepared(TABLE, |server| {
        server.folder().write("own.img", image(2));
        server.folder().write("other.img", image(5));
    })
}

/// Shell text that gives a host or a guest the address of machine `number`.
fn renumbering(number: u8) -> String {
    format!("ip address flush dev eth0; ip address add {}/24 dev eth0", address(number))
}

/// What nd-client says as it waits.
fn advice(number: u8) -> String {
    format!("new address {}: restore 192.0.2.2", address(number))
}

#[test]
fn a_unit_waits_for_the_address_that_it_was_opened_from() {
    let room: Room = room();
    let machine = &room.machines[0];
    let cases = [("ndp0", 99, 1), ("ndp0", 5, 1), ("nd0", 5, 2), ("nd0 --access ro", 5, 2)];
    for transport in ["tcp", "udp", "ip"] {
        for (name, number, contents) in cases {
            let flags: String = format!("{SERVER} --transport {transport}");
            let mut unit = Exported::new(machine, &flags, name);
            machine.sh(&renumbering(number));
            unit.start_read(0, 512);
            wait_until("nd-client to notice the new address", || {
                let said: String = unit.process.output();
                assert!(!unit.has_answered(), "{name} was answered at machine {number}: {said}");
                said.contains(&advice(number))
            });
            machine.sh(&renumbering(2));
            assert!(unit.finish_read(512).unwrap() == image(contents)[..512], "{name}");
            unit.process.signal(nd_lab::Signal::SIGTERM);
            unit.process.wait();
        }
    }
}

#[test]
fn a_classic_write_never_lands_on_the_unit_of_the_new_address() {
    let room: Room = room();
    let machine = &room.machines[0];
    let mut unit = Exported::new(machine, &format!("{SERVER} --transport classic"), "nd0");
    machine.sh(&renumbering(5));
    unit.start_write(0, &[7; 512]);
    wait_until("nd-client to wait", || {
        assert!(!unit.has_answered(), "the write was answered at machine 5");
        unit.process.output().contains("still trying")
    });
    machine.sh(&renumbering(2));
    unit.finish().unwrap();
    let disk = |name: &str| std::fs::read(room.server.folder().join(name)).unwrap();
    assert!(disk("other.img") == image(5));
    assert!(disk("own.img") == [&[7; 512], &image(2)[512..]].concat());
}

#[test]
fn a_unit_on_rdma_waits_too() {
    program("nd-client");
    let network = Network::new();
    let [server_guest, machine] = [1, 2].map(|n| Guest::builder().nic(&network, n).rdma().start());
    let mut server = Server::in_guest(&server_guest);
    server.folder().write("own.img", image(2));
    server.folder().write("other.img", image(5));
    server.start(&format!("{TABLE}\nson\n"));
    machine.check(&format!("nd-client {SERVER} --transport rdma attach nd0; {}", renumbering(5)));
    // An RDMA connection takes long to notice that its address is gone.
    server.restart();
    let read: Job = machine.spawn("dd if=/dev/nd0 of=first bs=4k count=1 iflag=direct");
    wait_until("nd-client to notice the new address", || {
        assert!(read.is_running(), "the read was answered at machine 5");
        machine.check("dmesg").contains(&advice(5))
    });
    machine.check(&renumbering(2));
    assert_eq!(read.wait().0, 0);
    assert!(std::fs::read(machine.shared().join("first")).unwrap() == image(2)[..4096]);
}
