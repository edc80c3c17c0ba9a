//! UDP ports that know on which interface a datagram came, and the interfaces that are served.

use nd_sys::lock;
use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, SocketAddrV4, UdpSocket};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrIn, getsockopt, recvmsg, sendmsg,
    setsockopt, sockopt,
};

use super::binding::bind_udp;

/// An address of this machine, or of a relay, and so a network.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Subnet {
    /// This machine's address on the network, or the relay's.
    pub address: Ipv4Addr,
    /// As in 255.255.255.0.
    pub netmask: Ipv4Addr,
}

impl Subnet {
    pub(super) fn new(address: Ipv4Addr, prefix: u8) -> Self {
        let host_bits: u32 = u32::MAX.checked_shr(prefix.into()).unwrap_or(0);
        Self { address, netmask: Ipv4Addr::from_bits(!host_bits) }
    }

    /// The network's own address, with no host bits.
    pub fn network(self) -> Ipv4Addr {
        self.address & self.netmask
    }

    /// The length of the netmask, in bits.
    pub fn prefix(self) -> u8 {
        self.netmask.to_bits().leading_ones() as u8
    }

    /// Whether `other` is on this network.
    pub fn contains(self, other: Ipv4Addr) -> bool {
        other & self.netmask == self.network()
    }

    /// That one of `subnets` on which another machine can have `address`.
    pub fn with_host(subnets: &[Self], address: Ipv4Addr) -> Option<Self> {
        let subnet = *subnets.iter().find(|subnet| subnet.contains(address))?;
        let is_special = address == subnet.network() || address == subnet.address | !subnet.netmask;
        let is_taken = subnets.iter().any(|subnet| subnet.address == address);
        (!is_taken && (subnet.prefix() == 31 || !is_special)).then_some(subnet)
    }
}

/// The chosen interfaces, as they were at most a second ago.
pub struct Interfaces {
    names: Vec<String>,
    known: Mutex<Option<(Instant, Addresses)>>,
}

/// Each with its interface's index.
type Addresses = Vec<(u32, Subnet)>;

impl Interfaces {
    pub fn new(names: Vec<String>) -> Self {
        Self { names, known: Mutex::new(None) }
    }

    /// Empty if the interface is not served.
    pub fn subnets_of(&self, index: u32) -> Vec<Subnet> {
        self.select(|interface, _| interface == index)
    }

    pub fn have(&self, address: Ipv4Addr) -> bool {
        !self.select(|_, subnet| subnet.address == address).is_empty()
    }

    fn select(&self, wanted: impl Fn(u32, Subnet) -> bool) -> Vec<Subnet> {
        let mut known = lock(&self.known);
        known.take_if(|(when, _)| when.elapsed() > Duration::from_secs(1));
        let (_, all) = known.get_or_insert_with(|| (Instant::now(), self.list()));
        all.iter().filter(|entry| wanted(entry.0, entry.1)).map(|entry| entry.1).collect()
    }

    fn list(&self) -> Addresses {
        let mut found = Vec::new();
        for interface in pnet_datalink::interfaces() {
            if self.names.is_empty() || self.names.contains(&interface.name) {
                for network in &interface.ips {
                    if let (IpAddr::V4(address), IpAddr::V4(netmask)) =
                        (network.ip(), network.mask())
                    {
                        found.push((interface.index, Subnet { address, netmask }));
                    }
                }
            }
        }
        found
    }
}

pub struct Port {
    socket: UdpSocket,
    pub number: u16,
}

pub struct Datagram<'a> {
    pub bytes: &'a [u8],
    pub source: SocketAddrV4,
    pub interface: u32,
    /// The address of ours that it was sent to. None for a broadcast.
    pub local: Option<Ipv4Addr>,
}

impl Port {
    pub fn bind(number: u16, interface: Option<&str>) -> io::Result<Self> {
        let socket: UdpSocket = bind_udp(number, interface)?.into();
        socket.set_broadcast(true)?;
        setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
        // A whole room may be switched on at once.
        setsockopt(&socket, sockopt::RcvBuf, &(1 << 20))?;
        Ok(Self { socket, number })
    }

    /// Does not wait. A datagram that is too long for `buffer` is dropped.
    pub fn receive<'a>(&self, buffer: &'a mut [u8]) -> Option<Datagram<'a>> {
        let mut control = nix::cmsg_space!(libc::in_pktinfo);
        let mut parts = [IoSliceMut::new(buffer)];
        let fd = self.socket.as_raw_fd();
        let message =
            recvmsg::<SockaddrIn>(fd, &mut parts, Some(&mut control), MsgFlags::empty()).ok()?;
        let Some(ControlMessageOwned::Ipv4PacketInfo(info)) = message.cmsgs().ok()?.next() else {
            return None;
        };
        if message.flags.contains(MsgFlags::MSG_TRUNC) {
            return None;
        }
        let length: usize = message.bytes;
        let source: SocketAddrV4 = message.address?.into();
        let is_unicast = info.ipi_addr.s_addr == info.ipi_spec_dst.s_addr;
        Some(Datagram {
            bytes: &buffer[..length],
            source,
            interface: info.ipi_ifindex.cast_unsigned(),
            local: is_unicast.then(|| info.ipi_addr.s_addr.to_ne_bytes().into()),
        })
    }

    /// A broadcast leaves by `interface`. Anything else is routed.
    pub fn send(
        &self,
        bytes: &[u8],
        from: Ipv4Addr,
        to: SocketAddrV4,
        interface: u32,
    ) -> io::Result<()> {
        let info = libc::in_pktinfo {
            ipi_ifindex: if to.ip().is_broadcast() { interface.cast_signed() } else { 0 },
            ipi_spec_dst: libc::in_addr { s_addr: u32::from_ne_bytes(from.octets()) },
            ipi_addr: libc::in_addr { s_addr: 0 },
        };
        let parts = [IoSlice::new(bytes)];
        let control = [ControlMessage::Ipv4PacketInfo(&info)];
        let to = SockaddrIn::from(to);
        sendmsg(self.socket.as_raw_fd(), &parts, &control, MsgFlags::empty(), Some(&to))?;
        Ok(())
    }
}

impl AsFd for Port {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// A socket on a port of its own that hears only `peer`.
pub fn connect(local: Ipv4Addr, peer: SocketAddrV4) -> io::Result<UdpSocket> {
    let socket = UdpSocket::bind((local, 0))?;
    socket.connect(peer)?;
    Ok(socket)
}

/// The MTU on the way to a connected socket's peer.
pub fn path_mtu(socket: &UdpSocket) -> io::Result<u16> {
    Ok(getsockopt(socket, sockopt::IpMtu)?.try_into().unwrap_or(u16::MAX))
}

pub fn explain_bind(
    protocol: &'static str,
    port: u16,
    if_taken: &'static str,
) -> impl FnOnce(io::Error) -> anyhow::Error {
    move |error| {
        let why = match error.kind() {
            io::ErrorKind::AddrInUse => format!("it is in use: {if_taken}"),
            io::ErrorKind::PermissionDenied => {
                "run as root or with CAP_NET_BIND_SERVICE, or use --dhcp off".into()
            }
            _ => error.to_string(),
        };
        anyhow::anyhow!("network boot cannot have {protocol} port {port}: {why}")
    }
}
