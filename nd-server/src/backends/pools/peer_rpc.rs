//! This server's answers to the pings and questions of other servers.

use super::Pools;
use super::access::Pooled;
use crate::model::message::OpenRequest;
use nd_base::{Errno, Refusal, Request};
use nd_sys::lock;
use pool::{Command, words::Writer};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;
use store::Store;

/// Another server's open of this one. It has no blocks but the commands'.
#[derive(Debug)]
struct PeerRpc {
    pools: Arc<Pools>,
    peer: IpAddr,
}

impl Pooled for Pools {
    fn open(self: Arc<Self>, request: &OpenRequest) -> Result<Arc<dyn Store>, Refusal> {
        Ok(Arc::new(PeerRpc { pools: self, peer: request.peer }))
    }
}

impl Store for PeerRpc {
    fn size(&self) -> u64 {
        0
    }

    fn takes_commands(&self) -> bool {
        true
    }

    fn perform(&self, request: &Request, reply: &mut [u8]) -> Result<(), Errno> {
        let mut monitor = lock(&self.pools.monitor);
        let snapshot = self.pools.snapshot();
        match Command::parse(request) {
            // A table that is being rewritten may lack legs that are not gone.
            Some(Command::Ping { .. }) if !snapshot.is_serving => Err(Errno::EAGAIN),
            Some(Command::Ping { port, wants_leases }) => {
                let legs = snapshot.legs.values().map(|mirrored| (&*mirrored.leg, &mirrored.setup));
                monitor.on_ping(
                    Instant::now(),
                    SocketAddr::new(self.peer, port),
                    legs,
                    wants_leases,
                    reply,
                )
            }
            Some(Command::Groups) => {
                let offered = snapshot.parts.offered_to(self.peer);
                let unit_bits: u64 = offered.fold(0, |bits, unit| bits | 1 << unit.number());
                Writer::new(reply).word(unit_bits);
                Ok(())
            }
            _ => Err(Errno::EOPNOTSUPP),
        }
    }

    fn for_writer(self: Arc<Self>) -> io::Result<Arc<dyn Store>> {
        Err(Errno::EROFS.into())
    }
}
