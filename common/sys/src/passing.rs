//! Passing an open file over a Unix socket.

use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};
use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::os::unix::net::UnixStream;

/// Sends one byte, with a descriptor of `file` attached.
pub fn send_with_file(stream: &UnixStream, byte: u8, file: &File) -> io::Result<()> {
    let rights = [ControlMessage::ScmRights(&[file.as_raw_fd()])];
    let bytes: [u8; 1] = [byte];
    sendmsg::<()>(
        stream.as_raw_fd(),
        &[IoSlice::new(&bytes)],
        &rights,
        MsgFlags::MSG_NOSIGNAL,
        None,
    )?;
    Ok(())
}

/// The next byte, and any file that came with it.
pub fn receive_with_file(stream: &UnixStream) -> io::Result<(u8, Option<File>)> {
    let mut byte: [u8; 1] = [0];
    // There is room for as many descriptors as the kernel passes at once, so that none is left open unseen.
    let mut room = nix::cmsg_space!([RawFd; 253]);
    let mut parts = [IoSliceMut::new(&mut byte)];
    let message =
        recvmsg::<()>(stream.as_raw_fd(), &mut parts, Some(&mut room), MsgFlags::MSG_CMSG_CLOEXEC)?;
    let mut files = Vec::new();
    for item in message.cmsgs()? {
        if let ControlMessageOwned::ScmRights(descriptors) = item {
            // SAFETY: the kernel has just made each for this process, and nothing else owns it.
            files.extend(descriptors.into_iter().map(|fd| unsafe { File::from_raw_fd(fd) }));
        }
    }
    if message.bytes == 0 {
        Err(io::ErrorKind::UnexpectedEof.into())
    } else {
        Ok((byte[0], files.pop()))
    }
}
