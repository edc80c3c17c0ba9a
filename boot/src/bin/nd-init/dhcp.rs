//! Getting a lease for an interface that has no address yet.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use pnet_datalink::{Channel, DataLinkReceiver, DataLinkSender, NetworkInterface};
use smoltcp::iface::{Config, Interface, SocketSet, SocketStorage};
use smoltcp::phy::{self, Checksum, DeviceCapabilities, Medium};
use smoltcp::socket::dhcpv4::{self, Event, RetryConfig};
use smoltcp::time::Instant;
use smoltcp::wire::EthernetAddress;

use crate::interface::Settings;

const NETMASK: u8 = 1;
const ROUTER: u8 = 3;
const HOST_NAME: u8 = 12;
const INTERFACE_MTU: u8 = 26;
const FRAME_BYTES: usize = 1514;
const RETRY: Duration = Duration::from_secs(2);

/// Asks until a server grants a lease.
pub fn lease(nic: &NetworkInterface) -> Result<Settings> {
    let start = std::time::Instant::now();
    let now = || Instant::ZERO + start.elapsed().into();
    let mut link = Link::open(nic)?;
    let mac = nic.mac.map(|mac| EthernetAddress(mac.octets())).filter(EthernetAddress::is_unicast);
    let mut config = Config::new(mac.context("it has no Ethernet address")?.into());
    config.random_seed = nd_sys::random_u64();
    let mut interface = Interface::new(config, &mut link, now());

    let mut reply = [0; FRAME_BYTES];
    let mut socket = dhcpv4::Socket::new();
    socket.set_receive_packet_buffer(&mut reply);
    socket.set_parameter_request_list(&[NETMASK, ROUTER, HOST_NAME, INTERFACE_MTU]);
    let mut retry = RetryConfig::default();
    (retry.discover_timeout, retry.initial_request_timeout) = (RETRY.into(), RETRY.into());
    socket.set_retry_config(retry);
    let mut storage = [SocketStorage::EMPTY];
    let mut sockets = SocketSet::new(&mut storage[..]);
    let handle = sockets.add(socket);

    loop {
        interface.poll(now(), &mut link, &mut sockets);
        if let Some(Event::Configured(lease)) = sockets.get_mut::<dhcpv4::Socket>(handle).poll() {
            return Ok(settings(&lease));
        }
        link.wait_for_frame();
    }
}

fn settings(lease: &dhcpv4::Config) -> Settings {
    let option =
        |kind| Some(lease.packet.as_ref()?.options().find(|option| option.kind == kind)?.data);
    let is_plain = |name: &&str| {
        name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
    };
    let host_name =
        option(HOST_NAME).and_then(|name| Some(str::from_utf8(name).ok()?.trim_end_matches('\0')));
    Settings {
        address: lease.address,
        gateway: lease.router,
        mtu: option(INTERFACE_MTU)
            .and_then(|mtu| mtu.try_into().ok())
            .map(u16::from_be_bytes)
            .filter(|&mtu| mtu >= 576),
        host_name: host_name.filter(is_plain).map(str::to_owned),
    }
}

/// A packet socket, on which an error is a lost frame. (smoltcp's own panics when a link drops.)
struct Link {
    sender: Box<dyn DataLinkSender>,
    receiver: Box<dyn DataLinkReceiver>,
    arrived: Option<Vec<u8>>,
}

impl Link {
    const TICK: Duration = Duration::from_millis(200);

    fn open(nic: &NetworkInterface) -> Result<Self> {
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
