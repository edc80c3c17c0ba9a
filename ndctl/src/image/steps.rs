//! Running the build's tools, behind a progress bar.
//!
//! Each runs in mount and process namespaces of its own. So whatever it mounts or starts ends with it, and it ends with us.

use super::recipe::PATH;
use anyhow::{Context, Result, bail, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use partition_table::printable;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use std::cell::Cell;
use std::collections::VecDeque;
use std::ffi::OsStr;
use std::io::{self, BufRead, BufReader, Write};
use std::ops::Range;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::time::Duration;

const TICK: Duration = Duration::from_millis(200);
/// How many of a tool's last lines are kept.
const TAIL_LINES: usize = 8;
/// No tool says how far it has got. This many lines of output are shown as half of a step.
const HALF_WAY_LINES: u64 = 400;

/// Gives the system in `$1` what its tools expect of a running one, and runs the other words in it.
const ENTER: &str = r#"
    root=$1; shift
    mount -t proc proc "$root/proc"
    mount -t tmpfs -o mode=755 dev "$root/dev"
    mount -t tmpfs -o mode=755 run "$root/run"
    for node in null zero full random urandom tty; do
        touch "$root/dev/$node"; mount --bind "/dev/$node" "$root/dev/$node"
    done
    ln -s /proc/self/fd "$root/dev/fd"
    ln -s fd/0 "$root/dev/stdin"; ln -s fd/1 "$root/dev/stdout"; ln -s fd/2 "$root/dev/stderr"
    exec chroot "$root" "$@"
"#;

pub struct Steps {
    bar: ProgressBar,
    interrupted: Arc<AtomicBool>,
    /// The present step's part of the bar, and the lines that it has printed.
    progress: Cell<(u64, u64, u64)>,
}

impl Steps {
    /// The bar shows only on a terminal. From now on a signal to stop makes the next step fail.
    pub fn new() -> Result<Self> {
        let interrupted = Arc::default();
        for signal in [SIGHUP, SIGINT, SIGTERM] {
            signal_hook::flag::register(signal, Arc::clone(&interrupted))?;
        }
        let style = ProgressStyle::with_template("{prefix:24} {bar:20} {elapsed:>3} {wide_msg}")?;
        let bar = ProgressBar::new(100).with_style(style);
        Ok(Self { bar, interrupted, progress: Cell::default() })
    }

    pub fn begin(&self, title: &'static str, percent: Range<u64>) {
        self.progress.set((percent.start, percent.end - percent.start, 0));
        self.bar.set_prefix(title);
        self.bar.set_position(percent.start);
        self.bar.set_message("");
    }

    /// A tool of this machine, for [`Self::run`].
    pub fn command(&self, tool: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("setpriv");
        command.args([
            "--pdeathsig=KILL",
            "unshare",
            "--mount",
            "--pid",
            "--mount-proc",
            "--kill-child",
        ]);
        // Files get the usual modes, whatever the operator's umask.
        command.args(["sh", "-c", r#"umask 022; "$@"; exit"#, "sh"]).arg(tool).env_clear();
        let proxies = ["http_proxy", "https_proxy", "no_proxy"];
        command.envs(proxies.iter().filter_map(|name| Some((name, std::env::var_os(name)?))));
        // INITRD keeps a kernel's package from making an initramfs that would lack nd.
        command.envs([("PATH", PATH), ("LC_ALL", "C.UTF-8"), ("INITRD", "No"), ("HOME", "/root")]);
        command.env("DEBIAN_FRONTEND", "noninteractive");
        command
    }

    /// A tool of the system in `root`.
    pub fn command_in(&self, root: &Path, tool: &str) -> Command {
        let mut command = self.command("sh");
        command.args(["-ec", ENTER, "sh"]).arg(root).arg(tool);
        command
    }

    /// Returns the last lines of its output.
    pub fn run(&self, command: &mut Command) -> Result<String> {
        self.feed(command, Vec::new())
    }

    /// The same, with `input` on standard input.
    pub fn feed(&self, command: &mut Command, input: Vec<u8>) -> Result<String> {
        let (output, writer) = io::pipe()?;
        let child =
            command.stdin(Stdio::piped()).stdout(writer.try_clone()?).stderr(writer).spawn();
        // Or the command would keep the pipe open.
        command.stdout(Stdio::null()).stderr(Stdio::null());
        let mut child = child.context("cannot run setpriv: install util-linux")?;
        if let Some(mut stdin) = child.stdin.take() {
            std::thread::spawn(move || stdin.write_all(&input));
        }
        let (sender, lines) = mpsc::sync_channel(64);
        std::thread::spawn(move || {
            BufReader::new(output)
                .split(b'\n')
                .map_while(Result::ok)
                .try_for_each(|line| sender.send(line))
        });
        let mut tail = VecDeque::new();
        loop {
            if self.interrupted.load(Relaxed) {
                let _ = child.kill();
            }
            match lines.recv_timeout(TICK) {
                Ok(line) => {
                    let line = String::from_utf8_lossy(&line).trim().to_owned();
                    self.show(&line);
                    tail.push_back(line);
                    tail.drain(..tail.len().saturating_sub(TAIL_LINES));
                }
                Err(mpsc::RecvTimeoutError::Timeout) => self.bar.tick(),
                Err(mpsc::RecvTimeoutError::Disconnected) => break,
            }
        }
        let status = child.wait()?;
        let tail: Vec<String> = tail.into();
        ensure!(!self.interrupted.load(Relaxed), "interrupted: nothing was written");
        if !status.success() {
            self.bar.suspend(|| crate::output::print_errors("  ", &tail));
            bail!("{} failed, for the reason above", self.bar.prefix().to_lowercase());
        }
        Ok(tail.join("\n"))
    }

    fn show(&self, line: &str) {
        let (start, length, lines) = self.progress.get();
        self.progress.set((start, length, lines + 1));
        self.bar.set_position(start + length * lines / (lines + HALF_WAY_LINES));
        self.bar.set_message(printable(line).to_string());
    }
}

impl Drop for Steps {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
