//! What each client is doing, from two statuses. `ndctl top` and the status page both show it.

use crate::Status;
use crate::images::{MachineReport, Stage};
use crate::status::{Activity, Counters};
use nd_base::Transport;
use std::collections::{BTreeMap, BTreeSet};

/// One client's activity between two statuses.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ClientRates {
    /// The transports of its open units, or of its sessions if it has none open.
    pub transports: BTreeSet<Transport>,
    /// The table version that it opened its units under. None while it has nothing open.
    pub version: Option<u32>,
    /// The names of the units that it has open.
    pub units: BTreeSet<String>,
    /// Bytes read in a second.
    pub read_bytes: f64,
    /// Bytes written in a second.
    pub written_bytes: f64,
    /// Requests of any kind in a second.
    pub requests: f64,
    /// A request's mean wait for the disk, plus the network's round trip where the server can measure it, in
    /// microseconds.
    pub latency_us: Option<f64>,
    /// Packets that the server has sent again in its present sessions.
    pub resent_packets: u64,
    /// How far its latest network boot got.
    pub stage: Option<Stage>,
    /// That boot has taken too long.
    pub is_stuck: bool,
    /// Its root has been closed since that boot.
    pub is_off: bool,
}

fn totals(activity: &Activity) -> BTreeMap<(&str, &str, Transport), Counters> {
    let mut totals: BTreeMap<_, Counters> = BTreeMap::new();
    for open in &activity.open_units {
        *totals.entry((open.client.as_str(), open.unit.as_str(), open.transport)).or_default() +=
            open.counters;
    }
    totals
}

/// By the client's name. `earlier` was taken `seconds` before `status`.
pub fn by_client(
    status: &Status,
    earlier: &Activity,
    seconds: f64,
) -> BTreeMap<String, ClientRates> {
    let mut clients: BTreeMap<String, ClientRates> = BTreeMap::new();
    let before = totals(earlier);
    // Each client's microseconds of waiting for the disk, and its requests.
    let mut waits: BTreeMap<&str, (u64, u64)> = BTreeMap::new();
    for (key @ (client, unit, transport), now) in totals(&status.activity) {
        // A unit that was opened again counts from nothing.
        let then = before
            .get(&key)
            .copied()
            .filter(|then| then.requests() <= now.requests())
            .unwrap_or_default();
        let rates = clients.entry(client.into()).or_default();
        let requests: u64 = now.requests().saturating_sub(then.requests());
        rates.transports.insert(transport);
        rates.units.insert(unit.into());
        rates.read_bytes += now.read_bytes.saturating_sub(then.read_bytes) as f64 / seconds;
        rates.written_bytes +=
            now.written_bytes.saturating_sub(then.written_bytes) as f64 / seconds;
        rates.requests += requests as f64 / seconds;
        let (waited_us, waiters) = waits.entry(client).or_default();
        *waited_us += now.disk_us.saturating_sub(then.disk_us);
        *waiters += requests;
    }
    for open in &status.activity.open_units {
        clients.entry(open.client.clone()).or_default().version = Some(open.version);
    }
    for session in &status.activity.sessions {
        let rates = clients.entry(session.client.clone()).or_default();
        if rates.units.is_empty() {
            rates.transports.insert(session.transport);
        }
        rates.resent_packets += session.resent_packets;
        if let Some(round_trip) = session.round_trip_us {
            let round_trip = round_trip as f64;
            rates.latency_us =
                Some(rates.latency_us.map_or(round_trip, |known| known.min(round_trip)));
        }
    }
    for (client, (micros, requests)) in waits.into_iter().filter(|(_, (_, requests))| *requests > 0)
    {
        *clients.entry(client.into()).or_default().latency_us.get_or_insert(0.0) +=
            micros as f64 / requests as f64;
    }
    for machine in &status.machines {
        let rates = clients.entry(machine.client.clone()).or_default();
        rates.stage = Some(machine.stage);
        rates.is_stuck = machine.is_stuck;
        rates.is_off = machine.off_since.is_some();
    }
    clients
}

impl ClientRates {
    /// The column headings for [`Self::cells`].
    pub const HEADINGS: [&str; 10] = [
        "CLIENT",
        "TRANSPORT",
        "VERSION",
        "UNITS",
        "READ/s",
        "WRITTEN/s",
        "REQUESTS/s",
        "LATENCY",
        "RESENT",
        "BOOT STAGE",
    ];

    /// The row for `client` in a table for people.
    pub fn cells(&self, client: &str) -> [String; 10] {
        let transports: Vec<String> = self.transports.iter().map(ToString::to_string).collect();
        let stage: &str =
            if self.is_off { MachineReport::OFF } else { self.stage.map_or("", Stage::name) };
        [
            client.into(),
            transports.join(", "),
            self.version.map(|version| version.to_string()).unwrap_or_default(),
            Vec::from_iter(self.units.iter().map(String::as_str)).join(" "),
            nd_base::human_size(self.read_bytes as u64),
            nd_base::human_size(self.written_bytes as u64),
            format!("{:.0}", self.requests),
            self.latency_us.map(|micros| format!("{:.2} ms", micros / 1e3)).unwrap_or_default(),
            self.resent_packets.to_string(),
            if self.is_stuck { format!("STUCK after {stage}") } else { stage.into() },
        ]
    }
}
