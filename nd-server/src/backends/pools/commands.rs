//! `ndctl pool`. Each command goes to every leg that is not FAILED, and each leg's answer is in its own slot.

use super::{Pools, legs::MirrorLeg};
use nd_base::{Access, Errno, Role, UnitName};
use nd_control::Reply;
use nd_control::pools::{LegReport, LegState, PoolAction, PoolReport};
use nd_sys::lock;
use pool::mirror::{self, Digest, Header, History, Obstacle, Record, UNREADABLE, View, digests};
use pool::{Command, MAX_LEGS, Round, RpcClient, Slot};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

const CONNECTING: Duration = Duration::from_secs(2);
/// A chunk that is being written may differ for a moment, so it is compared so many times.
const COMPARISONS: usize = 4;
const PAUSE: Duration = Duration::from_millis(100);
const MAX_REPORTED_OFFSETS: usize = 100;

type Servers = [Option<SocketAddr>; MAX_LEGS];
/// None for a leg that does not answer.
type Headers = [Option<Header>; MAX_LEGS];

fn servers_of(mirrored: &MirrorLeg) -> Servers {
    let mut servers: Servers = [None; _];
    for server in mirrored.servers() {
        if let Some(place) =
            servers.iter_mut().find(|place| place.is_none_or(|known| known == server))
        {
            *place = Some(server);
        }
    }
    servers
}

/// The header with the latest view, among `own` and those of `headers` that have a whole view.
fn newest(own: Header, headers: &Headers) -> Header {
    headers
        .iter()
        .flatten()
        .copied()
        .filter(|header| header.view.entries().next().is_some())
        .chain([own])
        .max_by_key(|header| header.view.epoch)
        .unwrap_or(own)
}

fn is_restored(header: &Header, headers: &Headers) -> bool {
    headers.iter().flatten().any(|other| header.is_behind(&other.seen))
}

fn report(mirrored: &MirrorLeg, servers: &Servers, headers: &Headers) -> PoolReport {
    let own: Header = mirrored.header();
    let Header { view, left, .. } = newest(own, headers);
    let mut legs: Vec<LegReport> = Vec::new();
    for (server, header) in servers.iter().zip(headers) {
        let Some(server) = *server else { continue };
        let (state, error) = match header {
            _ if !own.lists(server) => (LegState::Removing, None),
            None => (LegState::Failed, Some("it does not answer, or its table lacks the unit")),
            Some(header) if header.capacity == 0 => (LegState::Failed, Some("its disk is offline")),
            // What a ping has told of a leg has neither entries nor a history.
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
            Some(header) if view.entries().any(|entry| entry.leg == header.leg) => {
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

fn cannot_write(title: &str, errno: Errno) -> String {
    format!(
        "cannot write the leg's record of {title} ({}): check the disk of the state folder",
        errno.desc()
    )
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
fn compare(rpc: &mut RpcClient, window: u64, legs: &[usize]) -> Option<Vec<(usize, Vec<Digest>)>> {
    let round = rpc.call(Command::Digest { window }, &[]);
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

/// Returns how many chunks differ, and the offsets of the first few. None if a leg has failed.
fn verify(rpc: &mut RpcClient, view: &View, legs: &[usize]) -> Option<(u64, Vec<u64>)> {
    let mut count: u64 = 0;
    let mut places: Vec<u64> = Vec::new();
    for window in 0..view.size.div_ceil(view.window_size()) {
        let mut differing = compare(rpc, window, legs)?;
        for _ in 1..COMPARISONS {
            if differing.is_empty() || places.len() >= MAX_REPORTED_OFFSETS {
                break;
            }
            rpc.run(PAUSE, |_| false);
            let again = compare(rpc, window, legs)?;
            differing.retain(|chunk| again.contains(chunk));
        }
        count += differing.len() as u64;
        places.extend(
            differing.iter().map(|(chunk, _)| {
                window * view.window_size() + *chunk as u64 * u64::from(view.chunk)
            }),
        );
        places.truncate(MAX_REPORTED_OFFSETS);
    }
    Some((count, places))
}

impl Pools {
    /// This leg's own header, and as much of the others' as their pings have told.
    fn known_headers(&self, mirrored: &MirrorLeg, servers: &Servers) -> Headers {
        let me = self.peer_client.own_address_among(&mirrored.setup.listed);
        let own: Header = mirrored.header();
        let monitor = lock(&self.monitor);
        servers.map(|server| match server? {
            server if Some(server) == me => Some(own),
            server => {
                monitor.peer_leg(Instant::now(), server, mirrored.setup.identity).map(|peer_leg| {
                    let view =
                        View { pool: peer_leg.pool, epoch: peer_leg.epoch, ..View::default() };
                    Header {
                        leg: peer_leg.leg,
                        capacity: peer_leg.capacity,
                        view,
                        ..Header::default()
                    }
                })
            }
        })
    }

    fn known_report(&self, mirrored: &MirrorLeg) -> PoolReport {
        let servers: Servers = servers_of(mirrored);
        let headers: Headers = self.known_headers(mirrored, &servers);
        let own: Header = mirrored.header();
        let is_up = |leg: u64| headers.iter().flatten().any(|header| header.leg == leg);
        let up: usize = own.view.current().filter(|entry| is_up(entry.leg)).count();
        let has_majority = up * 2 > own.view.current().count();
        let is_newest = headers.iter().flatten().all(|header| header.view.epoch <= own.view.epoch);
        let me = self.peer_client.own_address_among(&mirrored.setup.listed);
        let obstacle: Option<Obstacle> = if let Some(me) = me
            && own.is_diverged()
        {
            Some(Obstacle::Diverged(me))
        } else if is_newest && !has_majority {
            own.view
                .current()
                .find(|entry| !is_up(entry.leg))
                .map(|entry| Obstacle::Needs(entry.address))
        } else {
            None
        };
        let waiting: Option<String> = obstacle.map(|obstacle| obstacle.to_string());
        PoolReport { waiting, ..report(mirrored, &servers, &headers) }
    }

    /// The state of each mirror as far as the pings have told, without asking any server.
    pub fn known_reports(&self) -> Vec<PoolReport> {
        let mut reports: Vec<PoolReport> =
            self.snapshot().legs.values().map(|mirrored| self.known_report(mirrored)).collect();
        reports.sort_by(|one, other| (&one.client, one.unit).cmp(&(&other.client, other.unit)));
        reports
    }

    fn own_address_in(&self, mirrored: &MirrorLeg) -> Result<SocketAddr, String> {
        self.peer_client.own_address_among(&mirrored.setup.listed).ok_or_else(|| {
            format!(
                "{}: its mirror= does not name this server: add this server's address to it",
                mirrored.title()
            )
        })
    }

    fn ask_legs(&self, action: PoolAction, mirrored: &MirrorLeg) -> Result<PoolReport, String> {
        let servers: Servers = servers_of(mirrored);
        let role = Role::Peer(mirrored.setup.identity);
        let known = self.known_headers(mirrored, &servers);
        let reachable: Servers = std::array::from_fn(|leg| known[leg].and(servers[leg]));
        let mut rpc = self
            .peer_client
            .rpc(
                self.own_address_in(mirrored)?.ip(),
                mirrored.unit,
                Access::ReadOnly,
                role,
                reachable,
            )
            .map_err(|error| format!("cannot call the servers of {}: {error}", mirrored.title()))?;
        rpc.connect(CONNECTING);
        let round: &Round = rpc.call(Command::Inspect, &[]);
        let mut record = Record::default();
        let headers: Headers = std::array::from_fn(|leg| {
            round.reply(leg).is_some_and(|reply| record.read(reply)).then_some(record.header)
        });
        let waiting = rpc
            .refusal()
            .map(|refusal| format!("a leg refuses this server: {refusal}"))
            .or(mirror::obstacle(&headers, &servers).map(|obstacle| obstacle.to_string()));
        let mut report = PoolReport { waiting, ..report(mirrored, &servers, &headers) };
        let view = newest(mirrored.header(), &headers).view;
        let normal: Vec<usize> = (0..MAX_LEGS)
            .filter(|leg| headers[*leg].is_some_and(|header| view.is_current(header.leg)))
            .collect();
        match action {
            PoolAction::Flush => {
                rpc.call(Command::Sync, &[]);
            }
            PoolAction::Verify if normal.len() > 1 => {
                report.differences = verify(&mut rpc, &view, &normal)
            }
            _ => {}
        }
        note_slots(&mut report, &servers, rpc.round());
        Ok(report)
    }

    /// Carries out `ndctl pool`, for one unit or for all. `unit` has its client's main name.
    pub fn command(
        &self,
        action: PoolAction,
        unit: Option<(String, UnitName)>,
    ) -> Result<Reply, String> {
        let snapshot = self.snapshot();
        let mut chosen: Vec<&MirrorLeg> =
            snapshot.legs.values().map(|mirrored| &**mirrored).collect();
        chosen.retain(|mirrored| {
            unit.as_ref()
                .is_none_or(|(client, unit)| (&*mirrored.client, mirrored.unit) == (client, *unit))
        });
        chosen.sort_by_key(|mirrored| (mirrored.client.clone(), mirrored.unit));
        let done = match (action, &unit, chosen.first()) {
            (_, Some((client, unit)), None) => {
                return Err(format!(
                    "{unit} of {client} is not a mirrored unit of this server: `ndctl pool status` lists those"
                ));
            }
            (PoolAction::Force | PoolAction::Replace, None, _) => {
                return Err("name a client and a unit".into());
            }
            _ if !snapshot.is_serving => return Err("the server is off: run `ndctl son`".into()),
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

    fn force(&self, mirrored: &MirrorLeg) -> Result<String, String> {
        let title: String = mirrored.title();
        let header: Header = mirrored.header();
        if self.ask_legs(PoolAction::Status, mirrored)?.waiting.is_none() {
            return Err(format!("{title} is waiting for no leg, so there is nothing to override"));
        }
        if !header.suits(&header.view) {
            return Err(format!(
                "the leg of {title} on this server is offline, or too small: see `ndctl status`, or run this on another server"
            ));
        }
        mirrored
            .leg
            .force(&mirrored.setup, self.own_address_in(mirrored)?)
            .map_err(|errno| cannot_write(&title, errno))?;
        Ok(format!(
            "{title} is now what this server's leg holds. The other legs will be overwritten, and a client that is running stops"
        ))
    }

    fn replace(&self, mirrored: &MirrorLeg) -> Result<String, String> {
        let title: String = mirrored.title();
        let header: Header = mirrored.header();
        let is_source = |other: &Header| {
            let is_of_other_pool = other.view.pool != header.view.pool && !other.is_blank();
            let has_the_data = header.view.is_current(other.leg)
                || other.view.epoch > header.view.epoch
                || is_of_other_pool;
            other.leg != header.leg && other.capacity > 0 && has_the_data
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
                "no other leg of {title} is in step and answers, so this one may be the only copy: start the other servers first"
            ));
        }
        mirrored
            .leg
            .reset(nd_sys::random_u64(), header.fingerprint)
            .map_err(|errno| cannot_write(&title, errno))?;
        Ok(format!("the leg of {title} on this server is a new one, and will heal from the others"))
    }
}
