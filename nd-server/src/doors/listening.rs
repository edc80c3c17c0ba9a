//! Starts the protocols that are turned on, and says what to do about one that will not start.

use super::protocol::{Bound, Host, Listening, Offer, Protocol};
use crate::io::group::MOST_DOORS;
use nd_base::Transport;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use tracing::info;

/// A protocol that had to start, and did not.
#[derive(Debug)]
pub(crate) struct ListenError {
    pub transport: Transport,
    /// The cause and the remedy.
    pub advice: String,
}

/// Every socket of the protocols, since any may need privilege. Making them starts no thread and opens nothing of RDMA.
pub(crate) struct Sockets {
    host: Host,
    bound: Vec<(Transport, Offer, Bound)>,
}

impl Sockets {
    pub(crate) fn bind(protocols: &[Box<dyn Protocol>], host: Host) -> Result<Self, ListenError> {
        let mut bound: Vec<(Transport, Offer, Bound)> = Vec::new();
        for protocol in protocols {
            let transport: Transport = protocol.transport();
            let Some(offer) = protocol.offer(&host) else { continue };
            match protocol.bind(offer, &host) {
                Ok(sockets) => bound.push((transport, offer, sockets)),
                Err(error) => skip_if_optional(transport, offer, &error)?,
            }
        }
        Ok(Self { host, bound })
    }

    /// The number of poll groups that the sockets were made for.
    pub(crate) const fn groups(&self) -> usize {
        self.host.groups
    }

    /// The address that `transport` was told to listen at. None if it is off or has no port.
    pub(crate) fn address_of(&self, transport: Transport) -> Option<SocketAddr> {
        let (_, offer, _) = self.bound.iter().find(|(other, ..)| *other == transport)?;
        offer.address
    }

    /// Opens the rest, and starts the listeners' threads. The process's credentials must not change afterwards:
    /// Linux refuses an RDMA descriptor to any but those that opened it.
    pub(crate) fn listen(self) -> Result<Vec<(Transport, Listening)>, ListenError> {
        let mut started: Vec<(Transport, Listening)> = Vec::new();
        let mut doors_in_group: Vec<usize> = vec![0; self.host.groups];
        for (transport, offer, bound) in self.bound {
            match bound.listen(&self.host) {
                Ok(listening) => {
                    count_doors(&listening, &mut doors_in_group)
                        .map_err(|advice| ListenError { transport, advice })?;
                    started.push((transport, listening));
                }
                Err(error) => skip_if_optional(transport, offer, &error)?,
            }
        }
        Ok(started)
    }
}

/// Fails unless each door has a group with room for it.
fn count_doors(listening: &Listening, doors_in_group: &mut [usize]) -> Result<(), String> {
    for (group, _) in &listening.doors {
        match doors_in_group.get_mut(*group) {
            Some(count) if *count < MOST_DOORS => *count += 1,
            Some(_) => {
                return Err(format!(
                    "a thread can serve only {MOST_DOORS} listeners: turn another protocol off"
                ));
            }
            None => return Err(format!("there is no poll group {group}: raise --threads")),
        }
    }
    Ok(())
}

/// The server goes on without a protocol that the machine cannot offer, if nobody asked for it.
fn skip_if_optional(
    transport: Transport,
    offer: Offer,
    error: &io::Error,
) -> Result<(), ListenError> {
    let advice: String = advice(transport, offer.address, error);
    if offer.is_required || error.kind() == ErrorKind::AddrInUse {
        return Err(ListenError { transport, advice });
    }
    info!("not serving on {transport}: {advice}");
    Ok(())
}

fn advice(transport: Transport, address: Option<SocketAddr>, error: &io::Error) -> String {
    let flag: String = format!("--{}", transport.key());
    match (error.kind(), address.map(|address| (address.ip(), address.port()))) {
        (ErrorKind::AddrInUse, Some((_, port))) => format!(
            "port {port} is in use: stop the program that has it, or choose another with {flag}"
        ),
        (ErrorKind::AddrNotAvailable, Some((ip, _))) => {
            format!("{ip} is not an address of this machine: give {flag} one that is")
        }
        (ErrorKind::PermissionDenied, Some((_, port))) if port < 1024 => {
            format!("port {port} needs privilege: run as root, or give {flag} a port above 1023")
        }
        (ErrorKind::PermissionDenied, None) => {
            format!("it needs privilege: run as root or with CAP_NET_RAW, or use {flag} off")
        }
        _ => error.to_string(),
    }
}
