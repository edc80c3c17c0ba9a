//! Classic nd has no open or close, so units are opened when a request needs them and closed when idle.

use crate::io::group::Units;
use crate::model::message::{HandleId, Identity, OpenRequest, Target};
use nd_base::{Access, Transport, UnitName};
use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

/// Longer than the 30 s between a running Sun's syncs, so that it stays its unit's one writer.
const IDLE_LIMIT: Duration = Duration::from_secs(40);
/// Every unit of a thousand Suns, to read and to write.
const MAX_HANDLES: usize = 16_384;

/// Names the handle that a request needs. Reads have a handle of their own, which takes the unit from no writer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct HandleKey {
    pub client: Ipv4Addr,
    pub unit: UnitName,
    pub writes: bool,
}

struct Held {
    id: HandleId,
    token: u64,
    is_open: bool,
    used_at: Instant,
}

#[derive(Default)]
pub struct Handles {
    held: BTreeMap<HandleKey, Held>,
    last_token: u64,
}

impl Handles {
    pub fn has_room_for(&self, key: &HandleKey) -> bool {
        self.held.len() < MAX_HANDLES || self.held.contains_key(key)
    }

    /// None until the core has answered.
    pub fn get(&mut self, now: Instant, key: HandleKey, units: &mut Units) -> Option<HandleId> {
        let held = self.held.entry(key).or_insert_with(|| {
            self.last_token += 1;
            let request = OpenRequest {
                peer: key.client.into(),
                target: Target::Unit(key.unit),
                access: if key.writes { Access::ReadWrite } else { Access::ReadOnly },
                identity: Identity::Address,
                transport: Transport::Classic,
                connected_at: now,
                key: None,
            };
            Held {
                id: units.open(self.last_token, request),
                token: self.last_token,
                is_open: false,
                used_at: now,
            }
        });
        held.used_at = now;
        held.is_open.then_some(held.id)
    }

    pub fn on_opened(&mut self, token: u64) {
        if let Some(held) = self.held.values_mut().find(|held| held.token == token) {
            held.is_open = true;
        }
    }

    /// Closes the handle that has `token`, and returns its key.
    pub fn close(&mut self, token: u64, units: &mut Units) -> Option<HandleKey> {
        let (key, held) = self.held.extract_if(.., |_, held| held.token == token).next()?;
        units.close(held.id, true);
        Some(key)
    }

    /// While the server is off all count as idle, so that its operator can have the units.
    pub fn close_idle(&mut self, now: Instant, units: &mut Units) {
        let is_off = !units.state().serving;
        for (_, held) in
            self.held.extract_if(.., |_, held| is_off || now >= held.used_at + IDLE_LIMIT)
        {
            units.close(held.id, true);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.held.is_empty()
    }
}
