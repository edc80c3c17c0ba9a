//! Waiting for requests to connect, through the removal and return of an adapter.

use super::health::RETRY_INTERVAL;
use super::{Adapter, CmEvent, CmId, EventChannel, Health, PrivateData};
use crate::Error;
use nd_sys::wait_readable;
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// Between looks for removed adapters. A listener on every address gets no event for one.
const RELEASE_INTERVAL: Duration = Duration::from_secs(1);

/// Linux destroys a listener on one address along with its adapter. This one listens again as soon as it can.
pub struct Acceptor {
    address: SocketAddr,
    /// None during an outage.
    listening: Option<Listening>,
    health: Arc<Health>,
}

struct Listening {
    id: CmId,
    channel: EventChannel,
}

impl Listening {
    fn start(address: SocketAddr) -> Result<Self, Error> {
        let channel = EventChannel::new()?;
        let id = CmId::listen(&channel, address)?;
        if !address.ip().is_unspecified() {
            // Binding has opened the adapter, which `release_removed` must know of. Loopback has none.
            let _ = id.adapter();
        }
        Ok(Self { id, channel })
    }
}

impl Acceptor {
    /// Listens on `address`, where the IPv6 wildcard takes IPv4 as well. Later outages go to `health`.
    pub fn bind(mut address: SocketAddr, health: Arc<Health>) -> Result<Self, Error> {
        let listening = Listening::start(address)?;
        address.set_port(listening.id.port());
        Ok(Self { address, listening: Some(listening), health })
    }

    /// Where it listens, with the port that the kernel chose if 0 was asked for.
    pub const fn address(&self) -> SocketAddr {
        self.address
    }

    /// Waits for a request, which must be migrated to another channel or dropped before the next call.
    /// None once `stop` is readable.
    pub fn accept(&mut self, stop: Option<BorrowedFd<'_>>) -> Option<(CmId, PrivateData)> {
        loop {
            let events = self.listening.as_ref().map(|listening| listening.channel.as_fd());
            let timeout = if events.is_some() { RELEASE_INTERVAL } else { RETRY_INTERVAL };
            if wait_readable([stop, events], Some(Instant::now() + timeout)) & 1 != 0 {
                return None;
            }
            Adapter::release_removed();
            match self.take_request() {
                Ok(Some(request)) => return Some(request),
                Ok(None) => {}
                Err(error) => {
                    self.listening = None;
                    self.health.note_outage(error);
                }
            }
        }
    }

    fn take_request(&mut self) -> Result<Option<(CmId, PrivateData)>, Error> {
        let listening: &Listening = match &self.listening {
            Some(listening) => listening,
            None => {
                let listening = Listening::start(self.address)?;
                // It has not recovered unless its events can be read.
                let first = Self::read(&listening)?;
                self.listening = Some(listening);
                self.health.note_recovery();
                return Ok(first);
            }
        };
        Self::read(listening)
    }

    fn read(listening: &Listening) -> Result<Option<(CmId, PrivateData)>, Error> {
        match listening.channel.try_next_event()? {
            Some((_, CmEvent::Request(id, data))) => Ok(Some((id, data))),
            Some((_, CmEvent::Ended(error))) => Err(error),
            _ => Ok(None),
        }
    }
}
