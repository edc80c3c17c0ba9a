//! Asks whether a machine on one of our links is running at an address, and with which MAC.

use crate::interfaces::{Attachment, attachments};
use crate::link_layer::FrameSocket;
use crate::neighbours::{Neighbours, neighbours};
use nix::errno::Errno;
use nix::sys::socket::{
    AddressFamily, LinkAddr, MsgFlags, SockFlag, SockType, SockaddrLike, SockaddrStorage,
};
use nix::sys::socket::{connect, getpeername, getsockopt, sendto, socket, sockopt};
use std::collections::HashSet;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::time::{Duration, Instant};

const ARP: u16 = libc::ETH_P_ARP as u16;
/// Ethernet and IPv4, and their sizes.
const ARP_HEADER: [u8; 6] = [0, 1, 8, 0, 6, 4];
const ARP_REQUEST: [u8; 2] = [0, 1];
const ARP_REPLY: [u8; 2] = [0, 2];
const DISCARD_PORT: u16 = 9;
/// Each address is asked this many times, since a request may be lost.
const TRIES: u32 = 3;

/// Finds running machines by ARP, which no firewall hides. On IPv6, or with no CAP_NET_RAW when it is made, it connects
/// to the discard port instead, which a running machine refuses.
#[derive(Debug)]
pub struct Prober {
    arp: Option<FrameSocket>,
}

impl Default for Prober {
    fn default() -> Self {
        Self { arp: FrameSocket::open(ARP).ok() }
    }
}

impl Prober {
    /// Those of `addresses` that answer within `timeout`.
    pub fn probe(&mut self, addresses: &HashSet<IpAddr>, timeout: Duration) -> Neighbours {
        // Replies that came before this probe are stale.
        self.take_replies(&HashSet::new(), &mut Neighbours::new());
        let links: Vec<Attachment> = attachments();
        let mut by_arp: Vec<(Ipv4Addr, &Attachment)> = Vec::new();
        let mut by_tcp: Vec<(IpAddr, OwnedFd)> = Vec::new();
        for address in addresses {
            match (address, &self.arp) {
                (IpAddr::V4(v4), Some(_)) => {
                    let on_link =
                        links.iter().filter(|link| link.contains(*v4) && !link.is_loopback);
                    by_arp.extend(on_link.map(|link| (*v4, link)));
                }
                _ => by_tcp.extend(begin_connecting(*address).map(|socket| (*address, socket))),
            }
        }
        let mut found = Neighbours::new();
        let mut reached: Vec<IpAddr> = Vec::new();
        for _ in 0..TRIES {
            for (address, link) in &by_arp {
                self.ask(*address, link);
            }
            let deadline: Instant = Instant::now() + timeout / TRIES;
            while !(by_arp.is_empty() && by_tcp.is_empty()) && Instant::now() < deadline {
                std::thread::sleep(Duration::from_millis(1));
                self.take_replies(addresses, &mut found);
                by_arp.retain(|(address, _)| !found.contains_key(&IpAddr::V4(*address)));
                reached.extend(
                    by_tcp
                        .extract_if(.., |(_, socket)| has_answered(socket))
                        .map(|(address, _)| address),
                );
            }
        }
        if !reached.is_empty() {
            let table: Neighbours = neighbours().unwrap_or_default();
            found.extend(table.into_iter().filter(|(address, _)| reached.contains(address)));
        }
        found
    }

    fn ask(&self, address: Ipv4Addr, link: &Attachment) {
        let request: Vec<u8> = [
            &ARP_HEADER[..],
            &ARP_REQUEST,
            &link.mac,
            &link.address.octets(),
            &[0; 6],
            &address.octets(),
        ]
        .concat();
        if let Some((socket, everyone)) = self.arp.as_ref().zip(broadcast_on(link.interface)) {
            let _ = sendto(socket.as_fd().as_raw_fd(), &request, &everyone, MsgFlags::empty());
        }
    }

    fn take_replies(&self, wanted: &HashSet<IpAddr>, found: &mut Neighbours) {
        let mut buffer = [0u8; 64];
        while let Some((_, packet)) =
            self.arp.as_ref().and_then(|socket| socket.receive(&mut buffer))
        {
            found.extend(parse_reply(packet).filter(|(address, _)| wanted.contains(address)));
        }
    }
}

/// The sender's address and MAC, if `packet` is an ARP reply for IPv4 on Ethernet.
pub fn parse_reply(packet: &[u8]) -> Option<(IpAddr, [u8; 6])> {
    let sender: &[u8] = packet.strip_prefix(&ARP_HEADER)?.strip_prefix(&ARP_REPLY)?;
    let (mac, rest) = sender.split_first_chunk::<6>()?;
    Some((IpAddr::from(*rest.first_chunk::<4>()?), *mac))
}

fn broadcast_on(interface: u32) -> Option<LinkAddr> {
    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: ARP.to_be(),
        sll_ifindex: interface as i32,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 6,
        sll_addr: [0xff; 8],
    };
    let length = size_of::<libc::sockaddr_ll>() as libc::socklen_t;
    // SAFETY: the pointer is to a whole sockaddr_ll of that length, which outlives the call.
    unsafe { LinkAddr::from_raw((&raw const address).cast(), Some(length)) }
}

fn begin_connecting(address: IpAddr) -> Option<OwnedFd> {
    let family = if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 };
    let flags: SockFlag = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
    let stream: OwnedFd = socket(family, SockType::Stream, flags, None).ok()?;
    let peer = SockaddrStorage::from(SocketAddr::new(address, DISCARD_PORT));
    matches!(connect(stream.as_raw_fd(), &peer), Ok(()) | Err(Errno::EINPROGRESS)).then_some(stream)
}

fn has_answered(stream: &OwnedFd) -> bool {
    getsockopt(stream, sockopt::SocketError) == Ok(libc::ECONNREFUSED)
        || getpeername::<SockaddrStorage>(stream.as_raw_fd()).is_ok()
}
