//! The holder's thread. It surveys the groups, frees what is owed, and follows clients to new addresses.

use super::Spans;
use super::network::Network;
use crate::model::layout::Layout;
use nd_sys::lock;
use partition_table::{ClientName, Machine, ThisMachine, printable};
use pool::span::{Holder, Survey, UnitRecord};
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

const TICK: Duration = Duration::from_millis(100);
/// Between surveys. A group that has started waits for the next.
const SURVEY_INTERVAL: Duration = Duration::from_secs(3);
/// The same, while a client waits.
const HURRIED_INTERVAL: Duration = Duration::from_millis(500);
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
    pub(super) fn keep_up_for_ever(&self) {
        let mut survey_ended: Option<Instant> = None;
        let mut lookup_ended: Instant = Instant::now();
        loop {
            thread::sleep(TICK);
            let layouts: u64 = self.published.layouts.load(Relaxed);
            if self.published.looked_up_at.load(Relaxed) != layouts
                || lookup_ended.elapsed() >= LOOKUP_INTERVAL
            {
                match self.follow_clients() {
                    Ok(()) => self.published.looked_up_at.store(layouts, Relaxed),
                    Err(problem) => rest_after(&problem),
                }
                lookup_ended = Instant::now();
            }
            let is_hurried: bool = self.published.wants_survey.load(Relaxed);
            let interval: Duration = if is_hurried { HURRIED_INTERVAL } else { SURVEY_INTERVAL };
            if survey_ended.is_none_or(|ended| ended.elapsed() >= interval) {
                self.published.wants_survey.store(false, Relaxed);
                self.survey_and_settle().unwrap_or_else(|problem| rest_after(&problem));
                survey_ended = Some(Instant::now());
            }
        }
    }

    fn survey_and_settle(&self) -> Result<(), String> {
        let mut holder = lock(&self.holder);
        self.survey(&mut holder)?;
        if holder.map().has_debts() { holder.settle() } else { Ok(()) }
    }

    /// Logs what is new, and keeps the faults for `status`.
    pub(super) fn survey(&self, holder: &mut Holder<Network>) -> Result<Survey, String> {
        let survey: Survey = holder.survey()?;
        for change in &survey.mended {
            tracing::warn!("the map of the spanned units was old: {}", printable(change));
        }
        let mut last = lock(&self.last_survey);
        for problem in survey.problems.iter().filter(|problem| !last.problems.contains(problem)) {
            tracing::warn!("{}", printable(problem));
        }
        *last = survey.clone();
        Ok(survey)
    }

    fn follow_clients(&self) -> Result<(), String> {
        let mut known: Addresses = lock(&self.named_machines).clone();
        // The name server may be slow, so it is asked before commands are held up.
        for unit in self.published.map().units.values() {
            let name: &String = &unit.record.client;
            if let (Ok(ClientName::Host(host)), false) = (name.parse(), known.contains_key(name)) {
                let mut addresses: Vec<IpAddr> = ThisMachine.addresses(&host);
                addresses.sort_unstable();
                addresses.dedup();
                known.insert(name.clone(), addresses);
            }
        }
        let mut holder = lock(&self.holder);
        for unit in holder.map().units.clone().into_values() {
            let addresses: Vec<IpAddr> = present_addresses(&unit.record, &known);
            if addresses != unit.record.addresses {
                let UnitRecord { unit: name, client, .. } = &unit.record;
                tracing::info!("{name} of {} is now for {addresses:?}", printable(client));
                holder.reassign(&UnitRecord { addresses, ..unit.record })?;
                self.published.wants_survey.store(true, Relaxed);
            }
        }
        Ok(())
    }
}

/// The map cannot be saved, which will not mend soon.
fn rest_after(problem: &str) {
    tracing::error!("{problem}");
    thread::sleep(SURVEY_INTERVAL);
}
