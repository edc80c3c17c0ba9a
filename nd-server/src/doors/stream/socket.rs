//! A TCP socket that never blocks, with or without TLS.

use nix::sys::socket::{MsgFlags, send, setsockopt, sockopt};
use rustls::ServerConnection;
use std::io::{self, ErrorKind, IoSlice, IoSliceMut, Read, Write};
use std::net::TcpStream;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

pub struct Socket {
    tcp: TcpStream,
    pub tls: Option<Box<ServerConnection>>,
    /// epoll is edge-triggered, so these remember what it last said.
    pub is_readable: bool,
    pub is_writable: bool,
    /// The end of the input is waiting, and brings no further notice.
    pub has_hung_up: bool,
}

fn would_block<T>(result: &io::Result<T>) -> bool {
    result.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
}

impl Socket {
    pub fn new(tcp: TcpStream) -> Self {
        Self { tcp, tls: None, is_readable: true, is_writable: true, has_hung_up: false }
    }

    pub fn is_shaking_hands(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.is_handshaking())
    }

    /// Fills `first` and then `second`. 0 means nothing yet, and the end of the input is an error.
    pub fn receive(&mut self, first: &mut [u8], second: &mut [u8]) -> io::Result<usize> {
        let room = first.len() + second.len();
        let result = match &mut self.tls {
            _ if !self.is_readable || room == 0 => return Ok(0),
            Some(tls) => decrypt(tls, &mut self.tcp, if first.is_empty() { second } else { first }),
            None if first.is_empty() => self.tcp.read(second),
            None => self.tcp.read_vectored(&mut [IoSliceMut::new(first), IoSliceMut::new(second)]),
        };
        if would_block(&result) {
            self.is_readable = false;
            return Ok(0);
        }
        let count = result?;
        self.is_readable = count == room || self.has_hung_up || self.tls.is_some();
        if count == 0 { Err(ErrorKind::UnexpectedEof.into()) } else { Ok(count) }
    }

    /// Returns how many bytes it took. With no slices it sends only what TLS has left.
    pub fn send(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        let Some(tls) = &mut self.tls else {
            let result = if slices.is_empty() { Ok(0) } else { self.tcp.write_vectored(slices) };
            self.is_writable = !would_block(&result);
            return if self.is_writable { result } else { Ok(0) };
        };
        let taken = tls.writer().write_vectored(slices)?;
        while tls.wants_write() && self.is_writable {
            let result = tls.write_tls(&mut self.tcp);
            if would_block(&result) {
                self.is_writable = false;
            } else {
                result?;
            }
        }
        Ok(taken)
    }

    /// Without TLS: sends `header`, and then `length` bytes of `file` from `offset`. Returns how many of both it took.
    pub fn send_file(
        &mut self,
        header: &[u8],
        file: BorrowedFd<'_>,
        offset: u64,
        length: usize,
    ) -> io::Result<usize> {
        let more = MsgFlags::from_bits_retain(nix::libc::MSG_MORE) | MsgFlags::MSG_NOSIGNAL;
        let or_nothing =
            |result: io::Result<usize>| if would_block(&result) { Ok(0) } else { result };
        let mut taken: usize =
            or_nothing(send(self.tcp.as_raw_fd(), header, more).map_err(Into::into))?;
        if taken == header.len() {
            taken += or_nothing(nd_sys::tcp::send_file(self.tcp.as_fd(), file, offset, length))?;
        }
        Ok(taken)
    }

    /// Closing it will drop what has not been sent.
    pub fn reset_on_close(&self) {
        let _ =
            setsockopt(&self.tcp, sockopt::Linger, &nix::libc::linger { l_onoff: 1, l_linger: 0 });
    }

    pub fn fd(&self) -> BorrowedFd<'_> {
        self.tcp.as_fd()
    }

    pub fn has_unsent(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.wants_write())
    }
}

fn decrypt(tls: &mut ServerConnection, tcp: &mut TcpStream, into: &mut [u8]) -> io::Result<usize> {
    loop {
        let result = tls.reader().read(into);
        if !would_block(&result) {
            return result;
        }
        tls.read_tls(tcp)?;
        tls.process_new_packets().map_err(|error| io::Error::new(ErrorKind::InvalidData, error))?;
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        if let Some(tls) = &mut self.tls {
            tls.send_close_notify();
            let _ = tls.write_tls(&mut self.tcp);
        }
    }
}
