//! Requests to the kernel that have no ioctl.

use std::os::fd::{AsRawFd, OwnedFd};

use anyhow::{Context, Result};
use nix::sys::socket::{
    AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType, recv, send, socket,
};

const HEADER_BYTES: usize = size_of::<libc::nlmsghdr>();

pub fn open(protocol: SockProtocol) -> Result<OwnedFd> {
    Ok(socket(AddressFamily::Netlink, SockType::Raw, SockFlag::SOCK_CLOEXEC, protocol)?)
}

pub fn attribute(kind: u16, value: &[u8]) -> Result<Vec<u8>> {
    let length: u16 = u16::try_from(size_of::<libc::nlattr>() + value.len())?;
    let mut bytes: Vec<u8> = [&length.to_ne_bytes(), &kind.to_ne_bytes(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    Ok(bytes)
}

/// For a request whose only answer is whether it succeeded.
pub fn request(protocol: SockProtocol, kind: u16, body: &[u8]) -> Result<()> {
    let length: u32 = u32::try_from(HEADER_BYTES + body.len())?;
    let flags: u16 = (libc::NLM_F_REQUEST | libc::NLM_F_ACK) as u16;
    let sequence_and_port: [u8; 8] = [0; 8];
    let message: Vec<u8> = [
        &length.to_ne_bytes()[..],
        &kind.to_ne_bytes(),
        &flags.to_ne_bytes(),
        &sequence_and_port,
        body,
    ]
    .concat();
    let netlink: OwnedFd = open(protocol)?;
    send(netlink.as_raw_fd(), &message, MsgFlags::empty())?;
    let mut answer: [u8; 256] = [0; 256];
    recv(netlink.as_raw_fd(), &mut answer, MsgFlags::empty())?;
    match i32::from_ne_bytes(*answer[HEADER_BYTES..].first_chunk().context("the answer is short")?)
    {
        0 => Ok(()),
        error => Err(std::io::Error::from_raw_os_error(error.saturating_neg()).into()),
    }
}

/// What `ip link set nomaster` does.
pub fn leave_master(index: u32) -> Result<()> {
    // An ifinfomsg: family and type, index, flags, and which flags to change.
    let interface: [[u8; 4]; 4] = [0, index, 0, 0].map(u32::to_ne_bytes);
    let master: Vec<u8> = attribute(libc::IFLA_MASTER, &0u32.to_ne_bytes())?;
    request(
        SockProtocol::NetlinkRoute,
        libc::RTM_SETLINK,
        &[interface.as_flattened(), &master].concat(),
    )
}
