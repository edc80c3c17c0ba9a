//! The stored table: old, restored, and on a full disk.

use crate::Site;
use nd_lab::Process;
use serde_json::{Value, json};

const TABLE: &str = "user 192.0.2.2 0 a.img 0 1M -1\nuser 192.0.2.3 0 b.img 0 1M -1\nson\n";

#[test]
fn a_table_that_is_put_back_from_a_backup_does_not_undo_a_move() {
    let mut site: Site = Site::filled(TABLE, &[]);
    site.sh("cp state/table.json backup");
    site.server.try_ndctl(&["-"], "version 2\nuser 192.0.2.2 0 disk.img 0 1M -1").success();
    site.fill(2, b'N');
    site.server.kill();
    site.sh("cp backup state/table.json");
    site.server.restart();
    assert_eq!(site.root(2), Some(b'N'));
    assert!(site.server.log().contains("is older than the table that was last served"));
    site.sh("rm state/table-latest.json");
    site.server.restart();
    assert_eq!(site.ndctl("version"), "2\n");
}

#[test]
fn a_restored_state_folder_does_not_give_out_what_was_placed_since() {
    let line = |number: u8| format!("user 192.0.2.{number} 0 disk.img auto 1M -1\n");
    let mut site: Site = Site::new(&[2, 3]);
    site.server.start("son\n");
    site.sh("cp -a state backup");
    site.reload(&format!("{}son\n", line(3))).success();
    site.reload(&format!("{}{}son\n", line(2), line(3))).success();
    site.fill(2, b'A');
    site.fill(3, b'B');
    site.server.kill();
    site.sh("rm -r state; cp -a backup state");
    for _ in 0..2 {
        site.server.restart();
        assert_eq!([site.root(2), site.root(3)], [None, None]);
    }
    assert!(site.ndctl("status").contains("write the offset that you mean"));
    site.ndctl("user 192.0.2.2 0 disk.img 1M 1M -1");
    assert_eq!(site.root(2), Some(b'A'));
}

#[test]
fn the_stored_table_is_served_on_a_full_disk() {
    let mut site: Site = Site::filled(TABLE, &[]);
    site.server.kill();
    site.sh("mv b.img late; mv state real; mkdir state; echo '# edited' >>nd.local");
    let _server: Process = site.start_after(
        "mount -t tmpfs -o size=1M none state; cp real/*.json state; cat /dev/zero >state/filler || true",
    );
    assert_eq!(site.root(2), Some(b'A'));
    site.sh("mv late b.img");
    site.wait_until_online();
    assert_eq!(site.root(3), Some(b'B'));
}

#[test]
fn a_table_that_was_stored_without_identities_learns_them_and_remembers_removed_units() {
    let mut site: Site = Site::new(&[2, 4]);
    let disk = site.server.folder().join("disk.img");
    site.sh("echo B | dd of=disk.img conv=notrunc");
    let placement = |client: &str, offset: u64| json!({"client": [client], "unit": "nd0", "device": disk, "offset": offset, "size": 2048});
    let table: String =
        format!("clear\nversion 1\nuser 192.0.2.2 0 {} 2048 2048 -1\nson\n", disk.display());
    let served: Value =
        json!({"version": 1, "units": [placement("192.0.2.3", 0), placement("192.0.2.2", 2048)]});
    let state: Value = json!({"era": 0, "file_digest": "0", "table": table, "served": served});
    site.server
        .folder()
        .write("state/table.json", json!({"format": 1, "state": state}).to_string());
    site.server
        .start("user 192.0.2.2 0 disk.img auto 1M -1\nuser 192.0.2.4 0 disk.img auto 1M -1\nson\n");
    assert_eq!(site.root(4), Some(0));
    assert_eq!(site.server.status()["units"][0]["offset"], 2048);
    site.sh("cp disk.img copy; mv copy disk.img");
    site.server.restart();
    assert_eq!(site.root(2), None);
}
