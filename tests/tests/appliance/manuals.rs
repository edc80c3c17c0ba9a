//! The man pages.

use crate::installation;
use nd_lab::{Run, program};
use std::{collections::BTreeSet, process::Command};

fn mandoc(page: &str, format: &str) -> nd_lab::Outcome {
    let file =
        installation().join(format!("root/usr/share/man/man{}/{page}.gz", &page[page.len() - 1..]));
    // It looks there for the pages that one refers to.
    Command::new("mandoc")
        .args(["-T", format])
        .arg(file)
        .env("MANPATH", installation().join("root/usr/share/man"))
        .run()
}

fn words_of(page: &str) -> BTreeSet<String> {
    let text = mandoc(page, "markdown").success().text().replace("&#45;", "-").replace('\\', "");
    text.split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '-')
        .map(String::from)
        .collect()
}

/// Every flag and command, of every command, as `--help` gives them.
fn vocabulary(name: &str, command: &[&str]) -> BTreeSet<String> {
    let help = Command::new(program(name)).args(command).arg("-h").check();
    let flags = help.lines().filter(|line| line.trim_start().starts_with('-'));
    let flags = flags
        .filter_map(|line| line.split_whitespace().take(2).find(|word| word.starts_with("--")));
    let mut found: BTreeSet<String> = flags.map(String::from).collect();
    let commands = help
        .lines()
        .skip_while(|line| *line != "Commands:")
        .skip(1)
        .map_while(|line| line.split_whitespace().next());
    for inner in commands.filter(|inner| *inner != "help") {
        found.insert(inner.into());
        found.extend(vocabulary(name, &[command, &[inner]].concat()));
    }
    found
}

#[test]
fn every_page_is_clean_and_has_every_flag_and_command() {
    for page in [
        "nd.4",
        "nd.local.5",
        "nd.toml.5",
        "nd-server.8",
        "nd-client.8",
        "ndctl.8",
        "nd-mkinitramfs.8",
    ] {
        let lint = mandoc(page, "lint");
        assert_eq!((lint.status, lint.text() + &lint.stderr), (0, String::new()), "{page}");
    }
    for name in ["nd-server", "nd-client", "ndctl", "nd-mkinitramfs"] {
        let (wanted, found) = (vocabulary(name, &[]), words_of(&format!("{name}.8")));
        assert!(wanted.len() > 8);
        assert_eq!(Vec::from_iter(wanted.difference(&found)), [""; 0], "missing from {name}(8)");
    }
    let keys = words_of("nd.toml.5");
    for flag in vocabulary("nd-server", &[]) {
        assert!(
            keys.contains(&flag[2..])
                || ["--config", "--completions", "--help", "--version"].contains(&&*flag),
            "{flag}"
        );
    }
    let complaint =
        Command::new(program("ndctl")).args(["check", "/dev/stdin"]).feed(b"nonsense\n").failure();
    let commands = complaint
        .split_once("write ")
        .unwrap()
        .1
        .split_once(", or start")
        .unwrap()
        .0
        .replace(" or ", ", ");
    assert!(
        commands.split(", ").all(|command| words_of("nd.local.5").contains(command)),
        "{commands}"
    );
}
