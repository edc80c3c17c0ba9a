//! RDMA on an ordinary NIC: what `rdma link add rxe_NAME type rxe netdev NAME` does.

use anyhow::Result;
use nix::sys::socket::SockProtocol;

use crate::netlink;

// The numbers of the kernel's rdma_netlink.h.
const NEW_LINK: u16 = 5 << 10 | 3;
const DEVICE_NAME: u16 = 2;
const INTERFACE_NAME: u16 = 51;
const LINK_TYPE: u16 = 65;

pub fn add_to(interface: &str) -> Result<()> {
    let mut attributes: Vec<u8> = Vec::new();
    for (kind, text) in [
        (DEVICE_NAME, format!("rxe_{interface}").as_str()),
        (LINK_TYPE, "rxe"),
        (INTERFACE_NAME, interface),
    ] {
        attributes.extend(netlink::attribute(kind, format!("{text}\0").as_bytes())?);
    }
    netlink::request(SockProtocol::NetlinkRDMA, NEW_LINK, &attributes)
}
