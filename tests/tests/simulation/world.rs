//! One seed's story: a load, the disasters that befall it, and a last look at the disk.

use crate::Shared;
use crate::client::{Boot, Client, random_request};
use crate::disk::Platter;
use crate::model::{Model, SECTORS};
use crate::network::{Network, Weather};
use crate::server::{Machine, Server};
use nd_base::{Op, Refusal, Request, Transport};
use nd_client::disk::Fault;
use nd_server::message::Unsettled;
use std::time::{Duration, Instant};

const DISASTERS: usize = 10;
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
    pub slowest_return: Duration,
}

/// A version, and whether the change to it has finished.
type Bump = (u32, Box<dyn Fn(Duration) -> bool>);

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
    client: Client,
    transport: Option<Transport>,
    model: Model,
}

impl World {
    pub fn new(seed: u64) -> Self {
        let (now, mut random) = (Instant::now(), fastrand::Rng::with_seed(seed));
        let (network, machine) = (
            Shared::new(Network::new(now, random.fork())),
            Machine::new(Platter::new(random.fork())),
        );
        let client = Client::start(now, Boot::new(0, now), machine.stamp(), &network, &mut random);
        Self {
            now,
            random,
            network,
            machine,
            server: None,
            back_at: Some(now),
            bumps: Vec::new(),
            fence: 0,
            client,
            transport: None,
            model: Model::new(),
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
        match self.random.u8(..13) {
            0 | 1 => self.kill_server(length, tally),
            2..5 => self.cut_power(length, tally),
            5 => {
                tally.client_crashes += 1;
                self.reboot_client();
            }
            6 => {
                self.machine.version += 1;
                let (unsettled, has_settled) = Unsettled::new();
                self.server
                    .iter_mut()
                    .for_each(|server| server.reload(&self.machine, Some(unsettled.clone())));
                self.bumps.push((self.machine.version, Box::new(has_settled)));
            }
            7 => {
                (self.machine.is_on, self.back_at) = (false, Some(self.now + length));
                self.server.iter_mut().for_each(|server| server.reload(&self.machine, None));
            }
            8 => self.network.get().weather = Weather::random(&mut self.random),
            9 => {
                tally.takeovers +=
                    u64::from(self.client.replace(self.now, &self.network, &mut self.random))
            }
            _ => self.network.get().cut(length * 4),
        }
    }

    fn kill_server(&mut self, length: Duration, tally: &mut Tally) {
        if let Some(server) = self.server.take() {
            tally.server_deaths += 1;
            server.die();
        }
        self.check_landed_writes();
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
        self.model.boot += 1;
        self.client = Client::start(
            self.now,
            Boot::new(self.model.boot, self.now),
            self.machine.stamp(),
            &self.network,
            &mut self.random,
        );
        self.transport = None;
    }

    fn check_survivors(&self) {
        for (sector, values) in self.machine.platter.get().sectors.iter().enumerate() {
            values.iter().for_each(|value| self.model.check_survivor(sector, *value));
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
                _ if !packet.is_for_server => self.client.arrived.get().push(packet),
                Some(server) => server.receive(now, &packet),
                None => {}
            }
        }
        let server_due = self.server.as_mut().and_then(|server| server.run(now, &mut self.machine));
        self.check_landed_writes();
        let mut client_due = self.client.run(now, &mut self.model);
        if let Some(fault) = self.client.engine.fault() {
            assert_eq!(fault, Fault::Refused(Refusal::VersionChanged));
            assert!(self.machine.began_under[&self.model.boot] < self.machine.version);
            tally.forced_reboots += 1;
            self.reboot_client();
            client_due = now;
        } else if let Some(transport) = self.client.engine.transport() {
            tally.transport_moves +=
                u64::from(self.transport.replace(transport).is_some_and(|old| old != transport));
        }
        let next = [server_due, self.back_at, self.network.get().next_arrival()]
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
