//! UDP and raw IP sockets that move packets in batches, with segmentation offload where the kernel has it.

mod inbox;
mod outbox;

pub use inbox::{Datagram, Inbox};
pub use outbox::Outbox;

use nix::errno::Errno;
use nix::sys::socket::{
    self, AddressFamily, SockFlag, SockType, SockaddrStorage, setsockopt, sockopt,
};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::{ffi::OsString, io};

/// Raw IP has no offload to fill, so its buffers are sized for jumbo frames.
const MAX_RAW_PACKET: usize = 9216;
const SOCKET_BUFFER: usize = 4 << 20;

/// The way to a peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    /// The peer's address. Its port is 0 on raw IP.
    pub peer: SocketAddr,
    /// The source address, or None to let the kernel choose.
    pub local: Option<IpAddr>,
    /// The index of the interface to send on, or 0 to let the kernel choose.
    pub interface: u32,
}

impl Route {
    /// A route on which the kernel chooses the source address and the interface.
    pub fn to(peer: SocketAddr) -> Self {
        Self { peer, local: None, interface: 0 }
    }
}

/// Where packets go. The packet is built in place, by `fill`, which returns its length.
pub trait Outlet {
    /// Sends the packet that `fill` builds. False if `fill` had nothing to send.
    fn send(&mut self, route: Route, fill: &mut dyn FnMut(&mut [u8]) -> Option<usize>) -> bool;
}

/// How a UDP socket takes its address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sharing {
    /// No other socket may bind it.
    Alone,
    /// With others of this user, each getting the packets of some peers.
    ByPeer,
    /// With anyone, each getting every broadcast.
    Broadcasts,
}

/// A non-blocking UDP or raw IP socket. It never fragments what it sends.
#[derive(Debug)]
pub struct Socket {
    fd: OwnedFd,
    is_raw: bool,
}

impl Socket {
    /// Binds `address`, with receive offload where the kernel has it.
    pub fn udp(address: SocketAddr, sharing: Sharing) -> io::Result<Self> {
        let family = if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 };
        let fd = socket::socket(
            family,
            SockType::Datagram,
            SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK,
            None,
        )?;
        let this = Self { fd, is_raw: false };
        this.prepare(address.is_ipv4())?;
        // Without it packets merely arrive one at a time.
        let _ = setsockopt(&this.fd, sockopt::UdpGroSegment, &true);
        match sharing {
            Sharing::Alone => {}
            Sharing::ByPeer => setsockopt(&this.fd, sockopt::ReusePort, &true)?,
            Sharing::Broadcasts => setsockopt(&this.fd, sockopt::ReuseAddr, &true)?,
        }
        socket::bind(this.fd.as_raw_fd(), &SockaddrStorage::from(address))?;
        Ok(this)
    }

    /// IPv4 packets of one protocol. It needs CAP_NET_RAW.
    pub fn raw(protocol: u8) -> io::Result<Self> {
        let kind = libc::SOCK_RAW | libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK;
        // SAFETY: the call takes no pointers.
        let fd = Errno::result(unsafe { libc::socket(libc::AF_INET, kind, protocol.into()) })?;
        // SAFETY: the descriptor is new, and nothing else owns it.
        let this = Self { fd: unsafe { OwnedFd::from_raw_fd(fd) }, is_raw: true };
        this.prepare(true)?;
        Ok(this)
    }

    fn prepare(&self, is_ipv4: bool) -> io::Result<()> {
        if is_ipv4 {
            setsockopt(&self.fd, sockopt::Broadcast, &true)?;
            setsockopt(&self.fd, sockopt::Ipv4PacketInfo, &true)?;
            set_option(
                self.as_fd(),
                libc::IPPROTO_IP,
                libc::IP_MTU_DISCOVER,
                &libc::IP_PMTUDISC_PROBE,
            )?;
        } else {
            setsockopt(&self.fd, sockopt::Ipv6V6Only, &true)?;
            setsockopt(&self.fd, sockopt::Ipv6RecvPacketInfo, &true)?;
            set_option(
                self.as_fd(),
                libc::IPPROTO_IPV6,
                libc::IPV6_MTU_DISCOVER,
                &libc::IPV6_PMTUDISC_PROBE,
            )?;
        }
        setsockopt(&self.fd, sockopt::RcvBufForce, &SOCKET_BUFFER)
            .or_else(|_| setsockopt(&self.fd, sockopt::RcvBuf, &SOCKET_BUFFER))?;
        setsockopt(&self.fd, sockopt::SndBufForce, &SOCKET_BUFFER)
            .or_else(|_| setsockopt(&self.fd, sockopt::SndBuf, &SOCKET_BUFFER))?;
        Ok(())
    }

    /// Sends and receives only on the interface called `name`.
    pub fn bind_to_interface(&self, name: &str) -> io::Result<()> {
        Ok(setsockopt(&self.fd, sockopt::BindToDevice, &OsString::from(name))?)
    }

    /// The UDP port that it is bound to, or 0 on raw IP.
    pub fn port(&self) -> u16 {
        let address = socket::getsockname::<SockaddrStorage>(self.fd.as_raw_fd())
            .ok()
            .filter(|_| !self.is_raw);
        address.as_ref().and_then(socket_address).map_or(0, |address| address.port())
    }

    /// Every raw socket gets a copy of every packet. This keeps those whose source address, modulo `divisor`, is
    /// `remainder`.
    pub fn keep_share(&self, remainder: u32, divisor: u32) -> io::Result<()> {
        const SOURCE_ADDRESS_AT: u32 = 12;
        let load = statement(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, SOURCE_ADDRESS_AT);
        self.keep_if(
            [load, statement(libc::BPF_ALU | libc::BPF_MOD | libc::BPF_K, divisor)],
            remainder,
        )
    }

    /// Keeps the raw packets whose payload has the big-endian `value` at byte `at`.
    pub fn keep_marked(&self, at: u32, value: u32) -> io::Result<()> {
        let skip_ip_header = statement(libc::BPF_LDX | libc::BPF_B | libc::BPF_MSH, 0);
        self.keep_if(
            [skip_ip_header, statement(libc::BPF_LD | libc::BPF_W | libc::BPF_IND, at)],
            value,
        )
    }

    fn keep_if(&self, [first, second]: [libc::sock_filter; 2], value: u32) -> io::Result<()> {
        let compare = libc::sock_filter {
            jf: 1,
            ..statement(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, value)
        };
        let mut code = [
            first,
            second,
            compare,
            statement(libc::BPF_RET, u32::MAX),
            statement(libc::BPF_RET, 0),
        ];
        attach_filter(self.as_fd(), &mut code)
    }

    /// The most payload that one packet can carry on an interface, to `peer`'s kind of address.
    pub fn max_payload(&self, interface: u32, peer: IpAddr) -> usize {
        let mtu = self.mtu(interface).unwrap_or(1500);
        match peer {
            _ if self.is_raw => mtu.min(MAX_RAW_PACKET).saturating_sub(20),
            IpAddr::V4(_) => mtu.saturating_sub(28),
            IpAddr::V6(_) => mtu.saturating_sub(48),
        }
    }

    fn mtu(&self, interface: u32) -> Option<usize> {
        let index = libc::__c_anonymous_ifr_ifru { ifru_ifindex: interface as libc::c_int };
        let mut request = libc::ifreq { ifr_name: [0; libc::IFNAMSIZ], ifr_ifru: index };
        for question in [libc::SIOCGIFNAME, libc::SIOCGIFMTU] {
            // SAFETY: both requests read and write one `ifreq`, which is live.
            Errno::result(unsafe {
                libc::ioctl(self.fd.as_raw_fd(), question as _, &raw mut request)
            })
            .ok()?;
        }
        // SAFETY: the last request filled this member.
        usize::try_from(unsafe { request.ifr_ifru.ifru_mtu }).ok()
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

fn set_option<T>(
    fd: BorrowedFd<'_>,
    level: libc::c_int,
    name: libc::c_int,
    value: &T,
) -> io::Result<()> {
    let size = size_of::<T>() as libc::socklen_t;
    // SAFETY: `value` is live and `size` bytes long, and the kernel only reads it.
    Errno::result(unsafe {
        libc::setsockopt(fd.as_raw_fd(), level, name, std::ptr::from_ref(value).cast(), size)
    })?;
    Ok(())
}

pub(crate) fn attach_filter(fd: BorrowedFd<'_>, code: &mut [libc::sock_filter]) -> io::Result<()> {
    let program = libc::sock_fprog { len: code.len() as u16, filter: code.as_mut_ptr() };
    set_option(fd, libc::SOL_SOCKET, libc::SO_ATTACH_FILTER, &program)
}

pub(crate) fn statement(code: u32, k: u32) -> libc::sock_filter {
    libc::sock_filter { code: code as u16, jt: 0, jf: 0, k }
}

fn socket_address(address: &SockaddrStorage) -> Option<SocketAddr> {
    address
        .as_sockaddr_in()
        .map(|v4| SocketAddr::from(*v4))
        .or_else(|| address.as_sockaddr_in6().map(|v6| SocketAddr::from(*v6)))
}

/// Room for a message's packet information and segment size, aligned as the kernel wants it.
#[derive(Clone, Copy, Debug)]
#[repr(C, align(8))]
struct Ancillary([u8; 80]);

/// Bytes before the data of one ancillary item.
const ITEM_HEADER: usize = size_of::<libc::cmsghdr>();

/// Messages in one system call.
const BATCH: usize = 64;

fn empty_messages() -> ([libc::mmsghdr; BATCH], [libc::iovec; BATCH]) {
    // SAFETY: both are plain C structures, for which zeros mean no address, data or length.
    unsafe { std::mem::zeroed() }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::time::{Duration, Instant};

    #[test]
    fn batched_packets_keep_their_bounds_order_and_addresses() {
        for (local, there) in [("127.0.0.2:0", "127.0.0.2"), ("[::1]:0", "::1")] {
            let [sender, receiver] =
                [(); 2].map(|()| Socket::udp(local.parse().unwrap(), Sharing::Alone).unwrap());
            let route = Route::to(SocketAddr::new(there.parse().unwrap(), receiver.port()));
            let sizes = [[1000; 70].as_slice(), &[300, 300, 1200, 1, 1200]].concat();
            let sent: Vec<Vec<u8>> =
                sizes.iter().enumerate().map(|(index, size)| vec![index as u8; *size]).collect();
            let mut outbox = Outbox::new(&sender).unwrap();
            for packet in &sent {
                outbox.send(route, &mut |buffer| {
                    buffer[..packet.len()].copy_from_slice(packet);
                    Some(packet.len())
                });
            }
            outbox.flush();

            let mut inbox = Inbox::new(&receiver, 1 << 17).unwrap();
            let mut received = Vec::new();
            while received.len() < sent.len() {
                assert_eq!(
                    crate::wait_readable(
                        [Some(receiver.as_fd())],
                        Some(Instant::now() + Duration::from_secs(20))
                    ),
                    1
                );
                inbox.receive(&receiver, &mut |datagram| {
                    assert_eq!(
                        (datagram.route.peer.port(), datagram.route.local),
                        (sender.port(), Some(route.peer.ip()))
                    );
                    assert!(
                        !datagram.is_broadcast
                            && receiver.max_payload(datagram.arrived_on, route.peer.ip()) > 60_000
                    );
                    received.push(datagram.bytes.to_vec());
                });
            }
            assert!(received == sent);
        }
    }
}
