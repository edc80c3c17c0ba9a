//! What the server itself can see of the machine at an address: its MAC, and from DHCP its firmware's UUID.

use super::Library;
use super::catalog::Catalog;
use crate::model::layout::Layout;
use nd_sys::lock;
use nd_sys::neighbours::{Neighbours, neighbours};
use partition_table::Mac;
use serde::{Deserialize, Serialize};
use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};
use std::{fmt, net::IpAddr, sync::Arc};

/// For a machine on the same link to answer.
const PROBE_PATIENCE: Duration = Duration::from_millis(300);
/// Of the other addresses that one MAC has had.
const MOST_PROBED: usize = 8;
/// How long after its DHCP exchange a machine may first open its root.
const HEARD_LIMIT: Duration = Duration::from_secs(3600);
/// A boot asks several times which machine it is, and need wait for the network only once.
const VERDICT_LIMIT: Duration = Duration::from_secs(60);
const MOST_HEARD: usize = 65_536;

/// A firmware's UUID.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Uuid([u8; 16]);

impl Uuid {
    /// `None` for the placeholders that vendors leave in every board.
    fn new(bytes: [u8; 16]) -> Option<Self> {
        let distinct: HashSet<u8> = bytes.into_iter().collect();
        let is_placeholder: bool = distinct.len() < 5 || bytes.iter().all(|byte| *byte < 0x11);
        (!is_placeholder).then_some(Self(bytes))
    }

    /// Firmwares disagree on the byte order of the first three fields.
    fn swapped(self) -> Self {
        let mut bytes: [u8; 16] = self.0;
        for field in [0..4, 4..6, 6..8] {
            bytes[field].reverse();
        }
        Self(bytes)
    }

    pub fn is(self, other: Self) -> bool {
        self == other || self == other.swapped()
    }
}

impl fmt::Display for Uuid {
    /// As `dmidecode` shows it.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hex: String = format!("{:032x}", u128::from_be_bytes(self.swapped().0));
        write!(f, "{}-{}-{}-{}-{}", &hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..])
    }
}

/// A machine that is asking now.
#[derive(Clone, Debug)]
pub(super) struct Sighting {
    pub layout: Arc<Layout>,
    pub address: IpAddr,
    /// All that the table calls the machine at that address, its main name first.
    pub names: Vec<String>,
    /// `None` behind a router, unless DHCP has shown it, and on links that are not Ethernet.
    pub mac: Option<Mac>,
    pub uuid: Option<Uuid>,
    pub mac_use: MacUse,
}

/// What a probe has shown of a MAC that is known from another address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum MacUse {
    /// It answers at no other address, or there was no need to ask.
    Alone,
    /// It answers here and at another address too, so it may be a bridge's, or a host's with many guests.
    Shared,
    /// It has answered at another address, but not at both twice over. Its machine may have moved on meanwhile.
    Unclear,
}

impl Sighting {
    pub fn name(&self) -> String {
        self.names.first().cloned().unwrap_or_default()
    }

    pub fn goes_by(&self, name: &impl ToString) -> bool {
        self.names.contains(&name.to_string())
    }
}

/// What recent DHCP exchanges and probes have shown.
#[derive(Debug, Default)]
pub(super) struct Heard {
    /// For the machines behind a relay.
    macs: HashMap<IpAddr, (Mac, Instant)>,
    uuids: HashMap<Mac, (Uuid, Instant)>,
    /// The addresses at which a MAC was found alone, and not at its earlier ones too.
    alone: HashMap<Mac, (IpAddr, Instant)>,
    /// For the next probe, whichever thread makes it.
    unprobed: HashSet<IpAddr>,
    /// Who answered at each address, and when that probe began.
    probed: HashMap<IpAddr, (Option<[u8; 6]>, Instant)>,
}

impl Heard {
    pub fn uuid_of(&self, mac: Mac) -> Option<Uuid> {
        self.uuids.get(&mac).map(|(uuid, _)| *uuid)
    }

    fn is_alone(&self, seen: &Sighting) -> bool {
        let verdict = seen.mac.and_then(|mac| self.alone.get(&mac));
        verdict.is_some_and(|(address, since)| {
            *address == seen.address && since.elapsed() < VERDICT_LIMIT
        })
    }

    pub fn expire(&mut self) {
        self.alone.retain(|_, (_, since)| since.elapsed() < VERDICT_LIMIT);
        self.probed.retain(|_, (_, since)| since.elapsed() < VERDICT_LIMIT);
        self.macs.retain(|_, (_, since)| since.elapsed() < HEARD_LIMIT);
        self.uuids.retain(|_, (_, since)| since.elapsed() < HEARD_LIMIT);
    }
}

impl Library {
    /// Notes what a DHCP exchange has shown. It does not block.
    pub fn heard(&self, mac: Mac, address: Option<IpAddr>, uuid: Option<[u8; 16]>) {
        let mut heard = lock(&self.heard);
        if let Some(address) = address.filter(|_| heard.macs.len() < MOST_HEARD) {
            heard.macs.insert(address, (mac, Instant::now()));
        }
        if let Some(uuid) = uuid.and_then(Uuid::new).filter(|_| heard.uuids.len() < MOST_HEARD) {
            heard.uuids.insert(mac, (uuid, Instant::now()));
        }
    }

    /// Looks at the machines at `addresses`. Where one seems to have moved, it waits a moment for the network.
    pub(super) fn observe(&self, addresses: &[(Arc<Layout>, IpAddr)]) -> Vec<Sighting> {
        if addresses.is_empty() {
            return Vec::new();
        }
        let catalog: Arc<Catalog> = self.snapshot();
        let mut table: Neighbours = neighbours().unwrap_or_default();
        let look = |table: &Neighbours| -> Vec<Sighting> {
            addresses
                .iter()
                .map(|(layout, address)| self.sighting(layout, *address, table))
                .collect()
        };
        let mut sightings: Vec<Sighting> = look(&table);
        let mut unsure: HashSet<IpAddr> = HashSet::new();
        let mut is_probed: Vec<bool> = Vec::new();
        for seen in &sightings {
            let is_settled: bool = lock(&self.heard).is_alone(seen);
            let addresses: Vec<IpAddr> =
                if is_settled { Vec::new() } else { worth_probing(&catalog, seen, &table) };
            is_probed.push(!addresses.is_empty());
            unsure.extend(addresses);
        }
        if unsure.is_empty() {
            return sightings;
        }
        let running: Neighbours = self.probe(&unsure);
        table.extend(&running);
        sightings = look(&table);
        for (seen, _) in sightings.iter_mut().zip(is_probed).filter(|(_, is_probed)| *is_probed) {
            let other: Option<IpAddr> =
                running.keys().copied().find(|other| is_elsewhere(seen, *other, &running));
            match (other, seen.mac) {
                (Some(other), _) => seen.mac_use = self.confirm_shared(seen, other),
                (None, Some(mac)) => {
                    _ = lock(&self.heard).alone.insert(mac, (seen.address, Instant::now()))
                }
                (None, None) => {}
            }
        }
        sightings
    }

    /// A machine that has gone from one address to the other cannot answer at the first after it has at the second.
    fn confirm_shared(&self, seen: &Sighting, other: IpAddr) -> MacUse {
        let answers_at = |address: IpAddr| {
            self.probe(&[address].into()).get(&address).copied().map(Mac) == seen.mac
        };
        if answers_at(seen.address) && answers_at(other) { MacUse::Shared } else { MacUse::Unclear }
    }

    /// Who answers at `addresses` now. Threads that ask at once, as in a room that boots, share one wait.
    fn probe(&self, addresses: &HashSet<IpAddr>) -> Neighbours {
        let asked_at: Instant = Instant::now();
        lock(&self.heard).unprobed.extend(addresses);
        let mut prober = lock(&self.prober);
        let is_fresh = |address: &IpAddr| {
            lock(&self.heard).probed.get(address).is_some_and(|(_, at)| *at >= asked_at)
        };
        if !addresses.iter().all(is_fresh) {
            let mut batch: HashSet<IpAddr> = std::mem::take(&mut lock(&self.heard).unprobed);
            batch.extend(addresses);
            let began_at: Instant = Instant::now();
            let running: Neighbours = prober.probe(&batch, PROBE_PATIENCE);
            let answers = batch
                .into_iter()
                .map(|address| (address, (running.get(&address).copied(), began_at)));
            lock(&self.heard).probed.extend(answers);
        }
        let heard = lock(&self.heard);
        addresses
            .iter()
            .filter_map(|address| Some((*address, heard.probed.get(address)?.0?)))
            .collect()
    }

    fn sighting(&self, layout: &Arc<Layout>, address: IpAddr, table: &Neighbours) -> Sighting {
        let address: IpAddr = address.to_canonical();
        let heard = lock(&self.heard);
        let by_dhcp = || heard.macs.get(&address).map(|(mac, _)| *mac);
        let mac: Option<Mac> = table.get(&address).copied().map(Mac).or_else(by_dhcp);
        Sighting {
            layout: layout.clone(),
            address,
            names: layout.names_of(address),
            mac,
            uuid: mac.and_then(|mac| heard.uuid_of(mac)),
            mac_use: MacUse::Alone,
        }
    }
}

/// Whether the MAC of `seen` is also at `other`, which the table does not give to the same machine.
fn is_elsewhere(seen: &Sighting, other: IpAddr, table: &Neighbours) -> bool {
    seen.mac.is_some()
        && table.get(&other).copied().map(Mac) == seen.mac
        && other.is_ipv4() == seen.address.is_ipv4()
        && !seen.goes_by(&other)
}

/// The addresses whose answers would help to tell which machine `seen` is.
fn worth_probing(catalog: &Catalog, seen: &Sighting, table: &Neighbours) -> Vec<IpAddr> {
    let Some(mac) = seen.mac else {
        return catalog.expects_mac(seen).then_some(seen.address).into_iter().collect();
    };
    if catalog.with_mac(mac).any(|(_, machine)| machine.is_where(seen)) {
        return Vec::new();
    }
    let mut holders = catalog.with_mac(mac).peekable();
    if holders.peek().is_none() {
        return Vec::new();
    }
    let recorded = holders.filter_map(|(_, machine)| machine.address);
    let recorded = recorded.filter(|address| nd_sys::interfaces::is_directly_attached(*address));
    let others = table.keys().copied().filter(|other| is_elsewhere(seen, *other, table));
    recorded.chain(others).take(MOST_PROBED).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_uuid_is_the_same_in_either_byte_order_and_a_placeholder_is_none() {
        let on_the_wire = 0x44454c4c_3300_1047_8050_b4c04f4e4d32_u128.to_be_bytes();
        let uuid = Uuid::new(on_the_wire).unwrap();
        assert_eq!(uuid.to_string(), "4c4c4544-0033-4710-8050-b4c04f4e4d32");
        assert!(uuid.is(uuid.swapped()) && !uuid.is(Uuid([0x44; 16])));
        for placeholder in [0, u128::MAX, 0x03000200_0400_0500_0006_000700080009] {
            assert_eq!(Uuid::new(placeholder.to_be_bytes()), None);
        }
    }
}
