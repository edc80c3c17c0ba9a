//! Opening the nd door's sockets, so that each client's packets reach just one group.

use super::{NdDoor, Reach};
use crate::doors::Listening;
use nd_base::Transport;
use nd_sys::datagram::{Sharing, Socket};
use nd_sys::interfaces::broadcast_routes;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

pub fn listen_on_raw_ip(groups: usize, interfaces: &[u32]) -> io::Result<Listening> {
    let reach =
        Reach { interfaces: interfaces.to_vec(), answers_broadcasts: true, speaks_as: None };
    let open = |group: usize| {
        let socket = Socket::raw(nd_proto::IP_PROTOCOL)?;
        socket.keep_share(group as u32, groups as u32)?;
        Ok((group, NdDoor::boxed(Transport::Ip, socket, reach.clone())?))
    };
    let doors = (0..groups).map(open).collect::<io::Result<_>>()?;
    Ok(Listening {
        transport: Transport::Ip,
        address: format!("protocol {}", nd_proto::IP_PROTOCOL),
        port: 0,
        doors,
    })
}

/// The IPv6 wildcard means every address of both kinds, or of IPv4 alone on a machine with no IPv6.
pub fn listen_on_udp(
    mut address: SocketAddr,
    groups: usize,
    interfaces: &[u32],
) -> io::Result<Listening> {
    let is_everywhere = address.ip() == Ipv6Addr::UNSPECIFIED;
    if is_everywhere {
        address.set_ip(Ipv4Addr::UNSPECIFIED.into());
    }
    let mut listening =
        Listening { transport: Transport::Udp, address: String::new(), port: 0, doors: Vec::new() };
    address.set_port(add_sockets(&mut listening, address, groups, interfaces)?);
    (listening.address, listening.port) = (address.to_string(), address.port());
    if is_everywhere {
        let v6 = SocketAddr::new(Ipv6Addr::UNSPECIFIED.into(), address.port());
        match add_sockets(&mut listening, v6, groups, interfaces) {
            Ok(_) => listening.address = format!("{address} and {v6}"),
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => return Err(error),
            Err(_) => {}
        }
    }
    // A socket with an address of its own hears no broadcast.
    let own_network = broadcast_routes(&[], address.port())
        .into_iter()
        .find(|route| route.local == Some(address.ip()));
    if let Some(route) = own_network.filter(|route| route.peer.ip() == Ipv4Addr::BROADCAST) {
        let reach = Reach {
            interfaces: vec![route.interface],
            answers_broadcasts: true,
            speaks_as: route.local,
        };
        listening.doors.push((
            0,
            NdDoor::boxed(Transport::Udp, Socket::udp(route.peer, Sharing::Broadcasts)?, reach)?,
        ));
    }
    Ok(listening)
}

/// Returns the port.
fn add_sockets(
    listening: &mut Listening,
    mut address: SocketAddr,
    groups: usize,
    interfaces: &[u32],
) -> io::Result<u16> {
    // A shared socket would quietly join another server's, so the port is first shown to be free.
    address.set_port(Socket::udp(address, Sharing::Alone)?.port());
    for group in 0..groups {
        let reach = Reach {
            interfaces: interfaces.to_vec(),
            answers_broadcasts: group == 0,
            speaks_as: None,
        };
        listening.doors.push((
            group,
            NdDoor::boxed(Transport::Udp, Socket::udp(address, Sharing::ByPeer)?, reach)?,
        ));
    }
    Ok(address.port())
}
