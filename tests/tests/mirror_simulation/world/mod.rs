//! What happens to a pool, and what must hold meanwhile and afterwards.

mod clients;
mod operator;
mod servers;

use crate::disk::Fault;
use crate::model::{Model, SECTORS, Value, decode};
use crate::network::{CLIENT, Network, Shared, address};
use crate::server::{Breakage, Line};
use crate::user::{CLUSTER, User, offset_of};
use nd_base::{Access, Op, Request};
use pool::mirror::{Header, PeerMonitor};
use servers::ServerCoordinator;
use std::sync::{Arc, MutexGuard, atomic::Ordering::Relaxed};
use std::time::{Duration, Instant};

#[derive(Clone, Copy, Debug)]
pub enum Event {
    Kill(usize),
    CutPower(usize),
    Isolate(usize),
    Cut(usize, usize),
    /// It runs, with good disks, its line and all of its links.
    Restore(usize),
    /// It runs, whatever its links.
    Start(usize),
    /// The others' disks are repaired. Unless `is_ruthless`, it fails only while the pool has another leg.
    BreakDisk {
        server: usize,
        breakage: Breakage,
        is_ruthless: bool,
    },
    Replace(usize),
    CommentOut(usize),
    SwapDisk(usize),
    /// A cold one stops the server for a moment.
    BackUp {
        server: usize,
        is_cold: bool,
    },
    /// To its last backup.
    RollBack(usize),
    Boot,
    Exit,
    Crash,
    /// The machine boots again, and its old self wakes once the new one has the unit.
    Freeze,
    /// The machine crashes and boots again, while its last writes are stuck in one server's disk.
    CrashMidWrite(usize),
}

#[derive(Debug, Default)]
pub struct Tally {
    pub requests: u64,
    pub degraded_writes: u64,
    pub sectors_forgotten: u64,
    pub gone_alone: u64,
    pub coordinated: u64,
    pub terms_resumed: u64,
    pub replaced: u64,
    pub swapped: u64,
    pub rolled_back: u64,
    pub disk_errors: u64,
    /// Errors that reached a client, which then rebooted.
    pub clients_failed: u64,
    pub zombies_stopped: u64,
    /// By a second, read-only client.
    pub reads_beside: u64,
}

impl Tally {
    fn add(&mut self, other: &Self) {
        self.requests += other.requests;
        self.degraded_writes += other.degraded_writes;
        self.sectors_forgotten += other.sectors_forgotten;
        self.gone_alone += other.gone_alone;
        self.coordinated += other.coordinated;
        self.terms_resumed += other.terms_resumed;
        self.replaced += other.replaced;
        self.swapped += other.swapped;
        self.rolled_back += other.rolled_back;
        self.disk_errors += other.disk_errors;
        self.clients_failed += other.clients_failed;
        self.zombies_stopped += other.zombies_stopped;
        self.reads_beside += other.reads_beside;
    }
}

pub struct World {
    network: Shared,
    random: fastrand::Rng,
    model: Model,
    user: Option<User>,
    exits_by: Option<Instant>,
    is_working: bool,
    zombie: Option<User>,
    /// With how many durable changes there had been when its read began.
    reader: (User, u64),
    promises: u64,
    /// By sector: a value that was read, and must be read again. Each read notes the number of the last disturbance.
    last_read: Vec<(u64, Option<Value>)>,
    monitors: Vec<PeerMonitor>,
    coordinators: Vec<Option<ServerCoordinator>>,
    backups: Vec<Option<operator::Backup>>,
    /// The legs that have been put back to a backup. No other may ever be taken for one.
    restored: Vec<u64>,
    /// Since the client booted, a disk has failed in a way that another leg cannot always hide.
    may_fail: bool,
    /// A server has been restored to before this boot, and takes an earlier one for the unit's last writer.
    is_forgotten: bool,
    ping_at: Instant,
    pub tally: Tally,
}

impl World {
    pub fn new(seed: u64, legs: usize) -> Self {
        let mut network = Network::new(seed, legs);
        for server in 0..legs {
            network.start(server);
        }
        let ping_at: Instant = network.now();
        let network: Shared = Arc::new(network.into());
        Self {
            reader: (User::new(&network, 0, Access::ReadOnly), 0),
            network,
            random: fastrand::Rng::with_seed(!seed),
            model: Model::new(),
            user: None,
            exits_by: None,
            is_working: true,
            zombie: None,
            promises: 0,
            last_read: vec![(0, None); SECTORS],
            monitors: (0..legs).map(|_| PeerMonitor::default()).collect(),
            coordinators: (0..legs).map(|_| None).collect(),
            backups: (0..legs).map(|_| None).collect(),
            restored: Vec::new(),
            may_fail: false,
            is_forgotten: false,
            ping_at,
            tally: Tally::default(),
        }
    }

    fn network(&self) -> MutexGuard<'_, Network> {
        self.network.lock().unwrap()
    }

    fn headers(&self) -> Vec<Option<Header>> {
        self.network().servers.iter().map(|server| Some(server.line()?.header())).collect()
    }

    pub fn is_whole(&self) -> bool {
        self.headers().iter().all(|header| {
            header.is_some_and(|header| header.view.current().count() == self.monitors.len())
        })
    }

    pub fn is_open_by_client(&self) -> bool {
        self.user.as_ref().is_some_and(|user| user.engine.geometry().is_some())
    }

    pub fn is_whole_and_unmarked(&self) -> bool {
        let is_marked = |line: &Arc<Line>| line.leg.has_recent_regions();
        self.is_whole()
            && !self.network().servers.iter().flat_map(|server| server.line()).any(is_marked)
    }

    /// With the milliseconds until the next.
    pub fn draw_event(&mut self) -> (Event, u64) {
        let random = &mut self.random;
        let legs: usize = self.monitors.len();
        let server: usize = random.usize(..legs);
        let other: usize = random.usize(..=legs);
        let event = match random.u8(..42) {
            0..2 => Event::Kill(server),
            2..4 => Event::CutPower(server),
            4 => Event::Isolate(server),
            5..8 => {
                Event::Cut(server, if other == legs || other == server { CLIENT } else { other })
            }
            8..18 => Event::Restore(server),
            18..20 => Event::Start(server),
            20 | 32 => {
                let faults = [Fault::Reads, Fault::Writes, Fault::Flushes, Fault::Everything];
                let fault = faults.get(random.usize(..=faults.len()));
                let breakage = fault.map_or(Breakage::StateIsFull, |fault| Breakage::Data(*fault));
                Event::BreakDisk { server, breakage, is_ruthless: random.u8(..4) == 0 }
            }
            21 => Event::Replace(server),
            22..27 => Event::Boot,
            27..30 => Event::Exit,
            30 => Event::Crash,
            31 | 33 => Event::Freeze,
            34 => Event::CommentOut(server),
            35 => Event::SwapDisk(server),
            36..39 => Event::BackUp { server, is_cold: random.bool() },
            39 => Event::RollBack(server),
            40 => Event::CrashMidWrite(server),
            _ => Event::Restore(server),
        };
        let longest = [30, 500, 3000, 6000][random.usize(..4)];
        (event, random.u64(..longest))
    }

    fn kill(&mut self, server: usize) {
        self.network().silence(|from, _| from == server);
        self.network().kill(server);
        self.coordinators[server] = None;
        self.monitors[server] = PeerMonitor::default();
    }

    fn set_links(&self, server: usize, others: &[usize], is_cut: bool) {
        let cuts = &mut self.network().is_cut;
        for &other in others.iter().filter(|other| **other != server) {
            cuts[server][other] = is_cut;
            cuts[other][server] = is_cut;
        }
    }

    fn disturb(&mut self, sectors: std::ops::Range<usize>) {
        self.last_read[sectors].fill((self.model.next_number(), None));
    }

    /// Writes that were not flushed may be gone from a leg.
    fn expose_writes(&mut self) {
        self.model.on_power_cut();
        self.disturb(0..SECTORS);
    }

    pub fn live_through(&mut self, event: Event, milliseconds: u64) {
        let now = self.network().now();
        // A soak shows its output, and this would be millions of lines.
        if crate::seeds().count() <= 1000 {
            println!(
                "before request {}: {event:?}, for {milliseconds} ms",
                self.model.next_number()
            );
        }
        match event {
            Event::Kill(server) => self.kill(server),
            Event::CutPower(server) => {
                self.kill(server);
                let mut network = self.network.lock().unwrap();
                let machine = &mut network.servers[server];
                machine.has_power = false;
                machine.storage.file.lose_power(&mut self.random);
                self.tally.sectors_forgotten += machine.storage.data.lose_power(&mut self.random);
                drop(network);
                self.expose_writes();
            }
            Event::Isolate(server) => self.set_links(server, &[0, 1, 2, 3, CLIENT], true),
            Event::Cut(server, other) => self.set_links(server, &[other], true),
            Event::Restore(server) => {
                self.set_links(server, &[0, 1, 2, 3, CLIENT], false);
                self.mend_disks(server);
                self.network().start(server);
                if self.network().servers[server].give_line() {
                    self.monitors[server].on_returned(now, 1);
                }
            }
            Event::Start(server) => self.network().start(server),
            Event::BreakDisk { server, breakage, is_ruthless } => {
                for other in 0..self.monitors.len() {
                    self.mend_disks(other);
                }
                self.network().servers[server].breakage = Some(breakage);
                self.network().spares_nothing = is_ruthless;
                self.may_fail |= is_ruthless;
            }
            Event::Replace(server) => self.replace(server),
            Event::CommentOut(server) => self.network().servers[server].take_line(),
            Event::SwapDisk(server) => self.swap_disk(server),
            Event::BackUp { server, is_cold } => self.back_up(server, is_cold),
            Event::RollBack(server) => self.roll_back(server),
            Event::Boot if self.user.is_none() => {
                self.model.boot += 1;
                self.is_forgotten = false;
                self.may_fail = self.network.lock().unwrap().spares_nothing;
                self.user = Some(User::new(&self.network, self.model.boot, Access::ReadWrite));
                self.disturb(0..SECTORS);
            }
            Event::Exit => self.exits_by = self.user.as_ref().map(|_| now + Duration::from_secs(5)),
            Event::Crash | Event::Freeze => {
                let frozen = self.user.take().filter(|user| {
                    matches!(event, Event::Freeze)
                        && user.engine.geometry().is_some()
                        && self.exits_by.is_none()
                });
                if frozen.is_none() {
                    self.network().silence(|from, writes| from == CLIENT && writes);
                }
                self.zombie = frozen;
                self.exits_by = None;
            }
            Event::CrashMidWrite(server) => {
                self.network().servers[server].is_stalled.store(true, Relaxed);
                self.live_through(Event::Boot, 300);
                self.live_through(Event::Crash, 50);
                self.network().servers[server].is_stalled.store(false, Relaxed);
                self.live_through(Event::Boot, 0);
            }
            Event::Boot => {}
        }
        while self.network().now() < now + Duration::from_millis(milliseconds) {
            self.step();
        }
    }

    fn step(&mut self) {
        let pause = Duration::from_millis(self.random.u64(1..40));
        *self.network().clock.lock().unwrap() += pause;
        self.network().step();
        self.note_disk_errors();
        let now = self.network().now();
        if now >= self.ping_at {
            self.ping_at = now + Duration::from_millis(200);
            for server in 0..self.monitors.len() {
                self.ping_from(now, server);
            }
        }
        for server in 0..self.monitors.len() {
            self.run_coordinator(now, server);
        }
        self.work(now);
        self.run_zombie(now);
        self.read_beside(now);
    }

    fn mend_disks(&mut self, server: usize) {
        let mut network = self.network();
        if network.servers[server].breakage.take().is_some() {
            network.spares_nothing = false;
        }
        network.servers[server].set_failing(false);
    }

    fn note_disk_errors(&mut self) {
        let mut has_lost_writes = false;
        for server in &self.network.lock().unwrap().servers {
            for disk in [&server.storage.data, &server.storage.file] {
                let mut state = disk.state();
                self.tally.disk_errors += std::mem::take(&mut state.errors);
                has_lost_writes |= std::mem::take(&mut state.has_lost_writes);
            }
        }
        if has_lost_writes {
            // An open whose flush has failed fails every later one, even once its leg is the last.
            self.may_fail = true;
            self.expose_writes();
        }
    }

    pub fn wait_until(&mut self, what: &str, holds: impl Fn(&Self) -> bool) {
        let end = self.network().now() + Duration::from_secs(120);
        while !holds(self) {
            assert!(self.network().now() < end, "{what}: {:#?}", self.headers());
            self.step();
        }
    }

    /// A leg may be replaced just as it becomes current, by a coordinator that then dies.
    fn force_if_a_needed_leg_is_gone(&mut self) {
        self.live_through(Event::Start(0), if self.tally.replaced > 0 { 10_000 } else { 0 });
        let headers: Vec<Header> = self.headers().into_iter().flatten().collect();
        let (newest, header) = headers
            .iter()
            .enumerate()
            .max_by_key(|(_, header)| (header.view.epoch, header.view.is_current(header.leg)))
            .unwrap();
        let is_gone = |leg: u64| headers.iter().all(|header| header.leg != leg);
        if self.tally.replaced > 0 && header.view.current().any(|entry| is_gone(entry.leg)) {
            self.live_through(Event::Crash, 0);
            let network = self.network();
            let line = network.servers[newest].line().unwrap();
            line.leg.force(&line.setup, address(newest)).unwrap();
        }
    }

    /// Once all is repaired the legs must come to agree, with a client or without, and hold all that was promised.
    pub fn finish(mut self, tally: &mut Tally) {
        for server in 0..self.monitors.len() {
            self.live_through(Event::Restore(server), 0);
        }
        self.is_working = false;
        self.zombie = None;
        self.force_if_a_needed_leg_is_gone();
        self.wait_until("requests never end", |world| {
            world.user.as_ref().is_none_or(|user| user.in_flight.is_empty())
        });
        self.wait_until("the legs never heal", Self::is_whole);
        self.live_through(Event::Exit, 0);
        self.wait_until("the pool is never closed", |world| {
            world.is_whole()
                && world.user.is_none()
                && world.headers().iter().flatten().all(|header| !header.is_attached)
        });
        self.live_through(Event::Boot, 0);
        self.may_fail = false;
        self.wait_until("the pool never opens", Self::is_open_by_client);
        for first in (0..SECTORS as u64).step_by(CLUSTER as usize) {
            self.submit(Request::new(Op::Read, first * 512, CLUSTER as u32 * 512))
        }
        self.wait_until("the last reads never end", |world| {
            world.is_whole() && world.user.as_ref().is_some_and(|user| user.in_flight.is_empty())
        });
        let disks: Vec<_> =
            self.network().servers.iter().map(|server| server.storage.data.clone()).collect();
        assert!(disks.iter().all(|disk| disk.contents() == disks[0].contents()), "the legs differ");
        for disk in disks {
            disk.lose_power(&mut self.random);
            let bytes = disk.contents();
            for sector in 0..SECTORS {
                self.model.check_survivor(
                    sector,
                    decode(&bytes[offset_of(sector as u64) as usize..][..512], sector),
                )
            }
        }
        tally.add(&self.tally);
    }
}
