//! Finding nd's own programs.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Mutex, OnceLock};
use std::time::Duration;

use crate::quick::require_full_run;
use crate::{Run, Scratch};

/// The programs that users install.
pub(crate) const SHIPPED: [&str; 5] =
    ["nd-server", "nd-client", "ndctl", "nd-init", "nd-mkinitramfs"];

/// The top of the source tree.
pub fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).expect("the lab is in the workspace")
}

/// Cargo, in the workspace.
pub fn cargo() -> Command {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(workspace());
    // `cargo run` and `cargo test` set these. Some dependencies' build scripts watch them, and would run again.
    for (name, _) in std::env::vars_os() {
        let bytes: &[u8] = name.as_encoded_bytes();
        if bytes.starts_with(b"CARGO_PKG_") || bytes.starts_with(b"CARGO_MANIFEST_") {
            cargo.env_remove(name);
        }
    }
    cargo
}

/// The path of one of our programs, such as `nd-server`, in the running build's target folder.
///
/// The first call for each brings it up to date, unless `ND_LAB_BUILT` is set. Those in the folder
/// `ND_LAB_PROGRAMS`, such as an earlier release's, are preferred.
pub fn program(name: &str) -> PathBuf {
    let chosen: Option<PathBuf> = std::env::var_os("ND_LAB_PROGRAMS").map(PathBuf::from);
    let folder: Option<PathBuf> = INSTALLED.get().cloned().or(chosen);
    let installed = folder.map(|folder| folder.join(name)).filter(|program| program.exists());
    installed.unwrap_or_else(|| build("--bin", name).join(name))
}

static INSTALLED: OnceLock<PathBuf> = OnceLock::new();

/// Makes [`program`] prefer those in `folder`, for the rest of this process.
pub fn use_programs_in(folder: PathBuf) {
    INSTALLED.get_or_init(|| folder);
}

/// The folder that `cargo xtask dist` makes of the running build's programs.
pub fn distribution() -> Scratch {
    require_full_run("Debian's packaging tools");
    let output = Scratch::new();
    let programs: PathBuf = profile_folder();
    for name in SHIPPED {
        build("--bin", name);
    }
    Command::new(program("xtask"))
        .arg("dist")
        .arg("--programs")
        .arg(programs)
        .arg("--output")
        .arg(output.path())
        .check();
    output
}

/// Like [`program`], for one of a crate's examples.
pub fn example(name: &str) -> PathBuf {
    build("--example", name).join("examples").join(name)
}

/// Returns the profile's folder.
fn build(kind: &str, name: &str) -> PathBuf {
    static BUILT: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
    let folder = profile_folder();
    let mut built = BUILT.lock().expect("an earlier build failed");
    if std::env::var_os("ND_LAB_BUILT").is_none() && built.insert(name.to_owned()) {
        let mut cargo: Command = cargo();
        cargo.args(["build", "--quiet", "--workspace", kind, name]);
        cargo
            .arg("--target-dir")
            .arg(folder.parent().expect("a profile's folder is in the target folder"));
        if folder.ends_with("release") {
            cargo.arg("--release");
        }
        cargo.start().wait_within(Duration::from_secs(3600)).success();
    }
    folder
}

/// `target/debug` or `target/release`.
pub(crate) fn profile_folder() -> PathBuf {
    let this = std::env::current_exe().expect("the path of this program");
    let folder =
        this.ancestors().find(|folder| folder.ends_with("debug") || folder.ends_with("release"));
    folder.expect("this program is in cargo's target folder").to_owned()
}
