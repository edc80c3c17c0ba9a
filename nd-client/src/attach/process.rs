//! Becoming a daemon that can carry root and swap.

use crate::console::{self, say};
use anyhow::{Context, Result, bail};
use nix::errno::Errno;
use nix::sys::mman::{MlockAllFlags, mlockall};
use nix::sys::signal::{SigHandler, Signal, signal};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, chdir, dup2_stderr, dup2_stdin, dup2_stdout, fork, setsid};
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::thread::{self, JoinHandle};
use std::{os::unix::net::UnixStream, time::Duration};

/// Keeps a daemon that dies as it starts from taking a whole processor.
const RESTART_PAUSE: Duration = Duration::from_millis(50);
/// All of a stack is locked in memory.
const STACK_SIZE: usize = 256 << 10;
const READY: &str = "\0";
const CANNOT_FORK: &str =
    "cannot start the daemon: free some memory, or raise the limit on processes";
const PR_SET_IO_FLUSHER: libc::c_int = 57;

unsafe extern "C" {
    /// The C library's pointer to `argv[0]`.
    static program_invocation_name: *mut libc::c_char;
}

/// The `attach` command, as its daemon sees it.
pub struct Caller(Option<UnixStream>);

impl Caller {
    /// Readable if the command has been interrupted. `None` once it has been released.
    pub fn fd(&self) -> Option<BorrowedFd<'_>> {
        self.0.as_ref().map(AsFd::as_fd)
    }

    /// Lets go of its terminal and pipes, and lets it exit with success.
    pub fn release(&mut self) -> Result<()> {
        leave_terminal()?;
        self.tell(READY).context("attach was interrupted: run it again")
    }

    fn tell(&mut self, outcome: &str) -> io::Result<()> {
        let Some(mut stream) = self.0.take() else { return Ok(()) };
        stream.write_all(outcome.as_bytes())
    }
}

/// Runs `daemon` in a new process, and returns when that releases its caller or fails. There must be one thread.
pub fn fork_daemon(daemon: impl FnMut(&mut Caller) -> Result<()>) -> Result<()> {
    // SAFETY: we have opened nothing yet, so these are only descriptors that our own caller left open.
    unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, 0) };
    let (mut ours, theirs) = UnixStream::pair()?;
    // SAFETY: there is no other thread, so the child inherits no lock that is held.
    if let ForkResult::Child = unsafe { fork() }.context(CANNOT_FORK)? {
        drop(ours);
        let mut caller = Caller(Some(theirs));
        let outcome = leave_session().and_then(|()| supervise(&mut caller, daemon));
        if let Err(error) = &outcome {
            if caller.fd().is_none() {
                say(format_args!("{error:#}"));
            }
            let _ = caller.tell(&format!("{error:#}"));
        }
        std::process::exit(outcome.is_err().into());
    }
    drop(theirs);
    let mut outcome = String::new();
    ours.read_to_string(&mut outcome)?;
    match outcome.as_str() {
        READY => Ok(()),
        "" => bail!("the daemon died before the units were attached: see `dmesg`"),
        _ => bail!(outcome),
    }
}

/// Runs `daemon` in a child, and again in a new one whenever that dies by accident. Both processes return from here.
fn supervise(caller: &mut Caller, mut daemon: impl FnMut(&mut Caller) -> Result<()>) -> Result<()> {
    loop {
        // SAFETY: this process never starts a thread, so the child inherits no lock that is held.
        let ForkResult::Parent { child } = unsafe { fork() }.context(CANNOT_FORK)? else {
            return daemon(caller);
        };
        if caller.0.take().is_some() {
            leave_terminal()?;
            // The daemon has said what it could not get.
            protect(|_, _| {});
            ignore([Signal::SIGINT, Signal::SIGTERM])?;
        }
        let mut end = waitpid(child, None);
        while end == Err(Errno::EINTR) {
            end = waitpid(child, None);
        }
        if matches!(end, Ok(WaitStatus::Exited(_, 0 | 1)) | Err(_)) {
            return Ok(());
        }
        say(format_args!("the daemon has died: starting another"));
        thread::sleep(RESTART_PAUSE);
    }
}

fn leave_terminal() -> Result<()> {
    console::log_to_kernel();
    let null = File::options()
        .read(true)
        .write(true)
        .open("/dev/null")
        .context("cannot open /dev/null: mount devtmpfs on /dev")?;
    dup2_stdin(&null)?;
    dup2_stdout(&null)?;
    dup2_stderr(&null)?;
    Ok(())
}

fn ignore(signals: [Signal; 2]) -> Result<()> {
    for ignored in signals {
        // SAFETY: no handler is installed.
        unsafe { signal(ignored, SigHandler::SigIgn) }?;
    }
    Ok(())
}

fn leave_session() -> Result<()> {
    setsid()?;
    chdir("/")?;
    ignore([Signal::SIGHUP, Signal::SIGPIPE])?;
    // SAFETY: it points to the process's own writable `argv[0]`, which no other thread is reading.
    if let Some(first) = unsafe { program_invocation_name.as_mut() }.filter(|first| **first != 0) {
        // systemd and busybox spare such a process when they switch root or shut down.
        *first = b'@' as libc::c_char;
    }
    Ok(())
}

/// Starts a thread with a small stack.
pub fn spawn<T: Send + 'static>(
    name: String,
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<JoinHandle<T>> {
    thread::Builder::new().name(name).stack_size(STACK_SIZE).spawn(work)
}

/// Makes the process, and the threads that it starts later, independent of paging. Says what it could not get.
pub fn protect_from_memory_pressure() {
    protect(|what, outcome| {
        if let Err(error) = outcome {
            say(format_args!("cannot {what}, so do not keep root or swap on these units: {error}"));
        }
    });
}

fn protect(warn: impl Fn(&str, io::Result<()>)) {
    // Each further arena would count as 64 MiB of locked memory.
    #[cfg(target_env = "gnu")]
    // SAFETY: it only sets a limit in the allocator.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1)
    };
    let locked = mlockall(MlockAllFlags::MCL_CURRENT | MlockAllFlags::MCL_FUTURE);
    warn("lock the daemon's memory", locked.map_err(Into::into));
    // SAFETY: this option takes no pointer.
    let flusher = unsafe { libc::prctl(PR_SET_IO_FLUSHER, 1usize, 0usize, 0usize, 0usize) };
    warn("mark the daemon as an I/O flusher", Errno::result(flusher).map(drop).map_err(Into::into));
    warn("exempt the daemon from the OOM killer", fs::write("/proc/self/oom_score_adj", "-1000"));
}
