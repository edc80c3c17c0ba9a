//! DHCP, as the network's server or as a PXE proxy beside it.

mod message;
mod pool;
mod relay;
mod responder;
#[cfg(test)]
mod tests;

pub use super::leases::Leases;
pub use super::loaders::LoaderNames;
pub use super::sockets::Subnet;
pub use responder::{Answer, Arrival, Responder};

use std::net::{Ipv4Addr, SocketAddrV4};
use std::{fmt::Display, time::Instant};

use super::binding::{Binding, readable};
use super::limits::warn_limited;
use super::mac::{Mac, mac_text};
use super::sockets::{Interfaces, Port, connect, path_mtu};

const SERVICE: &str = "DHCP";
pub const SERVER_PORT: u16 = 67;
pub const CLIENT_PORT: u16 = 68;
pub const PXE_PORT: u16 = 4011;

pub(super) fn serve(
    mut ports: Vec<Binding<Port>>,
    interfaces: &Interfaces,
    mut responder: Responder,
) {
    let mut buffer = [0; 2048];
    loop {
        responder.note_use();
        for port in readable(&mut ports) {
            let Some(datagram) = port.receive(&mut buffer) else { continue };
            let arrival = Arrival {
                port: port.number,
                source: datagram.source,
                local: datagram.local,
                subnets: &interfaces.subnets_of(datagram.interface),
                mtu: &mtu_towards,
                now: Instant::now(),
            };
            if let Some(Answer { bytes, from, to }) = responder.answer(datagram.bytes, &arrival)
                && let Err(error) = port.send(&bytes, from, to, datagram.interface)
            {
                warn_limited(format!("cannot send DHCP from {from} to {to}: {error}"));
            }
        }
    }
}

fn refuse(mac: Mac, what: impl Display, remedy: impl Display) {
    nd_sys::refusals::refused(SERVICE, mac_text(mac), what, remedy);
}

fn mtu_towards(neighbour: Ipv4Addr) -> Option<u16> {
    path_mtu(&connect(Ipv4Addr::UNSPECIFIED, SocketAddrV4::new(neighbour, CLIENT_PORT)).ok()?).ok()
}
