//! `cargo xtask test --quick`: the tests that need no root, packages or guests.
//!
//! There is no list of them to keep up. Every test is in, except the suites whose sources use a part of the lab that
//! needs one of those things, and the tests in modules called `needs_root`. Any other test that needs root, or reaches
//! such a part of the lab, fails even for root.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::commands::{Result, cargo, json_from, step};
use crate::suites::{self, Privilege, Suite};

/// What any user may take from `nd_lab`.
const UNPRIVILEGED: &str =
    "Outcome PATIENCE Process Run Scratch Server Signal program wait_for wait_until workspace";

pub fn run(filters: &[String]) -> Result {
    let mut flags: Vec<&str> = vec!["--lib", "--bins", "--examples"];
    let mut left_out: usize = 0;
    let all: Vec<(String, PathBuf)> = integration_suites()?;
    for (name, root) in &all {
        if is_quick(root)? {
            flags.extend(["--test", name]);
        } else {
            left_out += 1;
        }
    }
    step("Building");
    let suites: Vec<Suite> = suites::build(&flags, Privilege::None)?;
    step(&format!("Testing, without the {left_out} suites that need root, packages or guests"));
    suites::run_all(suites, filters)
}

/// The name and the root file of each program in a `tests/` folder.
fn integration_suites() -> Result<Vec<(String, PathBuf)>> {
    let metadata: Vec<Value> = json_from(&mut cargo("metadata --no-deps --format-version=1"))?;
    let packages = metadata.iter().filter_map(|all| all["packages"].as_array()).flatten();
    let targets = packages.filter_map(|package| package["targets"].as_array()).flatten();
    let suite = |target: &Value| {
        Some((target["name"].as_str()?.into(), target["src_path"].as_str()?.into()))
    };
    Ok(targets.filter(|target| target["kind"][0] == "test").filter_map(suite).collect())
}

fn is_quick(root: &Path) -> Result<bool> {
    let sources: &Path = match root.parent() {
        Some(folder) if root.ends_with("main.rs") => folder,
        _ => root,
    };
    let text: String = read_sources(sources)
        .map_err(|error| format!("cannot read {}: {error}", sources.display()))?;
    Ok(!uses_privilege(&text))
}

/// The text of a Rust file, or of all those below a folder.
fn read_sources(path: &Path) -> io::Result<String> {
    if path.is_dir() {
        fs::read_dir(path)?.map(|entry| read_sources(&entry?.path())).collect()
    } else if path.extension().is_some_and(|extension| extension == "rs") {
        fs::read_to_string(path)
    } else {
        Ok(String::new())
    }
}

fn uses_privilege(source: &str) -> bool {
    let is_in_name = |letter: char| letter.is_alphanumeric() || "_*".contains(letter);
    source.split("nd_lab::").skip(1).any(|rest| {
        let end =
            if rest.starts_with('{') { rest.find('}') } else { rest.find(|it| !is_in_name(it)) };
        let mut names = rest[..end.unwrap_or(rest.len())].split(|letter| !is_in_name(letter));
        names.any(|name| !name.is_empty() && !UNPRIVILEGED.split(' ').any(|it| it == name))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_suite_is_left_out_only_for_what_it_takes_from_the_lab() {
        assert!(!uses_privilege("use crate::Network; use std::io;"));
        assert!(!uses_privilege("use nd_lab::{\n Run, Server,\n}; nd_lab::program(name)"));
        assert!(uses_privilege("use nd_lab::{Run, Network};"));
        assert!(uses_privilege("use nd_lab::Run; fn f() { nd_lab::Guest::builder() }"));
        assert!(uses_privilege("use nd_lab::*;"));
    }

    #[test]
    fn the_simulations_and_the_loopback_tests_are_quick() {
        let is_quick = |file: &str| is_quick(&nd_lab::workspace().join("tests/tests").join(file));
        for file in ["simulation/main.rs", "mirror_simulation/main.rs", "loopback.rs"] {
            assert_eq!(is_quick(file), Ok(true), "{file}");
        }
        assert_eq!(is_quick("pools/main.rs"), Ok(false));
    }
}
