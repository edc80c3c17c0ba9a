//! RDMA on an ordinary NIC: what `rdma link add rxe_NAME type rxe netdev NAME` does.

use std::os::fd::AsRawFd;

use anyhow::{Context, Result};
use nix::sys::socket::{
    AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType, recv, send, socket,
};

// The numbers of the kernel's rdma_netlink.h.
const NEW_LINK: u16 = 5 << 10 | 3;
const DEVICE_NAME: u16 = 2;
const INTERFACE_NAME: u16 = 51;
const LINK_TYPE: u16 = 65;

const HEADER_BYTES: usize = size_of::<libc::nlmsghdr>();

pub fn add_to(interface: &str) -> Result<()> {
    let mut message = vec![0; HEADER_BYTES];
    for (kind, text) in [
        (DEVICE_NAME, format!("rxe_{interface}").as_str()),
        (LINK_TYPE, "rxe"),
        (INTERFACE_NAME, interface),
    ] {
        let length = u16::try_from(size_of::<libc::nlattr>() + text.len() + 1)?;
        message
            .extend([&length.to_ne_bytes(), &kind.to_ne_bytes(), text.as_bytes(), &[0]].concat());
        message.resize(message.len().next_multiple_of(4), 0);
    }
    let (length, flags) =
        (u32::try_from(message.len())?, (libc::NLM_F_REQUEST | libc::NLM_F_ACK) as u16);
    message[..8].copy_from_slice(
        &[&length.to_ne_bytes()[..], &NEW_LINK.to_ne_bytes(), &flags.to_ne_bytes()].concat(),
    );

    let netlink = socket(
        AddressFamily::Netlink,
        SockType::Raw,
        SockFlag::SOCK_CLOEXEC,
        SockProtocol::NetlinkRDMA,
    )?;
    send(netlink.as_raw_fd(), &message, MsgFlags::empty())?;
    let mut answer = [0; 256];
    recv(netlink.as_raw_fd(), &mut answer, MsgFlags::empty())?;
    match i32::from_ne_bytes(*answer[HEADER_BYTES..].first_chunk().context("the answer is short")?)
    {
        0 => Ok(()),
        error => Err(std::io::Error::from_raw_os_error(error.saturating_neg()).into()),
    }
}
