//! A connection's socket and the input that has come from it.

use nd_sys::Buffer;
use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollEvent, EpollFlags};
use nix::sys::socket::{MsgFlags, recv, sendmsg};
use std::io::{self, IoSlice};
use std::net::Shutdown;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;

/// Edge-triggered, so that input for which there is no room does not keep the thread awake.
const WATCHED: EpollFlags =
    EpollFlags::EPOLLIN.union(EpollFlags::EPOLLRDHUP).union(EpollFlags::EPOLLET);

pub struct Stream {
    socket: UnixStream,
    token: u64,
    input: Buffer,
    unread: Range<usize>,
    readable: bool,
    /// The end of the stream is on its way, and no further event will announce it.
    hung_up: bool,
    input_ended: bool,
    writable: bool,
    watching_output: bool,
}

impl Stream {
    pub fn new(socket: UnixStream, input: Buffer, epoll: &Epoll, token: u64) -> io::Result<Self> {
        epoll.add(&socket, EpollEvent::new(WATCHED, token))?;
        Ok(Self {
            socket,
            token,
            input,
            unread: 0..0,
            readable: true,
            hung_up: false,
            input_ended: false,
            writable: true,
            watching_output: false,
        })
    }

    pub fn on_events(&mut self, events: EpollFlags) {
        self.hung_up |=
            events.intersects(EpollFlags::EPOLLRDHUP | EpollFlags::EPOLLHUP | EpollFlags::EPOLLERR);
        self.readable |= self.hung_up || events.contains(EpollFlags::EPOLLIN);
        self.writable |= self.hung_up || events.contains(EpollFlags::EPOLLOUT);
    }

    /// Asks to hear of room for output only while it is wanted, since the peer makes some with every read.
    pub fn renew_interest(&mut self, epoll: &Epoll) {
        if self.watching_output == self.writable {
            let mut flags = WATCHED;
            flags.set(EpollFlags::EPOLLOUT, !self.writable);
            if epoll.modify(&self.socket, &mut EpollEvent::new(flags, self.token)).is_ok() {
                self.watching_output = !self.writable;
            }
        }
    }

    pub fn unread(&self) -> &[u8] {
        &self.input.bytes()[self.unread.clone()]
    }

    pub fn consume(&mut self, count: usize) {
        self.unread.start += count.min(self.unread.len());
    }

    /// Nothing will be added to `unread`.
    pub fn input_ended(&self) -> bool {
        self.input_ended
    }

    /// Adds to `unread`, which must be under half of the buffer. True if bytes came, or the input has just ended.
    pub fn receive(&mut self) -> bool {
        if !self.readable || self.input_ended {
            return false;
        }
        if self.unread.is_empty() || self.unread.start > self.input.size() / 2 {
            self.input.bytes_mut().copy_within(self.unread.clone(), 0);
            self.unread = 0..self.unread.len();
        }
        let room = &mut self.input.bytes_mut()[self.unread.end..];
        match recv(self.socket.as_raw_fd(), room, MsgFlags::MSG_DONTWAIT) {
            Ok(count @ 1..) => {
                self.readable = self.hung_up || count == room.len();
                self.unread.end += count;
            }
            Err(Errno::EAGAIN) => self.readable = false,
            Err(Errno::EINTR) => {}
            Ok(0) | Err(_) => self.input_ended = true,
        }
        self.readable || !self.unread.is_empty()
    }

    /// How many bytes are done with: 0 if there is no room, and all if the peer no longer listens.
    pub fn send(&mut self, parts: &[IoSlice<'_>]) -> usize {
        if !self.writable {
            return 0;
        }
        let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL;
        loop {
            match sendmsg::<()>(self.socket.as_raw_fd(), parts, &[], flags, None) {
                Ok(count) => return count,
                Err(Errno::EAGAIN) => {
                    self.writable = false;
                    return 0;
                }
                // A shortage of memory passes, and the connection may be carrying the swap that ends it.
                Err(Errno::EINTR | Errno::ENOMEM | Errno::ENOBUFS) => std::thread::yield_now(),
                Err(_) => {
                    self.stop_sending();
                    return parts.iter().map(|part| part.len()).sum();
                }
            }
        }
    }

    /// The peer sees the end of the stream, and later output is dropped.
    pub fn stop_sending(&mut self) {
        let _ = self.socket.shutdown(Shutdown::Write);
        self.writable = true;
    }
}
