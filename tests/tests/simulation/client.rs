//! One boot of the client: the real disk engine and protocol, on the made-up network, under a random load.

use crate::Shared;
use crate::model::{Model, SECTORS, encode, sectors_of};
use crate::network::{LANES, MAX_PACKET, Network, Packet};
use nd_base::{
    Access, Claim, Errno, Geometry, Holder, Link, LinkEvent, Op, Progress, Request, RequestId,
    ServerState, TableVersion, Transport, UnitName,
};
use nd_client::disk::engine::{Engine, Setup};
use nd_proto::extended::client::Client as Protocol;
use nd_sys::Buffer;
use std::collections::{BTreeMap, VecDeque};
use std::os::fd::BorrowedFd;
use std::{fs::File, sync::Arc, time::Instant};

/// Both are small, so that requests are split and the disk has to flush by itself.
const MAX_TRANSFER: u32 = 3 * 512;
const JOURNAL_SIZE: u64 = 128 << 10;

struct SimulatedLink {
    lane: usize,
    access: Access,
    protocol: Protocol,
    arrived: Shared<Vec<Packet>>,
    network: Shared<Network>,
}

impl Link for SimulatedLink {
    fn transport(&self) -> Transport {
        LANES[self.lane]
    }

    fn connect(&mut self, now: Instant) {
        self.protocol.connect(now);
    }

    fn abort(&mut self) {
        self.protocol.abort();
    }

    fn open(&mut self, claim: &Claim) {
        self.protocol.open(UnitName::ROOT, self.access, claim);
    }

    fn submit(&mut self, id: RequestId, request: Request, data: &[u8]) -> bool {
        self.protocol.submit(id, &request, data)
    }

    fn poll(&mut self, now: Instant, report: &mut dyn FnMut(LinkEvent<'_>)) {
        let report = &mut |event: LinkEvent<'_>| match event {
            LinkEvent::Opened(Ok(geometry)) => {
                report(LinkEvent::Opened(Ok(Geometry { max_transfer: MAX_TRANSFER, ..geometry })))
            }
            event => report(event),
        };
        for packet in self.arrived.get().extract_if(.., |packet| packet.lane == self.lane) {
            self.protocol.receive(now, &packet.bytes, report);
        }
        self.protocol.deliver(report);
    }

    fn transmit(&mut self, now: Instant) {
        let mut buffer = [0; MAX_PACKET];
        while let Some(length) = self.protocol.emit(now, &mut buffer) {
            self.network.get().send(Packet {
                lane: self.lane,
                is_for_server: true,
                bytes: buffer[..length].into(),
            });
        }
    }

    fn silent_since(&self) -> Option<Instant> {
        self.protocol.silent_since()
    }

    fn prepare_to_sleep(&mut self, _: Instant) -> Option<Instant> {
        self.protocol.deadline()
    }

    fn fd(&self) -> Option<BorrowedFd<'_>> {
        None
    }
}

pub struct Client {
    pub engine: Engine,
    pub arrived: Shared<Vec<Packet>>,
    /// By number, each with the room for its data.
    pub in_flight: BTreeMap<u64, (Request, Vec<u8>)>,
    /// Those that a process which was killed had taken.
    to_reissue: VecDeque<u64>,
    boot: Boot,
}

/// Who sees to it that a want of room fails no request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Waiter {
    Nobody,
    Client,
    /// For a client that cannot, and whose boot it served.
    Server,
}

/// How the client is run.
#[derive(Clone, Copy)]
pub struct Habits {
    pub access: Access,
    pub waiter: Waiter,
}

/// What outlasts the process.
#[derive(Clone)]
pub struct Boot {
    number: u64,
    at: Instant,
    journal: Arc<File>,
    habits: Habits,
    has_failed_a_flush: bool,
}

impl Boot {
    pub fn new(number: u64, at: Instant, habits: Habits) -> Self {
        let journal = tempfile::tempfile_in("/dev/shm").unwrap();
        journal.set_len(JOURNAL_SIZE).unwrap();
        Self { number, at, journal: journal.into(), habits, has_failed_a_flush: false }
    }
}

impl Client {
    pub fn start(
        now: Instant,
        boot: Boot,
        stamp: TableVersion,
        network: &Shared<Network>,
        random: &mut fastrand::Rng,
    ) -> Self {
        let arrived = Shared::new(Vec::new());
        let links = [0, 1].map(|lane| -> (Box<dyn Link>, bool) {
            let mut protocol = Protocol::new(now, random.u64(..), 0).unwrap();
            protocol.set_max_packet(MAX_PACKET as u16);
            if boot.habits.waiter != Waiter::Server {
                protocol.declare_can_wait_for_room();
            }
            (
                Box::new(SimulatedLink {
                    lane,
                    access: boot.habits.access,
                    protocol,
                    arrived: arrived.clone(),
                    network: network.clone(),
                }),
                true,
            )
        });
        let setup = Setup {
            unit: UnitName::ROOT,
            server: [192, 0, 2, 1].into(),
            state: Some(ServerState { stamp, serving: true, ..ServerState::default() }),
            holder: Holder { boot: boot.number, scope: 0 },
            uptime: now - boot.at,
            timeout: None,
            missing: Vec::new(),
            waiting_disks: Default::default(),
            say: |_| {},
            seed: random.u64(..),
        };
        let mut engine =
            Engine::new(now, setup, links.into(), Buffer::of_file(&boot.journal).unwrap());
        if boot.habits.access == Access::Migration {
            engine.write_through();
        }
        if boot.habits.waiter == Waiter::Client {
            engine.wait_when_full();
        }
        Self { engine, arrived, in_flight: BTreeMap::new(), to_reissue: VecDeque::new(), boot }
    }

    /// The process is killed, and another takes over its device. False if it had none yet.
    pub fn replace(
        &mut self,
        now: Instant,
        network: &Shared<Network>,
        random: &mut fastrand::Rng,
    ) -> bool {
        let Some((geometry, stamp)) = self.engine.geometry().zip(self.engine.stamp()) else {
            return false;
        };
        let in_flight = std::mem::take(&mut self.in_flight);
        *self = Self {
            to_reissue: in_flight.keys().copied().collect(),
            in_flight,
            ..Self::start(now, self.boot.clone(), stamp, network, random)
        };
        self.engine.resume(geometry, Some(stamp), 0);
        true
    }

    /// False if the disk is not open yet, or has no room.
    pub fn submit(&mut self, request: Request, model: &mut Model) -> bool {
        let number = model.next_number();
        let mut data = vec![0xee; request.length as usize];
        if request.op == Op::Write {
            for (bytes, sector) in data.chunks_mut(512).zip(sectors_of(&request)) {
                encode(number, sector, bytes);
            }
        }
        let is_taken = self.engine.geometry().is_some()
            && self.to_reissue.is_empty()
            && self.engine.submit(number, request, &data);
        if is_taken {
            model.on_submitted(request);
            self.in_flight.insert(number, (request, data));
        }
        is_taken
    }

    /// Does all that is due, and returns when more will be.
    pub fn run(&mut self, now: Instant, model: &mut Model) -> Instant {
        let mut failures: Vec<(u64, Errno)> = Vec::new();
        self.engine.poll(now, &mut |progress| match progress {
            Progress::Data { tag, at, bytes } => {
                self.in_flight.get_mut(&tag).unwrap().1[at..][..bytes.len()].copy_from_slice(bytes)
            }
            Progress::Done { tag, result: Ok(()) } => {
                let (request, data) = self.in_flight.remove(&tag).unwrap();
                let hides_a_failure: bool = request.op == Op::Flush && self.boot.has_failed_a_flush;
                assert!(!hides_a_failure, "flush {tag} succeeded after one had failed");
                model.on_acknowledged(tag, &data)
            }
            Progress::Done { tag, result: Err(errno) } => {
                let (request, _) = self.in_flight.remove(&tag).unwrap();
                self.boot.has_failed_a_flush |= request.op == Op::Flush;
                failures.push((tag, errno));
            }
        });
        if self.engine.fault().is_none() {
            for (tag, errno) in failures {
                model.on_failed(tag, errno);
            }
        }
        let mut reissue = |number: &mut u64| {
            self.engine.submit(*number, self.in_flight[number].0, &self.in_flight[number].1)
        };
        while self.to_reissue.pop_front_if(&mut reissue).is_some() {}
        self.engine.prepare_to_sleep(now)
    }
}

pub fn random_request(random: &mut fastrand::Rng) -> Request {
    let op = match random.u8(..40) {
        0 => return Request::FLUSH,
        1 => Op::Discard,
        2 => Op::Zero,
        3..20 => Op::Read,
        _ => Op::Write,
    };
    let start = random.usize(..SECTORS);
    let length = random.usize(1..=8).min(SECTORS - start);
    Request {
        fua: op.changes_data() && random.u8(..30) == 0,
        ..Request::new(op, start as u64 * 512, length as u32 * 512)
    }
}
