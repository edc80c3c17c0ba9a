//! Classic nd's frames: who sent one, whom it is for, and the way back.

use crate::layout::{Client, Layout};
use nd_proto::classic::Header;
use nd_proto::{IP_PROTOCOL, extended::packet::MARK};
use nd_sys::datagram::{Outbox, Outlet, Route, Socket};
use nd_sys::interfaces::{Attachment, attachments};
use nd_sys::link_layer::{FrameSocket, Station};
use smoltcp::phy::ChecksumCapabilities;
use smoltcp::wire::{IpProtocol, Ipv4Packet, Ipv4Repr};
use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

const ETHER_IP: u16 = 0x0800;
const ETHER_RARP: u16 = 0x8035;
const IP_HEADER: usize = 20;
/// The longest IP packet that is read or written.
pub const FRAME_ROOM: usize = 1536;
/// This machine's addresses are looked up again this often, while frames come.
const ADDRESSES_LAST: Duration = Duration::from_secs(1);

/// The way to answer a request.
#[derive(Clone, Copy, Debug)]
pub struct WayBack {
    /// None on loopback, whose frames the IP stack will not take from us.
    station: Option<Station>,
    server: Ipv4Addr,
    /// Its real address. A machine that has none learns it from this.
    pub client: Ipv4Addr,
}

#[derive(Clone, Copy)]
pub struct Arrival<'a> {
    pub way_back: WayBack,
    /// It names this server.
    pub is_directed: bool,
    /// No router is between.
    pub is_attached: bool,
    pub header: Header,
    pub data: &'a [u8],
}

pub struct Wire {
    pub ip: FrameSocket,
    pub rarp: FrameSocket,
    loopback: Outbox,
    /// By index. Empty means all.
    interfaces: Vec<u32>,
    attachments: Vec<Attachment>,
    look_again_at: Instant,
}

/// The host part of an address, as it was before there were subnets.
fn classful_host(address: Ipv4Addr) -> u32 {
    address.to_bits() & u32::MAX >> (8 * (address.octets()[0].leading_ones().min(2) + 1))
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

impl Wire {
    pub fn open(interfaces: &[u32]) -> io::Result<Self> {
        let (ip, raw) = (FrameSocket::open(ETHER_IP)?, Socket::raw(IP_PROTOCOL)?);
        ip.keep_ip_protocol(IP_PROTOCOL, MARK)?;
        // It hears nothing, but while it exists the kernel does not tell clients that the protocol is unreachable.
        raw.keep_share(1, 1)?;
        let (rarp, loopback) = (FrameSocket::open(ETHER_RARP)?, Outbox::new(&raw)?);
        Ok(Self {
            ip,
            rarp,
            loopback,
            interfaces: interfaces.to_vec(),
            attachments: Vec::new(),
            look_again_at: Instant::now(),
        })
    }

    pub fn refresh(&mut self, now: Instant) {
        if now >= self.look_again_at {
            (self.attachments, self.look_again_at) = (attachments(), now + ADDRESSES_LAST);
        }
    }

    fn on(&self, station: &Station) -> impl Iterator<Item = &Attachment> + Clone + use<'_> {
        let interface = station.interface();
        let is_served = self.interfaces.is_empty() || self.interfaces.contains(&interface);
        self.attachments.iter().filter(move |ours| is_served && ours.interface == interface)
    }

    /// None for what is damaged, or is for another host.
    pub fn read<'a>(
        &self,
        station: Station,
        frame: &'a [u8],
        layout: &Layout,
    ) -> Option<Arrival<'a>> {
        let packet = Ipv4Packet::new_checked(frame).ok()?;
        let ip = Ipv4Repr::parse(&packet, &ChecksumCapabilities::default())
            .ok()
            .filter(|ip| ip.next_header == IP_PROTOCOL.into())?;
        let (header, data) = Header::parse(packet.payload()).ok()?;
        let here = self.on(&station);
        let has_no_address = ip.src_addr.octets()[0] == 0;
        let by_mac = has_no_address
            .then(|| address_of(layout.client_with(station.mac())?, here.clone()))
            .flatten();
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
                || to == ours.address | !ours.netmask
                || networks.contains(&to)
        };
        let server = named.or_else(|| here.clone().any(is_for_any).then_some(nearest.address))?;
        let way_back =
            WayBack { station: (!nearest.is_loopback).then_some(station), server, client };
        let is_attached = has_no_address || nearest.is_loopback || nearest.contains(client);
        Some(Arrival { way_back, is_directed: named.is_some(), is_attached, header, data })
    }

    pub fn send(&mut self, way: &WayBack, header: Header, data: &[u8]) {
        let Some(station) = way.station else {
            let route =
                Route { local: Some(way.server.into()), ..Route::to((way.client, 0).into()) };
            self.loopback.send(route, &mut |buffer| Some(header.emit(data, buffer)));
            return self.loopback.flush();
        };
        let mut frame = [0; FRAME_ROOM];
        let payload_len = header.emit(data, &mut frame[IP_HEADER..]);
        let ip = Ipv4Repr {
            src_addr: way.server,
            dst_addr: way.client,
            next_header: IpProtocol::from(IP_PROTOCOL),
            payload_len,
            hop_limit: 64,
        };
        let mut packet = Ipv4Packet::new_unchecked(&mut frame);
        ip.emit(&mut packet, &ChecksumCapabilities::ignored());
        packet.set_dont_frag(false);
        packet.fill_checksum();
        self.ip.send(&station, &frame[..IP_HEADER + payload_len]);
    }

    /// Tells a machine of the table its address (RFC 903).
    pub fn answer_rarp(&self, station: Station, frame: &[u8], layout: &Layout) -> Option<()> {
        const ETHERNET_AND_IPV4: [u8; 6] = [0, 1, 8, 0, 6, 4];
        const REQUEST: [u8; 2] = [0, 3];
        const REPLY: [u8; 2] = [0, 4];
        let addresses =
            frame.strip_prefix(&ETHERNET_AND_IPV4)?.strip_prefix(&REQUEST)?.get(..20)?;
        let mac: [u8; 6] = *addresses[10..].first_chunk()?;
        let address =
            address_of(layout.client_with(mac).filter(|_| layout.serving)?, self.on(&station))?;
        let ours = self.on(&station).min_by_key(|ours| !ours.contains(address))?;
        let padding = [0; 18];
        self.rarp.send(
            &station,
            &[
                &ETHERNET_AND_IPV4[..],
                &REPLY,
                &ours.mac,
                &ours.address.octets(),
                &mac,
                &address.octets(),
                &padding,
            ]
            .concat(),
        );
        Some(())
    }
}
