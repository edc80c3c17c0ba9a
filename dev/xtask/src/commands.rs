//! Running other programs, as every task does.

use std::ffi::OsStr;
use std::process::{Command, Stdio};

use serde_json::Value;

/// The error is a sentence for the user.
pub type Result<T = ()> = std::result::Result<T, String>;

/// Announces the next part of a task.
pub fn step(title: &str) {
    eprintln!("==> {title}");
}

pub fn target_folder() -> std::path::PathBuf {
    std::env::var_os("CARGO_TARGET_DIR")
        .map_or_else(|| nd_lab::workspace().join("target"), Into::into)
}

/// `arguments` are split at blanks.
pub fn cargo(arguments: &str) -> Command {
    let mut cargo = nd_lab::cargo();
    cargo.args(arguments.split(' '));
    cargo
}

/// Runs a command on this terminal.
pub fn run_visibly(command: &mut Command) -> Result {
    match command.status() {
        Ok(status) if status.success() => Ok(()),
        Ok(_) => Err(format!("this failed, for the reason above: {command:?}")),
        Err(error) => Err(format!("cannot run {}: {error}", command.get_program().display())),
    }
}

pub fn is_root() -> bool {
    nix::unistd::geteuid().is_root()
}

/// A command that runs as root, which namespaces need, and uses our programs as they are already built.
pub fn as_root(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(if is_root() { "env" } else { "sudo" });
    // sudo would drop these.
    let settings =
        std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"ND_LAB_"));
    let settings = settings.map(|(name, value)| [name, value].join(OsStr::new("=")));
    command.arg("env").args(settings).arg("ND_LAB_BUILT=1").arg(program);
    command
}

/// Runs cargo, and returns the JSON values that it prints. Its errors go to this terminal.
pub fn json_from(cargo: &mut Command) -> Result<Vec<Value>> {
    let output = cargo
        .stderr(Stdio::inherit())
        .output()
        .map_err(|error| format!("cannot run cargo: {error}"))?;
    if !output.status.success() {
        return Err(format!("this failed, for the reason above: {cargo:?}"));
    }
    let values = serde_json::Deserializer::from_slice(&output.stdout).into_iter();
    let values: serde_json::Result<Vec<Value>> = values.collect();
    values.map_err(|error| format!("cannot read the output of {cargo:?}: {error}"))
}
