//! Sending a batch of packets in one system call.

use super::{Ancillary, BATCH, ITEM_HEADER, Outlet, Route, Socket, empty_messages};
use crate::{Buffer, Region};
use nix::errno::Errno;
use nix::sys::socket::{SockaddrLike, SockaddrStorage, getsockopt, sockopt};
use std::net::IpAddr;
use std::os::fd::{AsRawFd, OwnedFd};
use std::{io, ops::Range};

/// What `fill` may use.
const PACKET_ROOM: usize = 32 << 10;
const SIZE: usize = 160 << 10;
/// The kernel's limits on what it will segment.
const MAX_SEGMENTS: usize = 64;
const MAX_SEGMENTED_BYTES: usize = 65_000;

/// Packets to one peer, all `segment` bytes long but perhaps the last.
#[derive(Debug)]
struct GsoBatch {
    route: Route,
    bytes: Range<usize>,
    segment: usize,
    peer: SockaddrStorage,
    ancillary: Ancillary,
}

/// Collects packets, and sends them together. Those that the kernel will not take are dropped, as the network might
/// drop them.
#[derive(Debug)]
pub struct Outbox {
    fd: OwnedFd,
    can_segment: bool,
    buffer: Buffer,
    batches: Vec<GsoBatch>,
}

impl Outbox {
    /// An empty outbox that sends on a duplicate of `socket`'s descriptor.
    pub fn new(socket: &Socket) -> io::Result<Self> {
        Ok(Self {
            fd: socket.fd.try_clone()?,
            can_segment: !socket.is_raw && getsockopt(&socket.fd, sockopt::UdpGsoSegment).is_ok(),
            buffer: Region::with_buffers(1, SIZE)?.1.pop().ok_or(io::ErrorKind::OutOfMemory)?,
            batches: Vec::with_capacity(BATCH),
        })
    }

    fn used(&self) -> usize {
        self.batches.last().map_or(0, |batch| batch.bytes.end)
    }

    /// Sends all that has been collected. It never blocks.
    pub fn flush(&mut self) {
        if self.batches.is_empty() {
            return;
        }
        let (mut messages, mut vectors) = empty_messages();
        for ((message, vector), batch) in
            messages.iter_mut().zip(&mut vectors).zip(&mut self.batches)
        {
            *vector = libc::iovec {
                iov_base: self.buffer.as_mut_ptr().wrapping_add(batch.bytes.start).cast(),
                iov_len: batch.bytes.len(),
            };
            let header = &mut message.msg_hdr;
            header.msg_controllen = batch.write_ancillary() as _;
            header.msg_control = (&raw mut batch.ancillary).cast();
            header.msg_name = batch.peer.as_ptr().cast_mut().cast();
            header.msg_namelen = batch.peer.len();
            header.msg_iov = vector;
            header.msg_iovlen = 1;
        }
        let mut next = 0;
        while let Some(rest @ [_, ..]) = messages.get_mut(next..self.batches.len()) {
            // SAFETY: each of these messages points into `self` and `vectors`, which outlive the call, with true lengths.
            let sent = Errno::result(unsafe {
                libc::sendmmsg(self.fd.as_raw_fd(), rest.as_mut_ptr(), rest.len() as _, 0)
            });
            // EIO is how an interface with no checksum offload refuses to segment.
            self.can_segment &= sent != Err(Errno::EIO);
            next += sent.map_or(1, |count| count.max(1) as usize);
        }
        self.batches.clear();
    }
}

impl Outlet for Outbox {
    fn send(&mut self, route: Route, fill: &mut dyn FnMut(&mut [u8]) -> Option<usize>) -> bool {
        if self.batches.len() == BATCH || self.used() + PACKET_ROOM > SIZE {
            self.flush();
        }
        let start = self.used();
        let Some(length @ 1..=PACKET_ROOM) =
            fill(&mut self.buffer.bytes_mut()[start..start + PACKET_ROOM])
        else {
            return false;
        };
        match self.batches.last_mut() {
            Some(batch) if self.can_segment && batch.route == route && batch.takes(length) => {
                batch.bytes.end += length
            }
            _ => {
                self.batches.push(GsoBatch {
                    route,
                    bytes: start..start + length,
                    segment: length,
                    peer: route.peer.into(),
                    ancillary: Ancillary([0; 80]),
                });
            }
        }
        true
    }
}

impl GsoBatch {
    fn takes(&self, length: usize) -> bool {
        let so_far = self.bytes.len();
        length <= self.segment
            && so_far.is_multiple_of(self.segment)
            && so_far + length <= MAX_SEGMENTED_BYTES.min(self.segment * MAX_SEGMENTS)
    }

    /// Returns how many bytes it wrote.
    fn write_ancillary(&mut self) -> usize {
        let mut used = 0;
        let mut add = |level: i32, kind: i32, parts: &[&[u8]]| {
            let length = ITEM_HEADER + parts.iter().map(|part| part.len()).sum::<usize>();
            let header: [&[u8]; 3] =
                [&length.to_ne_bytes(), &level.to_ne_bytes(), &kind.to_ne_bytes()];
            for part in header.iter().chain(parts) {
                self.ancillary.0[used..][..part.len()].copy_from_slice(part);
                used += part.len();
            }
            used = used.next_multiple_of(size_of::<usize>());
        };
        let interface = self.route.interface.to_ne_bytes();
        match self.route.local {
            Some(IpAddr::V4(local)) => {
                add(libc::IPPROTO_IP, libc::IP_PKTINFO, &[&interface, &local.octets(), &[0; 4]])
            }
            Some(IpAddr::V6(local)) => {
                add(libc::IPPROTO_IPV6, libc::IPV6_PKTINFO, &[&local.octets(), &interface])
            }
            None => {}
        }
        if self.bytes.len() > self.segment {
            add(libc::SOL_UDP, libc::UDP_SEGMENT, &[&(self.segment as u16).to_ne_bytes()]);
        }
        used
    }
}
