//! Builds and starts the benchmarks, which are in `dev/bench/`.

use crate::commands::{Result, as_root, cargo, run_visibly, step, target_folder};
use nd_lab::packages;

pub fn run(arguments: &[String]) -> Result {
    step("Checking for Debian packages");
    packages::install(&["demo", "rdma", "debian", "test", "bench"]);
    step("Building");
    run_visibly(&mut cargo(
        "build --release -p nd-bench -p nd-server -p nd-client -p ndctl -p nd-boot",
    ))?;
    step("Measuring");
    run_visibly(as_root(target_folder().join("release/nd-bench")).args(arguments))
}
