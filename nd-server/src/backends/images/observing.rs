//! Finds out which MAC is at an address, from the neighbour table, from DHCP, and if need be by probing.

use super::ImageStore;
use super::catalog::Catalog;
use super::observation::{MacUse, Observation, Uuid};
use crate::model::layout::Layout;
use nd_sys::lock;
use nd_sys::neighbours::{Neighbours, neighbours};
use partition_table::Mac;
use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};
use std::{net::IpAddr, sync::Arc};

/// For a machine on the same link to answer.
const PROBE_TIMEOUT: Duration = Duration::from_millis(300);
/// Of the other addresses that one MAC has had.
const MOST_PROBED: usize = 8;
/// How long after its DHCP exchange a machine may first open its root.
const DHCP_LIMIT: Duration = Duration::from_secs(3600);
/// A boot asks several times which machine it is, and need wait for the network only once.
const VERDICT_LIMIT: Duration = Duration::from_secs(60);
const MOST_CACHED: usize = 65_536;

/// What recent DHCP exchanges and probes have shown.
#[derive(Debug, Default)]
pub(super) struct NetworkCache {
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

impl NetworkCache {
    pub fn uuid_of(&self, mac: Mac) -> Option<Uuid> {
        self.uuids.get(&mac).map(|(uuid, _)| *uuid)
    }

    fn is_alone(&self, seen: &Observation) -> bool {
        let verdict = seen.mac.and_then(|mac| self.alone.get(&mac));
        verdict.is_some_and(|(address, since)| {
            *address == seen.address && since.elapsed() < VERDICT_LIMIT
        })
    }

    pub fn expire(&mut self) {
        self.alone.retain(|_, (_, since)| since.elapsed() < VERDICT_LIMIT);
        self.probed.retain(|_, (_, since)| since.elapsed() < VERDICT_LIMIT);
        self.macs.retain(|_, (_, since)| since.elapsed() < DHCP_LIMIT);
        self.uuids.retain(|_, (_, since)| since.elapsed() < DHCP_LIMIT);
    }
}

impl ImageStore {
    /// Notes what a DHCP exchange has shown. It does not block.
    pub fn note_dhcp(&self, mac: Mac, address: Option<IpAddr>, uuid: Option<[u8; 16]>) {
        let mut network = lock(&self.network);
        if let Some(address) = address.filter(|_| network.macs.len() < MOST_CACHED) {
            network.macs.insert(address, (mac, Instant::now()));
        }
        if let Some(uuid) = uuid.and_then(Uuid::new).filter(|_| network.uuids.len() < MOST_CACHED) {
            network.uuids.insert(mac, (uuid, Instant::now()));
        }
    }

    /// Looks at the machines at `addresses`. Where one seems to have moved, it waits a moment for the network.
    pub(super) fn observe(&self, addresses: &[(Arc<Layout>, IpAddr)]) -> Vec<Observation> {
        if addresses.is_empty() {
            return Vec::new();
        }
        let catalog: Arc<Catalog> = self.snapshot();
        let mut table: Neighbours = neighbours().unwrap_or_default();
        let look = |table: &Neighbours| -> Vec<Observation> {
            addresses
                .iter()
                .map(|(layout, address)| self.observation(layout, *address, table))
                .collect()
        };
        let mut observations: Vec<Observation> = look(&table);
        let mut unsure: HashSet<IpAddr> = HashSet::new();
        let mut is_probed: Vec<bool> = Vec::new();
        for seen in &observations {
            let is_settled: bool = lock(&self.network).is_alone(seen);
            let addresses: Vec<IpAddr> =
                if is_settled { Vec::new() } else { worth_probing(&catalog, seen, &table) };
            is_probed.push(!addresses.is_empty());
            unsure.extend(addresses);
        }
        if unsure.is_empty() {
            return observations;
        }
        let running: Neighbours = self.probe(&unsure);
        table.extend(&running);
        observations = look(&table);
        for (seen, _) in observations.iter_mut().zip(is_probed).filter(|(_, is_probed)| *is_probed)
        {
            let other: Option<IpAddr> =
                running.keys().copied().find(|other| is_elsewhere(seen, *other, &running));
            match (other, seen.mac) {
                (Some(other), _) => seen.mac_use = self.confirm_shared(seen, other),
                (None, Some(mac)) => {
                    lock(&self.network).alone.insert(mac, (seen.address, Instant::now()));
                }
                (None, None) => {}
            }
        }
        observations
    }

    /// A machine that has gone from one address to the other cannot answer at the first after it has at the second.
    fn confirm_shared(&self, seen: &Observation, other: IpAddr) -> MacUse {
        let answers_at = |address: IpAddr| {
            self.probe(&[address].into()).get(&address).copied().map(Mac) == seen.mac
        };
        if answers_at(seen.address) && answers_at(other) { MacUse::Shared } else { MacUse::Unclear }
    }

    /// Who answers at `addresses` now. Threads that ask at once, as in a room that boots, share one wait.
    fn probe(&self, addresses: &HashSet<IpAddr>) -> Neighbours {
        let asked_at: Instant = Instant::now();
        lock(&self.network).unprobed.extend(addresses);
        let mut prober = lock(&self.prober);
        let is_fresh = |address: &IpAddr| {
            lock(&self.network).probed.get(address).is_some_and(|(_, at)| *at >= asked_at)
        };
        if !addresses.iter().all(is_fresh) {
            let mut batch: HashSet<IpAddr> = std::mem::take(&mut lock(&self.network).unprobed);
            batch.extend(addresses);
            let began_at: Instant = Instant::now();
            let running: Neighbours = prober.probe(&batch, PROBE_TIMEOUT);
            let answers = batch
                .into_iter()
                .map(|address| (address, (running.get(&address).copied(), began_at)));
            lock(&self.network).probed.extend(answers);
        }
        let network = lock(&self.network);
        addresses
            .iter()
            .filter_map(|address| Some((*address, network.probed.get(address)?.0?)))
            .collect()
    }

    fn observation(
        &self,
        layout: &Arc<Layout>,
        address: IpAddr,
        table: &Neighbours,
    ) -> Observation {
        let address: IpAddr = address.to_canonical();
        let network = lock(&self.network);
        let by_dhcp = || network.macs.get(&address).map(|(mac, _)| *mac);
        let mac: Option<Mac> = table.get(&address).copied().map(Mac).or_else(by_dhcp);
        Observation {
            layout: layout.clone(),
            address,
            names: layout.names_of(address),
            mac,
            uuid: mac.and_then(|mac| network.uuid_of(mac)),
            mac_use: MacUse::Alone,
        }
    }
}

/// Whether the MAC of `seen` is also at `other`, which the table does not give to the same machine.
fn is_elsewhere(seen: &Observation, other: IpAddr, table: &Neighbours) -> bool {
    seen.mac.is_some()
        && table.get(&other).copied().map(Mac) == seen.mac
        && other.is_ipv4() == seen.address.is_ipv4()
        && !seen.goes_by(&other)
}

/// The addresses whose answers would help to tell which machine `seen` is.
fn worth_probing(catalog: &Catalog, seen: &Observation, table: &Neighbours) -> Vec<IpAddr> {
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
