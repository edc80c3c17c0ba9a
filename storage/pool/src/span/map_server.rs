//! The map server's state, and how it stores the map and calls the groups.

use super::map::{GroupPlace, SpanMap};
use super::operation::{GroupRequest, Operation, Reply};
use nd_base::UnitName;
use std::{collections::BTreeSet, net::SocketAddr};

/// How a map server reaches its own disk and the other servers. Errors are worded for the operator.
pub trait MapIo {
    /// Stores the map, which is durable once this succeeds.
    fn save(&mut self, map: &SpanMap) -> Result<(), String>;
    /// Asks a server which of its units are groups for this map server.
    fn groups_on(&mut self, server: SocketAddr) -> Result<Vec<UnitName>, String>;
    /// Sends a request to the group at `place`, and waits for its reply.
    fn ask(&mut self, place: GroupPlace, ask: &GroupRequest) -> Result<Reply, String>;
    /// Clients may be sent to these groups alone. It is called before a map is saved that needs fewer.
    fn set_routable(&mut self, _groups: &BTreeSet<u64>) {}
}

/// Keeps the map of the spanned units, and changes it and the groups together.
pub struct MapServer<E: MapIo> {
    pub(super) map: SpanMap,
    /// The groups that agreed with the map when they last answered.
    pub(super) routable: BTreeSet<u64>,
    /// A save has failed, so the disk may have another map than this.
    is_in_doubt: bool,
    /// Its access to its disk and to the other servers.
    pub exchange: E,
}

impl<E: MapIo> MapServer<E> {
    /// Starts with a map that has been stored. No client is sent to a group before the first audit.
    pub fn new(map: SpanMap, exchange: E) -> Self {
        Self { map, routable: BTreeSet::new(), is_in_doubt: false, exchange }
    }

    /// The map as it was last stored.
    pub fn map(&self) -> &SpanMap {
        &self.map
    }

    /// Makes a change that the groups must hear of, which they do at the next audit.
    pub fn change(&mut self, edit: impl FnOnce(&mut SpanMap)) -> Result<(), String> {
        let mut next: SpanMap = self.map.clone();
        edit(&mut next);
        if next.units != self.map.units || next.servers != self.map.servers {
            next.counter = next.counter.saturating_add(1);
        }
        for (id, unit) in &next.units {
            if self.map.units.get(id) != Some(unit) {
                next.changed_at.insert(*id, next.counter);
            }
        }
        self.store(next)
    }

    pub(super) fn store(&mut self, next: SpanMap) -> Result<(), String> {
        if next != self.map || self.is_in_doubt {
            self.is_in_doubt = true;
            self.exchange.save(&next)?;
        }
        self.map = next;
        self.is_in_doubt = false;
        Ok(())
    }

    pub(super) fn ask(
        &mut self,
        place: GroupPlace,
        group: Option<u64>,
        operation: Operation,
    ) -> Result<Reply, String> {
        let problem = match self.exchange.ask(place, &GroupRequest { group, operation }) {
            Ok(Reply::Refused(problem)) | Err(problem) => problem,
            Ok(reply) => return Ok(reply),
        };
        Err(format!("the group {} on {}: {problem}", place.unit, place.server))
    }

    pub(super) fn ask_by_id(&mut self, group: u64, operation: Operation) -> Result<Reply, String> {
        let place = *self
            .map
            .groups
            .get(&group)
            .ok_or("the map lacks one of its groups: see `ndctl span show`")?;
        self.ask(place, Some(group), operation)
    }
}
