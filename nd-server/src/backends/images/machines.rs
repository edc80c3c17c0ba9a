//! The machines that own clones, as the catalog stores them.

use super::observation::{Observation, Uuid};
use crate::model::layout::{Layout, Unit};
use nd_base::UnitName;
use partition_table::Mac;
use serde::{Deserialize, Serialize};
use std::net::IpAddr;

/// Of one machine. Beyond these the oldest goes.
const MOST_INTERFACES: usize = 16;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Machine {
    /// The table's name for it when it was last seen, or else its address. Another machine may have that name now.
    pub name: String,
    pub address: Option<IpAddr>,
    /// Empty until the server has seen a MAC of it.
    pub interfaces: Vec<Interface>,
    pub uuid: Option<Uuid>,
    /// Seconds since 1970.
    pub seen_at: Option<u64>,
    /// The higher, the later it took its name. Unlike the time, it never goes back.
    pub rank: u64,
    /// It is here only for `undo`.
    pub is_forgotten: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Interface {
    #[serde(with = "mac_text")]
    pub mac: Mac,
    pub address: Option<IpAddr>,
    /// An `ether` line gave the machine this MAC.
    pub is_listed: bool,
}

mod mac_text {
    use partition_table::Mac;
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub fn serialize<S: Serializer>(mac: &Mac, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(mac)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Mac, D::Error> {
        String::deserialize(from)?.parse().map_err(D::Error::custom)
    }
}

/// An owner, and its machine.
pub(super) type Entry<'a> = (&'a String, &'a Machine);

impl Machine {
    pub fn named(name: &str) -> Self {
        Self { name: name.into(), address: name.parse().ok(), ..Self::default() }
    }

    pub fn has(&self, mac: Mac) -> bool {
        self.interfaces.iter().any(|interface| interface.mac == mac)
    }

    pub fn macs(&self) -> Vec<String> {
        self.interfaces.iter().map(|interface| interface.mac.to_string()).collect()
    }

    /// Whether it has a host name, or a MAC for a name, that the table still has.
    pub fn has_name_in(&self, layout: &Layout) -> bool {
        self.name.parse::<IpAddr>().is_err() && layout.client_called(&self.name).is_some()
    }

    /// Whether it was last found by one of `names`.
    pub fn goes_by(&self, layout: &Layout, names: &[String]) -> bool {
        let has_address =
            || self.address.is_some_and(|address| names.contains(&address.to_string()));
        names.contains(&self.name) || (has_address() && !self.has_name_in(layout))
    }

    /// Whether it has not moved, if it is the machine that `seen` is.
    pub fn is_where(&self, seen: &Observation) -> bool {
        self.address == Some(seen.address) || self.goes_by(&seen.layout, &seen.names)
    }

    /// What the table gives it as `unit`.
    pub fn line<'a>(&self, layout: &'a Layout, unit: UnitName) -> Option<&'a Unit> {
        let client = layout.client_called(&self.name).or_else(|| layout.client_at(self.address?));
        client?.units.get(&unit)
    }

    pub fn note(&mut self, seen: &Observation) {
        // A machine that has a line of its own does not lose it by turning up in a subnet.
        if seen.layout.named_client_at(seen.address).is_some() || !self.has_name_in(&seen.layout) {
            self.name = seen.name();
        }
        self.address = Some(seen.address);
        self.uuid = seen.uuid.or(self.uuid);
        self.seen_at = Some(nd_control::images::now());
        let Some(mac) = seen.mac else { return };
        // One that had this address, or that an `ether` line no longer gives, has been replaced.
        let is_new: bool = !self.has(mac);
        self.interfaces.retain(|old| {
            let is_replaced =
                old.address == Some(seen.address) || (old.is_listed && !seen.goes_by(&old.mac));
            old.mac != mac && !(is_new && is_replaced)
        });
        self.add(Interface { mac, address: Some(seen.address), is_listed: seen.goes_by(&mac) });
    }

    pub fn add(&mut self, interface: Interface) {
        if self.interfaces.len() >= MOST_INTERFACES {
            self.interfaces.remove(0);
        }
        self.interfaces.push(interface);
    }
}
