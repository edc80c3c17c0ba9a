//! The man pages, and the pages under docs/.

use crate::installation;
use nd_lab::{Run, program, workspace};
use std::path::{Path, PathBuf};
use std::{collections::BTreeSet, fs, process::Command};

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
        let wanted = vocabulary(name, &[]);
        let found = words_of(&format!("{name}.8"));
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

/// The files in `folder`, and in the folders below it.
fn files_under(folder: &Path) -> Vec<PathBuf> {
    let mut files: Vec<PathBuf> = Vec::new();
    for entry in fs::read_dir(folder).unwrap() {
        let path: PathBuf = entry.unwrap().path();
        if path.is_dir() {
            files.extend(files_under(&path));
        } else {
            files.push(path);
        }
    }
    files
}

fn pages_under_docs() -> Vec<PathBuf> {
    let mut pages: Vec<PathBuf> = files_under(&workspace().join("docs"));
    pages.retain(|file| file.extension().is_some_and(|extension| extension == "md"));
    pages
}

/// The targets of a page's links and pictures, except those that lead to other sites.
fn links_of(page: &Path) -> Vec<String> {
    let text: String = fs::read_to_string(page).unwrap();
    let targets = text.split("](").skip(1).filter_map(|rest| Some(rest.split_once(')')?.0));
    targets.filter(|target| !target.contains("://")).map(String::from).collect()
}

/// The anchors that GitHub gives to a page's headings.
fn anchors_of(page: &Path) -> BTreeSet<String> {
    let anchor = |heading: &str| -> String {
        let title: String = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        title.chars().filter(|letter| letter.is_alphanumeric() || "-_".contains(*letter)).collect()
    };
    let text: String = fs::read_to_string(page).unwrap();
    text.lines().filter(|line| line.starts_with('#')).map(anchor).collect()
}

fn leads_somewhere(page: &Path, link: &str) -> bool {
    let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
    let target: PathBuf = if file.is_empty() { page.into() } else { page.with_file_name(file) };
    target.exists() && (anchor.is_empty() || anchors_of(&target).contains(anchor))
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let mut pages: Vec<PathBuf> = pages_under_docs();
    pages.extend(["README.md", "CONTRIBUTING.md"].map(|name| workspace().join(name)));
    let mut broken: Vec<String> = Vec::new();
    for page in &pages {
        for link in links_of(page) {
            if !leads_somewhere(page, &link) {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    assert!(broken.is_empty(), "these links lead nowhere: {broken:#?}");
}

#[test]
fn the_contents_list_every_page() {
    let contents: PathBuf = workspace().join("docs/README.md");
    let listed: BTreeSet<PathBuf> =
        links_of(&contents).iter().map(|link| contents.with_file_name(link)).collect();
    for page in pages_under_docs() {
        assert!(page == contents || listed.contains(&page), "docs/README.md lacks {page:?}");
    }
}

#[test]
fn the_whole_manual_is_installed() {
    let source: PathBuf = workspace().join("docs");
    let installed: PathBuf = installation().join("root/usr/share/doc/nd-server");
    for file in files_under(&source) {
        let copy: PathBuf = installed.join(file.strip_prefix(&source).unwrap());
        assert!(copy.is_file(), "the packages lack {file:?}");
    }
}
