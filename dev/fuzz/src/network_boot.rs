//! DHCP, its stored leases, TFTP, HTTP, and options on their way into a boot script.

use crate::fixtures::pieces;
use nd_boot::http::Policy;
use nd_boot::net::dhcp::{Arrival, Leases, LoaderNames, Responder, Subnet};
use nd_boot::net::tftp::{Packet, Sender};
use nd_boot::net::{Config, Image, Mac, Machine, Mode, Site, Step, script};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::{Duration, Instant};
use std::{io, sync::Arc};

const SERVER: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);

/// Covers every address, and every odd MAC.
struct Everyone;

impl Site for Everyone {
    fn machine_with(&self, mac: Mac) -> Option<Machine> {
        self.machine_at(Ipv4Addr::new(192, 0, 2, mac[5])).filter(|_| mac[5] % 2 == 1)
    }

    fn machine_at(&self, address: Ipv4Addr) -> Option<Machine> {
        Some(Machine { addresses: vec![address], host_name: "pc".into(), machine_id: None })
    }

    fn reserves(&self, address: Ipv4Addr) -> bool {
        address.to_bits() % 2 == 1
    }

    fn covers_part_of(&self, _: Ipv4Addr, _: u8) -> bool {
        true
    }

    fn image_for(&self, _: Ipv4Addr, _: bool) -> io::Result<Arc<dyn Image>> {
        Err(io::ErrorKind::NotFound.into())
    }

    fn reached(&self, _: Option<Mac>, _: Option<Ipv4Addr>, _: Step) {}
}

/// Reads `input` as DHCP, TFTP and HTTP requests, as an ARP reply, as another server's broadcast, as stored leases,
/// and as options for the kernel.
pub fn network_boot(input: &[u8]) {
    dhcp(input, Mode::Serve, 67);
    dhcp(input, Mode::Proxy, if input.len().is_multiple_of(2) { 67 } else { 4011 });
    tftp(input);
    let _ = nd_sys::probe::parse_reply(input);
    let _ = nd_server::formats::parse_announcement(input);
    Policy::FILES.parse(input, false);
    Policy::PAGES.parse(input, true);
    let _ = Leases::new(Some(input), Box::new(|_| Ok(())));
    let text = String::from_utf8_lossy(input);
    let server = SocketAddrV4::new(SERVER, 80);
    assert_eq!(
        script::wait(server, &text).lines().count(),
        script::wait(server, "").lines().count()
    );
    if script::check_options(&text).is_ok() {
        let shape =
            |text| ["\n", " || ", "${"].map(|s| script::boot(server, text).matches(s).count());
        assert_eq!(shape(&text), shape("a"));
    }
}

/// Each piece is the last byte of a MAC, then the client's and the relay's address, then options.
fn dhcp(input: &[u8], mode: Mode, port: u16) {
    let config = Config {
        mode,
        interfaces: Vec::new(),
        state_dir: "".into(),
        range: Some((Ipv4Addr::new(192, 0, 2, 0), Ipv4Addr::new(192, 0, 2, 6))),
        router: None,
        dns: Vec::new(),
        lease_time: Duration::from_secs(60),
        http_port: 80,
        nd_port: 0,
        loaders: None,
        kernel_options: String::new(),
    };
    let loaders = LoaderNames { bios: Some("bios"), uefi: None };
    let leases = Leases::new(None, Box::new(|_| Ok(()))).unwrap();
    let mut responder = Responder::new(config, Arc::new(Everyone), loaders, leases);
    let arrival = Arrival {
        port,
        source: SocketAddrV4::new(Ipv4Addr::new(192, 0, 2, 2), 68),
        local: Some(SERVER),
        subnets: &[Subnet { address: SERVER, netmask: Ipv4Addr::new(255, 255, 255, 0) }],
        mtu: &|_| Some(1500),
        now: Instant::now(),
    };
    responder.answer(input, &arrival);
    for (fields, options) in pieces(input).filter_map(<[u8]>::split_first_chunk::<9>) {
        let mut bytes = [&[1, 1, 6][..], &[0; 233], &[99, 130, 83, 99], options].concat();
        bytes[33] = fields[0];
        bytes[12..16].copy_from_slice(&fields[1..5]);
        bytes[24..28].copy_from_slice(&fields[5..]);
        responder.answer(&bytes, &arrival);
    }
}

fn tftp(input: &[u8]) {
    let mut packets = pieces(input);
    let Some(Packet::Read(request)) = packets.next().and_then(Packet::parse) else { return };
    let mut now = Instant::now();
    let mut sender = Sender::new(&request, 4096, 1500, now);
    let mut file = &[0; 4096][..];
    for packet in packets {
        sender.poll(now, &mut file, |sent| assert!(sent.len() <= 1472)).unwrap();
        sender.receive(packet);
        now += Duration::from_millis(300);
    }
}
