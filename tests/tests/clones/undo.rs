//! Only a command that names a clone discards it, and that can be undone.

use crate::{Room, image, marked, patched};
use nd_lab::{Run, program, quote};
use std::process::Command;

const RESET_SUBNET: &str = "clone 192.0.2.0/24 0 ndp0 reset";

#[test]
fn no_table_edit_makes_a_boot_discard_a_kept_clone() {
    let mut room = Room::new(&format!("{RESET_SUBNET}\nclone 192.0.2.2 0 ndp0"));
    room.rebooted(1, "write nd0").feed(&[1; 512]).success();
    let warnings: String = room.reload(RESET_SUBNET);
    room.server.restart();
    assert!(room.rebooted(2, "read nd0").run().success().stdout == marked(1));
    assert!(
        warnings.contains("still kept, though their lines now say reset: nd0 of 192.0.2.2"),
        "{warnings}"
    );
    assert!(room.ndctl("status").contains("still kept"));

    room.ndctl("reset 192.0.2.2 0");
    room.rebooted(3, "write nd0").feed(&[3; 512]).success();
    assert!(room.rebooted(4, "read nd0").run().success().stdout == image(1));
    assert!(!room.ndctl("status").contains("still kept"));
}

#[test]
fn a_command_for_a_subnet_lists_its_machines_and_spares_those_with_a_keep_line() {
    for own_line in ["clone 192.0.2.2 0 ndp0 keep", "clone 192.0.2.2/32 0 ndp0 keep"] {
        let room = Room::new(&format!("{RESET_SUBNET}\n{own_line}"));
        room.write(0, 0, &[1; 512]);
        for command in ["reset", "remove-clone"] {
            room.write(1, 0, &[2; 512]);
            let said: String = room.ndctl(&format!("{command} 192.0.2.0/24 0"));
            assert!(room.read(0, "nd0") == marked(1) && room.read(1, "nd0") == image(1));
            assert!(
                said.contains("discarded (1): 192.0.2.3\n") && said.contains("lines: 192.0.2.2\n"),
                "{said}"
            );
        }
    }
}

#[test]
fn a_command_for_a_subnet_asks_on_a_terminal() {
    let room = Room::new("clone 192.0.2.0/24 0 ndp0");
    room.write(0, 0, &[1; 512]);
    let on_terminal = |flags: &str, answer: &str| -> String {
        let ndctl = quote(program("ndctl"));
        let socket = quote(room.server.control_socket());
        let command: String = format!("{ndctl} --control {socket} reset 192.0.2.0/24 0 {flags}");
        Command::new("script").args(["-qec", &command, "/dev/null"]).feed(answer.as_bytes()).text()
    };
    let asked: String = on_terminal("", "\n");
    assert!(room.read(0, "nd0") == marked(1));
    assert!(asked.contains("(1): 192.0.2.2") && asked.contains("Go on? [y/N]"), "{asked}");
    on_terminal("", "y\n");
    assert!(room.read(0, "nd0") == image(1));
    room.write(0, 0, &[1; 512]);
    assert!(!on_terminal("--yes", "").contains("Go on?") && room.read(0, "nd0") == image(1));
}

#[test]
fn undo_brings_back_what_was_discarded_and_its_generation() {
    let mut room = Room::new("clone 192.0.2.2 0 ndp0");
    room.write(0, 0, &[1; 512]);
    room.publish(2);
    assert!(room.ndctl("reset 192.0.2.2 0").contains("`ndctl undo 192.0.2.2 0` brings it back"));
    room.ndctl("remove-generation ndp0 1");
    room.write(0, 0, &[2; 512]);
    room.ndctl("remove-clone 192.0.2.2 0");
    room.write(0, 0, &[3; 512]);
    room.server.restart();
    assert!(room.ndctl("status").contains("CAN BE UNDONE"));

    // Each undo goes one further back, and none loses the clone that it displaces.
    for expected in [patched(image(2), 0, &[2; 512]), marked(1), patched(image(2), 0, &[3; 512])] {
        room.ndctl("undo 192.0.2.2 nd0");
        assert!(room.read(0, "nd0") == expected);
    }
    assert!(room.refusal("undo 192.0.2.3 0").contains("no discarded nd0"));
}

#[test]
fn a_reset_clone_that_is_brought_back_lasts_through_one_boot() {
    let room = Room::new(RESET_SUBNET);
    room.rebooted(1, "write nd0").feed(&[1; 512]).success();
    room.ndctl("reset 192.0.2.2 0");
    room.ndctl("undo 192.0.2.2 0");
    assert!(room.rebooted(2, "read nd0").run().success().stdout == marked(1));
    assert!(room.rebooted(3, "read nd0").run().success().stdout == image(1));
}
