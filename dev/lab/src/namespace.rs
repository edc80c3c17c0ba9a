//! Network namespaces that have no name, so that none can clash or be left behind.

use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Arc;

use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, setns, unshare};

use crate::Run;
use crate::process::ExitHook;
use crate::quick::require_full_run;

/// Kills what is left in the shell's own namespace: daemons and grandchildren, which no parent's death reaches.
const KILL_LEFTOVERS: &str = r#"
    for process in /proc/[0-9]*; do
        if [ $process != /proc/$$ ] && [ $process/ns/net -ef /proc/$$/ns/net ]; then kill -9 ${process#/proc/}; fi
    done"#;

pub(crate) struct Namespace {
    file: Arc<File>,
    _exit_hook: ExitHook,
}

impl Namespace {
    pub(crate) fn new() -> Self {
        require_full_run("root, for a network namespace");
        let file = Arc::new(on_new_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET)
                .expect("making a network namespace, which needs root");
            // IPv6 would chatter on every link, and keep guests busy.
            let _ = std::fs::write("/proc/sys/net/ipv6/conf/default/disable_ipv6", "1");
            File::open("/proc/thread-self/ns/net").expect("opening the new namespace")
        }));
        Self {
            _exit_hook: ExitHook::new(&mut command_in(&file, "sh".as_ref()), KILL_LEFTOVERS),
            file,
        }
    }

    /// A path by which `ip` can name it.
    pub(crate) fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.file.as_raw_fd())
    }

    pub(crate) fn command(&self, program: impl AsRef<OsStr>) -> Command {
        command_in(&self.file, program.as_ref())
    }

    /// Runs `ip` commands, one to a line.
    #[track_caller]
    pub(crate) fn ip(&self, commands: &str) {
        self.command("ip").args(["-batch", "-"]).feed(format!("{commands}\n").as_bytes()).success();
    }

    pub(crate) fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        on_new_thread(|| {
            setns(&self.file, CloneFlags::CLONE_NEWNET).expect("entering a namespace");
            work()
        })
    }
}

fn command_in(namespace: &Arc<File>, program: &OsStr) -> Command {
    let namespace = Arc::clone(namespace);
    let enter = move || {
        setns(&namespace, CloneFlags::CLONE_NEWNET)?;
        // /sys/class/net shows the namespace of whoever mounted it.
        unshare(CloneFlags::CLONE_NEWNS)?;
        mount(None::<&str>, "/", None::<&str>, MsFlags::MS_REC | MsFlags::MS_SLAVE, None::<&str>)?;
        Ok(mount(Some("sysfs"), "/sys", Some("sysfs"), MsFlags::empty(), None::<&str>)?)
    };
    let mut command = Command::new(program);
    // SAFETY: the closure only makes system calls; nix copies paths this short to the stack.
    unsafe { command.pre_exec(enter) };
    command
}

fn on_new_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    std::thread::scope(|scope| scope.spawn(work).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
