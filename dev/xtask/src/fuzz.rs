//! `cargo xtask fuzz`: the targets in `dev/fuzz/`, under libFuzzer and AddressSanitizer.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;

use crate::commands::{Result, cargo, json_from, run_visibly, step, target_folder};

/// The sanitizer, and the coverage counters that guide libFuzzer. The dev profile adds overflow checks.
const RUSTFLAGS: &str = "--cfg fuzzing -Zsanitizer=address -Cpasses=sancov-module \
    -Cllvm-args=-sanitizer-coverage-level=4 \
    -Cllvm-args=-sanitizer-coverage-inline-8bit-counters \
    -Cllvm-args=-sanitizer-coverage-pc-table \
    -Cllvm-args=-sanitizer-coverage-trace-compares";

/// Runs each of `targets`, or else all, and stops at the first finding.
pub fn run(seconds: u32, targets: &[String]) -> Result {
    step("Building with AddressSanitizer");
    for (name, program) in build(targets)? {
        step(&format!("Fuzzing {name}"));
        let folder: PathBuf = nd_lab::workspace().join("dev/fuzz");
        let corpus: PathBuf = folder.join("corpus").join(&name);
        let findings: PathBuf = folder.join("artifacts").join(&name);
        make_folder(&corpus)?;
        make_folder(&findings)?;
        let mut fuzzer = Command::new(&program);
        fuzzer.arg(corpus).arg(folder.join("seeds")).arg(nd_lab::workspace().join("etc"));
        fuzzer.arg(format!("-artifact_prefix={}/", findings.display()));
        // To libFuzzer, a time of 0 means for ever.
        fuzzer.arg(format!("-max_total_time={}", seconds.max(1)));
        run_visibly(fuzzer.args(["-timeout=20", "-print_final_stats=1"])).map_err(|_| {
            format!(
                "the target {name} failed, as shown above: to repeat that, run {} with the new file in {}",
                program.display(),
                findings.display()
            )
        })?;
    }
    Ok(())
}

/// Returns the name and the program of each target.
fn build(targets: &[String]) -> Result<Vec<(String, PathBuf)>> {
    // Naming the platform keeps the flags away from build scripts and macros, which the sanitizer would break.
    let mut build: Command = cargo(
        "build --package nd-fuzz --features libfuzzer --target host-tuple --message-format=json-render-diagnostics",
    );
    build.arg("--target-dir").arg(target_folder().join("fuzz"));
    // Stable Rust ships the sanitizer's runtime, but takes its flag only with this variable.
    build.env("RUSTC_BOOTSTRAP", "1").env("RUSTFLAGS", RUSTFLAGS).env("CARGO_INCREMENTAL", "0");
    for target in targets {
        build.args(["--bin", target]);
    }
    let program = |message: &Value| {
        Some((message["target"]["name"].as_str()?.into(), message["executable"].as_str()?.into()))
    };
    let mut programs: Vec<(String, PathBuf)> =
        json_from(&mut build)?.iter().filter_map(program).collect();
    programs.sort();
    Ok(programs)
}

fn make_folder(path: &Path) -> Result {
    fs::create_dir_all(path).map_err(|error| format!("cannot make {}: {error}", path.display()))
}
