//! Getting a lease for an interface that has no address yet.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use nd_boot::init::{Lease, Services, Settings, is_plain_name};
use pnet_datalink::{Channel, DataLinkReceiver, DataLinkSender};
use smoltcp::iface::{Config, Interface, SocketSet, SocketStorage};
use smoltcp::phy::{self, Checksum, DeviceCapabilities, Medium};
use smoltcp::socket::dhcpv4::{self, Event, RetryConfig};
use smoltcp::time::Instant;
use smoltcp::wire::{DhcpRepr, EthernetAddress};

use crate::clock::uptime;
use crate::interface::Nic;

const NETMASK: u8 = 1;
const ROUTER: u8 = 3;
const HOST_NAME: u8 = 12;
const INTERFACE_MTU: u8 = 26;
const FRAME_BYTES: usize = 1514;
const RETRY: Duration = Duration::from_secs(2);

/// Asks until a server grants a lease.
pub fn lease(nic: Nic) -> Result<(Settings, Lease)> {
    let mut link = Link::open(nic)?;
    Ok(ask(nic.mac, &mut link, uptime, Link::wait_for_frame))
}

fn ask<D: phy::Device>(
    mac: EthernetAddress,
    link: &mut D,
    clock: impl Fn() -> Duration,
    mut wait: impl FnMut(&mut D),
) -> (Settings, Lease) {
    let now = || Instant::ZERO + clock().into();
    let mut config = Config::new(mac.into());
    config.random_seed = nd_sys::random_u64();
    let mut interface = Interface::new(config, link, now());

    let mut reply = [0; FRAME_BYTES];
    let wanted: Vec<u8> =
        [[NETMASK, ROUTER, HOST_NAME, INTERFACE_MTU], Services::DHCP_OPTIONS].concat();
    let mut socket = dhcpv4::Socket::new();
    socket.set_receive_packet_buffer(&mut reply);
    socket.set_parameter_request_list(&wanted);
    let mut retry = RetryConfig::default();
    retry.discover_timeout = RETRY.into();
    retry.initial_request_timeout = RETRY.into();
    socket.set_retry_config(retry);
    let mut storage = [SocketStorage::EMPTY];
    let mut sockets = SocketSet::new(&mut storage[..]);
    let handle = sockets.add(socket);

    loop {
        interface.poll(now(), link, &mut sockets);
        if let Some(Event::Configured(granted)) = sockets.get_mut::<dhcpv4::Socket>(handle).poll() {
            let ack = granted.packet.as_ref().and_then(|packet| DhcpRepr::parse(packet).ok());
            let address = granted.address.address();
            let server = granted.server.identifier;
            return (settings(&granted), Lease::new(mac, address, server, ack.as_ref(), clock()));
        }
        wait(link);
    }
}

fn settings(lease: &dhcpv4::Config) -> Settings {
    let option =
        |kind| Some(lease.packet.as_ref()?.options().find(|option| option.kind == kind)?.data);
    // A long option comes in parts.
    let whole_option = |kind: u8| -> Vec<u8> {
        let options = lease.packet.iter().flat_map(|packet| packet.options());
        options.filter(|part| part.kind == kind).flat_map(|part| part.data).copied().collect()
    };
    let host_name =
        option(HOST_NAME).and_then(|name| Some(str::from_utf8(name).ok()?.trim_end_matches('\0')));
    let mtu: Option<[u8; 2]> = option(INTERFACE_MTU).and_then(|bytes| bytes.try_into().ok());
    let mut settings = Settings::new(lease.address);
    settings.gateway = lease.router;
    settings.mtu = mtu.map(u16::from_be_bytes).filter(|&mtu| mtu >= 576);
    settings.host_name = host_name.filter(|name| is_plain_name(name)).map(str::to_owned);
    settings.services = Services::from_dhcp(whole_option);
    settings
}

/// A packet socket, on which an error is a lost frame. (smoltcp's own panics when a link drops.)
struct Link {
    sender: Box<dyn DataLinkSender>,
    receiver: Box<dyn DataLinkReceiver>,
    arrived: Option<Vec<u8>>,
}

impl Link {
    const TICK: Duration = Duration::from_millis(200);

    fn open(nic: Nic) -> Result<Self> {
        let found = pnet_datalink::interfaces().into_iter().find(|found| found.index == nic.index);
        let nic = &found.context("the interface has gone")?;
        let config = pnet_datalink::Config {
            read_timeout: Some(Self::TICK),
            promiscuous: false,
            ..Default::default()
        };
        let Channel::Ethernet(sender, receiver) = pnet_datalink::channel(nic, config)? else {
            bail!("it is not Ethernet")
        };
        Ok(Self { sender, receiver, arrived: None })
    }

    fn wait_for_frame(&mut self) {
        match self.receiver.next() {
            Ok(frame) => self.arrived = Some(frame.to_vec()),
            Err(error) if error.kind() == std::io::ErrorKind::TimedOut => {}
            Err(_) => std::thread::sleep(Self::TICK),
        }
    }
}

impl phy::Device for Link {
    type RxToken<'a> = Arrived;
    type TxToken<'a> = &'a mut Link;

    fn receive(&mut self, _: Instant) -> Option<(Arrived, &mut Link)> {
        Some((Arrived(self.arrived.take()?), self))
    }

    fn transmit(&mut self, _: Instant) -> Option<&mut Link> {
        Some(self)
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        capabilities.medium = Medium::Ethernet;
        capabilities.max_transmission_unit = FRAME_BYTES;
        // A server on a virtual machine's own host leaves the checksum to hardware that the reply never passes.
        capabilities.checksum.udp = Checksum::Tx;
        capabilities
    }
}

struct Arrived(Vec<u8>);

impl phy::RxToken for Arrived {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, read: F) -> R {
        read(&self.0)
    }
}

impl phy::TxToken for &mut Link {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, length: usize, fill: F) -> R {
        let mut frame = vec![0; length];
        let result = fill(&mut frame);
        self.sender.send_to(&frame, None);
        result
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::net::Ipv4Addr;

    use smoltcp::phy::{Device, Loopback, RxToken};
    use smoltcp::wire::{DhcpMessageType, DhcpPacket, Ipv4Packet};

    use super::*;

    const SERVER: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
    /// Ethernet, IP and UDP.
    const HEADERS: usize = 14 + 20 + 8;

    /// Turns a client's broadcast into the server's.
    fn answer(question: &[u8]) -> Vec<u8> {
        let packet = DhcpPacket::new_checked(&question[HEADERS..]).unwrap();
        let asked = DhcpRepr::parse(&packet).unwrap();
        let is_first = asked.message_type == DhcpMessageType::Discover;
        let reply = DhcpRepr {
            message_type: if is_first { DhcpMessageType::Offer } else { DhcpMessageType::Ack },
            your_ip: Ipv4Addr::new(192, 0, 2, 2),
            server_identifier: Some(SERVER),
            subnet_mask: Some(Ipv4Addr::new(255, 255, 255, 0)),
            lease_duration: Some(600),
            ..asked
        };
        let mut frame = [&question[..HEADERS], &[0; 400]].concat();
        reply.emit(&mut DhcpPacket::new_unchecked(&mut frame[HEADERS..])).unwrap();
        frame[34..HEADERS]
            .copy_from_slice([67u16, 68, 408, 0].map(u16::to_be_bytes).as_flattened());
        let mut ip = Ipv4Packet::new_unchecked(&mut frame[14..]);
        ip.set_src_addr(SERVER);
        ip.set_total_len(428);
        ip.fill_checksum();
        frame
    }

    /// What the client sends stays in `sent`, until the test takes it.
    struct Wire {
        sent: Loopback,
        arrived: Option<Vec<u8>>,
    }

    impl Device for Wire {
        type RxToken<'a> = Arrived;
        type TxToken<'a> = <Loopback as Device>::TxToken<'a>;

        fn receive(&mut self, now: Instant) -> Option<(Arrived, Self::TxToken<'_>)> {
            Some((Arrived(self.arrived.take()?), self.sent.transmit(now)?))
        }

        fn transmit(&mut self, now: Instant) -> Option<Self::TxToken<'_>> {
            self.sent.transmit(now)
        }

        fn capabilities(&self) -> DeviceCapabilities {
            self.sent.capabilities()
        }
    }

    #[test]
    fn a_server_that_starts_a_quarter_of_an_hour_late_is_heard_at_once() {
        const LATE: Duration = Duration::from_secs(15 * 60);
        let now = Cell::new(Duration::ZERO);
        let mut unanswered = 0;
        let mut wire = Wire { sent: Loopback::new(Medium::Ethernet), arrived: None };
        let wait = |wire: &mut Wire| {
            match wire.sent.receive(Instant::ZERO) {
                Some(_) if now.get() < LATE => unanswered += 1,
                Some((frame, _)) => wire.arrived = Some(frame.consume(answer)),
                None => {}
            }
            now.set(now.get() + Link::TICK);
            assert!(now.get() < LATE + 2 * RETRY, "it has stopped asking");
        };
        let (settings, lease) =
            ask(EthernetAddress([2, 0, 0, 0, 0, 2]), &mut wire, || now.get(), wait);
        assert_eq!(settings.address.to_string(), "192.0.2.2/24");
        assert_eq!(lease.renew_at, now.get() + Duration::from_secs(300));
        assert_eq!(unanswered, LATE.as_secs() / RETRY.as_secs());
    }
}
