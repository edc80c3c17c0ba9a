//! Child processes that never outlive their owner.

use std::fs::{self, File};
use std::io::{self, Seek, Write};
use std::os::unix::fs::FileExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, ChildStdin, Command, Stdio};
use std::sync::{LazyLock, mpsc};
use std::time::Duration;

use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::quick::{is_built_here, is_quick_run, require_full_run};
use crate::{PATIENCE, wait_for, wait_until};

fn has_stopped(process: u32) -> bool {
    let threads = fs::read_dir(format!("/proc/{process}/task")).expect("the process exists");
    threads.flatten().all(|thread| {
        let stat = fs::read_to_string(thread.path().join("stat"));
        stat.is_ok_and(|stat| stat.contains(") T ") || stat.contains(") Z "))
    })
}

/// Ways to run a [`Command`]. Each uses the command up, and gives up after [`PATIENCE`].
pub trait Run {
    /// Starts it in the background, with no input.
    fn start(&mut self) -> Process;
    /// Runs it to its end with `input` on standard input.
    fn feed(&mut self, input: &[u8]) -> Outcome;
    /// Runs it to its end.
    #[track_caller]
    fn run(&mut self) -> Outcome {
        self.start().wait()
    }
    /// Runs it, insists that it succeeds, and returns its standard output.
    #[track_caller]
    fn check(&mut self) -> String {
        self.run().success().text()
    }
}

impl Run for Command {
    fn start(&mut self) -> Process {
        Process::start(self, Stdio::null())
    }

    #[track_caller]
    fn feed(&mut self, input: &[u8]) -> Outcome {
        let mut process = Process::start(self, Stdio::piped());
        let mut pipe: ChildStdin = process.stdin();
        let input: Vec<u8> = input.to_vec();
        // A program may rightly exit without reading it all.
        std::thread::spawn(move || pipe.write_all(&input));
        process.wait()
    }
}

/// How a command ended.
#[derive(Debug)]
pub struct Outcome {
    /// The start of its command line, for messages.
    pub command: String,
    /// The exit status, or 128 plus the fatal signal.
    pub status: i32,
    /// All that it wrote to standard output.
    pub stdout: Vec<u8>,
    /// All that it wrote to standard error.
    pub stderr: String,
}

impl Outcome {
    /// Insists that the command succeeded.
    #[track_caller]
    pub fn success(self) -> Self {
        let Self { command, status, stderr, .. } = &self;
        assert!(
            *status == 0,
            "{command} ended with status {status}:\n{}\n{}",
            tail(&self.text()),
            tail(stderr)
        );
        self
    }

    /// Insists that the command failed, and returns its standard error.
    #[track_caller]
    pub fn failure(self) -> String {
        assert!(self.status != 0, "{} should have failed:\n{}", self.command, tail(&self.stderr));
        self.stderr
    }

    /// Standard output as text.
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.stdout).into_owned()
    }
}

/// A running command. Dropping it kills it, and shows its output if the test is failing.
pub struct Process {
    command: String,
    child: Child,
    stdout: File,
    stderr: File,
}

impl Process {
    /// Like [`Run::start`], with a choice of standard input.
    pub fn start(command: &mut Command, stdin: Stdio) -> Self {
        let [stdout, stderr] = [(); 2].map(|()| tempfile::tempfile().expect("a file for output"));
        let share = |file: &File| file.try_clone().expect("sharing a file");
        command.stdin(stdin).stdout(share(&stdout)).stderr(share(&stderr));
        let words = std::iter::once(command.get_program()).chain(command.get_args());
        let mut name = words.map(|word| word.to_string_lossy()).collect::<Vec<_>>().join(" ");
        name.truncate(name.floor_char_boundary(200));
        Self { command: name, child: spawn_with_death_signal(command), stdout, stderr }
    }

    /// Its process id.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Takes the pipe of a process that was started with [`Stdio::piped`].
    pub fn stdin(&mut self) -> ChildStdin {
        self.child.stdin.take().expect("standard input is a pipe")
    }

    /// False once it has ended.
    pub fn is_running(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }

    /// Sends `signal`, unless it has ended. After SIGSTOP it waits until the process has stopped.
    pub fn signal(&mut self, signal: Signal) {
        if self.is_running() {
            kill(Pid::from_raw(self.id().cast_signed()), signal).expect("signalling a child");
            if signal == Signal::SIGSTOP {
                // The other threads run on until the one that takes the signal has had its turn.
                wait_until("a process to stop", || has_stopped(self.id()));
            }
        }
    }

    /// Sends SIGKILL and waits for the end.
    pub fn kill(&mut self) {
        self.signal(Signal::SIGKILL);
        self.child.wait().expect("waiting for a child");
    }

    /// What it has printed so far: standard output, then standard error.
    pub fn output(&self) -> String {
        String::from_utf8_lossy(&[contents(&self.stdout), contents(&self.stderr)].concat())
            .into_owned()
    }

    /// Waits until it has printed `text`.
    #[track_caller]
    pub fn wait_for_output(&mut self, text: &str) {
        crate::wait_until(&format!("{text:?} from {}", self.command), || {
            let running = self.is_running();
            let found = self.output().contains(text);
            assert!(found || running, "{} ended without printing {text:?}", self.command);
            found
        });
    }

    /// Waits up to [`PATIENCE`] for its end.
    #[track_caller]
    pub fn wait(&mut self) -> Outcome {
        self.wait_within(PATIENCE)
    }

    /// Waits for its end, and fails the test after `timeout`.
    #[track_caller]
    pub fn wait_within(&mut self, timeout: Duration) -> Outcome {
        let what = format!("the end of {}", self.command);
        let status =
            wait_for(&what, timeout, || self.child.try_wait().expect("waiting for a child"));
        Outcome {
            command: self.command.clone(),
            status: status.code().unwrap_or_else(|| 128 + status.signal().unwrap_or(0)),
            stdout: contents(&self.stdout),
            stderr: String::from_utf8_lossy(&contents(&self.stderr)).into_owned(),
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        show_if_failing(&self.command, || self.output());
    }
}

pub(crate) fn show_if_failing(title: &str, output: impl FnOnce() -> String) {
    if std::thread::panicking() {
        eprintln!("---- output of {title}\n{}", tail(&output()));
    }
}

/// The end of a long text.
pub(crate) fn tail(text: &str) -> &str {
    &text[text.floor_char_boundary(text.len().saturating_sub(8000))..]
}

/// Reads without moving the offset, which the child shares.
fn contents(mut file: &File) -> Vec<u8> {
    let mut bytes = vec![0; file.stream_position().unwrap_or(0) as usize];
    file.read_exact_at(&mut bytes, 0).map(|()| bytes).unwrap_or_default()
}

/// Spawns a child that the kernel kills when this process dies.
///
/// The kernel does so when the spawning *thread* ends, so one thread that never ends spawns them all.
pub(crate) fn spawn_with_death_signal(command: &mut Command) -> Child {
    type Request = (Command, mpsc::Sender<io::Result<Child>>);
    static SPAWNER: LazyLock<mpsc::Sender<Request>> = LazyLock::new(|| {
        let (sender, requests) = mpsc::channel::<Request>();
        std::thread::spawn(move || {
            for (mut command, reply) in requests {
                let _ = reply.send(command.spawn());
            }
        });
        sender
    });
    let name = command.get_program().to_owned();
    if is_quick_run() && !is_built_here(&name) {
        require_full_run(&format!("the program {}", name.display()));
    }
    let mut command = std::mem::replace(command, Command::new("a command that was already run"));
    // SAFETY: the closure makes one system call and allocates nothing.
    unsafe { command.pre_exec(|| Ok(set_pdeathsig(Signal::SIGKILL)?)) };
    let (reply, result) = mpsc::channel();
    SPAWNER.send((command, reply)).expect("the spawner lives");
    result.recv().expect("the spawner answers").unwrap_or_else(|error| {
        panic!(
            "cannot run {}: {error}. `cargo xtask test` installs what the tests need",
            name.display()
        )
    })
}

/// A shell that runs a script once this is dropped or the process dies, however it dies.
pub(crate) struct ExitHook(Child);

impl ExitHook {
    pub(crate) fn new(shell: &mut Command, script: &str) -> Self {
        shell.arg("-c").arg(format!("trap '' HUP INT TERM; read -r _; {script}")).process_group(0);
        Self(
            shell
                .stdin(Stdio::piped())
                .stdout(Stdio::null())
                .stderr(Stdio::null())
                .spawn()
                .expect("starting sh"),
        )
    }
}

impl Drop for ExitHook {
    fn drop(&mut self) {
        // Waiting closes the pipe that the shell reads.
        let _ = self.0.wait();
    }
}
