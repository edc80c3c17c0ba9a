//! What the map server tells a spanned unit's client: its size, and where its bytes are.

use crate::backends::pools::access::Pooled;
use crate::model::message::OpenRequest;
use nd_base::{Errno, Op, Refusal, Request};
use nd_sys::lock;
use pool::span::{GRANULE, Piece, Route, SpanMap, Spanned};
use pool::{Command, Description, Kind};
use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::{io, net::IpAddr};
use store::Store;

/// What clients are answered from, whatever change is under way.
#[derive(Debug, Default)]
pub struct Published {
    pub map: Mutex<Arc<SpanMap>>,
    /// The groups that agreed with the map when they last answered.
    pub routable: Mutex<BTreeSet<u64>>,
    /// Whether a client is waiting for the next audit.
    pub wants_audit: AtomicBool,
    /// How many layouts there have been.
    pub layouts: AtomicU64,
    /// What `layouts` was when the clients' names were last looked up.
    pub looked_up_at: AtomicU64,
}

impl Published {
    pub fn map(&self) -> Arc<SpanMap> {
        lock(&self.map).clone()
    }

    fn is_routable(&self, piece: &Piece) -> bool {
        lock(&self.routable).contains(&piece.group)
    }

    fn route(&self, unit: u64, granule: u64) -> Option<Route> {
        let map: Arc<SpanMap> = self.map();
        let route: Route = map.route(unit, granule)?;
        let pieces = map.units.get(&unit)?.pieces.iter();
        let mut on_route = pieces.filter(|piece| (route.first..route.end).contains(&piece.at));
        on_route.all(|piece| self.is_routable(piece)).then_some(route)
    }
}

/// A spanned unit on its map server. It has no data, and only sends the client to the servers that do.
#[derive(Debug)]
pub struct Redirect {
    pub id: u64,
    pub published: Arc<Published>,
    pub route_queries: AtomicU64,
}

impl Pooled for Redirect {
    /// The unit's size and client may be an old map's, until one of its groups has agreed.
    fn open(self: Arc<Self>, request: &OpenRequest) -> Result<Arc<dyn Store>, Refusal> {
        let published: &Published = &self.published;
        let are_names_current: bool =
            published.looked_up_at.load(Relaxed) == published.layouts.load(Relaxed);
        let routable: BTreeSet<u64> = lock(&published.routable).clone();
        let map: Arc<SpanMap> = published.map();
        let Spanned { record, pieces } = map.units.get(&self.id).ok_or(Refusal::Offline)?;
        let is_its_client: bool = record.addresses.contains(&request.peer.to_canonical())
            && (are_names_current || record.client.parse::<IpAddr>().is_ok());
        if is_its_client && pieces.iter().any(|piece| routable.contains(&piece.group)) {
            return Ok(self);
        }
        published.wants_audit.store(true, Relaxed);
        Err(Refusal::Offline)
    }
}

impl Store for Redirect {
    fn size(&self) -> u64 {
        self.published
            .map()
            .units
            .get(&self.id)
            .map_or(0, |unit| unit.granules().saturating_mul(GRANULE))
    }

    fn takes_commands(&self) -> bool {
        true
    }

    fn perform(&self, request: &Request, reply: &mut [u8]) -> Result<(), Errno> {
        match Command::parse(request) {
            Some(Command::Describe) => {
                Description { size: self.size(), ..Description::new(Kind::Span, self.id, []) }
                    .emit(reply)
            }
            Some(Command::Route { granule, is_stale }) => {
                self.route_queries.fetch_add(1, Relaxed);
                let route: Option<Route> = self.published.route(self.id, granule);
                self.published.wants_audit.fetch_or(is_stale || route.is_none(), Relaxed);
                route.ok_or(Errno::ENXIO)?.emit(reply);
            }
            None if request.op == Op::Flush => {}
            _ => return Err(Errno::EREMOTE),
        }
        Ok(())
    }

    fn for_writer(self: Arc<Self>) -> io::Result<Arc<dyn Store>> {
        Ok(self)
    }
}
