//! Both ends of the socket.

use crate::{Reply, Request, WireError, wire};
use nd_sys::passing::{receive_with_file, send_with_file};
use nix::sys::{
    socket::{AddressFamily, Backlog, SockFlag, SockType, UnixAddr, bind, listen, socket},
    stat::{Mode, fchmod},
};
use std::{
    fs::{self, File},
    io::{self, ErrorKind, Read},
    os::{
        fd::AsRawFd,
        unix::{
            fs::{FileTypeExt, PermissionsExt},
            net::{UnixListener, UnixStream},
        },
    },
    path::{Path, PathBuf},
    thread,
    time::Duration,
};

/// Connections that are answered at once. Others wait their turn.
const WORKERS: usize = 4;
/// How long a caller may stay silent, or leave its answer unread.
const CALLER_TIMEOUT: Duration = Duration::from_secs(10);

/// Why the control socket could not be made or used. Each variant holds the socket's path.
#[derive(Debug, thiserror::Error)]
pub enum SocketError {
    /// Nothing accepts connections there.
    #[error(
        "no nd-server is listening on {0:?}: start one, or name its socket with --control or ND_CONTROL"
    )]
    NoServer(PathBuf),
    /// The caller may not connect to it.
    #[error(
        "permission to use the control socket {0:?} is denied: run ndctl as root, or in the server's --control-group"
    )]
    Forbidden(PathBuf),
    /// A running server has it.
    #[error(
        "another server is listening on {0:?}: stop it, or choose another socket with --control"
    )]
    InUse(PathBuf),
    /// Something else has its name.
    #[error("{0:?} is there already, and is not a socket: choose another path with --control")]
    NotASocket(PathBuf),
    /// The path does not fit in a socket address.
    #[error("the socket's path {0:?} is over 107 bytes long: choose a shorter one with --control")]
    PathTooLong(PathBuf),
    /// Making, sharing or listening on it failed.
    #[error(
        "cannot make the control socket {0:?} ({1}): choose a folder that this user may write, with --control"
    )]
    CannotListen(PathBuf, io::Error),
    /// The exchange failed after connecting, so the request may have been carried out.
    #[error("no answer came from {0:?}: {1}; `ndctl dump` shows whether a change was made")]
    NoAnswer(PathBuf, WireError),
}

/// Sends `request` to the server at `path`. It waits for as long as the server takes, since a change may have to drain
/// a slow disk.
pub fn ask(path: &Path, request: &Request) -> Result<Reply, SocketError> {
    ask_with_file(path, request, None)
}

/// As [`ask`], and passes `file` with a space before the request. The server can then read it though its own user could
/// not.
pub fn ask_with_file(
    path: &Path,
    request: &Request,
    file: Option<&File>,
) -> Result<Reply, SocketError> {
    UnixAddr::new(path).map_err(|_| SocketError::PathTooLong(path.into()))?;
    let stream = UnixStream::connect(path).map_err(|error| match error.kind() {
        ErrorKind::PermissionDenied => SocketError::Forbidden(path.into()),
        _ => SocketError::NoServer(path.into()),
    })?;
    let exchange = || -> Result<Reply, WireError> {
        if let Some(file) = file {
            send_with_file(&stream, b' ', file)?;
        }
        wire::send(&stream, request)?;
        wire::receive(&stream, wire::MAX_BYTES)
    };
    exchange().map_err(|error| SocketError::NoAnswer(path.into(), error))
}

/// The server's end. Dropping it removes the socket's name.
#[derive(Debug)]
pub struct Listener {
    socket: UnixListener,
    path: PathBuf,
}

impl Listener {
    /// Makes the socket's folder, and removes a socket that a dead server left. [`Listener::bind`] does this too, but
    /// a server that calls it first fails before it has opened any door.
    pub fn make_way(path: &Path) -> Result<(), SocketError> {
        let failed = |error| SocketError::CannotListen(path.into(), error);
        UnixAddr::new(path).map_err(|_| SocketError::PathTooLong(path.into()))?;
        if let Some(folder) = path.parent() {
            fs::create_dir_all(folder).map_err(failed)?;
        }
        match fs::symlink_metadata(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            Err(error) => Err(failed(error)),
            Ok(found) if !found.file_type().is_socket() => {
                Err(SocketError::NotASocket(path.into()))
            }
            Ok(_) => match UnixStream::connect(path) {
                Ok(_) => Err(SocketError::InUse(path.into())),
                Err(error) if error.kind() == ErrorKind::ConnectionRefused => {
                    fs::remove_file(path).map_err(failed)
                }
                Err(error) => Err(failed(error)),
            },
        }
    }

    /// Only the socket's owner, and root, may connect.
    pub fn bind(path: &Path) -> Result<Self, SocketError> {
        let listener: Self = Self::reserve(path)?;
        listener.listen().map_err(|error| SocketError::CannotListen(path.into(), error))?;
        Ok(listener)
    }

    /// As [`Listener::bind`], but callers find no server there until [`Listener::serve`].
    pub fn reserve(path: &Path) -> Result<Self, SocketError> {
        Self::make_way(path)?;
        let open = || {
            let socket =
                socket(AddressFamily::Unix, SockType::Stream, SockFlag::SOCK_CLOEXEC, None)?;
            // Linux gives the name the socket's own mode, so it is never open to others.
            fchmod(&socket, Mode::S_IRUSR | Mode::S_IWUSR)?;
            bind(socket.as_raw_fd(), &UnixAddr::new(path)?).map(|()| socket)
        };
        let socket =
            open().map_err(|errno| SocketError::CannotListen(path.into(), errno.into()))?;
        Ok(Self { socket: socket.into(), path: path.into() })
    }

    fn listen(&self) -> io::Result<()> {
        Ok(listen(&self.socket, Backlog::MAXCONN)?)
    }

    /// Lets the members of a group connect too.
    pub fn share_with(&self, group: u32) -> Result<(), SocketError> {
        let shared = std::os::unix::fs::lchown(&self.path, None, Some(group))
            .and_then(|()| fs::set_permissions(&self.path, fs::Permissions::from_mode(0o660)));
        shared.map_err(|error| SocketError::CannotListen(self.path.clone(), error))
    }

    /// Answers on threads of its own until the process ends.
    pub fn serve(
        &self,
        answer: impl Fn(Request, Option<File>) -> Reply + Clone + Send + 'static,
    ) -> io::Result<()> {
        self.listen()?;
        for _ in 0..WORKERS {
            let socket: UnixListener = self.socket.try_clone()?;
            let answer = answer.clone();
            thread::Builder::new().name("control".into()).spawn(move || {
                for stream in socket.incoming() {
                    match stream {
                        // A caller that has gone needs no answer.
                        Ok(stream) => {
                            let _ = answer_one(&stream, &answer);
                        }
                        // The process is most likely out of descriptors for a while.
                        Err(_) => thread::sleep(Duration::from_millis(100)),
                    }
                }
            })?;
        }
        Ok(())
    }
}

fn answer_one(
    stream: &UnixStream,
    answer: impl Fn(Request, Option<File>) -> Reply,
) -> Result<(), WireError> {
    stream.set_read_timeout(Some(CALLER_TIMEOUT))?;
    stream.set_write_timeout(Some(CALLER_TIMEOUT))?;
    let (first, file) = receive_with_file(stream)?;
    let reply: Reply = match wire::receive_envelope([first].chain(stream), wire::MAX_BYTES) {
        Ok(envelope) => match answer(envelope.body, file) {
            Reply::Status(mut status) if !envelope.any_transport => {
                status.activity.count_tcp_as_udp();
                Reply::Status(status)
            }
            reply => reply,
        },
        Err(error) => Reply::refused(error),
    };
    wire::send(stream, &reply)
}

impl Drop for Listener {
    fn drop(&mut self) {
        // The next server replaces one that is left.
        let _ = fs::remove_file(&self.path);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stale_socket_is_replaced_and_a_live_one_is_not() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("control.sock");
        drop(UnixListener::bind(&path).unwrap());
        assert!(matches!(ask(&path, &Request::Dump), Err(SocketError::NoServer(_))));

        let listener = Listener::bind(&path).unwrap();
        listener.serve(|request, _| Reply::Table(format!("{request:?}"))).unwrap();
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
        assert!(matches!(Listener::bind(&path), Err(SocketError::InUse(_))));
        let _silent = UnixStream::connect(&path).unwrap();
        assert_eq!(ask(&path, &Request::Dump).unwrap(), Reply::Table("Dump".into()));
        drop(listener);
        assert!(!path.exists());
    }

    #[test]
    fn a_file_is_never_replaced() {
        let file = tempfile::NamedTempFile::new().unwrap();
        assert!(matches!(Listener::bind(file.path()), Err(SocketError::NotASocket(_))));
        assert!(file.path().is_file());
    }
}
