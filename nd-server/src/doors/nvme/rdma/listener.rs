//! Takes requests to connect on a thread of its own, and hands each to the group of its address.

use crate::doors::addresses::{group_of, is_on};
use crate::model::refused::{CHECK_CLIENT, Machine};
use nd_base::{Errno, Transport};
use nd_sys::Postbox;
use nvmf::rdma::{Rejection, parse_request};
use rtrs::Error;
use rtrs::verbs::{Acceptor, CmId, EventChannel, Health, PrivateData};
use std::fmt::Display;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::{io, sync::Arc, thread};

pub const CHECK_THE_SERVER: &str = "run `ndctl doctor`";

pub struct ConnectRequest {
    pub id: CmId,
    pub peer: IpAddr,
    pub local: SocketAddr,
    /// Commands.
    pub depth: u16,
    pub reads_allowed: u8,
}

/// Counts and logs a connection that was refused, or cut off.
pub fn report(machine: &Machine, why: impl Display, remedy: impl Display) {
    machine.refused(Transport::NvmeRdma, format_args!("refused a connection ({why})"), remedy);
}

/// Each group has the channel for its connections' later events. Returns where it listens.
pub fn start(
    address: SocketAddr,
    interfaces: Vec<u32>,
    groups: Vec<(EventChannel, Postbox<ConnectRequest>)>,
    health: &Arc<Health>,
) -> io::Result<SocketAddr> {
    let acceptor = Acceptor::bind(address, health.clone()).or_else(|error| match error {
        Error::Call { errno: Errno::EAFNOSUPPORT, .. } if address.ip() == Ipv6Addr::UNSPECIFIED => {
            Acceptor::bind((Ipv4Addr::UNSPECIFIED, address.port()).into(), health.clone())
        }
        _ => Err(error),
    });
    let mut acceptor: Acceptor = acceptor.map_err(io::Error::other)?;
    let address: SocketAddr = acceptor.address();
    thread::Builder::new().name("nvme-listener".into()).spawn(move || {
        for token in 1.. {
            let Some((id, data)) = acceptor.accept(None) else { return };
            let Some(mut request) = check(id, &data, &interfaces, address.port()) else { continue };
            let (events, postbox) = &groups[group_of(request.peer, groups.len())];
            match request.id.migrate(events, token) {
                Ok(()) => postbox.post(request),
                Err(error) => report(&unnamed(request.peer), error, CHECK_THE_SERVER),
            }
        }
    })?;
    Ok(address)
}

/// This thread does not have the table.
const fn unnamed(address: IpAddr) -> Machine {
    Machine { address, name: None }
}

/// None for a request that it has rejected.
fn check(id: CmId, data: &PrivateData, interfaces: &[u32], port: u16) -> Option<ConnectRequest> {
    let (local, peer) = id.addresses()?;
    let rejection: Rejection = match parse_request(data.bytes()) {
        Ok(depth) if is_on(interfaces, local) => {
            let local = SocketAddr::new(local, port);
            return Some(ConnectRequest {
                id,
                peer,
                local,
                depth,
                reads_allowed: data.reads_allowed,
            });
        }
        Ok(_) => {
            let remedy = "use another of the server's addresses, or add that --interface";
            report(&unnamed(peer), Error::NotServed(local), remedy);
            Rejection::NoResources
        }
        Err(Rejection::QueueSize) => {
            let remedy = format_args!("give --queue-size at most {}", nvmf::QUEUE_DEPTH);
            report(&unnamed(peer), "its queue's size is not offered", remedy);
            Rejection::QueueSize
        }
        Err(rejection) => {
            report(&unnamed(peer), "its request is not NVMe's", CHECK_CLIENT);
            rejection
        }
    };
    id.reject(&rejection.emit());
    None
}
