//! What keeps the tests of `cargo xtask test --quick` from coming to need root, packages or guests.
//!
//! The refusal does not depend on what this machine has, so a developer who has it all sees the failure too.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

/// In a quick run, fails the test. `what` completes "this test needs ...".
#[track_caller]
pub(crate) fn require_full_run(what: &str) {
    assert!(
        !is_quick_run(),
        "this test needs {what}, which `cargo xtask test --quick` does without: move it to a suite that uses a Network or a Guest"
    );
}

pub(crate) fn is_quick_run() -> bool {
    std::env::var_os("ND_LAB_QUICK").is_some()
}

/// Whether `program` is in the same folder of cargo's as the running test, which is in `deps/` or `examples/` there.
pub(crate) fn is_built_here(program: &OsStr) -> bool {
    let test: PathBuf = std::env::current_exe().expect("the path of this program");
    test.ancestors().nth(2).is_some_and(|folder| Path::new(program).starts_with(folder))
}
