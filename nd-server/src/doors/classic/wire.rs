//! The classic door's sockets.

use super::frames::{Arrival, ReturnPath, Segment};
use crate::model::layout::Layout;
use nd_proto::classic::Header;
use nd_proto::{IP_PROTOCOL, extended::packet::MARK};
use nd_sys::datagram::{Outbox, Outlet, Route, Socket};
use nd_sys::interfaces::{Attachment, attachments};
use nd_sys::link_layer::{FrameSocket, Station};
use smoltcp::phy::ChecksumCapabilities;
use smoltcp::wire::{IpProtocol, Ipv4Packet, Ipv4Repr};
use std::io;
use std::time::{Duration, Instant};

const ETHER_IP: u16 = 0x0800;
const ETHER_RARP: u16 = 0x8035;
const IP_HEADER: usize = 20;
/// The longest IP packet that is read or written.
pub const FRAME_ROOM: usize = 1536;
/// This machine's addresses are looked up again this often, while frames come.
const ADDRESSES_LAST: Duration = Duration::from_secs(1);

pub struct Wire {
    pub ip: FrameSocket,
    pub rarp: FrameSocket,
    loopback: Outbox,
    /// By index. Empty means all.
    interfaces: Vec<u32>,
    attachments: Vec<Attachment>,
    look_again_at: Instant,
}

impl Wire {
    pub fn open(interfaces: &[u32]) -> io::Result<Self> {
        let ip = FrameSocket::open(ETHER_IP)?;
        let raw = Socket::raw(IP_PROTOCOL)?;
        ip.keep_ip_protocol(IP_PROTOCOL, MARK)?;
        // It hears nothing, but while it exists the kernel does not tell clients that the protocol is unreachable.
        raw.keep_share(1, 1)?;
        let rarp = FrameSocket::open(ETHER_RARP)?;
        let loopback = Outbox::new(&raw)?;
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
            self.attachments = attachments();
            self.look_again_at = now + ADDRESSES_LAST;
        }
    }

    pub fn send(&mut self, way: &ReturnPath, header: Header, data: &[u8]) {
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

    /// None for an interface that is not served.
    fn segment(&self, station: &Station) -> Option<Segment<'_>> {
        let interface = station.interface();
        (self.interfaces.is_empty() || self.interfaces.contains(&interface))
            .then_some(Segment { attachments: &self.attachments, interface })
    }

    pub fn read<'a>(
        &self,
        station: Station,
        frame: &'a [u8],
        layout: &Layout,
    ) -> Option<Arrival<'a>> {
        let mut arrival = self.segment(&station)?.read(station.mac(), frame, layout)?;
        arrival.way_back.station = (!arrival.is_on_loopback).then_some(station);
        Some(arrival)
    }

    pub fn answer_rarp(&self, station: Station, frame: &[u8], layout: &Layout) {
        if let Some(answer) =
            self.segment(&station).and_then(|segment| segment.answer_rarp(frame, layout))
        {
            self.rarp.send(&station, &answer);
        }
    }
}
