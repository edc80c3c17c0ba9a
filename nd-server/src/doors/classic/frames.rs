//! Classic nd's frames: who sent one, whom it is for, and the way back.

use crate::model::layout::{Client, Layout};
use nd_proto::{IP_PROTOCOL, classic::Header};
use nd_sys::{interfaces::Attachment, link_layer::Station};
use partition_table::Mac;
use smoltcp::phy::ChecksumCapabilities;
use smoltcp::wire::{Ipv4Packet, Ipv4Repr};
use std::net::{IpAddr, Ipv4Addr};

const RARP: &str = "RARP";

/// The way to answer a request.
#[derive(Clone, Copy, Debug)]
pub struct ReturnPath {
    /// The link-layer address to answer to. None on loopback, whose frames the IP stack will not take from us.
    pub station: Option<Station>,
    /// The server's address on the client's network.
    pub server: Ipv4Addr,
    /// The client's real address. A machine that has none learns it from the answer.
    pub client: Ipv4Addr,
}

#[doc(hidden)]
pub type WayBack = ReturnPath;

/// A classic nd packet that is for this server.
#[derive(Clone, Copy)]
pub struct Arrival<'a> {
    /// The return path.
    pub way_back: ReturnPath,
    pub(super) sender: [u8; 6],
    /// It was sent to this server, and not broadcast.
    pub is_directed: bool,
    /// No router is between the client and the server.
    pub is_attached: bool,
    /// It came from this machine.
    pub is_on_loopback: bool,
    /// Its nd header.
    pub header: Header,
    /// What follows the header.
    pub data: &'a [u8],
}

/// The host part of an address, as it was before there were subnets.
fn classful_host(address: Ipv4Addr) -> u32 {
    // Classes A, B and C have 1, 2 and 3 bytes of network number.
    let network_bytes: u32 = address.octets()[0].leading_ones().min(2) + 1;
    address.to_bits() & (u32::MAX >> (8 * network_bytes))
}

/// The client's address on the network of one of `here`, or else its first.
fn address_of<'a>(
    client: &Client,
    here: impl Iterator<Item = &'a Attachment> + Clone,
) -> Option<Ipv4Addr> {
    let addresses = client
        .addresses
        .iter()
        .filter_map(|address| if let IpAddr::V4(v4) = address { Some(*v4) } else { None });
    addresses.min_by_key(|address| !here.clone().any(|ours| ours.contains(*address)))
}

/// Logs that a machine which knows only its MAC address cannot be told its IP address.
pub(super) fn unknown_mac(service: &'static str, mac: [u8; 6], layout: &Layout) {
    let what: &str = match layout.client_with(mac) {
        Some(_) => "it asks to boot, but the table gives it no IPv4 address",
        None => "it asks to boot, but its MAC is not in the table",
    };
    let mac = Mac(mac);
    let remedy =
        format_args!("if it is to boot here, give it units, and the line `ether ADDRESS {mac}`");
    nd_sys::refusals::refused(service, mac, what, remedy);
}

/// The network that a frame came from.
pub struct Segment<'a> {
    /// All of this machine's IPv4 addresses.
    pub attachments: &'a [Attachment],
    /// The index of the interface that the frame came on.
    pub interface: u32,
}

impl Segment<'_> {
    fn here(&self) -> impl Iterator<Item = &Attachment> + Clone {
        self.attachments.iter().filter(|ours| ours.interface == self.interface)
    }

    /// Parses an IP packet from the MAC address `sender`. None if it is damaged, or is for another host.
    pub fn read<'a>(
        &self,
        sender: [u8; 6],
        frame: &'a [u8],
        layout: &Layout,
    ) -> Option<Arrival<'a>> {
        let packet = Ipv4Packet::new_checked(frame).ok()?;
        let ip = Ipv4Repr::parse(&packet, &ChecksumCapabilities::default())
            .ok()
            .filter(|ip| ip.next_header == IP_PROTOCOL.into())?;
        let (header, data) = Header::parse(packet.payload()).ok()?;
        let here = self.here();
        let has_no_address = ip.src_addr.octets()[0] == 0;
        let by_mac = layout
            .client_with(sender)
            .filter(|_| has_no_address)
            .and_then(|client| address_of(client, here.clone()));
        let client = by_mac.unwrap_or(ip.src_addr);
        let nearest = here.clone().min_by_key(|ours| !ours.contains(client))?;

        let to = ip.dst_addr;
        let named = match to.octets() {
            [0, 0, 0, 0] => None,
            [0, ..] => {
                Some(here.clone().find(|ours| classful_host(ours.address) == to.to_bits())?.address)
            }
            _ if nearest.is_loopback && to.is_loopback() => Some(to),
            _ => self.attachments.iter().map(|ours| ours.address).find(|ours| *ours == to),
        };
        let is_for_any = |ours: &Attachment| {
            let networks = [
                ours.address & ours.netmask,
                Ipv4Addr::from(ours.address.to_bits() - classful_host(ours.address)),
            ];
            to.is_unspecified()
                || to.is_broadcast()
                || to == (ours.address | !ours.netmask)
                || networks.contains(&to)
        };
        let server = named.or_else(|| here.clone().any(is_for_any).then_some(nearest.address))?;
        let way_back = ReturnPath { station: None, server, client };
        let is_attached = has_no_address || nearest.is_loopback || nearest.contains(client);
        Some(Arrival {
            way_back,
            sender,
            is_directed: named.is_some(),
            is_attached,
            is_on_loopback: nearest.is_loopback,
            header,
            data,
        })
    }

    /// Tells a machine of the table its address (RFC 903).
    pub fn answer_rarp(&self, frame: &[u8], layout: &Layout) -> Option<Vec<u8>> {
        const ETHERNET_AND_IPV4: [u8; 6] = [0, 1, 8, 0, 6, 4];
        const REQUEST: [u8; 2] = [0, 3];
        const REPLY: [u8; 2] = [0, 4];
        let addresses =
            frame.strip_prefix(&ETHERNET_AND_IPV4)?.strip_prefix(&REQUEST)?.get(..20)?;
        let mac: [u8; 6] = *addresses[10..].first_chunk()?;
        let Some(address) =
            layout.client_with(mac).and_then(|client| address_of(client, self.here()))
        else {
            unknown_mac(RARP, mac, layout);
            return None;
        };
        if !layout.serving {
            let what: &str = "it waits, since the server is off";
            nd_sys::refusals::refused(RARP, Mac(mac), what, "run `ndctl son`");
            return None;
        }
        let ours = self.here().min_by_key(|ours| !ours.contains(address))?;
        let padding = [0; 18];
        Some(
            [
                &ETHERNET_AND_IPV4[..],
                &REPLY,
                &ours.mac,
                &ours.address.octets(),
                &mac,
                &address.octets(),
                &padding,
            ]
            .concat(),
        )
    }
}
