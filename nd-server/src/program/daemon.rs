//! `--daemon`, the pid file, and telling systemd.

use anyhow::{Result, anyhow};
use daemonize::{Daemonize, Outcome, Stdio};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::{
    env,
    fs::{self, File},
    io::{self, PipeWriter, Read, Write},
    path::{Path, PathBuf},
    process,
};

/// The background process, while the one that the user started waits for it.
pub struct Starting {
    waiter: PipeWriter,
    log: File,
}

impl Starting {
    /// Returns in the background process only. Call it before there is any thread.
    pub fn detach(log: &Path) -> Result<Self> {
        let log = File::options().create(true).append(true).open(log).map_err(|error| {
            anyhow!("cannot write the log {log:?} ({error}): choose a --state-dir that this user may write")
        })?;
        let (mut news, waiter) = io::pipe()?;
        // Standard error stays, so that a failure to start is told to whoever asked for the start.
        match Daemonize::new().umask(0o022).stderr(Stdio::keep()).execute() {
            Outcome::Child(Ok(_)) => Ok(Self { waiter, log }),
            Outcome::Parent(Ok(_)) => {
                drop(waiter);
                process::exit(news.read_exact(&mut [0]).is_err().into())
            }
            Outcome::Child(Err(error)) | Outcome::Parent(Err(error)) => {
                Err(anyhow!("cannot go to the background ({error}): start without --daemon"))
            }
        }
    }

    /// Moves the log to its file, and lets the waiting process end well.
    pub fn ready(mut self) -> Result<()> {
        nix::unistd::dup2_stderr(&self.log)?;
        // The server goes on even if the waiter was interrupted.
        let _ = self.waiter.write_all(&[1]);
        Ok(())
    }
}

/// Removed when dropped.
pub struct PidFile(PathBuf);

impl PidFile {
    pub fn write(path: PathBuf) -> Result<Self> {
        fs::write(&path, format!("{}\n", process::id())).map_err(|error| {
            anyhow!("cannot write the pid file {path:?} ({error}): choose another with --pid-file")
        })?;
        Ok(Self(path))
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        // The next server overwrites one that is left.
        let _ = fs::remove_file(&self.0);
    }
}

/// Tells systemd, if it has asked to be told.
pub fn notify(state: &str) {
    let Some(name) = env::var_os("NOTIFY_SOCKET") else { return };
    let address = match name.as_encoded_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name),
        None => SocketAddr::from_pathname(&name),
    };
    if let Err(error) = address
        .and_then(|address| UnixDatagram::unbound()?.send_to_addr(state.as_bytes(), &address))
    {
        tracing::warn!(
            "cannot tell the service manager {state}: {error}: check NOTIFY_SOCKET, and the Type= of the service"
        );
    }
}
