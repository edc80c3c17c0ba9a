//! `cargo xtask soak`: the seeded tests, on more seeds than every run has time for.

use crate::commands::{Result, cargo, run_visibly, step};
use crate::suites::{self, Suite};
use std::process::Command;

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
    let suite: Suite = suites::build_one("careless_operator")?;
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
