//! This server's legs, as the core and the doors see them.

use super::leg_files::identity_of;
use crate::backends::pools::access::Pooled;
use crate::model::layout::{self, Place};
use crate::model::message::OpenRequest;
use nd_base::{Errno, Op, Refusal, Request, UnitName};
use nd_sys::lock;
use partition_table::Unit;
use pool::mirror::{Header, Leg, LegSetup, Watches};
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use std::{io, thread};
use store::Store;

/// How long a plain read waits for the other legs to vouch for this one.
const READ_PATIENCE: Duration = Duration::from_secs(8);
/// Leases are asked for until this long after the last plain read.
const READ_INTEREST: Duration = Duration::from_secs(2);

/// A leg as one table has it.
#[derive(Debug)]
pub struct Mirrored {
    pub leg: Arc<Leg>,
    pub setup: LegSetup,
    pub client: Arc<str>,
    pub unit: UnitName,
    pub place: Place,
    pub has_key: bool,
    /// The other servers have had the chance to say that the leg has gone back in time. No client gets it before.
    pub is_confirmed: AtomicBool,
    plainly_read_at: Mutex<Option<Instant>>,
}

impl Mirrored {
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
            plainly_read_at: Mutex::default(),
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

    /// Those that the table names, and then those that the pool still has. Some come twice.
    pub fn servers(&self) -> impl Iterator<Item = SocketAddr> + use<> {
        self.setup
            .listed
            .into_iter()
            .flatten()
            .chain(self.header().view.seats().map(|seat| seat.address))
    }

    pub fn has_peer(&self, address: IpAddr) -> bool {
        self.servers().any(|server| server.ip() == address)
    }

    pub fn wants_leases(&self) -> bool {
        lock(&self.plainly_read_at).is_some_and(|read_at| read_at.elapsed() < READ_INTEREST)
    }

    pub fn plain_reader(self: &Arc<Self>, watches: Arc<Mutex<Watches>>) -> Arc<dyn Store> {
        Arc::new(PlainReader { mirrored: self.clone(), watches })
    }
}

impl Pooled for Mirrored {
    fn open(self: Arc<Self>, request: &OpenRequest) -> Result<Arc<dyn Store>, Refusal> {
        let opened = self.leg.open(&self.setup, request.access.writes());
        Ok(Arc::new(
            opened
                .map_err(|error| {
                    tracing::error!("cannot open the leg of {}: {error}", self.title())
                })
                .or(Err(Refusal::Offline))?,
        ))
    }

    fn is_ready(&self) -> bool {
        self.is_confirmed.load(Relaxed) && !self.leg.is_kept_for_servers()
    }

    fn was_last_written_by(&self, lineage: u64) -> bool {
        self.header().admits(lineage)
    }
}

/// A leg for the doors that cannot mirror. It gives data only while that is known to be the newest.
#[derive(Debug)]
struct PlainReader {
    mirrored: Arc<Mirrored>,
    watches: Arc<Mutex<Watches>>,
}

impl Store for PlainReader {
    fn size(&self) -> u64 {
        let header = self.mirrored.header();
        if header.is_blank() { header.capacity } else { header.view.size }
    }

    fn perform(&self, request: &Request, data: &mut [u8]) -> Result<(), Errno> {
        let (Mirrored { setup, plainly_read_at, .. }, started) = (&*self.mirrored, Instant::now());
        while request.op == Op::Read && started.elapsed() < READ_PATIENCE {
            *lock(plainly_read_at) = Some(Instant::now());
            if self.mirrored.is_ready()
                && lock(&self.watches).vouch_for(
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
