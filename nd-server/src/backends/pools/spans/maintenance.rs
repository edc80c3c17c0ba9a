//! The map server's thread. It audits the groups, carries out pending frees, and follows clients to new addresses.

use super::Spans;
use super::map_io::ServerIo;
use crate::model::layout::Layout;
use nd_sys::lock;
use partition_table::{ClientName, Machine, ThisMachine, printable};
use pool::span::{Audit, MapServer, UnitRecord};
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

const TICK: Duration = Duration::from_millis(100);
/// Between audits. A group that has started waits for the next.
const AUDIT_INTERVAL: Duration = Duration::from_secs(3);
/// The same, while a client waits.
const URGENT_INTERVAL: Duration = Duration::from_millis(500);
/// Between lookups of the clients' names, while the table does not change.
const LOOKUP_INTERVAL: Duration = Duration::from_secs(30);

/// The addresses of machines that go by a name or a MAC.
pub type Addresses = BTreeMap<String, Vec<IpAddr>>;

pub fn named_machines(layout: &Layout) -> Addresses {
    let named = layout.clients().iter().filter(|client| client.name.parse::<IpAddr>().is_err());
    named.map(|client| (client.name.to_string(), client.addresses.clone())).collect()
}

/// A client whose name is not known at the moment keeps those of its addresses that no other name has.
pub fn present_addresses(record: &UnitRecord, known: &Addresses) -> Vec<IpAddr> {
    if record.client.parse::<IpAddr>().is_ok() {
        return record.addresses.clone();
    }
    match known.get(&record.client) {
        Some(addresses) if !addresses.is_empty() => addresses.clone(),
        _ => {
            let is_free =
                |address: &IpAddr| !known.values().flatten().any(|other| other == address);
            record.addresses.iter().copied().filter(is_free).collect()
        }
    }
}

impl Spans {
    pub(super) fn run_maintenance(&self) {
        let mut audit_ended: Option<Instant> = None;
        let mut lookup_ended: Instant = Instant::now();
        loop {
            thread::sleep(TICK);
            let layouts: u64 = self.published.layouts.load(Relaxed);
            if self.published.looked_up_at.load(Relaxed) != layouts
                || lookup_ended.elapsed() >= LOOKUP_INTERVAL
            {
                match self.follow_clients() {
                    Ok(()) => self.published.looked_up_at.store(layouts, Relaxed),
                    Err(problem) => log_and_pause(&problem),
                }
                lookup_ended = Instant::now();
            }
            let is_urgent: bool = self.published.wants_audit.load(Relaxed);
            let interval: Duration = if is_urgent { URGENT_INTERVAL } else { AUDIT_INTERVAL };
            if audit_ended.is_none_or(|ended| ended.elapsed() >= interval) {
                self.published.wants_audit.store(false, Relaxed);
                if let Err(problem) = self.audit_and_reclaim() {
                    log_and_pause(&problem);
                }
                audit_ended = Some(Instant::now());
            }
        }
    }

    fn audit_and_reclaim(&self) -> Result<(), String> {
        let mut map_server = lock(&self.map_server);
        self.audit(&mut map_server)?;
        if map_server.map().has_pending_frees() { map_server.reclaim() } else { Ok(()) }
    }

    /// Logs what is new, and keeps the faults for `status`.
    pub(super) fn audit(&self, map_server: &mut MapServer<ServerIo>) -> Result<Audit, String> {
        let audit: Audit = map_server.audit()?;
        for change in &audit.repairs {
            tracing::warn!("the map of the spanned units was old: {}", printable(change));
        }
        let mut last = lock(&self.last_audit);
        for problem in audit.problems.iter().filter(|problem| !last.problems.contains(problem)) {
            tracing::warn!("{}", printable(problem));
        }
        *last = audit.clone();
        Ok(audit)
    }

    fn follow_clients(&self) -> Result<(), String> {
        let mut known: Addresses = lock(&self.named_machines).clone();
        // The name server may be slow, so it is asked before commands are held up.
        for unit in self.published.map().units.values() {
            let name: &String = &unit.record.client;
            if let Ok(ClientName::Host(host)) = name.parse()
                && !known.contains_key(name)
            {
                let mut addresses: Vec<IpAddr> = ThisMachine.addresses(&host);
                addresses.sort_unstable();
                addresses.dedup();
                known.insert(name.clone(), addresses);
            }
        }
        let mut map_server = lock(&self.map_server);
        for unit in map_server.map().units.clone().into_values() {
            let addresses: Vec<IpAddr> = present_addresses(&unit.record, &known);
            if addresses != unit.record.addresses {
                let UnitRecord { unit: name, client, .. } = &unit.record;
                tracing::info!("{name} of {} is now for {addresses:?}", printable(client));
                map_server.reassign(&UnitRecord { addresses, ..unit.record })?;
                self.published.wants_audit.store(true, Relaxed);
            }
        }
        Ok(())
    }
}

/// For a map that cannot be saved, which is unlikely to succeed at once.
fn log_and_pause(problem: &str) {
    tracing::error!("{problem}");
    thread::sleep(AUDIT_INTERVAL);
}
