//! Finding a classic server and its units, by asking for their sizes.

use super::{RawSocket, WHY_SILENT};
use crate::console::{NOT_RESPONDING, OUTAGE_NOTICE_DELAY, SERVER_IS_BACK, say};
use crate::target::{Server, Target};
use anyhow::{Result, bail, ensure};
use nd_base::{Refusal, Sectors, UnitName};
use nd_proto::classic::Header;
use nd_proto::classic::client::{size_answer, size_query};
use nd_proto::extended::{backoff, message::ListedUnit};
use nd_sys::datagram::{Outlet, Route};
use nd_sys::{interfaces::broadcast_routes, random_u64, wait_readable};
use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

const FIRST_RETRY: Duration = Duration::from_millis(100);
/// The time between queries, which an old Sun can keep up with.
const PACE: Duration = Duration::from_millis(8);
/// How long a listing waits for its last answers.
const FINAL_WAIT: Duration = Duration::from_millis(300);

struct Answer {
    from: IpAddr,
    unit: UnitName,
    size: Result<Sectors, Refusal>,
}

struct Prober {
    port: RawSocket,
    first_seq: u32,
    asked: u32,
}

impl Prober {
    fn new(target: &Target) -> Result<Self> {
        Ok(Self { port: RawSocket::open(target)?, first_seq: random_u64() as u32, asked: 0 })
    }

    fn ask(&mut self, route: Route, unit: UnitName) {
        let query = size_query(unit, self.first_seq.wrapping_add(self.asked));
        self.asked = self.asked.wrapping_add(1);
        self.port.outbox.send(route, &mut |buffer| Some(query.emit(&[], buffer)));
        self.port.outbox.flush();
    }

    /// The next answers to come, or none by `until`.
    fn listen(&mut self, until: Instant) -> Vec<Answer> {
        let RawSocket { socket, inbox, .. } = &mut self.port;
        let mut answers = Vec::new();
        while answers.is_empty() && Instant::now() < until {
            wait_readable([Some(socket.as_fd())], Some(until));
            inbox.receive(socket, &mut |datagram| {
                if let Ok((header, data)) = Header::parse(datagram.bytes)
                    && header.seq.wrapping_sub(self.first_seq) < self.asked
                    && let Some(unit) = UnitName::from_minor(header.minor)
                    && let Some(size) = size_answer(&header, data)
                {
                    answers.push(Answer { from: datagram.route.peer.ip(), unit, size });
                }
            });
        }
        answers
    }

    /// Listens for `time`, and notes the sizes in bytes that `server` tells.
    fn collect_sizes(
        &mut self,
        server: IpAddr,
        time: Duration,
        sizes: &mut BTreeMap<UnitName, u64>,
    ) {
        let until: Instant = Instant::now() + time;
        while Instant::now() < until {
            for Answer { from, unit, size } in self.listen(until) {
                if from == server
                    && let Ok(size) = size
                {
                    sizes.insert(unit, size.bytes());
                }
            }
        }
    }
}

/// The units that a Sun's table can hold. Asking for another crashes some servers.
fn sun_units() -> impl Iterator<Item = UnitName> {
    (0..4).filter_map(UnitName::private).chain((0..8).filter_map(UnitName::public))
}

/// Locks onto the first server to answer for one of `units`, or for any of a Sun's if none is given.
pub fn locate(target: &Target, units: &[UnitName]) -> Result<Server> {
    ensure!(
        target.servers.iter().all(|named| named.address.is_ipv4() && named.port.is_none()),
        "classic nd runs on IPv4 and has no ports: give --server a bare address, as in 192.0.2.1"
    );
    let mut units = if units.is_empty() { sun_units().collect() } else { units.to_vec() };
    // Any server may have a public unit, but only ours has our private ones.
    units.sort();
    let mut prober = Prober::new(target)?;
    let started: Instant = Instant::now();
    let mut random = fastrand::Rng::with_seed(random_u64());
    let mut tries: u32 = 0;
    let mut has_reported_outage: bool = false;
    loop {
        // Interfaces are listed anew each time, since one may have come up meanwhile.
        let routes = if target.servers.is_empty() {
            broadcast_routes(target.interface.as_slice(), 0)
        } else {
            target.servers.iter().map(|named| Route::to((named.address, 0).into())).collect()
        };
        for (index, unit) in units.iter().enumerate() {
            for route in &routes {
                prober.ask(*route, *unit);
            }
            let is_last = index + 1 == units.len();
            let wait = if is_last { backoff(FIRST_RETRY, tries, &mut random) } else { PACE };
            let left = target.timeout.map_or(wait, |all| all.saturating_sub(started.elapsed()));
            if let Some(answer) = prober.listen(Instant::now() + wait.min(left)).first() {
                if has_reported_outage {
                    say(format_args!("{SERVER_IS_BACK}"));
                }
                return Ok(Server::new(target, vec![SocketAddr::new(answer.from, 0)], None));
            }
        }
        tries = tries.saturating_add(1);
        if let Some(timeout) = target.timeout.filter(|timeout| started.elapsed() >= *timeout) {
            bail!("no server answered in {timeout:?}: {WHY_SILENT}, so check its table");
        } else if !has_reported_outage && started.elapsed() >= OUTAGE_NOTICE_DELAY {
            has_reported_outage = true;
            say(format_args!("{NOT_RESPONDING} ({WHY_SILENT})"));
        }
    }
}

/// A missing unit and a lost packet look alike, so each unit is asked for four times.
pub fn list(server: &Server) -> Result<Vec<ListedUnit>> {
    let mut prober = Prober::new(&server.target)?;
    let mut sizes = BTreeMap::new();
    let address: IpAddr = server.address();
    for _ in 0..4 {
        for unit in sun_units() {
            if !sizes.contains_key(&unit) {
                prober.ask(Route::to((address, 0).into()), unit);
                prober.collect_sizes(address, PACE, &mut sizes);
            }
        }
    }
    prober.collect_sizes(address, FINAL_WAIT, &mut sizes);
    Ok(sizes.into_iter().map(|(unit, size)| ListedUnit { unit, size }).collect())
}
