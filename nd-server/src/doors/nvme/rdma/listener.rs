//! Takes requests to connect on a thread of its own, and hands each to the group of its address.

use crate::doors::{group_of, is_on};
use nd_base::Errno;
use nd_sys::{Postbox, wait_readable};
use nvmf::rdma::{Rejection, parse_request};
use rtrs::Error;
use rtrs::verbs::{CmEvent, CmId, EventChannel};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::{io, os::fd::AsFd, thread};

pub struct Knock {
    pub id: CmId,
    pub peer: IpAddr,
    pub local: SocketAddr,
    /// Commands.
    pub depth: u16,
    pub reads_allowed: u8,
}

/// Each group has the channel for its connections' later events. Returns where it listens.
pub fn start(
    mut address: SocketAddr,
    interfaces: Vec<u32>,
    groups: Vec<(EventChannel, Postbox<Knock>)>,
) -> io::Result<SocketAddr> {
    let channel = EventChannel::new().map_err(io::Error::other)?;
    let listener = CmId::listen(&channel, address).or_else(|error| match error {
        Error::Call { errno: Errno::EAFNOSUPPORT, .. } if address.ip() == Ipv6Addr::UNSPECIFIED => {
            address.set_ip(Ipv4Addr::UNSPECIFIED.into());
            CmId::listen(&channel, address)
        }
        _ => Err(error),
    });
    let listener = listener.map_err(io::Error::other)?;
    address.set_port(listener.port());
    thread::Builder::new().name("nvme-listener".into()).spawn(move || {
        for token in 1.. {
            wait_readable([Some(channel.as_fd())], None);
            let Some((_, CmEvent::Request(mut id, data))) = channel.next_event() else { continue };
            let ends = id.addresses().filter(|(local, _)| is_on(&interfaces, *local));
            let terms = parse_request(data.bytes())
                .and_then(|depth| Ok((depth, ends.ok_or(Rejection::NoResources)?)));
            match terms {
                Ok((depth, (local, peer))) => {
                    let (events, postbox) = &groups[group_of(peer, groups.len())];
                    let local = SocketAddr::new(local, listener.port());
                    if id.migrate(events, token).is_ok() {
                        postbox.post(Knock {
                            id,
                            peer,
                            local,
                            depth,
                            reads_allowed: data.reads_allowed,
                        });
                    }
                }
                Err(rejection) => id.reject(&rejection.emit()),
            }
        }
    })?;
    Ok(address)
}
