//! The runs that are too long for every test: the seeded tests on many seeds, and the fuzzers.

use crate::test::{self, Suite};
use crate::{Result, cargo, run_visibly, step};
use std::{fs, process::Command};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Part {
    Simulations,
    Operator,
}

#[derive(clap::Args)]
pub struct SoakFlags {
    /// Run this part alone
    only: Option<Part>,
    /// For the simulations
    #[arg(long, default_value_t = 100_000)]
    seeds: u64,
    /// For the careless operator
    #[arg(long, default_value_t = 2_000)]
    operator_seeds: u64,
}

pub fn run(flags: &SoakFlags) -> Result {
    if flags.only != Some(Part::Operator) {
        simulate(flags.seeds)?;
    }
    if flags.only != Some(Part::Simulations) {
        play_operator(flags.operator_seeds)?;
    }
    Ok(())
}

fn simulate(seeds: u64) -> Result {
    const TEST: &str =
        "test --quiet --release -p nd-tests --test simulation --test mirror_simulation";
    step("Building");
    run_visibly(&mut cargo(&format!("{TEST} --no-run")))?;
    step(&format!("Simulating {seeds} seeds"));
    share_among_cores(seeds, |range| {
        let mut command: Command = cargo(&format!("{TEST} no_seed -- --nocapture"));
        command.env("ND_SEEDS", range);
        command
    })
}

fn play_operator(seeds: u64) -> Result {
    step("Checking for Debian packages");
    nd_lab::packages::install(&["demo", "test"]);
    step("Building");
    let suite: Suite = test::build_suite("careless_operator")?;
    step(&format!("Playing the careless operator on {seeds} seeds"));
    // It plays many seeds at once by itself.
    let mut command: Command = suite.command(&[format!("ND_SEEDS=0..{seeds}").into()]);
    run_visibly(command.args(["no_seed", "--nocapture"]))
}

/// Runs a command on each core, for its share of the seeds, which is written `FIRST..END`.
fn share_among_cores(seeds: u64, command_for: impl Fn(&str) -> Command + Sync) -> Result {
    let cores: u64 = std::thread::available_parallelism().map_or(1, |cores| cores.get() as u64);
    let share: u64 = seeds.div_ceil(cores).max(1);
    let run = |first: u64| {
        let end: u64 = seeds.min(first.saturating_add(share));
        run_visibly(&mut command_for(&format!("{first}..{end}")))
    };
    std::thread::scope(|scope| {
        let runs: Vec<_> = (0..seeds)
            .step_by(share as usize)
            .map(|first| scope.spawn(move || run(first)))
            .collect();
        runs.into_iter().try_for_each(|run| run.join().unwrap_or(Err("a run has crashed".into())))
    })
}

pub fn fuzz(seconds: u32, mut targets: Vec<String>) -> Result {
    if !cargo("fuzz --version").output().is_ok_and(|output| output.status.success()) {
        step("Installing cargo-fuzz");
        run_visibly(&mut cargo("install --locked cargo-fuzz"))?;
    }
    if targets.is_empty() {
        let listing =
            cargo("fuzz list").output().map_err(|error| format!("cannot run cargo: {error}"))?;
        targets = String::from_utf8_lossy(&listing.stdout).lines().map(Into::into).collect();
    }
    for target in targets {
        step(&format!("Fuzzing {target}"));
        let corpus = nd_lab::workspace().join("dev/fuzz/corpus").join(&target);
        fs::create_dir_all(&corpus).map_err(|error| format!("cannot make {corpus:?}: {error}"))?;
        // Stable Rust has no sanitizers. Overflow checks are on.
        let mut fuzzer = cargo("fuzz run --dev --sanitizer none --features libfuzzer");
        run_visibly(fuzzer.arg(&target).arg(corpus).args([
            "dev/fuzz/seeds",
            "etc",
            "--",
            &format!("-max_total_time={seconds}"),
            "-timeout=20",
            "-print_final_stats=1",
        ]))?;
    }
    Ok(())
}

/// It builds everything again, which is too slow for the tests.
pub fn install_from_git() -> Result {
    let home = nd_lab::Scratch::new();
    crate::step("Installing");
    let mut install = cargo("install --locked nd-server nd-client ndctl nd-boot --git");
    install.arg(format!("file://{}", nd_lab::workspace().display())).arg("--root").arg(home.path());
    run_visibly(install.arg("--target-dir").arg(crate::target_folder()))?;
    crate::step("Serving a first disk");
    let script = format!("PATH=$PWD/bin:$PATH; {}", nd_lab::FIRST_DISK);
    run_visibly(
        crate::as_root("unshare")
            .args(["--net", "sh", "-ec", &format!("ip link set lo up; {script}")])
            .current_dir(home.path()),
    )
}
