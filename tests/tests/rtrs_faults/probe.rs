//! Drives `probe.c`, which lists its commands.

use nd_lab::{Guest, Job, Run, quote, workspace};
use std::process::Command;

pub const MAGIC: u16 = 0x1bbd;

pub struct Probe {
    guest: Guest,
    _job: Job,
}

impl Probe {
    pub fn start(guest: &Guest) -> Self {
        Command::new("cc")
            .args(["-Wall", "-o"])
            .arg(guest.shared().join("probe"))
            .arg(workspace().join("tests/tests/rtrs_faults/probe.c"))
            .args(["-libverbs", "-lrdmacm"])
            .check();
        guest.check("cp probe /run; mkfifo /run/commands /run/replies");
        let _job = guest.spawn("/run/probe <> /run/commands 1<> /run/replies");
        Self { guest: guest.clone(), _job }
    }

    /// Gives it the lines that the shell text `source` prints, and returns its `count` replies.
    #[track_caller]
    pub fn feed(&self, source: &str, count: usize) -> Vec<String> {
        let replies = self.guest.check(&format!(
            "exec 3<> /run/commands 4<> /run/replies; {source} >&3
             for ((n = 0; n < {count}; n++)); do read -r -t 120 reply <&4; echo \"$reply\"; done"
        ));
        replies.lines().map(str::to_owned).collect()
    }

    #[track_caller]
    pub fn ask(&self, command: &str) -> String {
        self.feed(&format!("echo {}", quote(command)), 1).remove(0)
    }

    /// Each line of `script` is a command, then `->` and its reply unless that is `ok`.
    #[track_caller]
    pub fn expect(&self, script: &str) {
        let steps = script.lines().map(|line| line.split_once(" -> ").unwrap_or((line, "ok")));
        let (commands, expected): (Vec<_>, Vec<_>) = steps.unzip();
        let replies = self.feed(&format!("echo {}", quote(commands.join("\n"))), commands.len());
        for ((command, expected), reply) in commands.iter().zip(expected).zip(replies) {
            assert_eq!(reply, expected, "the reply to `{}`", command.trim());
        }
    }

    /// Makes `path` the first path of a new session.
    #[track_caller]
    pub fn join(&self, path: u8, name: &str) {
        let session = fastrand::u64(..);
        self.expect(&format!(
            "connect {path} {session} 192.0.2.1 1234 {MAGIC} 1\ninfo {path} {name}"
        ));
    }

    /// Returns the device's id.
    #[track_caller]
    pub fn open(&self, path: u8, writable: bool, unit: &str) -> u32 {
        let reply = self.ask(&format!("open {path} {} {unit}", u8::from(writable)));
        let id = reply.strip_prefix("device ").and_then(|id| id.parse().ok());
        id.unwrap_or_else(|| panic!("opening {unit}: {reply}"))
    }
}
