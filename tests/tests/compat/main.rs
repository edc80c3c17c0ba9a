//! Each released commit's programs against this build's: upgrades under running clients, and mixtures of the two.

mod guests;
mod mixed;
mod pools;
mod public_names;
mod upgrade;

use nd_lab::{Host, Run, Server, Signal, program, released_programs, wait_until};
use nd_tests::Exported;
use serde_json::Value;
use std::path::{Path, PathBuf};
use std::process::Command;

const MIB: usize = 1 << 20;

/// One commit's programs.
#[derive(Clone, Debug)]
enum Build {
    Released(PathBuf),
    This,
}

fn for_each_release(test: impl Fn(&Build)) {
    for folder in released_programs() {
        println!("against {}", folder.display());
        test(&Build::Released(folder));
    }
}

impl Build {
    fn folder(&self) -> Option<&Path> {
        match self {
            Self::Released(folder) => Some(folder),
            Self::This => None,
        }
    }

    fn program(&self, name: &str) -> PathBuf {
        self.folder().map_or_else(|| program(name), |folder| folder.join(name))
    }

    /// It is not yet started.
    fn server(&self, host: &Host) -> Server {
        let mut server = Server::new(host);
        server.programs(self.folder());
        server
    }

    /// `arguments` are split at blanks.
    fn client(&self, host: &Host, arguments: &str) -> Command {
        let mut command: Command = host.command(self.program("nd-client"));
        command.args(arguments.split_whitespace());
        command
    }

    fn export(&self, host: &Host, flags: &str, unit: &str) -> Exported {
        Exported::of(self.client(host, flags), unit)
    }

    #[track_caller]
    fn read(&self, host: &Host, flags: &str, unit: &str) -> Vec<u8> {
        self.client(host, &format!("{flags} read {unit}")).run().success().stdout
    }

    #[track_caller]
    fn write(&self, host: &Host, flags: &str, unit: &str, data: &[u8]) {
        self.client(host, &format!("{flags} write {unit}")).feed(data).success();
    }
}

/// Stops it as a service manager does, and starts this build's in its place.
fn upgrade(server: &mut Server) {
    server.signal(Signal::SIGTERM);
    wait_until("the released server to end", || !server.is_running());
    server.programs(None).restart();
}

#[track_caller]
fn ndctl(server: &Server, words: &str) -> String {
    server.ndctl(&words.split(' ').collect::<Vec<&str>>())
}

#[track_caller]
fn json(server: &Server, words: &str) -> Value {
    serde_json::from_str(&ndctl(server, &format!("{words} --json"))).unwrap()
}

/// So that a test cannot pass without the release having stored what it is about.
#[track_caller]
fn assert_stored(server: &Server, patterns: &str) {
    let mut ls = Command::new("sh");
    ls.args(["-c", &format!("ls -d {patterns}")])
        .current_dir(server.folder().join("state"))
        .check();
}

/// `data`, and then the rest of `base`.
fn overwritten(base: &[u8], data: &[u8]) -> Vec<u8> {
    [data, &base[data.len()..]].concat()
}
