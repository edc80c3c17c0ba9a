//! This server's legs, as the core and the doors see them.

use super::access::Pooled;
use super::leg_files::identity_of;
use crate::model::layout::{self, Place};
use crate::model::message::OpenRequest;
use nd_base::{Errno, Op, Refusal, Request, UnitName};
use nd_sys::lock;
use partition_table::Unit;
use pool::mirror::{Header, Leg, LegSetup, PeerMonitor};
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use std::{io, thread};
use store::Store;

/// How long a plain read waits for a lease from the other legs.
const READ_TIMEOUT: Duration = Duration::from_secs(8);
/// Leases are asked for until this long after the last plain read.
const LEASE_RENEWAL: Duration = Duration::from_secs(2);

/// A leg as one table has it.
#[derive(Debug)]
pub struct MirrorLeg {
    pub leg: Arc<Leg>,
    pub setup: LegSetup,
    pub client: Arc<str>,
    pub unit: UnitName,
    pub place: Place,
    pub has_key: bool,
    /// Whether the other servers have had the chance to say that the leg has gone back in time. No client gets it
    /// before that.
    pub is_confirmed: AtomicBool,
    last_plain_read: Mutex<Option<Instant>>,
}

impl MirrorLeg {
    pub fn new(
        leg: Arc<Leg>,
        unit: &Unit,
        client: Arc<str>,
        has_key: bool,
        laid: &layout::Unit,
    ) -> Self {
        let listed = std::array::from_fn(|index| unit.user.mirror.get(index).copied());
        let setup = LegSetup { identity: identity_of(unit), listed, data: laid.store.clone() };
        Self {
            is_confirmed: leg.header(&setup).is_blank().into(),
            leg,
            setup,
            client,
            unit: unit.user.unit,
            place: laid.place,
            has_key,
            last_plain_read: Mutex::default(),
        }
    }

    pub fn is_same(&self, other: &Self) -> bool {
        let facts = |one: &Self| {
            (
                Arc::as_ptr(&one.leg),
                one.setup.listed,
                one.setup.data.is_some(),
                one.client.clone(),
                one.place,
                one.has_key,
            )
        };
        facts(self) == facts(other)
    }

    pub fn header(&self) -> Header {
        self.leg.header(&self.setup)
    }

    pub fn title(&self) -> String {
        format!("{} of {}", self.unit, self.client)
    }

    /// The servers that the table names, and then those that the view still has. Some come twice.
    pub fn servers(&self) -> impl Iterator<Item = SocketAddr> + use<> {
        self.setup
            .listed
            .into_iter()
            .flatten()
            .chain(self.header().view.entries().map(|entry| entry.address))
    }

    pub fn has_peer(&self, address: IpAddr) -> bool {
        self.servers().any(|server| server.ip() == address)
    }

    pub fn wants_leases(&self) -> bool {
        lock(&self.last_plain_read).is_some_and(|read_at| read_at.elapsed() < LEASE_RENEWAL)
    }

    pub fn plain_reader(self: &Arc<Self>, monitor: Arc<Mutex<PeerMonitor>>) -> Arc<dyn Store> {
        Arc::new(PlainReader { mirrored: self.clone(), monitor })
    }
}

impl Pooled for MirrorLeg {
    fn open(self: Arc<Self>, request: &OpenRequest) -> Result<Arc<dyn Store>, Refusal> {
        match self.leg.open(&self.setup, request.access.writes()) {
            Ok(store) => Ok(Arc::new(store)),
            Err(error) => {
                tracing::error!(
                    "cannot open the leg of {} ({error}): check its disk",
                    self.title()
                );
                Err(Refusal::Offline)
            }
        }
    }

    fn is_ready(&self) -> bool {
        self.is_confirmed.load(Relaxed) && !self.leg.is_reserved_for_servers()
    }

    fn was_last_written_by(&self, open_id: u64) -> bool {
        self.header().admits(open_id)
    }
}

/// A leg for the doors that cannot mirror. It gives data only while that is known to be the newest.
#[derive(Debug)]
struct PlainReader {
    mirrored: Arc<MirrorLeg>,
    monitor: Arc<Mutex<PeerMonitor>>,
}

impl Store for PlainReader {
    fn size(&self) -> u64 {
        let header = self.mirrored.header();
        if header.is_blank() { header.capacity } else { header.view.size }
    }

    fn perform(&self, request: &Request, data: &mut [u8]) -> Result<(), Errno> {
        let MirrorLeg { setup, last_plain_read, .. } = &*self.mirrored;
        let started: Instant = Instant::now();
        while request.op == Op::Read && started.elapsed() < READ_TIMEOUT {
            *lock(last_plain_read) = Some(Instant::now());
            if self.mirrored.is_ready()
                && lock(&self.monitor).may_read(
                    Instant::now(),
                    &self.mirrored.header(),
                    setup.identity,
                )
            {
                return setup.data.as_ref().ok_or(Errno::EIO)?.perform(request, data);
            }
            thread::sleep(Duration::from_millis(20));
        }
        match request.op {
            Op::Flush => Ok(()),
            Op::Read => Err(Errno::EIO),
            _ => Err(Errno::EROFS),
        }
    }

    fn for_writer(self: Arc<Self>) -> io::Result<Arc<dyn Store>> {
        Err(Errno::EROFS.into())
    }
}
