//! The released commits against this one.

use crate::commands::{Result, run_visibly, step};
use crate::suites::{self, Suite};
use nd_lab::packages;
use std::ffi::OsString;

/// The tests' folder.
pub const SUITE: &str = "tests/tests/compat/";

pub fn run() -> Result {
    step("Checking for Debian packages");
    packages::install(&["demo", "test"]);
    step("Building");
    let suite: Suite = suites::build_one("compat")?;
    let releases: OsString = build_releases()?;
    step("Testing");
    run_visibly(&mut suite.command(&[releases]))
}

/// Builds the releases that the cache lacks, as this user. Returns the variable that leads the tests to them.
pub fn build_releases() -> Result<OsString> {
    step(&format!(
        "Building the released commits, unless they are cached: {}",
        nd_lab::RELEASES.join(", ")
    ));
    let folders: OsString = std::env::join_paths(nd_lab::released_programs())
        .map_err(|error| format!("cannot use the cache's path ({error}): set XDG_CACHE_HOME"))?;
    let mut variable = OsString::from("ND_LAB_RELEASES=");
    variable.push(folders);
    Ok(variable)
}
