//! DHCP's messages (RFCs 2131 and 2132), and what PXE and iPXE put in them.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

pub use smoltcp::wire::DhcpMessageType as Kind;
use smoltcp::wire::{ArpHardware, DhcpFlags, DhcpOpCode, DhcpPacket, EthernetAddress};

use crate::net::Mac;

pub mod option {
    pub const NETMASK: u8 = 1;
    pub const ROUTER: u8 = 3;
    pub const DNS: u8 = 6;
    pub const HOST_NAME: u8 = 12;
    pub const DOMAIN: u8 = 15;
    pub const MTU: u8 = 26;
    pub const NTP: u8 = 42;
    pub const VENDOR: u8 = 43;
    pub const REQUESTED_ADDRESS: u8 = 50;
    pub const LEASE_TIME: u8 = 51;
    pub const KIND: u8 = 53;
    pub const SERVER: u8 = 54;
    pub const WANTED: u8 = 55;
    pub const VENDOR_CLASS: u8 = 60;
    pub const CLIENT_ID: u8 = 61;
    pub const USER_CLASS: u8 = 77;
    pub const RELAY: u8 = 82;
    pub const ARCHITECTURE: u8 = 93;
    pub const UUID: u8 = 97;
    pub const IPXE: u8 = 175;
    pub const END: u8 = 255;
}

pub const PXE_CLASS: &[u8] = b"PXEClient";
const MAGIC: u32 = 0x6382_5363;
const FILE_FIELD: std::ops::Range<usize> = 108..236;
const FIXED_BYTES: usize = 240;
/// Relays and old firmware drop what is shorter than BOOTP's message.
const MIN_BYTES: usize = 300;
const IPXE_HAS_HTTP: u8 = 19;
const IPXE_HAS_BZIMAGE: u8 = 24;
const IPXE_HAS_EFI: u8 = 36;

#[derive(Clone, Debug)]
pub struct Request {
    pub kind: Kind,
    pub mac: Mac,
    /// The address that it is already using.
    pub current: Option<Ipv4Addr>,
    pub relay: Option<Ipv4Addr>,
    transaction: u32,
    flags: DhcpFlags,
    options: BTreeMap<u8, Vec<u8>>,
}

impl Request {
    /// None for anything but a DHCP request from an Ethernet address.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let packet = DhcpPacket::new_checked(bytes).ok()?;
        let is_request = packet.opcode() == DhcpOpCode::Request
            && packet.magic_number() == MAGIC
            && (packet.hardware_type(), packet.hardware_len()) == (ArpHardware::Ethernet, 6)
            && packet.client_hardware_address().is_unicast();
        let mut options = BTreeMap::<u8, Vec<u8>>::new();
        for option in packet.options() {
            options.entry(option.kind).or_default().extend(option.data);
        }
        let given = |address: Ipv4Addr| Some(address).filter(|address| !address.is_unspecified());
        is_request.then_some(Self {
            kind: Kind::from(*options.get(&option::KIND)?.first()?),
            mac: packet.client_hardware_address().0,
            current: given(packet.client_ip()),
            relay: given(packet.relay_agent_ip()),
            transaction: packet.transaction_id(),
            flags: packet.flags(),
            options,
        })
    }

    pub fn option(&self, code: u8) -> Option<&[u8]> {
        self.options.get(&code).map(Vec::as_slice)
    }

    pub fn address_in(&self, code: u8) -> Option<Ipv4Addr> {
        <[u8; 4]>::try_from(self.option(code)?).ok().map(Ipv4Addr::from)
    }

    /// The address that it asks for, or else has.
    pub fn claimed(&self) -> Option<Ipv4Addr> {
        self.address_in(option::REQUESTED_ADDRESS).filter(|a| !a.is_unspecified()).or(self.current)
    }

    /// What PXE firmware says of its machine (RFC 4578).
    pub(super) fn uuid(&self) -> Option<[u8; 16]> {
        self.option(option::UUID)?.strip_prefix(&[0])?.try_into().ok()
    }

    pub fn wants(&self, code: u8) -> bool {
        self.option(option::WANTED).is_some_and(|codes| codes.contains(&code))
    }

    /// None unless it is from a PXE client.
    pub fn architecture(&self) -> Option<u16> {
        let class = self.option(option::VENDOR_CLASS)?.strip_prefix(PXE_CLASS)?;
        let in_option =
            || Some(u16::from_be_bytes(*self.option(option::ARCHITECTURE)?.first_chunk()?));
        let in_class =
            || str::from_utf8(class.strip_prefix(b":Arch:")?.get(..5)?).ok()?.parse().ok();
        Some(in_option().or_else(in_class).unwrap_or(0))
    }

    /// Whether it is an iPXE that can fetch Linux by HTTP and start it.
    pub fn can_run_script(&self) -> bool {
        let mut rest = self.option(option::IPXE).unwrap_or_default();
        let mut features = Vec::new();
        while let [code, length, after @ ..] = rest {
            features.push(*code);
            rest = after.get(usize::from(*length)..).unwrap_or_default();
        }
        matches!(self.option(option::USER_CLASS), Some(b"iPXE" | b"\x04iPXE"))
            && features.contains(&IPXE_HAS_HTTP)
            && (features.contains(&IPXE_HAS_BZIMAGE) || features.contains(&IPXE_HAS_EFI))
    }
}

pub struct Reply {
    pub kind: Kind,
    pub server: Ipv4Addr,
    pub granted: Option<Ipv4Addr>,
    pub boot_file: Option<String>,
    options: Vec<u8>,
}

impl Reply {
    pub fn new(kind: Kind, server: Ipv4Addr) -> Self {
        let mut reply = Self { kind, server, granted: None, boot_file: None, options: Vec::new() };
        reply.add(option::KIND, &[kind.into()]);
        reply.add(option::SERVER, &server.octets());
        reply
    }

    /// An empty value adds nothing.
    pub fn add(&mut self, code: u8, value: &[u8]) {
        for part in value.chunks(255) {
            self.options.extend([code, part.len() as u8]);
            self.options.extend(part);
        }
    }

    pub fn encode(mut self, request: &Request) -> Vec<u8> {
        for code in [option::CLIENT_ID, option::RELAY] {
            self.add(code, request.option(code).unwrap_or_default());
        }
        let mut bytes = vec![0; FIXED_BYTES];
        let mut packet = DhcpPacket::new_unchecked(&mut bytes);
        let or_none = |address: Option<Ipv4Addr>| address.unwrap_or(Ipv4Addr::UNSPECIFIED);
        packet.set_opcode(DhcpOpCode::Reply);
        packet.set_hardware_type(ArpHardware::Ethernet);
        packet.set_hardware_len(6);
        packet.set_transaction_id(request.transaction);
        // A relay can reach a client that is given no address only by broadcast.
        let has_no_address = self.kind == Kind::Nak || self.granted.or(request.current).is_none();
        packet.set_flags(if has_no_address { DhcpFlags::BROADCAST } else { request.flags });
        packet.set_client_ip(or_none(request.current.filter(|_| self.kind == Kind::Ack)));
        packet.set_your_ip(or_none(self.granted));
        packet.set_server_ip(or_none(self.boot_file.as_ref().map(|_| self.server)));
        packet.set_relay_agent_ip(or_none(request.relay));
        packet.set_client_hardware_address(EthernetAddress(request.mac));
        packet.set_magic_number(MAGIC);
        let name = self.boot_file.unwrap_or_default();
        for (slot, byte) in bytes[FILE_FIELD].iter_mut().zip(name.bytes()) {
            *slot = byte;
        }
        bytes.extend(self.options);
        bytes.push(option::END);
        bytes.resize(bytes.len().max(MIN_BYTES), 0);
        bytes
    }
}
