//! The settings and sockets of extended nd. Each client's packets reach just one group.

use super::tcp::TcpDoor;
use super::{NdDoor, PacketFilter};
use crate::doors::flags::{listen_flag, switch_flag};
use crate::doors::stream::{self, Steering};
use crate::doors::{Bound, Host, Listening, Offer, Protocol};
use crate::model::listen::Listen;
use clap::{Arg, ArgMatches};
use nd_base::Transport;
use nd_sys::datagram::{Sharing, Socket};
use nd_sys::interfaces::broadcast_routes;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::sync::{Arc, OnceLock};

/// Extended nd on raw IP.
#[derive(Debug, Default)]
pub(crate) struct RawIp {
    pub is_on: Option<bool>,
}

impl Protocol for RawIp {
    fn transport(&self) -> Transport {
        Transport::Ip
    }

    fn flags(&self) -> Vec<Arg> {
        let help = "Whether to serve on raw IP, protocol 77 [default: on, given the privilege]";
        vec![switch_flag("ip", help).display_order(20)]
    }

    fn configure(&mut self, flags: &ArgMatches) -> Result<(), String> {
        self.is_on = flags.get_one("ip").copied();
        Ok(())
    }

    fn offer(&self, _: &Host) -> Option<Offer> {
        self.is_on.unwrap_or(true).then_some(Offer::without_address(self.is_on.is_some()))
    }

    fn bind(&self, _: Offer, host: &Host) -> io::Result<Bound> {
        let filter = PacketFilter {
            interfaces: host.interfaces.clone(),
            answers_broadcasts: true,
            speaks_as: None,
        };
        let mut listening = Listening::described_as(format!("protocol {}", nd_proto::IP_PROTOCOL));
        for group in 0..host.groups {
            let socket = Socket::raw(nd_proto::IP_PROTOCOL)?;
            socket.keep_share(group as u32, host.groups as u32)?;
            listening.add_door(group, NdDoor::new(Transport::Ip, socket, filter.clone())?);
        }
        Ok(Bound::ready(listening))
    }
}

/// Extended nd on UDP.
#[derive(Debug, Default)]
pub(crate) struct Udp {
    listen: Option<Listen>,
    /// Its address, once it has a port.
    bound: Arc<OnceLock<SocketAddr>>,
}

impl Udp {
    pub fn new(listen: Option<Listen>) -> Self {
        Self { listen, bound: Arc::default() }
    }
}

impl Protocol for Udp {
    fn transport(&self) -> Transport {
        Transport::Udp
    }

    fn flags(&self) -> Vec<Arg> {
        let help = "Where to serve on UDP, or off [default: every address, port 7077]";
        vec![listen_flag("udp", help).display_order(40)]
    }

    fn configure(&mut self, flags: &ArgMatches) -> Result<(), String> {
        self.listen = flags.get_one("udp").copied();
        Ok(())
    }

    fn offer(&self, _: &Host) -> Option<Offer> {
        Offer::on_by_default(self.listen, nd_proto::UDP_PORT)
    }

    /// The IPv6 wildcard means every address of both kinds, or of IPv4 alone on a machine with no IPv6.
    fn bind(&self, offer: Offer, host: &Host) -> io::Result<Bound> {
        let mut address: SocketAddr = offer.socket_address()?;
        let is_everywhere: bool = address.ip() == Ipv6Addr::UNSPECIFIED;
        if is_everywhere {
            address.set_ip(Ipv4Addr::UNSPECIFIED.into());
        }
        address.set_port(free_port(address)?);
        let mut listening = Listening::at(address);
        add_sockets(&mut listening, address, host)?;
        if is_everywhere {
            let v6 = SocketAddr::new(Ipv6Addr::UNSPECIFIED.into(), address.port());
            match free_port(v6).and_then(|_| add_sockets(&mut listening, v6, host)) {
                Ok(()) => listening.description = format!("{address} and {v6}"),
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => return Err(error),
                Err(_) => {}
            }
        }
        add_broadcast_socket(&mut listening, address)?;
        let _ = self.bound.set(SocketAddr::new(offer.socket_address()?.ip(), address.port()));
        Ok(Bound::ready(listening))
    }
}

/// Extended nd on TCP. It has the address and port of UDP, which is how clients find it.
#[derive(Debug)]
pub(crate) struct Tcp {
    is_on: Option<bool>,
    udp: Arc<OnceLock<SocketAddr>>,
}

impl Tcp {
    /// `udp` must be bound first.
    pub fn beside(udp: &Udp) -> Self {
        Self { is_on: None, udp: udp.bound.clone() }
    }
}

impl Protocol for Tcp {
    fn transport(&self) -> Transport {
        Transport::Tcp
    }

    fn flags(&self) -> Vec<Arg> {
        let help = "Whether to serve on TCP too, at the address and port of --udp [default: on]";
        vec![switch_flag("tcp", help).display_order(45)]
    }

    fn configure(&mut self, flags: &ArgMatches) -> Result<(), String> {
        self.is_on = flags.get_one("tcp").copied();
        if self.is_on == Some(true) && flags.get_one("udp") == Some(&Listen::Off) {
            return Err("clients find TCP by the port of UDP: turn --udp on, or --tcp off".into());
        }
        Ok(())
    }

    fn offer(&self, _: &Host) -> Option<Offer> {
        let address: SocketAddr = *self.udp.get().filter(|_| self.is_on != Some(false))?;
        Some(Offer { is_required: self.is_on.is_some(), address: Some(address) })
    }

    fn bind(&self, offer: Offer, _: &Host) -> io::Result<Bound> {
        let port: u16 = offer.socket_address()?.port();
        // Unlike UDP's, a port that is taken does not stop a server that was not asked for it.
        let listener: TcpListener = offer.bind_tcp().map_err(|error| match error.kind() {
            io::ErrorKind::AddrInUse => io::Error::other(format!(
                "TCP port {port} is in use: stop the program that has it, or choose another port with --udp"
            )),
            _ => error,
        })?;
        Ok(Bound::then(move |host| {
            stream::listen(Transport::Tcp, listener, host, Steering::InTurn, TcpDoor::new)
        }))
    }
}

/// A shared socket would quietly join another server's, so the port is first shown to be free.
fn free_port(address: SocketAddr) -> io::Result<u16> {
    Ok(Socket::udp(address, Sharing::Alone)?.port())
}

fn add_sockets(listening: &mut Listening, address: SocketAddr, host: &Host) -> io::Result<()> {
    for group in 0..host.groups {
        let filter = PacketFilter {
            interfaces: host.interfaces.clone(),
            answers_broadcasts: group == 0,
            speaks_as: None,
        };
        let socket = Socket::udp(address, Sharing::ByPeer)?;
        listening.add_door(group, NdDoor::new(Transport::Udp, socket, filter)?);
    }
    Ok(())
}

/// A socket that is bound to one address hears no broadcast, so another listens on its behalf.
fn add_broadcast_socket(listening: &mut Listening, address: SocketAddr) -> io::Result<()> {
    let own_network = broadcast_routes(&[], address.port())
        .into_iter()
        .find(|route| route.local == Some(address.ip()));
    if let Some(route) = own_network.filter(|route| route.peer.ip() == Ipv4Addr::BROADCAST) {
        let filter = PacketFilter {
            interfaces: vec![route.interface],
            answers_broadcasts: true,
            speaks_as: route.local,
        };
        let socket = Socket::udp(route.peer, Sharing::Broadcasts)?;
        listening.add_door(0, NdDoor::new(Transport::Udp, socket, filter)?);
    }
    Ok(())
}
