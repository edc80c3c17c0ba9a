//! A client's real disk on a real coordinator, and the requests that its user has made.

use crate::model::{encode, sectors_of};
use crate::network::{CLIENT, Dial, Shared, address};
use nd_base::{
    Access, Claim, Errno, Holder, Link, LinkEvent, Op, Progress, Request, RequestId, Role,
    Transport, UnitName,
};
use nd_client::disk::engine::{Engine, Setup};
use pool::{Context, Description, Kind, PoolLink, mirror::Mirror};
use std::collections::BTreeMap;
use std::os::fd::BorrowedFd;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

/// The model's sectors lie in clusters, each across the border of two regions.
pub const CLUSTER: u64 = 12;

pub fn offset_of(sector: u64) -> u64 {
    (sector / CLUSTER * 2 + 1) * (64 << 10) + sector % CLUSTER * 512 - CLUSTER / 2 * 512
}

pub fn coordinator(network: &Shared, from: usize, access: Access) -> PoolLink<Mirror> {
    let now: Instant = network.lock().unwrap().now();
    let legs: usize = network.lock().unwrap().servers.len();
    let dial = Box::new(Dial { network: network.clone(), from, writes: access.writes() });
    let description = Description::new(Kind::Mirror, 1, (0..legs).map(address));
    let role = if from == CLIENT { Role::Pooled } else { Role::Peer(1) };
    PoolLink::new(Context::new(now, dial, UnitName::ROOT, |_| {}).unwrap(), |context| {
        Mirror::new(context, &description, access, role)
    })
}

/// The disk owns its link, and the world must still be able to close that.
#[derive(Clone)]
pub struct SharedLink(pub Arc<Mutex<PoolLink<Mirror>>>);

impl Link for SharedLink {
    fn transport(&self) -> Transport {
        Transport::Udp
    }

    fn connect(&mut self, now: Instant) {
        self.0.lock().unwrap().connect(now);
    }

    fn abort(&mut self) {
        self.0.lock().unwrap().abort();
    }

    fn open(&mut self, claim: &Claim) {
        self.0.lock().unwrap().open(claim);
    }

    fn submit(&mut self, id: RequestId, request: Request, data: &[u8]) -> bool {
        self.0.lock().unwrap().submit(id, request, data)
    }

    fn poll(&mut self, now: Instant, report: &mut dyn FnMut(LinkEvent<'_>)) {
        self.0.lock().unwrap().poll(now, report);
    }

    fn transmit(&mut self, now: Instant) {
        self.0.lock().unwrap().transmit(now);
    }

    fn silent_since(&self) -> Option<Instant> {
        None
    }

    fn prepare_to_sleep(&mut self, _: Instant) -> Option<Instant> {
        None
    }

    fn fd(&self) -> Option<BorrowedFd<'_>> {
        None
    }
}

pub struct User {
    pub engine: Engine,
    pub link: SharedLink,
    /// By number, in the model's sectors, with what has been read.
    pub in_flight: BTreeMap<u64, (Request, Vec<u8>)>,
}

impl User {
    pub fn new(network: &Shared, boot: u64, access: Access) -> Self {
        let link = SharedLink(Arc::new(coordinator(network, CLIENT, access).into()));
        let now: Instant = network.lock().unwrap().now();
        let setup = Setup {
            unit: UnitName::ROOT,
            server: address(0).ip(),
            state: None,
            holder: Holder { boot, scope: 0 },
            uptime: Duration::ZERO,
            timeout: None,
            missing: Vec::new(),
            waiting_disks: Default::default(),
            say: |_| {},
            seed: boot,
        };
        let journal = nd_sys::Region::with_buffers(1, 256 << 10).unwrap().1.remove(0);
        Self {
            engine: Engine::new(now, setup, vec![(Box::new(link.clone()), true)], journal),
            link,
            in_flight: BTreeMap::new(),
        }
    }

    /// A write's sectors get the value `number`.
    pub fn submit(&mut self, number: u64, request: Request) -> bool {
        let mut data = vec![0; request.length as usize];
        for (sector, bytes) in sectors_of(&request).zip(data.chunks_mut(512)) {
            encode(number, sector, bytes);
        }
        let is_taken = self.engine.geometry().is_some()
            && self.engine.submit(
                number,
                Request { offset: offset_of(request.offset / 512), ..request },
                if request.op == Op::Write { &data } else { &[] },
            );
        if is_taken {
            self.in_flight.insert(number, (request, data));
        }
        is_taken
    }

    /// The requests that have ended.
    pub fn poll(&mut self, now: Instant) -> Vec<(u64, Request, Result<Vec<u8>, Errno>)> {
        let mut ended = Vec::new();
        self.engine.poll(now, &mut |progress| match progress {
            Progress::Data { tag, at, bytes } => {
                self.in_flight.get_mut(&tag).unwrap().1[at..][..bytes.len()].copy_from_slice(bytes)
            }
            Progress::Done { tag, result } => ended.extend(
                self.in_flight
                    .remove(&tag)
                    .map(|(request, data)| (tag, request, result.map(|()| data))),
            ),
        });
        ended
    }
}
