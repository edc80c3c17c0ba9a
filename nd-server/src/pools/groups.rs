//! The resource groups that this server offers, and its parts of the units that they hold.

use nd_base::{Refusal, Role, UnitName};
use nd_server::{layout::Place, message::OpenRequest, pooled::Pooled};
use pool::span::{Group, GroupStore, PartStore, UnitRecord};
use std::{io, net::IpAddr, sync::Arc};
use store::Store;

/// A group, as a unit of the server that holds the map.
#[derive(Debug)]
pub struct Offered {
    group: Arc<Group>,
    holder: Vec<IpAddr>,
    unit: UnitName,
    place: Place,
}

impl Offered {
    /// Bytes that are a group already stay that same one, which alone knows what is in use there.
    pub fn keep_or_open(
        before: &Parts,
        holder: &[IpAddr],
        unit: UnitName,
        place: Place,
        store: Arc<dyn Store>,
    ) -> io::Result<Arc<Self>> {
        let group = match before.0.iter().find(|known| known.place == place) {
            Some(known) if (&known.holder[..], known.unit) == (holder, unit) => {
                return Ok(known.clone());
            }
            Some(known) => known.group.clone(),
            None => Group::open(store, nd_sys::random_u64())?.into(),
        };
        Ok(Arc::new(Self { group, holder: holder.into(), unit, place }))
    }
}

impl Pooled for Offered {
    fn open(self: Arc<Self>, _: &OpenRequest) -> Result<Arc<dyn Store>, Refusal> {
        Ok(Arc::new(GroupStore::new(self.group.clone())))
    }

    fn is_for_servers(&self) -> bool {
        true
    }
}

/// All of them.
#[derive(Debug, Default)]
pub struct Parts(Vec<Arc<Offered>>);

impl Parts {
    /// Itself, if those are the groups that it has.
    pub fn with(self: Arc<Self>, groups: Vec<Arc<Offered>>) -> Arc<Self> {
        if self.0.iter().map(Arc::as_ptr).eq(groups.iter().map(Arc::as_ptr)) {
            self
        } else {
            Arc::new(Self(groups))
        }
    }

    pub fn offered_to(&self, holder: IpAddr) -> impl Iterator<Item = UnitName> {
        self.0
            .iter()
            .filter(move |offered| offered.holder.contains(&holder))
            .map(|offered| offered.unit)
    }

    pub fn record_of(&self, unit: u64) -> Option<UnitRecord> {
        self.0.iter().find_map(|offered| offered.group.record_of(unit))
    }
}

impl Pooled for Parts {
    fn open(self: Arc<Self>, request: &OpenRequest) -> Result<Arc<dyn Store>, Refusal> {
        let Role::Part(unit) = request.role() else { return Err(Refusal::NoSuchUnit) };
        // Each group answers to its own holder, and one must not be able to name a client for another's.
        let admits = |group: &Arc<Group>| {
            group.record_of(unit).is_some_and(|record| record.addresses.contains(&request.peer))
        };
        let groups: Vec<Arc<Group>> =
            self.0.iter().map(|offered| offered.group.clone()).filter(admits).collect();
        let part = PartStore::open(&groups, unit, request.access.writes());
        Ok(Arc::new(
            part.map_err(|error| {
                tracing::error!("cannot open a group for {}: {error}", request.peer)
            })
            .or(Err(Refusal::Offline))?,
        ))
    }
}
