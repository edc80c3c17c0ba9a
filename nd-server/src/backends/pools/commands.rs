//! `ndctl pool`. Each command goes to every leg that is not FAILED, and each leg's answer is in its own slot.

use super::{Pools, legs::Mirrored};
use nd_base::{Access, Role, UnitName};
use nd_control::Reply;
use nd_control::pools::{LegReport, LegState, PoolAction, PoolReport};
use nd_sys::lock;
use pool::mirror::{self, Digest, Header, History, Record, UNREADABLE, View, digests};
use pool::{Caller, Command, MAX_LEGS, Round, Slot};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

const CONNECTING: Duration = Duration::from_secs(2);
/// A chunk that is being written may differ for a moment, so it is compared so many times.
const COMPARISONS: usize = 4;
const PAUSE: Duration = Duration::from_millis(100);
const MOST_PLACES: usize = 100;

type Servers = [Option<SocketAddr>; MAX_LEGS];
/// None for a leg that does not answer.
type Headers = [Option<Header>; MAX_LEGS];

fn servers_of(mirrored: &Mirrored) -> Servers {
    let mut servers: Servers = [None; _];
    for server in mirrored.servers() {
        servers
            .iter_mut()
            .find(|place| place.is_none_or(|known| known == server))
            .into_iter()
            .for_each(|place| *place = Some(server));
    }
    servers
}

/// Of the headers that `headers` has whole.
fn newest(own: Header, headers: &Headers) -> Header {
    headers
        .iter()
        .flatten()
        .copied()
        .filter(|header| header.view.seats().next().is_some())
        .chain([own])
        .max_by_key(|header| header.view.epoch)
        .unwrap_or(own)
}

fn is_restored(header: &Header, headers: &Headers) -> bool {
    headers.iter().flatten().any(|other| header.is_behind(&other.seen))
}

fn report(mirrored: &Mirrored, servers: &Servers, headers: &Headers) -> PoolReport {
    let (own, mut legs) = (mirrored.header(), Vec::new());
    let Header { view, left, .. } = newest(own, headers);
    for (server, header) in
        servers.iter().zip(headers).filter_map(|(server, header)| Some(((*server)?, header)))
    {
        let (state, error) = match header {
            _ if !own.lists(server) => (LegState::Removing, None),
            None => (LegState::Failed, Some("it does not answer, or its table lacks the unit")),
            Some(header) if header.capacity == 0 => (LegState::Failed, Some("its disk is offline")),
            // What a ping has told of a leg has neither seats nor a history.
            Some(header) if header.is_diverged() && header.history != History::default() => {
                (LegState::Failed, Some("it was written while it was not mirrored"))
            }
            Some(header) if header.capacity < view.size => {
                (LegState::Failed, Some("it is smaller than the unit"))
            }
            Some(header) if view.pool != 0 && !header.suits(&view) => {
                (LegState::Failed, Some("it belongs to another pool"))
            }
            Some(header) if is_restored(header, headers) => {
                (LegState::Reconnecting, Some("it has been restored from a copy, and will heal"))
            }
            // Its server has heard of a view that this one has not.
            Some(header) if header.view.epoch > view.epoch => (LegState::Normal, None),
            Some(header)
                if view.is_current(header.leg)
                    && !headers.iter().flatten().any(|other| other.view.epoch > view.epoch) =>
            {
                (LegState::Normal, None)
            }
            Some(header) if view.seats().any(|seat| seat.leg == header.leg) => {
                (LegState::Reconnecting, None)
            }
            Some(_) => (LegState::Created, None),
        };
        let left = (state == LegState::Reconnecting && left > 0).then_some(left);
        legs.push(LegReport {
            server,
            state,
            left,
            was_asked: false,
            error: error.map(Into::into),
        });
    }
    let size = if own.is_blank() { view.size.max(own.capacity) } else { view.size };
    PoolReport {
        client: mirrored.client.to_string(),
        unit: mirrored.unit,
        size,
        legs,
        waiting: None,
        differences: None,
    }
}

fn note_slots(report: &mut PoolReport, servers: &Servers, round: &Round) {
    for leg in &mut report.legs {
        let slot = servers
            .iter()
            .position(|server| *server == Some(leg.server))
            .map(|index| round.slots()[index]);
        leg.was_asked = slot.is_some_and(|slot| slot != Slot::Untouched);
        if let Some(Slot::Error(errno)) = slot {
            leg.error = Some(errno.desc().into());
        }
    }
}

/// The chunks of a window in which `legs` differ, with their digests. None if one of them has failed.
fn compare(caller: &mut Caller, window: u64, legs: &[usize]) -> Option<Vec<(usize, Vec<Digest>)>> {
    let round = caller.call(Command::Digest { window }, &[]);
    let replies: Vec<&[Digest]> =
        legs.iter().map(|leg| round.reply(*leg).map(digests)).collect::<Option<_>>()?;
    let chunks = (0..replies.first()?.len())
        .map(|chunk| (chunk, replies.iter().map(|reply| reply[chunk]).collect::<Vec<Digest>>()));
    Some(
        chunks
            .filter(|(_, sums)| sums.iter().any(|sum| *sum != sums[0] || *sum == UNREADABLE))
            .collect(),
    )
}

fn verify(caller: &mut Caller, view: &View, legs: &[usize]) -> Option<(u64, Vec<u64>)> {
    let (mut count, mut places) = (0, Vec::new());
    for window in 0..view.size.div_ceil(view.window_size()) {
        let mut differing = compare(caller, window, legs)?;
        for _ in (1..COMPARISONS).filter(|_| places.len() < MOST_PLACES) {
            if !differing.is_empty() {
                caller.run(PAUSE, |_| false);
                let again = compare(caller, window, legs)?;
                differing.retain(|chunk| again.contains(chunk));
            }
        }
        count += differing.len() as u64;
        places.extend(
            differing.iter().map(|(chunk, _)| {
                window * view.window_size() + *chunk as u64 * u64::from(view.chunk)
            }),
        );
        places.truncate(MOST_PLACES);
    }
    Some((count, places))
}

impl Pools {
    /// This leg's own header, and as much of the others' as their pings have told.
    fn known_headers(&self, mirrored: &Mirrored, servers: &Servers) -> Headers {
        let (me, own, watches) =
            (self.calling.me_among(&mirrored.setup.listed), mirrored.header(), lock(&self.watches));
        servers.map(|server| match server? {
            server if Some(server) == me => Some(own),
            server => {
                watches.sight(Instant::now(), server, mirrored.setup.identity).map(|sighting| {
                    let view =
                        View { pool: sighting.pool, epoch: sighting.epoch, ..View::default() };
                    Header {
                        leg: sighting.leg,
                        capacity: sighting.capacity,
                        view,
                        ..Header::default()
                    }
                })
            }
        })
    }

    pub fn known_reports(&self) -> Vec<PoolReport> {
        let known = |mirrored: &Mirrored| {
            let servers = servers_of(mirrored);
            let (headers, own) = (self.known_headers(mirrored, &servers), mirrored.header());
            let is_up = |leg: u64| headers.iter().flatten().any(|header| header.leg == leg);
            let needed = own.view.current().find(|seat| !is_up(seat.leg)).filter(|_| {
                own.view.current().filter(|seat| is_up(seat.leg)).count() * 2
                    <= own.view.current().count()
            });
            let is_newest =
                headers.iter().flatten().all(|header| header.view.epoch <= own.view.epoch);
            let waiting = needed
                .filter(|_| is_newest)
                .map(|seat| mirror::Obstacle::Needs(seat.address).to_string());
            let me = self.calling.me_among(&mirrored.setup.listed).filter(|_| own.is_diverged());
            let waiting = me.map(|me| mirror::Obstacle::Diverged(me).to_string()).or(waiting);
            PoolReport { waiting, ..report(mirrored, &servers, &headers) }
        };
        let mut reports: Vec<PoolReport> =
            self.share().legs.values().map(|mirrored| known(mirrored)).collect();
        reports.sort_by(|one, other| (&one.client, one.unit).cmp(&(&other.client, other.unit)));
        reports
    }

    fn me_in(&self, mirrored: &Mirrored) -> Result<SocketAddr, String> {
        self.calling
            .me_among(&mirrored.setup.listed)
            .ok_or_else(|| format!("{}: its mirror= does not name this server", mirrored.title()))
    }

    fn ask_legs(&self, action: PoolAction, mirrored: &Mirrored) -> Result<PoolReport, String> {
        let (servers, role) = (servers_of(mirrored), Role::Peer(mirrored.setup.identity));
        let known = self.known_headers(mirrored, &servers);
        let reachable: Servers = std::array::from_fn(|leg| known[leg].and(servers[leg]));
        let mut caller = self
            .calling
            .caller(self.me_in(mirrored)?.ip(), mirrored.unit, Access::ReadOnly, role, reachable)
            .map_err(|error| error.to_string())?;
        caller.connect(CONNECTING);
        let (round, mut record) = (caller.call(Command::Inspect, &[]), Record::default());
        let headers: Headers = std::array::from_fn(|leg| {
            round.reply(leg).is_some_and(|reply| record.read(reply)).then_some(record.header)
        });
        let waiting = caller
            .refusal()
            .map(|refusal| format!("a leg refuses this server: {refusal}"))
            .or(mirror::obstacle(&headers, &servers).map(|obstacle| obstacle.to_string()));
        let mut report = PoolReport { waiting, ..report(mirrored, &servers, &headers) };
        let view = newest(mirrored.header(), &headers).view;
        let normal: Vec<usize> = (0..MAX_LEGS)
            .filter(|leg| headers[*leg].is_some_and(|header| view.is_current(header.leg)))
            .collect();
        match action {
            PoolAction::Flush => _ = caller.call(Command::Sync, &[]),
            PoolAction::Verify if normal.len() > 1 => {
                report.differences = verify(&mut caller, &view, &normal)
            }
            _ => {}
        }
        note_slots(&mut report, &servers, caller.round());
        Ok(report)
    }

    /// `unit` has its client's main name.
    pub fn command(
        &self,
        action: PoolAction,
        unit: Option<(String, UnitName)>,
    ) -> Result<Reply, String> {
        let share = self.share();
        let mut chosen: Vec<&Mirrored> = share.legs.values().map(|mirrored| &**mirrored).collect();
        chosen.retain(|mirrored| {
            unit.as_ref()
                .is_none_or(|(client, unit)| (&*mirrored.client, mirrored.unit) == (client, *unit))
        });
        chosen.sort_by_key(|mirrored| (mirrored.client.clone(), mirrored.unit));
        let done = match (action, &unit, chosen.first()) {
            (_, Some((client, unit)), None) => {
                return Err(format!("{unit} of {client} is not a mirrored unit of this server"));
            }
            (PoolAction::Force | PoolAction::Replace, None, _) => {
                return Err("name a client and a unit".into());
            }
            _ if !share.is_serving => return Err("the server is off: run `ndctl son`".into()),
            (PoolAction::Force, _, Some(mirrored)) => self.force(mirrored)?,
            (PoolAction::Replace, _, Some(mirrored)) => self.replace(mirrored)?,
            _ => {
                return chosen
                    .into_iter()
                    .map(|mirrored| self.ask_legs(action, mirrored))
                    .collect::<Result<_, _>>()
                    .map(Reply::Pools);
            }
        };
        tracing::warn!("{done}");
        Ok(Reply::Said(done))
    }

    fn force(&self, mirrored: &Mirrored) -> Result<String, String> {
        let (title, header) = (mirrored.title(), mirrored.header());
        if self.ask_legs(PoolAction::Status, mirrored)?.waiting.is_none() {
            return Err(format!("{title} is waiting for no leg, so there is nothing to override"));
        } else if !header.suits(&header.view) {
            return Err(format!("the leg of {title} on this server is offline, or too small"));
        }
        mirrored
            .leg
            .force(&mirrored.setup, self.me_in(mirrored)?)
            .map_err(|errno| format!("cannot write the leg's record: {}", errno.desc()))?;
        Ok(format!(
            "{title} is now what this server's leg holds. The other legs will be overwritten, and a client that is running stops"
        ))
    }

    fn replace(&self, mirrored: &Mirrored) -> Result<String, String> {
        let (title, header) = (mirrored.title(), mirrored.header());
        let is_source = |other: &Header| {
            other.leg != header.leg
                && other.capacity > 0
                && (header.view.is_current(other.leg)
                    || other.view.epoch > header.view.epoch
                    || other.view.pool != header.view.pool && !other.is_blank())
        };
        let is_foreign: bool = lock(&self.files).is_foreign(mirrored.setup.identity);
        let may_be_only_copy = || {
            let others: Headers = self.known_headers(mirrored, &servers_of(mirrored));
            header.view.is_current(header.leg)
                && !is_foreign
                && !others.iter().flatten().any(is_source)
        };
        // A server that has just started has yet to hear from the others.
        let asked_at = Instant::now();
        while may_be_only_copy() && asked_at.elapsed() < CONNECTING {
            std::thread::sleep(PAUSE);
        }
        if may_be_only_copy() {
            return Err(format!(
                "no other leg of {title} is in step and answers, so this one may be the only copy"
            ));
        }
        mirrored
            .leg
            .reset(nd_sys::random_u64(), header.fingerprint)
            .map_err(|errno| format!("cannot write the leg's record: {}", errno.desc()))?;
        Ok(format!("the leg of {title} on this server is a new one, and will heal from the others"))
    }
}
