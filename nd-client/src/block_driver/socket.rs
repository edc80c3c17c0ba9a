//! A listening Unix socket, and its file.

use anyhow::{Context, Result, bail};
use nix::errno::Errno;
use nix::sys::socket::{AddressFamily, SockFlag, SockType, UnixAddr, connect, socket};
use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

/// Its file exists only while it listens, unless the process is killed.
pub struct Listener {
    socket: UnixListener,
    path: PathBuf,
    inode: u64,
}

impl Listener {
    /// Fails unless `path` is free, or holds a socket on which nobody listens.
    pub fn check(path: &Path) -> Result<()> {
        if UnixAddr::new(path).is_err() {
            bail!("{path:?} is too long for a socket: choose a path of at most 107 bytes");
        }
        nix::unistd::eaccess(folder_of(path), nix::unistd::AccessFlags::W_OK).with_context(
            || format!("cannot make {path:?}: choose a folder that exists and that you may write"),
        )?;
        match fs::symlink_metadata(path) {
            Err(_) => Ok(()),
            Ok(file) if !file.file_type().is_socket() => {
                bail!("{path:?} exists and is not a socket: remove it, or choose another path")
            }
            Ok(_) if is_live(path) => {
                bail!("{path:?} is in use by another program: stop it, or choose another path")
            }
            Ok(_) => Ok(()),
        }
    }

    /// Replaces a stale socket, and nothing else.
    pub fn bind(path: &Path) -> Result<Self> {
        // Two programs must not both find the same socket stale. A folder that cannot be locked does without.
        let folder = File::open(folder_of(path));
        if let Ok(folder) = &folder {
            let _ = folder.lock();
        }
        Self::check(path)?;
        // The file appears at `bind`, but takes no caller until `listen`, so it is made under another name.
        let name = format!(".nd-{:x}", nd_sys::random_u64() as u32);
        let mut draft = path.with_file_name(&name);
        // A path that is too long for a socket is reached through the open folder.
        if UnixAddr::new(&draft).is_err()
            && let Ok(folder) = &folder
        {
            draft = format!("/proc/self/fd/{}/{name}", folder.as_raw_fd()).into();
        }
        let publish = |socket: UnixListener| {
            socket.set_nonblocking(true)?;
            let inode = fs::symlink_metadata(&draft)?.ino();
            fs::rename(&draft, path)?;
            Ok(Self { socket, path: path.into(), inode })
        };
        let failure = || format!("cannot listen on {path:?}: choose another path");
        let listener: std::io::Result<Self> =
            publish(UnixListener::bind(&draft).with_context(failure)?);
        if listener.is_err() {
            let _ = fs::remove_file(&draft);
        }
        listener.with_context(failure)
    }

    /// The next caller that is waiting now.
    pub fn accept(&self) -> Option<UnixStream> {
        loop {
            match self.socket.accept() {
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                accepted => return accepted.ok().map(|(stream, _)| stream),
            }
        }
    }
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if fs::symlink_metadata(&self.path).is_ok_and(|file| file.ino() == self.inode) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// Whether a program may be listening on `path`. It does not wait for one that is busy.
pub fn is_live(path: &Path) -> bool {
    let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
    let call = socket(AddressFamily::Unix, SockType::Stream, flags, None)
        .and_then(|probe| connect(probe.as_raw_fd(), &UnixAddr::new(path)?));
    !matches!(call, Err(Errno::ECONNREFUSED | Errno::ENOENT))
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
