//! Receiving a batch of packets in one system call.

use super::{
    Ancillary, BATCH, ITEM_HEADER, MAX_RAW_PACKET, Route, Socket, empty_messages, socket_address,
};
use crate::{Buffer, Region};
use nd_base::wire::array_at;
use nix::sys::socket::{SockaddrLike, SockaddrStorage};
use std::net::IpAddr;
use std::{io, os::fd::AsRawFd};

/// One received packet.
#[derive(Clone, Copy, Debug)]
pub struct Datagram<'a> {
    /// The way to answer it.
    pub route: Route,
    /// The index of the interface that received it.
    pub arrived_on: u32,
    /// Whether it was sent to a broadcast or multicast address.
    pub is_broadcast: bool,
    /// The payload, with no IP or UDP header.
    pub bytes: &'a [u8],
}

#[derive(Debug)]
struct Slot {
    buffer: Buffer,
    peer: libc::sockaddr_in6,
    ancillary: Ancillary,
}

/// The buffers for receiving one batch of packets.
#[derive(Debug)]
pub struct Inbox(Vec<Slot>);

impl Inbox {
    /// Allocates about `size` bytes of buffers that suit `socket`.
    pub fn new(socket: &Socket, size: usize) -> io::Result<Self> {
        let slot_size = if socket.is_raw { MAX_RAW_PACKET } else { 1 << 16 };
        let (_, buffers) = Region::with_buffers((size / slot_size).clamp(1, BATCH), slot_size)?;
        let sin6_addr = libc::in6_addr { s6_addr: [0; 16] };
        let peer = libc::sockaddr_in6 {
            sin6_family: 0,
            sin6_port: 0,
            sin6_flowinfo: 0,
            sin6_addr,
            sin6_scope_id: 0,
        };
        Ok(Self(
            buffers
                .into_iter()
                .map(|buffer| Slot { buffer, peer, ancillary: Ancillary([0; 80]) })
                .collect(),
        ))
    }

    /// Passes on one batch. Returns whether there was any.
    pub fn receive(&mut self, socket: &Socket, take: &mut dyn FnMut(Datagram<'_>)) -> bool {
        let (mut messages, mut vectors) = empty_messages();
        for ((message, vector), slot) in messages.iter_mut().zip(&mut vectors).zip(&mut self.0) {
            *vector = libc::iovec {
                iov_base: slot.buffer.as_mut_ptr().cast(),
                iov_len: slot.buffer.size(),
            };
            let header = &mut message.msg_hdr;
            header.msg_name = (&raw mut slot.peer).cast();
            header.msg_namelen = size_of_val(&slot.peer) as _;
            header.msg_control = (&raw mut slot.ancillary).cast();
            header.msg_controllen = size_of::<Ancillary>() as _;
            header.msg_iov = vector;
            header.msg_iovlen = 1;
        }
        let slots = self.0.len() as libc::c_uint;
        // SAFETY: the first `slots` messages point into `self` and `vectors`, which outlive the call, with true lengths.
        let count = unsafe {
            libc::recvmmsg(
                socket.fd.as_raw_fd(),
                messages.as_mut_ptr(),
                slots,
                0,
                std::ptr::null_mut(),
            )
        };
        for (message, slot) in messages.iter().zip(&self.0).take(count.max(0) as usize) {
            slot.unpack(message, socket.is_raw, take);
        }
        count > 0
    }
}

impl Slot {
    fn unpack(
        &self,
        message: &libc::mmsghdr,
        is_raw: bool,
        take: &mut dyn FnMut(Datagram<'_>),
    ) -> Option<()> {
        // SAFETY: `peer` is live, and no shorter than the IPv4 or IPv6 address that the kernel put there.
        let peer = unsafe {
            SockaddrStorage::from_raw(
                (&raw const self.peer).cast(),
                Some(message.msg_hdr.msg_namelen),
            )
        };
        let mut bytes = self.buffer.bytes().get(..message.msg_len as usize)?;
        if is_raw {
            bytes = bytes.get(usize::from(bytes.first()? & 0xf) * 4..)?;
        }
        let mut datagram = Datagram {
            route: Route::to(socket_address(&peer?)?),
            arrived_on: 0,
            is_broadcast: false,
            bytes,
        };
        let mut segment = bytes.len();

        let mut items = self.ancillary.0.get(..message.msg_hdr.msg_controllen as _)?;
        while let Some(length) = array_at(items, 0).map(usize::from_ne_bytes) {
            let level: i32 = i32::from_ne_bytes(array_at(items, ITEM_HEADER - 8)?);
            let kind: i32 = i32::from_ne_bytes(array_at(items, ITEM_HEADER - 4)?);
            let data = items.get(ITEM_HEADER..length)?;
            match (level, kind) {
                (libc::IPPROTO_IP, libc::IP_PKTINFO) => {
                    let local: [u8; 4] = array_at(data, 4)?;
                    let destination: [u8; 4] = array_at(data, 8)?;
                    datagram.arrived_on = u32::from_ne_bytes(array_at(data, 0)?);
                    datagram.route.local = Some(local.into());
                    datagram.is_broadcast = local != destination;
                }
                (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO) => {
                    let destination = IpAddr::from(array_at::<16>(data, 0)?);
                    datagram.arrived_on = u32::from_ne_bytes(array_at(data, 16)?);
                    datagram.is_broadcast = destination.is_multicast();
                    datagram.route.local = (!datagram.is_broadcast).then_some(destination);
                }
                (libc::SOL_UDP, libc::UDP_GRO) => {
                    segment = u32::from_ne_bytes(array_at(data, 0)?) as usize
                }
                _ => {}
            }
            items = items.get(length.next_multiple_of(size_of::<usize>())..).unwrap_or_default();
        }
        for bytes in bytes.chunks(segment.max(1)) {
            take(Datagram { bytes, ..datagram });
        }
        Some(())
    }
}
