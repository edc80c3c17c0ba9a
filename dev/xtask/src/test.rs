//! `cargo xtask test`: every check that a change must pass.

use nd_lab::packages;

use crate::commands::{Result, as_root, cargo, run_visibly, step};
use crate::compat;
use crate::suites::{self, Privilege, Suite};

pub fn run(filters: &[String]) -> Result {
    step("Checking for Debian packages");
    packages::install(&["demo", "rdma", "debian", "test"]);
    step("Checking formatting and lints");
    run_visibly(&mut cargo("fmt --all --check"))?;
    run_visibly(&mut cargo("clippy --workspace --all-targets -- -D warnings"))?;
    if filters.is_empty() {
        step("Checking the documentation");
        run_visibly(cargo("doc --workspace --lib --no-deps").env("RUSTDOCFLAGS", "-D warnings"))?;
    }
    step("Building");
    let mut suites: Vec<Suite> = suites::build(&["--tests", "--examples"], Privilege::Root)?;
    for suite in &mut suites {
        if suite.name.starts_with(compat::SUITE) && suite.has_tests(filters) {
            suite.variables.push(compat::build_releases()?);
        }
    }
    step("Testing");
    // sudo asks for its password here, once, and not from several threads.
    run_visibly(&mut as_root("true"))?;
    suites::run_all(suites, filters)
}
