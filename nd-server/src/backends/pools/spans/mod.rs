//! This server as the map server of spanned units. It tells clients where their bytes are, and carries none of them.

mod maintenance;
mod map_io;
mod redirect;

use super::{peer_client::PeerClient, spawn};
use crate::model::layout::{Layout, Place, Unit};
use anyhow::{Result, anyhow};
use map_io::ServerIo;
use nd_base::{Sectors, UnitName, human_size};
use nd_control::pools::{GroupReport, PieceReport, SpanOverview, SpanReport};
use nd_sys::lock;
use pool::span::{
    Audit, GRANULE, GroupPlace, MAX_SERVERS, MapIo, MapServer, Piece, SpanMap, Spanned, UnitRecord,
};
use redirect::{Published, Redirect};
use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, Once};
use std::{fs, io};

/// A client's name here, and its addresses.
type Machine = (String, Vec<IpAddr>);

/// The map of the spanned units, and the `ndctl span` commands on it. Their results and errors are worded for the
/// operator.
pub struct Spans {
    map_server: Mutex<MapServer<ServerIo>>,
    published: Arc<Published>,
    redirects: Mutex<BTreeMap<u64, Arc<Redirect>>>,
    /// The map that the layout has.
    laid_out: Mutex<Arc<SpanMap>>,
    /// The addresses that the table gives its named clients.
    named_machines: Mutex<maintenance::Addresses>,
    last_audit: Mutex<Audit>,
    maintenance: Once,
}

fn find(map: &SpanMap, (name, addresses): &Machine, unit: UnitName) -> Option<Spanned> {
    let mut candidates = map.units.values().filter(|known| known.record.unit == unit);
    let has_address =
        |known: &&Spanned| known.record.addresses.iter().any(|address| addresses.contains(address));
    let named: Option<&Spanned> = candidates.clone().find(|known| known.record.client == *name);
    named.or_else(|| candidates.find(has_address)).cloned()
}

fn not_spanned((name, _): &Machine, unit: UnitName) -> String {
    format!("{unit} of {name} is not a spanned unit of this server: `ndctl span show` lists those")
}

impl Spans {
    pub(super) fn load(state_dir: &Path, peer_client: Arc<PeerClient>) -> Result<Arc<Self>> {
        let file = state_dir.join("spans.json");
        let map = match fs::read(&file) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(SpanMap::default()),
            read => read.map_err(|error| error.to_string()).and_then(|text| SpanMap::parse(&text)),
        };
        let map = map.map_err(|problem| {
            anyhow!("cannot read {file:?}, the map of the spanned units ({problem}): restore it, or remove it and have it rebuilt with `ndctl span add-server`")
        })?;
        let published =
            Arc::new(Published { map: Arc::new(map.clone()).into(), ..Published::default() });
        let map_server =
            MapServer::new(map, ServerIo { file, published: published.clone(), peer_client });
        Ok(Arc::new(Self {
            map_server: map_server.into(),
            published,
            redirects: Mutex::default(),
            laid_out: Mutex::default(),
            named_machines: Mutex::default(),
            last_audit: Mutex::default(),
            maintenance: Once::new(),
        }))
    }

    pub(super) fn give_units(self: &Arc<Self>, layout: &mut Layout) -> Vec<String> {
        let map: Arc<SpanMap> = self.published.map();
        let mut redirects = lock(&self.redirects);
        let mut notes: Vec<String> = Vec::new();
        let named: maintenance::Addresses = maintenance::named_machines(layout);
        lock(&self.named_machines).clone_from(&named);
        *lock(&self.laid_out) = map.clone();
        self.published.layouts.fetch_add(1, Relaxed);
        redirects.retain(|id, _| map.units.contains_key(id));
        for (id, spanned @ Spanned { record, .. }) in &map.units {
            let redirect = redirects.entry(*id).or_insert_with(|| {
                Redirect { id: *id, published: self.published.clone(), route_queries: 0.into() }
                    .into()
            });
            let place =
                Place::elsewhere(*id, Sectors::within(spanned.granules().saturating_mul(GRANULE)));
            let mut unit = Unit { place, ..Unit::default() };
            super::access::attach(&mut unit, redirect.clone());
            if !layout.give(
                &record.client,
                &maintenance::present_addresses(record, &named),
                record.unit,
                unit,
            ) {
                notes.push(format!("the table's {} of {} hides the spanned unit of that name: remove one of the two", record.unit, record.client));
            }
        }
        if !map.servers.is_empty() {
            let spans = self.clone();
            self.maintenance.call_once(|| {
                spawn("span-audit", move || spans.run_maintenance());
            });
        }
        notes
    }

    /// Whether the units have changed since `give_units`, as they do when the map is repaired.
    pub fn needs_layout(&self) -> bool {
        lock(&self.laid_out).units != self.published.map().units
    }

    pub fn add_server(&self, server: SocketAddr) -> Result<String, String> {
        let mut map_server = lock(&self.map_server);
        let groups = map_server
            .exchange
            .groups_on(server)
            .map_err(|problem| format!("{server}: {problem}"))?;
        if groups.is_empty() {
            return Err(format!(
                "{server} offers this server no group: add a `user` line with the option group there, and see its log"
            ));
        }
        if map_server.map().servers.len() >= MAX_SERVERS {
            return Err(format!(
                "a map has at most {MAX_SERVERS} servers: drop one with `ndctl span remove-server`"
            ));
        }
        map_server.change(|map| {
            if !map.servers.contains(&server) {
                map.servers.push(server);
            }
        })?;
        let audit = self.audit(&mut map_server)?;
        let free: u64 = audit
            .groups
            .iter()
            .filter(|(id, _)| map_server.map().groups[id].server == server)
            .map(|(_, (_, free))| free)
            .sum();
        let free: String = human_size(free.saturating_mul(GRANULE));
        let mut news: Vec<String> = vec![format!("{server} offers {free} of free space")];
        news.extend(audit.repairs);
        news.extend(audit.problems);
        Ok(news.join("; "))
    }

    pub fn remove_server(&self, server: SocketAddr) -> Result<String, String> {
        let mut map_server = lock(&self.map_server);
        self.audit(&mut map_server)?;
        let map = map_server.map();
        let is_there = |piece: &Piece| {
            map.groups.get(&piece.group).is_some_and(|place| place.server == server)
        };
        if let Some(Spanned { record, .. }) =
            map.units.values().find(|unit| unit.pieces.iter().any(is_there))
        {
            return Err(format!(
                "{server} has some of {} of {}: remove that unit first",
                record.unit, record.client
            ));
        }
        if !map.servers.contains(&server) {
            return Err(format!(
                "{server} is not one of this map's servers: see `ndctl span show`"
            ));
        }
        map_server.change(|map| map.servers.retain(|known| *known != server))?;
        self.audit(&mut map_server)?;
        Ok(format!("{server} is no longer used"))
    }

    /// Takes the server's groups that have gone back in time as they are.
    pub fn accept(&self, server: SocketAddr) -> Result<String, String> {
        let mut map_server = lock(&self.map_server);
        let audit: Audit = self.audit(&mut map_server)?;
        let map: SpanMap = map_server.map().clone();
        let mut news: Vec<String> = Vec::new();
        for (id, place) in map.groups.iter().filter(|(_, place)| place.server == server) {
            let mut needs_it: bool = audit.out_of_date.contains(id);
            let mut names: Vec<String> = Vec::new();
            for Spanned { record, pieces } in map.units.values() {
                let mut here = pieces.iter().filter(|piece| piece.group == *id).peekable();
                if here.peek().is_some() && audit.groups.contains_key(id) {
                    names.push(format!("{} of {}", record.unit, record.client));
                    needs_it |= here.any(|piece| !map_server.has_piece(record.id, piece));
                }
            }
            if needs_it {
                map_server.accept(*id)?;
                news.push(format!("the group {} on {server} is taken as it is", place.unit));
                let advise =
                    |name: &String| format!("{name} has gone back in part: check its file system");
                news.extend(names.iter().map(advise));
            }
        }
        if news.is_empty() {
            return Err(format!(
                "no group on {server} has gone back in time: see `ndctl span show`"
            ));
        }
        self.audit(&mut map_server)?;
        Ok(news.join("; "))
    }

    /// Gives a unit, with its bytes, to another name or address.
    pub fn reassign(
        &self,
        machine: &Machine,
        unit: UnitName,
        to: Machine,
    ) -> Result<String, String> {
        let mut map_server = lock(&self.map_server);
        self.audit(&mut map_server)?;
        let known: Spanned =
            find(map_server.map(), machine, unit).ok_or_else(|| not_spanned(machine, unit))?;
        let record = UnitRecord { client: to.0, addresses: to.1, ..known.record };
        if map_server.map().name_conflict(&record).is_some() {
            return Err(format!("{} has {unit} already: move or remove that first", record.client));
        }
        map_server.reassign(&record)?;
        self.audit(&mut map_server)?;
        Ok(format!("{unit} of {} now belongs to {}", machine.0, record.client))
    }

    fn resize(
        map_server: &mut MapServer<ServerIo>,
        record: &UnitRecord,
        size: u64,
    ) -> Result<String, String> {
        let granules: u64 = size.div_ceil(GRANULE);
        let title: String = format!("{} of {}", record.unit, record.client);
        let had = map_server.map().units.get(&record.id).map_or(0, Spanned::granules);
        if granules <= had {
            return Err(format!("{title} must be larger than {}", human_size(had * GRANULE)));
        }
        map_server.grow(record, granules).map_err(|problem| format!("{title}: {problem}"))?;
        Ok(format!("{title} has {}", human_size(granules * GRANULE)))
    }

    pub fn create(
        &self,
        client: String,
        addresses: Vec<IpAddr>,
        unit: UnitName,
        size: u64,
    ) -> Result<String, String> {
        let mut map_server = lock(&self.map_server);
        let machine: Machine = (client, addresses);
        if unit.is_public() || find(map_server.map(), &machine, unit).is_some() {
            return Err(format!("{} cannot be given {unit}: choose another unit", machine.0));
        }
        Self::resize(
            &mut map_server,
            &UnitRecord { id: nd_sys::random_u64(), client: machine.0, addresses: machine.1, unit },
            size,
        )
    }

    /// Makes a unit larger. Its groups also learn the client's present addresses.
    pub fn grow(&self, machine: Machine, unit: UnitName, size: u64) -> Result<String, String> {
        let mut map_server = lock(&self.map_server);
        self.audit(&mut map_server)?;
        let id = find(map_server.map(), &machine, unit)
            .ok_or_else(|| not_spanned(&machine, unit))?
            .record
            .id;
        Self::resize(
            &mut map_server,
            &UnitRecord { id, client: machine.0, addresses: machine.1, unit },
            size,
        )
    }

    pub fn remove(&self, machine: &Machine, unit: UnitName) -> Result<String, String> {
        let mut map_server = lock(&self.map_server);
        self.audit(&mut map_server)?;
        let id = find(map_server.map(), machine, unit)
            .ok_or_else(|| not_spanned(machine, unit))?
            .record
            .id;
        map_server.remove(id)?;
        Ok(format!(
            "{unit} of {} is removed{}",
            machine.0,
            if map_server.map().has_pending_frees() {
                ", and the rest of its space is freed when its servers answer"
            } else {
                ""
            }
        ))
    }

    pub fn reports(&self) -> Vec<SpanReport> {
        self.report_with(|_, _| None)
    }

    fn report_with(&self, mut confirm: impl FnMut(u64, &Piece) -> Option<bool>) -> Vec<SpanReport> {
        let map: Arc<SpanMap> = self.published.map();
        let mut reports: Vec<SpanReport> = Vec::new();
        let faults: BTreeMap<u64, String> = lock(&self.last_audit).faults.clone();
        for (id, spanned @ Spanned { record, pieces }) in &map.units {
            let waiting: Option<String> =
                pieces.iter().find_map(|piece| faults.get(&piece.group)).cloned();
            let pieces = pieces.iter().filter_map(|piece| {
                let GroupPlace { server, unit } = *map.groups.get(&piece.group)?;
                Some(PieceReport {
                    offset: piece.at.saturating_mul(GRANULE),
                    size: piece.length.saturating_mul(GRANULE),
                    server,
                    group: unit,
                    is_confirmed: confirm(*id, piece),
                })
            });
            let pieces: Vec<PieceReport> = pieces.collect();
            let size: u64 = spanned.granules().saturating_mul(GRANULE);
            let route_queries = lock(&self.redirects)
                .get(id)
                .map_or(0, |redirect| redirect.route_queries.load(Relaxed));
            reports.push(SpanReport {
                client: record.client.clone(),
                unit: record.unit,
                size,
                route_queries,
                waiting,
                pieces,
            });
        }
        reports.sort_by(|one, other| (&one.client, one.unit).cmp(&(&other.client, other.unit)));
        reports
    }

    pub fn show(&self) -> Result<SpanOverview, String> {
        let mut map_server = lock(&self.map_server);
        let audit = self.audit(&mut map_server)?;
        let group = |(id, (size, free)): (&u64, &(u64, u64))| {
            let GroupPlace { server, unit } = *map_server.map().groups.get(id)?;
            Some(GroupReport {
                server,
                group: unit,
                size: size.saturating_mul(GRANULE),
                free: free.saturating_mul(GRANULE),
            })
        };
        let mut groups: Vec<GroupReport> = audit.groups.iter().filter_map(group).collect();
        groups.sort_by_key(|group| (group.server, group.group));
        let units = self.report_with(|unit, piece| {
            Some(audit.groups.contains_key(&piece.group) && map_server.has_piece(unit, piece))
        });
        Ok(SpanOverview { units, groups, problems: audit.problems })
    }
}
