//! Frames that the IP stack would drop, or could not answer: those of machines that have no address yet.

use crate::datagram::{attach_filter, statement};
use nix::errno::Errno;
use nix::sys::socket::{LinkAddr, MsgFlags, recvfrom, sendto, setsockopt, sockopt};
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

/// The interface and station that a frame came from, and so the way to answer it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Station(LinkAddr);

impl Station {
    /// The index of the interface that the frame arrived on.
    pub fn interface(&self) -> u32 {
        self.0.ifindex() as u32
    }

    /// The sender's Ethernet address.
    pub fn mac(&self) -> [u8; 6] {
        self.0.addr().unwrap_or_default()
    }
}

/// One Ethernet type, on every interface. Payloads have no Ethernet header, and may be padded. It never blocks.
#[derive(Debug)]
pub struct FrameSocket(OwnedFd);

impl FrameSocket {
    /// Receives the frames of `ether_type`. It needs CAP_NET_RAW.
    pub fn open(ether_type: u16) -> io::Result<Self> {
        let kind = libc::SOCK_DGRAM | libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK;
        // SAFETY: the call takes no pointers.
        let fd = Errno::result(unsafe {
            libc::socket(libc::AF_PACKET, kind, ether_type.to_be().into())
        })?;
        // SAFETY: the descriptor is new, and nothing else owns it.
        let fd = unsafe { OwnedFd::from_raw_fd(fd) };
        // The default is enough to work with.
        let _ = setsockopt(&fd, sockopt::RcvBufForce, &(1 << 20));
        Ok(Self(fd))
    }

    /// Keeps the IPv4 packets of `protocol`, but for those whose payload starts with the byte `unless`.
    pub fn keep_ip_protocol(&self, protocol: u8, unless: u8) -> io::Result<()> {
        const PROTOCOL_AT: u32 = 9;
        let compare =
            |value: u8| statement(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, value.into());
        let code = &mut [
            statement(libc::BPF_LD | libc::BPF_B | libc::BPF_ABS, PROTOCOL_AT),
            libc::sock_filter { jf: 4, ..compare(protocol) },
            statement(libc::BPF_LDX | libc::BPF_B | libc::BPF_MSH, 0),
            statement(libc::BPF_LD | libc::BPF_B | libc::BPF_IND, 0),
            libc::sock_filter { jt: 1, ..compare(unless) },
            statement(libc::BPF_RET, u32::MAX),
            statement(libc::BPF_RET, 0),
        ];
        attach_filter(self.0.as_fd(), code)
    }

    /// None if nothing is waiting. A frame that was meant for another host comes as an empty one.
    pub fn receive<'a>(&self, buffer: &'a mut [u8]) -> Option<(Station, &'a [u8])> {
        let (length, from) = recvfrom::<LinkAddr>(self.0.as_raw_fd(), buffer).ok()?;
        let from: LinkAddr = from?;
        let is_ours = matches!(from.pkttype(), libc::PACKET_HOST | libc::PACKET_BROADCAST);
        let payload: &[u8] = if is_ours { buffer.get(..length)? } else { &[] };
        Some((Station(from), payload))
    }

    /// A frame that the kernel will not take is dropped, as the network might drop it.
    pub fn send(&self, to: &Station, payload: &[u8]) {
        let _ = sendto(self.0.as_raw_fd(), payload, &to.0, MsgFlags::empty());
    }
}

impl AsFd for FrameSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
