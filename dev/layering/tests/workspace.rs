//! The rules, on this workspace. `cargo run -p nd-layering CRATE` shows the findings of one crate.

#![cfg(test)]

use std::path::Path;
use std::sync::LazyLock;

use nd_layering::{Finding, Rule, Workspace};

static WORKSPACE: LazyLock<Result<Workspace, String>> =
    LazyLock::new(|| Workspace::read(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../..")));

#[track_caller]
fn assert_kept(rule: Rule) {
    let findings: Vec<Finding> = rule.check(WORKSPACE.as_ref().unwrap());
    let lines: Vec<String> = findings.iter().map(Finding::to_string).collect();
    assert!(lines.is_empty(), "{}", lines.join("\n"));
}

#[test]
fn no_crate_has_an_import_cycle() {
    assert_kept(Rule::Cycles);
}

#[test]
fn no_import_in_the_server_points_up() {
    assert_kept(Rule::Layers);
}

#[test]
fn no_door_or_backend_imports_another() {
    assert_kept(Rule::Independence);
}

#[test]
fn the_core_names_no_backend_and_no_protocol() {
    assert_kept(Rule::CoreWords);
}

#[test]
fn no_library_depends_on_a_program_or_on_another_protocol() {
    assert_kept(Rule::Dependencies);
}

#[test]
fn every_library_is_documented_and_has_an_example() {
    assert_kept(Rule::Documentation);
}

#[test]
fn no_crate_compiles_the_file_of_another() {
    assert_kept(Rule::PathAttributes);
}
