//! One boot of the client: the real disk engine and protocol, on the made-up network, under a random load.

use crate::Shared;
use crate::model::{Model, SECTORS, encode, sectors_of};
use crate::network::{LANES, MAX_PACKET, Network, Packet};
use nd_base::{
    Access, Claim, Geometry, Holder, Link, LinkEvent, Op, Progress, Request, RequestId,
    ServerState, Stamp, Transport, UnitName,
};
use nd_client::disk::engine::{Engine, Setup};
use nd_proto::extended::client::Client as Protocol;
use nd_sys::Region;
use std::collections::BTreeMap;
use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};

/// Both are small, so that requests are split and the disk has to flush by itself.
const MAX_TRANSFER: u32 = 3 * 512;
const JOURNAL_SIZE: usize = 128 << 10;

struct SimulatedLink {
    lane: usize,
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
        self.protocol.open(UnitName::ROOT, Access::ReadWrite, claim);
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
    pub in_flight: BTreeMap<u64, Vec<u8>>,
}

impl Client {
    pub fn boot(
        now: Instant,
        boot: u64,
        stamp: Stamp,
        network: &Shared<Network>,
        random: &mut fastrand::Rng,
    ) -> Self {
        let arrived = Shared::new(Vec::new());
        let links = [0, 1].map(|lane| -> (Box<dyn Link>, bool) {
            let mut protocol = Protocol::new(now, random.u64(..), 0).unwrap();
            protocol.set_max_packet(MAX_PACKET as u16);
            (
                Box::new(SimulatedLink {
                    lane,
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
            holder: Holder { boot, scope: 0 },
            uptime: Duration::ZERO,
            timeout: None,
            missing: Vec::new(),
            waiting_disks: Default::default(),
            say: |_| {},
            seed: random.u64(..),
        };
        let journal = Region::with_buffers(1, JOURNAL_SIZE).unwrap().1.remove(0);
        Self {
            engine: Engine::new(now, setup, links.into(), journal),
            arrived,
            in_flight: BTreeMap::new(),
        }
    }

    /// False if the disk is not open yet, or has no room.
    pub fn submit(&mut self, request: Request, model: &mut Model) -> bool {
        let (number, mut data) = (model.next_number(), vec![0xee; request.length as usize]);
        if request.op == Op::Write {
            data.chunks_mut(512)
                .zip(sectors_of(&request))
                .for_each(|(bytes, sector)| encode(number, sector, bytes));
        }
        let is_taken =
            self.engine.geometry().is_some() && self.engine.submit(number, request, &data);
        if is_taken {
            model.on_submitted(request);
            self.in_flight.insert(number, data);
        }
        is_taken
    }

    /// Does all that is due, and returns when more will be.
    pub fn run(&mut self, now: Instant, model: &mut Model) -> Instant {
        let mut failure = None;
        self.engine.poll(now, &mut |progress| match progress {
            Progress::Data { tag, at, bytes } => {
                self.in_flight.get_mut(&tag).unwrap()[at..][..bytes.len()].copy_from_slice(bytes)
            }
            Progress::Done { tag, result: Ok(()) } => {
                model.on_acknowledged(tag, &self.in_flight.remove(&tag).unwrap())
            }
            Progress::Done { result: Err(errno), .. } => failure = Some(errno),
        });
        assert!(
            failure.is_none() || self.engine.fault().is_some(),
            "a request failed with {failure:?}"
        );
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
