//! One seed's story: a load, the disasters that befall it, and a last look at the disk.

use crate::Shared;
use crate::client::{Boot, Client, Habits, Waiter, random_request};
use crate::disk::{Contents, Failure, Platter};
use crate::model::{Durable, Model, SECTORS};
use crate::network::{Network, Weather};
use crate::server::{Machine, Server};
use nd_base::{Access, Op, Refusal, Request, Transport};
use nd_client::disk::Fault;
use nd_server::message::DrainBarrier;
use std::time::{Duration, Instant};

const DISASTERS: usize = 12;
const DEPTH: usize = 12;

/// What happened, over all seeds.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub requests: u64,
    pub packets: u64,
    pub server_deaths: u64,
    pub power_cuts: u64,
    pub sectors_forgotten: u64,
    pub client_crashes: u64,
    pub takeovers: u64,
    pub forced_reboots: u64,
    pub transport_moves: u64,
    pub disk_errors: u64,
    pub restores: u64,
    pub refused_after_restore: u64,
    pub handovers: u64,
    pub slowest_return: Duration,
}

/// A version, and whether the change to it has finished.
type Bump = (u32, Box<dyn Fn(Duration) -> bool>);

struct Backup {
    contents: Contents,
    records: Option<Vec<u8>>,
    durable: Durable,
}

pub struct World {
    now: Instant,
    random: fastrand::Rng,
    network: Shared<Network>,
    machine: Machine,
    server: Option<Server>,
    /// When the server is to start, or be turned on.
    back_at: Option<Instant>,
    bumps: Vec<Bump>,
    /// No write of a boot that began under an older version may land.
    fence: u32,
    habits: Habits,
    client: Client,
    /// In a migration, the writer whose turn it is not. The model takes the two for one.
    partner: Option<Client>,
    /// When the disk stops failing.
    mended_at: Option<Instant>,
    backup: Option<Backup>,
    /// The client's boot at the last restore.
    restored_in: Option<u64>,
    transport: Option<Transport>,
    model: Model,
}

impl World {
    pub fn new(seed: u64) -> Self {
        let now = Instant::now();
        let mut random = fastrand::Rng::with_seed(seed);
        let network = Shared::new(Network::new(now, random.fork()));
        let machine = Machine::new(Platter::new(random.fork()));
        let access: Access =
            if random.u8(..5) == 0 { Access::Migration } else { Access::ReadWrite };
        let waiter: Waiter = match random.u8(..3) {
            0 => Waiter::Nobody,
            1 if access == Access::ReadWrite => Waiter::Server,
            _ => Waiter::Client,
        };
        let habits: Habits = Habits { access, waiter };
        let mut model: Model = Model::new();
        model.waits_when_full = waiter != Waiter::Nobody;
        let mut start = |boot: u64| {
            Client::start(now, Boot::new(boot, now, habits), machine.stamp(), &network, &mut random)
        };
        let client: Client = start(0);
        let partner: Option<Client> = (access == Access::Migration).then(|| start(1));
        Self {
            now,
            random,
            network,
            machine,
            server: None,
            back_at: Some(now),
            bumps: Vec::new(),
            fence: 0,
            habits,
            client,
            partner,
            mended_at: None,
            backup: None,
            restored_in: None,
            transport: None,
            model,
        }
    }

    pub fn run(mut self, tally: &mut Tally) {
        for _ in 0..DISASTERS {
            let give_up_at = self.now + self.some_time();
            for _ in 0..self.random.u32(1..30) {
                let request = random_request(&mut self.random);
                while self.now < give_up_at
                    && !(self.client.in_flight.len() < DEPTH
                        && self.client.submit(request, &mut self.model))
                {
                    self.step(give_up_at, tally);
                }
            }
            for _ in 0..self.random.u32(..40) {
                self.step(give_up_at, tally);
            }
            self.strike(tally);
        }
        self.finish(tally);
        tally.requests += self.model.next_number();
        tally.packets += self.network.get().sent;
    }

    /// From a millisecond to a minute.
    fn some_time(&mut self) -> Duration {
        let most_millis = 1 << self.random.u32(6..=16);
        Duration::from_millis(self.random.u64(1..most_millis))
    }

    fn strike(&mut self, tally: &mut Tally) {
        let length = self.some_time() / 4;
        if self.random.u8(..3) == 0 {
            self.back_up();
        }
        match self.random.u8(..18) {
            5 | 6 | 16 | 17 if self.partner.is_some() => self.hand_over(tally),
            0 | 1 => self.kill_server(length, tally),
            2..5 => self.cut_power(length, tally),
            5 => {
                tally.client_crashes += 1;
                self.reboot_client();
            }
            6 => {
                self.machine.version += 1;
                let (barrier, has_settled) = DrainBarrier::new();
                for server in self.server.iter_mut() {
                    server.reload(&self.machine, Some(barrier.clone()));
                }
                self.bumps.push((self.machine.version, Box::new(has_settled)));
            }
            7 => {
                self.machine.is_on = false;
                self.back_at = Some(self.now + length);
                for server in self.server.iter_mut() {
                    server.reload(&self.machine, None);
                }
            }
            8 => self.network.get().weather = Weather::random(&mut self.random),
            9 => {
                tally.takeovers +=
                    u64::from(self.client.replace(self.now, &self.network, &mut self.random))
            }
            10..13 => self.network.get().cut(length * 4),
            13..16 => {
                self.machine.platter.get().failure = Some(Failure::random(&mut self.random));
                self.machine.is_state_folder_full = self.random.bool();
                self.mended_at = Some(self.now + length * 4);
            }
            _ => self.restore(length, tally),
        }
    }

    /// The other writer of a migration goes on, with no flush between them.
    fn hand_over(&mut self, tally: &mut Tally) {
        self.network.get().heal();
        self.run_until("a pause for the handover", tally, |world| {
            world.client.engine.geometry().is_some() && world.client.in_flight.is_empty()
        });
        self.network.get().weather = Weather::random(&mut self.random);
        std::mem::swap(&mut self.client, self.partner.as_mut().unwrap());
        self.transport = None;
        tally.handovers += 1;
    }

    /// A snapshot, whether or not the server is running.
    fn back_up(&mut self) {
        self.backup = Some(Backup {
            contents: self.machine.platter.get().contents.clone(),
            records: self.machine.records.clone(),
            durable: self.model.durable(),
        });
    }

    /// Of the disk, and perhaps of the records too.
    fn restore(&mut self, length: Duration, tally: &mut Tally) {
        let Some(backup) = self.backup.take() else { return };
        self.kill_server(length, tally);
        self.machine.platter.get().contents = backup.contents;
        self.machine.platter.get().lose_power();
        if self.random.bool() {
            self.machine.records = backup.records;
        }
        self.model.on_restore(&backup.durable, self.client.engine.geometry().is_some());
        self.restored_in = Some(self.model.boot);
        tally.restores += 1;
    }

    fn note_disk_failures(&mut self, tally: &mut Tally) {
        for failure in self.machine.platter.get().failed.drain(..) {
            self.model.on_disk_failure(failure.op, failure.errno);
            tally.disk_errors += 1;
        }
    }

    fn kill_server(&mut self, length: Duration, tally: &mut Tally) {
        if let Some(server) = self.server.take() {
            tally.server_deaths += 1;
            server.die();
        }
        self.check_landed_writes();
        self.note_disk_failures(tally);
        self.back_at = Some(self.now + length);
    }

    fn cut_power(&mut self, length: Duration, tally: &mut Tally) {
        self.kill_server(length, tally);
        self.check_survivors();
        tally.power_cuts += 1;
        tally.sectors_forgotten += self.machine.platter.get().lose_power();
        self.model.on_power_cut();
    }

    fn reboot_client(&mut self) {
        self.model.on_reboot();
        self.client = Client::start(
            self.now,
            Boot::new(self.model.boot, self.now, self.habits),
            self.machine.stamp(),
            &self.network,
            &mut self.random,
        );
        self.transport = None;
    }

    fn check_survivors(&self) {
        for (sector, values) in self.machine.platter.get().contents.sectors.iter().enumerate() {
            for value in values.iter() {
                self.model.check_survivor(sector, *value);
            }
        }
    }

    fn check_landed_writes(&mut self) {
        for write in self.machine.platter.get().landed.drain(..) {
            let began_under = self.machine.began_under[&self.model.boot_of(write)];
            assert!(
                began_under >= self.fence,
                "write {write} of version {began_under} landed under version {}",
                self.fence
            );
        }
        let settled =
            self.bumps.iter().take_while(|(_, has_settled)| has_settled(Duration::ZERO)).count();
        self.fence =
            self.bumps.drain(..settled).next_back().map_or(self.fence, |(version, _)| version);
    }

    /// Does all that is due, and moves the clock to whatever comes next, or to `limit`.
    fn step(&mut self, limit: Instant, tally: &mut Tally) {
        let now = self.now;
        if self.mended_at.take_if(|at| *at <= now).is_some() {
            self.machine.platter.get().failure = None;
            self.machine.is_state_folder_full = false;
        }
        if self.client.engine.geometry().is_none() {
            self.machine.serve_kernel();
        }
        if self.back_at.take_if(|at| *at <= now).is_some() {
            self.machine.is_on = true;
            match &mut self.server {
                Some(server) => server.reload(&self.machine, None),
                None => {
                    self.server = Some(Server::start(
                        now,
                        &mut self.machine,
                        self.network.clone(),
                        self.random.fork(),
                    ))
                }
            }
        }
        while let Some(packet) = { self.network.get().take_arrived() } {
            match &mut self.server {
                _ if !packet.is_for_server => {
                    for client in self.partner.iter().chain([&self.client]) {
                        client.arrived.get().push(packet.clone());
                    }
                }
                Some(server) => server.receive(now, &packet),
                None => {}
            }
        }
        let server_due = self.server.as_mut().and_then(|server| server.run(now, &mut self.machine));
        self.check_landed_writes();
        self.note_disk_failures(tally);
        let partner_due = self.partner.as_mut().map(|partner| partner.run(now, &mut self.model));
        assert_eq!(self.partner.as_ref().and_then(|partner| partner.engine.fault()), None);
        let mut client_due = self.client.run(now, &mut self.model);
        if let Some(fault) = self.client.engine.fault() {
            if fault == Fault::Refused(Refusal::VersionChanged) {
                assert!(self.machine.began_under[&self.model.boot] < self.machine.version);
                tally.forced_reboots += 1;
            } else {
                assert!(matches!(fault, Fault::Refused(Refusal::Restored | Refusal::Superseded)));
                assert_eq!(self.restored_in, Some(self.model.boot), "{fault}, with no restore");
                tally.refused_after_restore += 1;
            }
            self.reboot_client();
            client_due = now;
        } else if let Some(transport) = self.client.engine.transport() {
            tally.transport_moves +=
                u64::from(self.transport.replace(transport).is_some_and(|old| old != transport));
        }
        let next = [
            server_due,
            partner_due,
            self.back_at,
            self.mended_at,
            self.network.get().next_arrival(),
        ]
        .into_iter()
        .flatten()
        .fold(client_due.min(limit), Instant::min);
        self.now = next.max(now + Duration::from_micros(1));
        self.network.get().now = self.now;
    }

    fn run_until(
        &mut self,
        what: &str,
        tally: &mut Tally,
        mut is_done: impl FnMut(&mut Self) -> bool,
    ) {
        let limit = self.now + Duration::from_secs(3 * 3600);
        while !is_done(self) {
            assert!(self.now < limit, "{what} never happened");
            self.step(limit, tally);
        }
    }

    /// Runs one request to its end, again if the client has to reboot meanwhile.
    fn complete(&mut self, request: Request, tally: &mut Tally) {
        let mut submitted_by = None;
        self.run_until("the last requests", tally, |world| {
            if submitted_by != Some(world.model.boot)
                && world.client.in_flight.is_empty()
                && world.client.submit(request, &mut world.model)
            {
                submitted_by = Some(world.model.boot);
            }
            submitted_by == Some(world.model.boot) && world.client.in_flight.is_empty()
        });
    }

    /// On a healthy network: one more outage, from which I/O must return in time, and then the whole disk is checked.
    fn finish(&mut self, tally: &mut Tally) {
        let read_all = Request::new(Op::Read, 0, SECTORS as u32 * 512);
        self.network.get().heal();
        self.machine.disk_stalls = false;
        self.mended_at = Some(self.now);
        self.run_until("the end of the last change of version", tally, |world| {
            world.bumps.is_empty()
        });
        self.complete(read_all, tally);

        let length =
            if self.random.u32(..500) == 0 { Duration::from_secs(7200) } else { self.some_time() };
        self.cut_power(length, tally);
        assert!(self.client.submit(Request::new(Op::Read, 0, 512), &mut self.model));
        self.run_until("the server's return", tally, |world| world.server.is_some());
        let back_at = self.now;
        self.run_until("the return of I/O", tally, |world| world.client.in_flight.is_empty());
        tally.slowest_return = tally.slowest_return.max(self.now - back_at);
        assert!(
            self.now - back_at <= Duration::from_secs(2),
            "I/O resumed only after {:?}",
            self.now - back_at
        );

        self.complete(Request::FLUSH, tally);
        self.complete(read_all, tally);
        self.check_survivors();
    }
}
