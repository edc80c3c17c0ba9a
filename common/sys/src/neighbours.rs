//! The Ethernet addresses that the kernel has found, by ARP and neighbour discovery, for the machines on its links.

use nd_base::wire::array_at;
use nix::sys::socket::{
    AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType, recv, send, socket,
};
use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::os::fd::{AsRawFd, OwnedFd};

/// The sizes of `nlmsghdr` and `ndmsg`.
const HEADER: usize = 16;
const NEIGHBOUR: usize = 12;
const USABLE: u16 =
    libc::NUD_REACHABLE | libc::NUD_STALE | libc::NUD_DELAY | libc::NUD_PROBE | libc::NUD_PERMANENT;

/// The Ethernet address of each IP address.
pub type Neighbours = HashMap<IpAddr, [u8; 6]>;

/// The kernel's table. An entry says where it would send, and outlasts the machine that it names.
pub fn neighbours() -> io::Result<Neighbours> {
    let kernel: OwnedFd = socket(
        AddressFamily::Netlink,
        SockType::Raw,
        SockFlag::SOCK_CLOEXEC,
        SockProtocol::NetlinkRoute,
    )?;
    let mut request = [0u8; HEADER + NEIGHBOUR];
    request[..4].copy_from_slice(&((HEADER + NEIGHBOUR) as u32).to_ne_bytes());
    request[4..6].copy_from_slice(&libc::RTM_GETNEIGH.to_ne_bytes());
    request[6..8].copy_from_slice(&((libc::NLM_F_REQUEST | libc::NLM_F_DUMP) as u16).to_ne_bytes());
    send(kernel.as_raw_fd(), &request, MsgFlags::empty())?;

    let mut found = Neighbours::new();
    let mut buffer: Vec<u8> = vec![0; 64 << 10];
    loop {
        let length: usize = recv(kernel.as_raw_fd(), &mut buffer, MsgFlags::empty())?;
        let mut rest: &[u8] = &buffer[..length];
        while !rest.is_empty() {
            let (kind, body) = take_message(&mut rest).ok_or(ErrorKind::InvalidData)?;
            match i32::from(kind) {
                libc::NLMSG_DONE => return Ok(found),
                libc::NLMSG_ERROR => {
                    return Err(io::Error::other(
                        "the kernel refused to list its neighbours: check that `ip neighbour` works for this user",
                    ));
                }
                _ => found.extend(parse_neighbour(body)),
            }
        }
    }
}

fn u16_at(bytes: &[u8], at: usize) -> Option<u16> {
    array_at(bytes, at).map(u16::from_ne_bytes)
}

fn take_message<'a>(rest: &mut &'a [u8]) -> Option<(u16, &'a [u8])> {
    let length = u32::from_ne_bytes(array_at(rest, 0)?) as usize;
    let message: (u16, &[u8]) = (u16_at(rest, 4)?, rest.get(HEADER..length)?);
    *rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
    Some(message)
}

/// `None` for an entry that is unresolved, or is not Ethernet's.
fn parse_neighbour(body: &[u8]) -> Option<(IpAddr, [u8; 6])> {
    u16_at(body, 8).filter(|state| state & USABLE != 0)?;
    let mut address: Option<IpAddr> = None;
    let mut mac: Option<[u8; 6]> = None;
    let mut rest: &[u8] = body.get(NEIGHBOUR..)?;
    while let Some(length) = u16_at(rest, 0).map(usize::from) {
        let value: &[u8] = rest.get(4..length)?;
        match (u16_at(rest, 2)?, value.len()) {
            (libc::NDA_DST, 4) => address = Some(<[u8; 4]>::try_from(value).ok()?.into()),
            (libc::NDA_DST, 16) => address = Some(<[u8; 16]>::try_from(value).ok()?.into()),
            (libc::NDA_LLADDR, _) => mac = value.try_into().ok(),
            _ => {}
        }
        rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
    }
    address.zip(mac)
}
