//! `cargo xtask`: the demo, the test run, the benchmarks, the packages and the soaks.

mod bench;
mod commands;
mod compat;
mod debian_demo;
mod demo;
mod dist;
mod failures;
mod fuzz;
mod install;
mod quick;
mod soak;
mod suites;
mod test;

use std::process::ExitCode;

use clap::Parser;

/// nd's project tasks. Most install the Debian packages that they lack, and so need root or sudo.
#[derive(Parser)]
#[command(name = "cargo xtask", bin_name = "cargo xtask")]
enum Task {
    /// Boot an emulated machine that has no disk, in a private network: to a shell, or without a terminal to a check
    Demo {
        /// Put the server in a second machine, and use RDMA (soft-RoCE)
        #[arg(long)]
        rdma: bool,
        /// Boot Debian, with systemd, from an image that `ndctl image build` makes
        #[arg(long, conflicts_with = "rdma")]
        debian: bool,
    },
    /// Run the benchmarks, on a release build
    Bench {
        /// See `cargo xtask bench -- --help`
        #[arg(allow_hyphen_values = true)]
        arguments: Vec<String>,
    },
    /// Build Debian packages and a tarball
    Dist(dist::DistFlags),
    /// Install from this checkout's last commit with `cargo install --git`, and serve a first disk with that
    TryInstall,
    /// Run the simulations and the careless operator on many seeds
    Soak(soak::SoakFlags),
    /// Build the released commits, and test upgrades from them and mixtures with them
    Compat,
    /// Run fuzz targets under libFuzzer, with AddressSanitizer
    Fuzz {
        /// How long to run each target
        #[arg(long, default_value_t = 60)]
        seconds: u32,
        /// [default: all]
        targets: Vec<String>,
    },
    /// Check formatting, lints and documentation, and run every test
    Test {
        /// Run only the tests that need no root, packages or guests
        #[arg(long)]
        quick: bool,
        /// Run only the tests whose name, or whose file's name, contains one of these
        filters: Vec<String>,
    },
}

fn main() -> ExitCode {
    // The lab reports failures by panicking. Users need its message, not its whereabouts.
    std::panic::set_hook(Box::new(|panic| {
        eprintln!("xtask: {}", panic.payload_as_str().unwrap_or("failed"))
    }));
    let result = match Task::parse() {
        Task::Demo { debian: true, .. } => debian_demo::run(),
        Task::Demo { rdma, .. } => demo::run(rdma),
        Task::Bench { arguments } => bench::run(&arguments),
        Task::Dist(flags) => dist::run(flags),
        Task::TryInstall => install::run(),
        Task::Soak(flags) => soak::run(&flags),
        Task::Compat => compat::run(),
        Task::Fuzz { seconds, targets } => fuzz::run(seconds, &targets),
        Task::Test { quick: true, filters } => quick::run(&filters),
        Task::Test { quick: false, filters } => test::run(&filters),
    };
    let Err(problem) = result else { return ExitCode::SUCCESS };
    eprintln!("xtask: {problem}");
    ExitCode::FAILURE
}
