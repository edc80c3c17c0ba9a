//! This server as the holder of a map of spanned units. It answers where their bytes are, and carries none.

use super::{calling::Calling, spawn};
use anyhow::{Result, anyhow};
use nd_base::{Access, Errno, Op, Refusal, Request, Role, Sectors, UnitName, human_size};
use nd_control::pools::{GroupReport, PieceReport, SpanOverview, SpanReport};
use nd_server::layout::{Layout, Place, Unit};
use nd_server::{hold, message::OpenRequest, pooled::Pooled};
use pool::span::{
    Ask, Exchange, GRANULE, GroupPlace, Holder, MAX_SERVERS, Piece, Reply, SpanMap, Spanned,
    UnitRecord,
};
use pool::{Caller, Command, Description, Kind, Outcome, words::Reader};
use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Once};
use std::{fs, io, thread, time::Duration};
use store::Store;

const CONNECTING: Duration = Duration::from_secs(2);
/// Between tries at freeing what is owed, and at finding a group that has moved.
const TIDYING: Duration = Duration::from_millis(500);

/// A client's name here, and its addresses.
type Machine = (String, Vec<IpAddr>);

/// What clients are answered from, whatever change is under way.
#[derive(Debug, Default)]
struct Published {
    map: Mutex<Arc<SpanMap>>,
    has_stale_route: AtomicBool,
}

impl Published {
    fn map(&self) -> Arc<SpanMap> {
        hold(&self.map).clone()
    }
}

struct Network {
    file: PathBuf,
    published: Arc<Published>,
    calling: Arc<Calling>,
}

impl Network {
    fn connect(
        &self,
        server: SocketAddr,
        unit: UnitName,
        access: Access,
        role: Role,
    ) -> Result<Caller, String> {
        let source = self.calling.source_towards(server).map_err(|error| error.to_string())?;
        let mut caller = self
            .calling
            .caller(source, unit, access, role, [Some(server), None, None, None])
            .map_err(|error| error.to_string())?;
        match (caller.connect(CONNECTING), caller.refusal()) {
            (true, _) => Ok(caller),
            (false, None) => Err("it does not answer, or is off".into()),
            (false, Some(Refusal::NoSuchUnit)) => Err(format!(
                "it offers this server no group: give its table `user {source} UNIT DEVICE OFFSET SIZE -1 group`, and see its log"
            )),
            (false, Some(refusal)) => Err(refusal.to_string()),
        }
    }
}

fn call<'a>(caller: &'a mut Caller, command: Command, payload: &[u8]) -> Result<&'a [u8], String> {
    let round = caller.call(command, payload);
    round.reply(0).ok_or_else(|| match round.outcome() {
        Some(Outcome::AllFailed(errno)) if errno != Errno::ENOTCONN => errno.desc().into(),
        _ => "it stopped answering".into(),
    })
}

impl Exchange for Network {
    fn save(&mut self, map: &SpanMap) -> Result<(), String> {
        let text = serde_json::to_vec(map).map_err(io::Error::from);
        text.and_then(|text| nd_sys::replace_file(&self.file, &text))
            .map_err(|error| format!("cannot write {:?}: {error}", self.file))?;
        *hold(&self.published.map) = Arc::new(map.clone());
        Ok(())
    }

    fn groups_on(&mut self, server: SocketAddr) -> Result<Vec<UnitName>, String> {
        let set = Reader::new(call(
            &mut self.connect(server, UnitName::ROOT, Access::ReadOnly, Role::Desk)?,
            Command::Groups,
            &[],
        )?)
        .word();
        Ok((0..=UnitName::MAX_NUMBER)
            .filter(|number| set >> number & 1 != 0)
            .filter_map(UnitName::private)
            .collect())
    }

    /// Each is a new writer of the group, which fences whatever an earlier one has left in flight.
    fn ask(&mut self, GroupPlace { server, unit }: GroupPlace, ask: &Ask) -> Result<Reply, String> {
        let mut caller = self.connect(server, unit, Access::ReadWrite, Role::Pooled)?;
        call(&mut caller, Command::Ask, &ask.to_bytes())?;
        Reply::parse(call(&mut caller, Command::Answer, &[])?)
            .ok_or("its answer is of another release".into())
    }
}

/// A spanned unit on its holder.
#[derive(Debug)]
struct Signpost {
    id: u64,
    published: Arc<Published>,
    route_queries: AtomicU64,
}

impl Pooled for Signpost {
    fn open(self: Arc<Self>, _: &OpenRequest) -> Result<Arc<dyn Store>, Refusal> {
        Ok(self)
    }
}

impl Store for Signpost {
    fn size(&self) -> u64 {
        self.published
            .map()
            .units
            .get(&self.id)
            .map_or(0, |unit| unit.granules().saturating_mul(GRANULE))
    }

    fn takes_commands(&self) -> bool {
        true
    }

    fn perform(&self, request: &Request, reply: &mut [u8]) -> Result<(), Errno> {
        match Command::parse(request) {
            Some(Command::Describe) => {
                Description { size: self.size(), ..Description::new(Kind::Span, self.id, []) }
                    .emit(reply)
            }
            Some(Command::Route { granule, is_stale }) => {
                self.route_queries.fetch_add(1, Relaxed);
                self.published.has_stale_route.fetch_or(is_stale, Relaxed);
                self.published.map().route(self.id, granule).ok_or(Errno::ENXIO)?.emit(reply);
            }
            None if request.op == Op::Flush => {}
            _ => return Err(Errno::EREMOTE),
        }
        Ok(())
    }

    fn for_writer(self: Arc<Self>) -> io::Result<Arc<dyn Store>> {
        Ok(self)
    }
}

pub struct Spans {
    holder: Mutex<Holder<Network>>,
    published: Arc<Published>,
    signposts: Mutex<BTreeMap<u64, Arc<Signpost>>>,
    tidying: Once,
}

fn find(map: &SpanMap, (name, addresses): &Machine, unit: UnitName) -> Option<Spanned> {
    let is_its_own = |record: &UnitRecord| {
        record.client == *name || record.addresses.iter().any(|address| addresses.contains(address))
    };
    map.units.values().find(|known| known.record.unit == unit && is_its_own(&known.record)).cloned()
}

fn not_spanned((name, _): &Machine, unit: UnitName) -> String {
    format!("{unit} of {name} is not a spanned unit of this server")
}

impl Spans {
    pub(super) fn load(state_dir: &Path, calling: Arc<Calling>) -> Result<Arc<Self>> {
        let file = state_dir.join("spans.json");
        let map = match fs::read(&file) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(SpanMap::default()),
            read => read.map_err(|error| error.to_string()).and_then(|text| SpanMap::parse(&text)),
        };
        let map = map.map_err(|problem| {
            anyhow!("cannot read {file:?}, the map of the spanned units ({problem}): restore it")
        })?;
        let published =
            Arc::new(Published { map: Arc::new(map.clone()).into(), ..Published::default() });
        let holder = Holder::new(map, Network { file, published: published.clone(), calling });
        Ok(Arc::new(Self {
            holder: holder.into(),
            published,
            signposts: Mutex::default(),
            tidying: Once::new(),
        }))
    }

    pub(super) fn give_units(self: &Arc<Self>, layout: &mut Layout) -> Vec<String> {
        let (map, mut signposts, mut notes) =
            (self.published.map(), hold(&self.signposts), Vec::new());
        signposts.retain(|id, _| map.units.contains_key(id));
        for (id, spanned @ Spanned { record, .. }) in &map.units {
            let signpost = signposts.entry(*id).or_insert_with(|| {
                Signpost { id: *id, published: self.published.clone(), route_queries: 0.into() }
                    .into()
            });
            let place =
                Place::elsewhere(*id, Sectors::within(spanned.granules().saturating_mul(GRANULE)));
            if !layout.give(
                &record.client,
                &record.addresses,
                record.unit,
                Unit { place, pooled: Some(signpost.clone()), ..Unit::default() },
            ) {
                notes.push(format!("the table's {} of {} hides the spanned unit of that name: remove one of the two", record.unit, record.client));
            }
        }
        if !map.servers.is_empty() {
            let spans = self.clone();
            self.tidying.call_once(|| drop(spawn("spans", move || spans.tidy_for_ever())));
        }
        notes
    }

    fn tidy_for_ever(&self) {
        loop {
            thread::sleep(TIDYING);
            if self.published.has_stale_route.swap(false, Relaxed)
                || self.published.map().has_debts()
            {
                let mut holder = hold(&self.holder);
                let outcome = holder.survey().and_then(|_| holder.settle());
                let rest =
                    if outcome.is_err() { 120 } else { u32::from(holder.map().has_debts()) * 4 };
                drop(holder);
                outcome.unwrap_or_else(|problem| tracing::error!("{problem}"));
                thread::sleep(TIDYING * rest);
            }
        }
    }

    pub fn add_server(&self, server: SocketAddr) -> Result<String, String> {
        let mut holder = hold(&self.holder);
        let groups =
            holder.exchange.groups_on(server).map_err(|problem| format!("{server}: {problem}"))?;
        if groups.is_empty() {
            return Err(format!(
                "{server} offers this server no group: add a `user` line with the option group there, and see its log"
            ));
        } else if holder.map().servers.len() >= MAX_SERVERS {
            return Err(format!("a map has at most {MAX_SERVERS} servers"));
        }
        holder
            .change(|map| map.servers.extend((!map.servers.contains(&server)).then_some(server)))?;
        let survey = holder.survey()?;
        let free: u64 = survey
            .groups
            .iter()
            .filter(|(id, _)| holder.map().groups[id].server == server)
            .map(|(_, (_, free))| free)
            .sum();
        Ok(format!("{server} offers {} of free space", human_size(free.saturating_mul(GRANULE))))
    }

    pub fn remove_server(&self, server: SocketAddr) -> Result<String, String> {
        let mut holder = hold(&self.holder);
        holder.survey()?;
        let map = holder.map();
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
        } else if !map.servers.contains(&server) {
            return Err(format!("{server} is not one of this map's servers"));
        }
        holder
            .change(|map| map.servers.retain(|known| *known != server))
            .map(|()| format!("{server} is no longer used"))
    }

    fn resize(
        holder: &mut Holder<Network>,
        record: &UnitRecord,
        size: u64,
    ) -> Result<String, String> {
        let (granules, title) =
            (size.div_ceil(GRANULE), format!("{} of {}", record.unit, record.client));
        let had = holder.map().units.get(&record.id).map_or(0, Spanned::granules);
        if granules <= had {
            return Err(format!("{title} must be larger than {}", human_size(had * GRANULE)));
        }
        holder.grow(record, granules).map_err(|problem| format!("{title}: {problem}"))?;
        Ok(format!("{title} has {}", human_size(granules * GRANULE)))
    }

    pub fn create(
        &self,
        client: String,
        addresses: Vec<IpAddr>,
        unit: UnitName,
        size: u64,
    ) -> Result<String, String> {
        let (mut holder, machine) = (hold(&self.holder), (client, addresses));
        if unit.is_public() || find(holder.map(), &machine, unit).is_some() {
            return Err(format!("{} cannot be given {unit}: choose another unit", machine.0));
        }
        Self::resize(
            &mut holder,
            &UnitRecord { id: nd_sys::random_u64(), client: machine.0, addresses: machine.1, unit },
            size,
        )
    }

    /// Its groups also learn the client's present addresses.
    pub fn grow(&self, machine: Machine, unit: UnitName, size: u64) -> Result<String, String> {
        let mut holder = hold(&self.holder);
        let id = find(holder.map(), &machine, unit)
            .ok_or_else(|| not_spanned(&machine, unit))?
            .record
            .id;
        Self::resize(
            &mut holder,
            &UnitRecord { id, client: machine.0, addresses: machine.1, unit },
            size,
        )
    }

    pub fn remove(&self, machine: &Machine, unit: UnitName) -> Result<String, String> {
        let mut holder = hold(&self.holder);
        let id =
            find(holder.map(), machine, unit).ok_or_else(|| not_spanned(machine, unit))?.record.id;
        holder.remove(id)?;
        Ok(format!(
            "{unit} of {} is removed{}",
            machine.0,
            if holder.map().has_debts() {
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
        let (map, mut reports) = (self.published.map(), Vec::new());
        for (id, spanned @ Spanned { record, pieces }) in &map.units {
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
            let (pieces, size) = (pieces.collect(), spanned.granules().saturating_mul(GRANULE));
            let route_queries = hold(&self.signposts)
                .get(id)
                .map_or(0, |signpost| signpost.route_queries.load(Relaxed));
            reports.push(SpanReport {
                client: record.client.clone(),
                unit: record.unit,
                size,
                route_queries,
                pieces,
            });
        }
        reports.sort_by(|one, other| (&one.client, one.unit).cmp(&(&other.client, other.unit)));
        reports
    }

    pub fn show(&self) -> Result<SpanOverview, String> {
        let mut holder = hold(&self.holder);
        let survey = holder.survey()?;
        let group = |(id, (size, free)): (&u64, &(u64, u64))| {
            let GroupPlace { server, unit } = *holder.map().groups.get(id)?;
            Some(GroupReport {
                server,
                group: unit,
                size: size.saturating_mul(GRANULE),
                free: free.saturating_mul(GRANULE),
            })
        };
        let mut groups: Vec<GroupReport> = survey.groups.iter().filter_map(group).collect();
        groups.sort_by_key(|group| (group.server, group.group));
        let units = self.report_with(|unit, piece| {
            Some(survey.groups.contains_key(&piece.group) && holder.confirms(unit, piece))
        });
        Ok(SpanOverview { units, groups, problems: survey.problems })
    }
}
