//! `cargo xtask`: the demo, the test run, the benchmarks, the packages and the soaks.

mod bench;
mod compat;
mod debian_demo;
mod demo;
mod dist;
mod soak;
mod test;

use std::ffi::OsStr;
use std::process::{Command, ExitCode};

use clap::Parser;

/// nd's project tasks. Each installs the Debian packages that it lacks, and so needs root or sudo.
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
    /// Run fuzz targets, with cargo-fuzz
    Fuzz {
        /// For each target
        #[arg(long, default_value_t = 60)]
        seconds: u32,
        /// [default: all]
        targets: Vec<String>,
    },
    /// Check formatting and lints, and run every test
    Test {
        /// Run only the tests whose name, or whose file's name, contains one of these
        filters: Vec<String>,
    },
}

/// What went wrong, as a sentence for the user.
type Result<T = ()> = std::result::Result<T, String>;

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
        Task::TryInstall => soak::install_from_git(),
        Task::Soak(flags) => soak::run(&flags),
        Task::Compat => compat::run(),
        Task::Fuzz { seconds, targets } => soak::fuzz(seconds, targets),
        Task::Test { filters } => test::run(&filters),
    };
    let Err(problem) = result else { return ExitCode::SUCCESS };
    eprintln!("xtask: {problem}");
    ExitCode::FAILURE
}

fn step(title: &str) {
    eprintln!("==> {title}");
}

fn target_folder() -> std::path::PathBuf {
    std::env::var_os("CARGO_TARGET_DIR")
        .map_or_else(|| nd_lab::workspace().join("target"), Into::into)
}

fn cargo(arguments: &str) -> Command {
    let mut cargo = nd_lab::cargo();
    cargo.args(arguments.split(' '));
    cargo
}

/// Runs a command on this terminal.
fn run_visibly(command: &mut Command) -> Result {
    match command.status() {
        Ok(status) if status.success() => Ok(()),
        Ok(_) => Err(format!("this failed, for the reason above: {command:?}")),
        Err(error) => Err(format!("cannot run {}: {error}", command.get_program().display())),
    }
}

fn is_root() -> bool {
    nix::unistd::geteuid().is_root()
}

/// A command that runs as root, which namespaces need, and uses our programs as they are already built.
fn as_root(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(if is_root() { "env" } else { "sudo" });
    // sudo would drop these.
    let settings =
        std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"ND_LAB_"));
    let settings = settings.map(|(name, value)| [name, value].join(OsStr::new("=")));
    command.arg("env").args(settings).arg("ND_LAB_BUILT=1").arg(program);
    command
}
