//! What ndctl does with no server.
#![allow(clippy::unwrap_used)]

use serde_json::{Value, json};
use std::{fs, process::Command};
use tempfile::TempDir;

/// A folder with `site/nd.local` and its disks.
fn site(table: &str, disks: &[(&str, u64)]) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    let site = folder.path().join("site");
    fs::create_dir(&site).unwrap();
    fs::write(site.join("nd.local"), table).unwrap();
    for (name, bytes) in disks {
        fs::File::create(site.join(name)).unwrap().set_len(*bytes).unwrap();
    }
    folder
}

fn ndctl(folder: &TempDir, arguments: &str) -> (i32, String, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_ndctl"));
    command.current_dir(folder).env("ND_CONTROL", "no.sock").args(arguments.split_whitespace());
    let output = command.output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (output.status.code().unwrap(), text(output.stdout), text(output.stderr))
}

const TABLE: &str =
    "version 1\nuser 192.0.2.2 0 disk.img 0 8192 0\nuser 0 0 pub.img 0 -1 -1\nson\n";
const DISKS: [(&str, u64); 2] = [("disk.img", 16 << 20), ("pub.img", 2 << 20)];

#[test]
fn json_is_the_resolved_table() {
    let (status, output, errors) = ndctl(&site(TABLE, &DISKS), "check site/nd.local --json");
    let expected = json!({"version": 1, "serving": true, "units": [
        {"client": "192.0.2.2", "unit": "nd0", "device": "disk.img", "offset": 0, "size": 8192, "local": 0},
        {"client": null, "unit": "ndp0", "device": "pub.img", "offset": 0, "size": 4096, "local": null}]});
    assert_eq!(
        (status, serde_json::from_str::<Value>(&output).unwrap(), errors.as_str()),
        (0, expected, "")
    );
}

#[test]
fn bars_are_drawn_to_scale() {
    let (_, output, _) = ndctl(&site(TABLE, &DISKS), "check site/nd.local");
    let expected =
        format!("disk.img: 16 MiB, 12 MiB free\n  [{}{}]\n", "A".repeat(18), "·".repeat(54));
    assert!(output.starts_with(&expected), "{output}");
}

#[test]
fn the_example_loads() {
    let disks = [("clients.img", 64 << 30), ("public.img", 1 << 30)];
    let (status, output, errors) =
        ndctl(&site(include_str!("../../etc/nd.local.example"), &disks), "check site/nd.local");
    assert_eq!((status, errors.as_str()), (0, ""));
    assert!(output.ends_with("version 1, serving, 2 clients, 5 units.\n"), "{output}");
}

#[test]
fn each_failure_says_what_to_do() {
    let folder = site(TABLE, &DISKS[..1]);
    for (arguments, status, sentence) in [
        ("", 2, "Usage"),
        ("sun", 2, "Usage"),
        ("user 192.0.2.2 0 disk.img", 2, "<OFFSET>"),
        ("user 192.0.2.2 0 disk.img -2 8 -1", 2, "write a count of 512-byte sectors"),
        ("version -1", 2, "write a number from 0"),
        ("ether bill 8:0:20", 2, "write six hexadecimal bytes"),
        (
            "user 192.0.2.2 0 disk.img -1 -1 -1 2 sync",
            1,
            "start one, or name its socket with --control",
        ),
        ("-", 1, "no nd-server is listening on \"no.sock\""),
        ("check nothing", 1, "correct the path"),
        ("check site/disk.img", 1, "name a text file"),
        ("check site/nd.local --json", 1, "site/nd.local:3: ndp0: "),
        (
            "check site/nd.local",
            1,
            "pub.img does not exist: correct the path, attach the disk, or create",
        ),
    ] {
        let (code, output, errors) = ndctl(&folder, arguments);
        assert!(
            code == status && output.is_empty() && errors.contains(sentence),
            "{arguments}: {code} {errors}"
        );
    }
}
