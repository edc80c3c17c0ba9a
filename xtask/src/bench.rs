//! Builds and starts the benchmarks, which are in `bench/`.

use crate::{Result, as_root, cargo, run_visibly, step};
use nd_lab::{packages, workspace};

pub fn run(arguments: &[String]) -> Result {
    step("Checking for Debian packages");
    packages::install(&["demo", "rdma", "test", "bench"]);
    step("Building");
    run_visibly(&mut cargo("build --release -p nd-bench -p nd-server -p nd-client -p ndctl"))?;
    step("Measuring");
    let target =
        std::env::var_os("CARGO_TARGET_DIR").map_or_else(|| workspace().join("target"), Into::into);
    run_visibly(as_root(target.join("release/nd-bench")).args(arguments))
}
