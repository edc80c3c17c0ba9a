//! The calls on a TCP socket that the standard library lacks.

use nix::errno::Errno;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;

/// What the kernel knows of a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Statistics {
    /// The smoothed round trip.
    pub round_trip: Duration,
    /// How many segments it has sent again.
    pub resent_segments: u64,
}

/// None if `socket` is not TCP.
pub fn statistics(socket: BorrowedFd<'_>) -> Option<Statistics> {
    // SAFETY: it holds only integers, for which zeros are valid.
    let mut info: libc::tcp_info = unsafe { std::mem::zeroed() };
    let mut length = size_of::<libc::tcp_info>() as libc::socklen_t;
    let place: *mut libc::c_void = std::ptr::from_mut(&mut info).cast();
    // SAFETY: the kernel writes at most `length` bytes to `info`.
    let result = unsafe {
        libc::getsockopt(socket.as_raw_fd(), libc::IPPROTO_TCP, libc::TCP_INFO, place, &mut length)
    };
    (result == 0).then(|| Statistics {
        round_trip: Duration::from_micros(info.tcpi_rtt.into()),
        resent_segments: info.tcpi_total_retrans.into(),
    })
}

/// How many bytes the kernel still holds that the peer has not acknowledged.
pub fn unacknowledged(socket: BorrowedFd<'_>) -> usize {
    let mut bytes: libc::c_int = 0;
    // SAFETY: this request writes one int.
    let result = unsafe { libc::ioctl(socket.as_raw_fd(), libc::TIOCOUTQ, &mut bytes) };
    if result == 0 { usize::try_from(bytes).unwrap_or(0) } else { 0 }
}

/// Resets any connection, and drops what has not been sent. The socket can then connect again.
pub fn disconnect(socket: BorrowedFd<'_>) -> io::Result<()> {
    let nowhere = libc::sockaddr { sa_family: libc::AF_UNSPEC as _, sa_data: [0; 14] };
    let length = size_of::<libc::sockaddr>() as libc::socklen_t;
    // SAFETY: the call only reads `nowhere`, which has `length` bytes.
    Errno::result(unsafe { libc::connect(socket.as_raw_fd(), &nowhere, length) })?;
    Ok(())
}

/// Queues up to `length` bytes of `file` from byte `offset`, and returns how many.
///
/// The socket takes the file's pages and not a copy, so a later write to them changes what is yet to be sent.
pub fn send_file(
    socket: BorrowedFd<'_>,
    file: BorrowedFd<'_>,
    offset: u64,
    length: usize,
) -> io::Result<usize> {
    let mut offset = libc::off_t::try_from(offset).map_err(|_| Errno::EINVAL)?;
    // SAFETY: the only pointer is to `offset`, which outlives the call.
    let count =
        unsafe { libc::sendfile(socket.as_raw_fd(), file.as_raw_fd(), &mut offset, length) };
    Ok(Errno::result(count)? as usize)
}
