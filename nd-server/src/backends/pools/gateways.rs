//! This server as a gateway to Ceph, for clients that can move to another gateway of the same image.

use super::access::Pooled;
use super::peer_client::PeerClient;
use crate::model::layout::Place;
use crate::model::message::OpenRequest;
use nd_base::{Errno, Refusal, Request};
use nd_sys::Buffer;
use pool::{Command, Description, Kind, Take};
use std::net::{IpAddr, SocketAddr};
use std::{io, sync::Arc};
use store::ceph::{CephStore, Volume};
use store::{Completion, Store};

/// A unit on a Ceph image.
#[derive(Debug)]
pub struct Gateway {
    volume: Arc<Volume>,
    pub place: Place,
}

/// Where this server has UDP, as `ADDR:PORT,...`.
fn own_addresses(udp: SocketAddr) -> String {
    let all = nd_sys::interfaces::own_addresses()
        .into_iter()
        .filter(|address| udp.is_ipv6() || address.is_ipv4());
    let mut addresses: Vec<IpAddr> =
        if udp.ip().is_unspecified() { all.collect() } else { vec![udp.ip()] };
    // Every server has loopback, so it says nothing of one that has more.
    if addresses.iter().any(|address| !address.is_loopback()) {
        addresses.retain(|address| !address.is_loopback());
    }
    addresses
        .iter()
        .map(|address| SocketAddr::new(*address, udp.port()).to_string())
        .collect::<Vec<String>>()
        .join(",")
}

/// Of a server's addresses, the one that shares the longest prefix with `client`.
fn nearest(addresses: &str, client: IpAddr) -> Option<SocketAddr> {
    let distance = |server: &SocketAddr| match (server.ip(), client) {
        (IpAddr::V4(server), IpAddr::V4(client)) => {
            Some(u128::from(server.to_bits() ^ client.to_bits()))
        }
        (IpAddr::V6(server), IpAddr::V6(client)) => Some(server.to_bits() ^ client.to_bits()),
        _ => None,
    };
    addresses
        .split(',')
        .filter_map(|text| text.parse().ok())
        .filter(|server| distance(server).is_some())
        .min_by_key(distance)
}

impl Gateway {
    /// Tells the image's other servers of this one.
    pub fn new(
        volume: Arc<Volume>,
        place: Place,
        peer_client: &PeerClient,
        tell: &mut dyn FnMut(String),
    ) -> Arc<Self> {
        if let Some(udp) = peer_client.udp
            && let Err(errno) = volume.announce(own_addresses(udp))
        {
            tell(format!(
                "the image's other servers cannot be told of this one, so their clients will not move here ({}): check that this server's Ceph user may write the image",
                errno.desc()
            ));
        }
        Arc::new(Self { volume, place })
    }
}

impl Pooled for Gateway {
    fn open(self: Arc<Self>, request: &OpenRequest) -> Result<Arc<dyn Store>, Refusal> {
        let store = CephStore::new(self.volume.clone(), self.place.start, self.place.size);
        Ok(Arc::new(GatewayStore { gateway: self, store, client: request.peer }))
    }

    fn is_writable_alone(&self) -> bool {
        true
    }
}

/// One open of a gateway. It changes nothing until [`Command::Take`] has made this server the image's writer.
#[derive(Debug)]
struct GatewayStore {
    gateway: Arc<Gateway>,
    store: CephStore,
    client: IpAddr,
}

impl Store for GatewayStore {
    fn size(&self) -> u64 {
        self.store.size()
    }

    fn takes_commands(&self) -> bool {
        true
    }

    fn perform(&self, request: &Request, bytes: &mut [u8]) -> Result<(), Errno> {
        let Gateway { volume, place } = &*self.gateway;
        match Command::parse(request) {
            Some(Command::Describe) => {
                let mut servers: Vec<SocketAddr> = Vec::new();
                for server in
                    volume.gateways()?.iter().filter_map(|gateway| nearest(gateway, self.client))
                {
                    if !servers.contains(&server) {
                        servers.push(server);
                    }
                }
                Description::new(
                    Kind::Gateway,
                    pool::identity_of(&format!("{:x} {}", volume.id(), place.start)),
                    servers,
                )
                .emit(bytes);
                Ok(())
            }
            Some(Command::Take) => {
                let Take { writer, resume } = Take::parse(bytes);
                let taken = self.store.take(writer, resume);
                if let Err(errno) = taken
                    && errno != Errno::EBUSY
                {
                    tracing::warn!(
                        "{} cannot write {:?}: {}",
                        self.client,
                        self.store,
                        errno.desc()
                    );
                }
                taken
            }
            _ if request.op.changes_data() && !self.store.is_taken() => Err(Errno::EROFS),
            _ => self.store.perform(request, bytes),
        }
    }

    fn is_asynchronous(&self, request: &Request) -> bool {
        !request.is_command() && self.store.is_asynchronous(request)
    }

    fn begin(&self, request: &Request, buffer: Option<Buffer>, done: Completion) {
        self.store.begin(request, buffer, done);
    }

    fn for_writer(self: Arc<Self>) -> io::Result<Arc<dyn Store>> {
        Ok(self)
    }
}
