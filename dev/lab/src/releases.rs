//! The programs of nd's released commits, built from git.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use crate::programs::{SHIPPED, profile_folder};
use crate::{Run, Scratch, cached, workspace};

/// The commits that users run, oldest first. This build must stay compatible with each.
pub const RELEASES: [&str; 1] = ["59378f62cc239d2e25810898d670383f0f7f7ba9"];

/// Copies a build folder with its times, which cargo goes by, and without its linked programs, which are large.
const COPY_DEPENDENCIES: &str = r#"
    mkdir -p target/debug/deps
    cp -a --reflink=auto "$0/.fingerprint" "$0/build" target/debug
    find "$0/deps" -maxdepth 1 \( -name '*.rlib' -o -name '*.rmeta' -o -name '*.so' -o -name '*.d' \) \
        -exec cp -a --reflink=auto -t target/debug/deps {} +"#;

/// A folder of programs for each of [`RELEASES`]. Each is built once, into the cache.
///
/// `ND_LAB_RELEASES` may list such folders instead, as `PATH` does.
pub fn released_programs() -> Vec<PathBuf> {
    match std::env::var_os("ND_LAB_RELEASES") {
        Some(folders) => std::env::split_paths(&folders).collect(),
        None => RELEASES.map(built).into(),
    }
}

fn built(commit: &str) -> PathBuf {
    cached(&format!("release-{commit}"), |programs| {
        let source = Scratch::new_in(programs);
        check_out(commit, &source);
        let cargo = |arguments: &[&str]| {
            let mut cargo: Command = crate::cargo();
            cargo.current_dir(source.path()).args(arguments).args(["--quiet", "--locked"]);
            cargo.env("CARGO_TARGET_DIR", source.join("target")).env("CARGO_INCREMENTAL", "0");
            cargo.start().wait_within(Duration::from_secs(3600)).success();
        };
        // Cargo cannot tell two checkouts' crates apart in one target folder. So the release gets a copy, from which
        // this checkout's own crates are removed.
        let own: PathBuf = profile_folder();
        if own.ends_with("debug") {
            let mut copy = Command::new("sh");
            copy.args(["-ec", COPY_DEPENDENCIES]).arg(own).current_dir(source.path()).check();
            cargo(&["clean", "--workspace"]);
        }
        // The whole workspace gives the dependencies the features that they were built with.
        let mut build: Vec<&str> = vec!["build", "--workspace"];
        build.extend(SHIPPED.iter().flat_map(|name| ["--bin", name]));
        cargo(&build);
        for name in SHIPPED {
            let program: PathBuf = source.join("target/debug").join(name);
            fs::copy(program, programs.join(name)).expect("keeping a released program");
        }
    })
}

fn check_out(commit: &str, folder: &Scratch) {
    let archive: &Path = &folder.join("source.tar");
    let mut git = Command::new("git");
    git.current_dir(workspace()).args(["archive", "--output"]).arg(archive).arg(commit);
    let outcome = git.run();
    assert!(
        outcome.status == 0,
        "git cannot give the released commit {commit} ({}): in a shallow clone run `git fetch --unshallow`, and outside a clone make one",
        outcome.stderr.trim()
    );
    Command::new("tar").args(["-xmf"]).arg(archive).current_dir(folder.path()).check();
}
