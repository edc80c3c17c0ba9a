//! A running emulated machine.

use nd_sys::lock;
use std::fs::File;
use std::io::Write;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::ChildStdin;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::process::tail;
use crate::shell::Shell;
use crate::{Network, PATIENCE, Process, Scratch, wait_until};

/// How the kernel's reports of its own faults begin.
const KERNEL_COMPLAINTS: [&str; 7] = [
    "WARNING:",
    "BUG:",
    "Oops",
    "Call Trace:",
    "Kernel panic",
    "blocked for more than",
    "Out of memory",
];

/// A machine under QEMU. Clones are handles to the same machine, which stops when the last goes.
///
/// Unless it was given an initramfs it is a *tool guest*: its root is this machine's, and its changes to
/// that stay in its memory. It caches what it reads there, so files that change belong in [`Guest::shared`].
/// Commands run in that folder, under bash. Our programs are on its `PATH` once [`crate::program`] has built them.
#[derive(Clone)]
pub struct Guest(Arc<Running>);

struct Running {
    qemu: Mutex<Process>,
    keyboard: ChildStdin,
    shell: Mutex<Shell>,
    shared: PathBuf,
    _kept: Kept,
}

/// What must last as long as the machine: its files, its turn and its networks.
type Kept = (Scratch, Arc<File>, Vec<Network>);

impl Guest {
    pub(crate) fn new(mut qemu: Process, line: UnixStream, shared: PathBuf, _kept: Kept) -> Self {
        let keyboard: ChildStdin = qemu.stdin();
        let shell = Mutex::new(Shell::new(line));
        Self(Arc::new(Running { qemu: Mutex::new(qemu), keyboard, shell, shared, _kept }))
    }

    /// A folder that both a tool guest and this machine can write, at the same path. It cannot hold sockets.
    pub fn shared(&self) -> &Path {
        &self.0.shared
    }

    /// Waits until it takes commands.
    #[track_caller]
    pub fn wait_until_booted(&self) {
        if let Err(problem) = lock(&self.0.shell).wait_until_ready(PATIENCE) {
            panic!("guest: {problem}");
        }
    }

    /// Runs shell text, and returns its status and its output, standard error included. Commands take turns.
    #[track_caller]
    pub fn run(&self, script: &str) -> (i32, String) {
        self.run_within(script, PATIENCE)
    }

    /// Like [`Self::run`], for a command that may take longer than [`PATIENCE`], or must take less.
    #[track_caller]
    pub fn run_within(&self, script: &str, timeout: Duration) -> (i32, String) {
        match lock(&self.0.shell).run(script, timeout) {
            Ok(result) => result,
            Err(problem) => panic!("guest, running `{script}`: {problem}"),
        }
    }

    /// Runs shell text, insists that every command in it succeeds, and returns its output.
    #[track_caller]
    pub fn check(&self, script: &str) -> String {
        let (status, output) = self.run(&format!("set -e -o pipefail; {script}"));
        assert!(status == 0, "guest: `{script}` ended with status {status}:\n{}", tail(&output));
        output
    }

    /// All that the console has shown. Of the kernel's messages, those are warnings and worse; `dmesg` has the rest.
    pub fn console(&self) -> String {
        lock(&self.0.qemu).output()
    }

    /// Waits until the console has shown `text`.
    #[track_caller]
    pub fn wait_for_console(&self, text: &str) {
        lock(&self.0.qemu).wait_for_output(text);
    }

    /// Types on the console.
    pub fn type_text(&self, text: &str) {
        (&self.0.keyboard).write_all(text.as_bytes()).expect("typing on the console");
    }

    /// Insists that the kernel has reported no warning, oops, hung task or lack of memory.
    #[track_caller]
    pub fn assert_kernel_quiet(&self) {
        let console = self.console();
        if let Some(start) =
            KERNEL_COMPLAINTS.iter().filter_map(|complaint| console.find(complaint)).min()
        {
            panic!(
                "the guest's kernel complained:\n{}",
                &console[start..console.floor_char_boundary(start + 6000)]
            );
        }
    }

    /// Stops the machine at once: whatever is only in its memory is lost.
    pub fn pull_power(&self) {
        lock(&self.0.qemu).kill();
    }

    /// Whether the machine is still on.
    pub fn is_running(&self) -> bool {
        lock(&self.0.qemu).is_running()
    }

    /// Runs a command that ends the machine, such as `reboot` or `poweroff`, and waits until it is off.
    #[track_caller]
    pub fn shut_down(&self, command: &str) {
        // The machine may well go before it can answer.
        let _ = lock(&self.0.shell).run(command, PATIENCE);
        self.wait_until_off();
    }

    /// Waits until the machine has turned itself off, or rebooted.
    #[track_caller]
    pub fn wait_until_off(&self) {
        wait_until("the guest to go off", || !self.is_running());
    }
}
