//! This server's part of the units that live on several servers. A server that has none runs nothing here.

mod access;
mod commands;
mod gateways;
mod groups;
mod guard;
mod leg_files;
mod legs;
mod maintenance;
mod peer_client;
mod peer_rpc;
mod ping;
mod spans;

pub use access::{InternalExport, InternalExports, PoolAccess, Pooled, attach};
pub(crate) use peer_client::is_own;

use crate::model::backend::Backend;
use crate::model::layout::{Layout, Place};
use crate::model::listen::Listen;
use crate::model::message::{OpenRequest, Target};
use anyhow::Result;
use gateways::Gateway;
use groups::{Groups, OfferedGroup, Parts};
use leg_files::LegFiles;
use legs::MirrorLeg;
use nd_base::{Refusal, Role, Sectors};
use nd_sys::lock;
use partition_table::Resolved;
use peer_client::PeerClient;
use pool::mirror::PeerMonitor;
use spans::Spans;
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, Once, atomic::Ordering::Relaxed};
use std::{fmt, net::IpAddr, path::Path, time::Instant};
use store::ceph::Volume;

/// The legs, gateways and groups of one layout. Whatever the next layout has too is the same object there, so that its
/// opens last.
#[derive(Debug, Default)]
struct Snapshot {
    /// False before the first layout.
    is_laid_out: bool,
    is_serving: bool,
    /// By the unit's identity.
    legs: BTreeMap<u64, Arc<MirrorLeg>>,
    gateways: Vec<Arc<Gateway>>,
    parts: Arc<Parts>,
}

/// The server's mirrors, spanned units and Ceph gateways.
pub(crate) struct Pools {
    peer_client: Arc<PeerClient>,
    files: Mutex<LegFiles>,
    groups: Groups,
    snapshot: Mutex<Arc<Snapshot>>,
    monitor: Arc<Mutex<PeerMonitor>>,
    /// Starts the thread that maintains the mirrors, once the server has a leg.
    maintenance: Once,
    pub spans: Arc<Spans>,
}

impl Pools {
    pub fn new(state_dir: &Path, udp: Option<Listen>) -> Result<Arc<Self>> {
        let peer_client = Arc::new(PeerClient::new(udp));
        Ok(Arc::new(Self {
            spans: Spans::load(state_dir, peer_client.clone())?,
            peer_client,
            files: LegFiles::load(state_dir)?.into(),
            groups: Groups::load(state_dir)?,
            snapshot: Mutex::default(),
            monitor: Arc::default(),
            maintenance: Once::new(),
        }))
    }

    fn snapshot(&self) -> Arc<Snapshot> {
        lock(&self.snapshot).clone()
    }

    /// Puts legs, gateways and groups in the place of the plain units that `layout` has for them. Returns messages for
    /// the operator.
    fn follow(self: &Arc<Self>, resolved: &Resolved, layout: &mut Layout) -> Vec<String> {
        let before: Arc<Snapshot> = self.snapshot();
        let mut files = lock(&self.files);
        let mut notes: Vec<String> = files.follow(resolved, layout);
        let mut snapshot =
            Snapshot { is_laid_out: true, is_serving: layout.serving, ..Snapshot::default() };
        let mut groups: Vec<Arc<OfferedGroup>> = Vec::new();
        self.peer_client.set_keys(layout.keys.clone());
        for unit in &resolved.units {
            let laid = layout.unit_mut(unit.client, unit.user.unit);
            let volume: Option<Arc<Volume>> = laid.and_then(|laid| laid.details.get().cloned());
            if unit.user.mirror.is_empty() && !unit.user.is_group && volume.is_none() {
                continue;
            }
            let client =
                unit.client.map(|index| layout.clients()[index].clone()).unwrap_or_default();
            let has_key = client.addresses.iter().any(|address| layout.key_of(*address).is_some());
            let Some(laid) = layout.unit_mut(unit.client, unit.user.unit) else { continue };
            let mut tell = |news: String| notes.push(format!("{}: {news}", unit.user.title()));
            if let Some(volume) = volume {
                if laid.store.is_some() {
                    let known = before.gateways.iter().find(|gateway| gateway.place == laid.place);
                    let gateway: Arc<Gateway> = match known {
                        Some(known) => known.clone(),
                        None => Gateway::new(volume, laid.place, &self.peer_client, &mut tell),
                    };
                    attach(laid, gateway.clone());
                    snapshot.gateways.push(gateway);
                }
            } else if unit.user.is_group {
                let Some(store) = laid.store.take() else { continue };
                match self.groups.keep_or_open(
                    &before.parts,
                    &client.addresses,
                    unit.user.unit,
                    laid.place,
                    store,
                ) {
                    Ok(offered) => {
                        attach(laid, offered.clone());
                        groups.push(offered);
                    }
                    Err(error) => tell(format!("it cannot be a group: {error}")),
                }
            } else if let Some(leg) = files.leg_of(unit) {
                let mirrored = MirrorLeg::new(leg, unit, client.name, has_key, laid);
                let mirrored: Arc<MirrorLeg> = self.keep_or_add_leg(&before, mirrored, &mut tell);
                laid.store = Some(mirrored.plain_reader(self.monitor.clone()));
                attach(laid, mirrored.clone());
                snapshot.legs.insert(mirrored.setup.identity, mirrored);
            } else {
                laid.store = None;
            }
        }
        snapshot.parts = before.parts.clone().with(groups);
        let has_legs = !snapshot.legs.is_empty();
        *lock(&self.snapshot) = snapshot.into();
        layout.backends.push(Arc::new(PoolAccess(self.clone())));
        if has_legs {
            self.maintenance.call_once(|| maintenance::start(self.clone()));
        }
        notes
    }

    /// Returns the leg that `before` has if its line is unchanged, so that its opens last, and otherwise `new`.
    fn keep_or_add_leg(
        &self,
        before: &Snapshot,
        new: MirrorLeg,
        tell: &mut dyn FnMut(String),
    ) -> Arc<MirrorLeg> {
        let earlier: Option<&Arc<MirrorLeg>> = before.legs.get(&new.setup.identity);
        match earlier.filter(|earlier| Arc::ptr_eq(&earlier.leg, &new.leg)) {
            Some(earlier) if earlier.is_same(&new) => return earlier.clone(),
            Some(earlier) => {
                new.is_confirmed.fetch_or(earlier.is_confirmed.load(Relaxed), Relaxed);
            }
            // The first table follows a start, which the other servers notice.
            None if before.is_laid_out && !new.header().is_blank() => {
                lock(&self.monitor).on_returned(Instant::now(), new.setup.identity);
            }
            None => {}
        }
        if self.peer_client.own_address_among(&new.setup.listed).is_none() {
            tell(
                "mirror= must name this server once, by an address and port at which it has UDP"
                    .into(),
            );
        }
        Arc::new(new)
    }
}

impl Backend for Arc<Pools> {
    fn add_units(&self, _table: &Resolved, layout: &mut Layout) -> Vec<String> {
        self.spans.give_units(layout)
    }

    fn prepare(&self, table: &Resolved, layout: &mut Layout) -> Vec<String> {
        self.follow(table, layout)
    }
}

impl Snapshot {
    /// Whether the server at `address` shares a mirror or a group with this one.
    fn knows(&self, address: IpAddr) -> bool {
        self.legs.values().any(|mirrored| mirrored.has_peer(address))
            || self.parts.offered_to(address).next().is_some()
    }
}

impl InternalExports for Pools {
    fn find(self: Arc<Self>, request: &OpenRequest) -> Result<InternalExport, Refusal> {
        let snapshot: Arc<Snapshot> = self.snapshot();
        let peer: IpAddr = request.peer;
        match request.role() {
            Role::PeerRpc if snapshot.knows(peer) && !request.access.writes() => {
                Ok(InternalExport {
                    client: peer.to_string().into(),
                    place: Place::default(),
                    pooled: self,
                })
            }
            Role::Peer(identity) => {
                let mirrored = snapshot.legs.get(&identity).filter(|mirrored| {
                    mirrored.has_peer(peer) && request.target == Target::Unit(mirrored.unit)
                });
                match mirrored.ok_or(Refusal::NoSuchUnit)? {
                    // Or forging a server's address would do instead of the client's key.
                    mirrored if mirrored.has_key && request.key.is_none() => Err(Refusal::NeedsKey),
                    mirrored => Ok(InternalExport {
                        client: mirrored.client.clone(),
                        place: mirrored.place,
                        pooled: mirrored.clone(),
                    }),
                }
            }
            Role::Part(unit) => {
                let record = snapshot.parts.record_of(unit).filter(|record| {
                    record.addresses.contains(&peer) && request.target == Target::Unit(record.unit)
                });
                let client = format!("{} (spanned)", record.ok_or(Refusal::NoSuchUnit)?.client);
                Ok(InternalExport {
                    client: client.into(),
                    place: Place::elsewhere(!unit, Sectors(1)),
                    pooled: snapshot.parts.clone(),
                })
            }
            Role::PeerRpc | Role::Plain | Role::Pooled => Err(Refusal::NoSuchUnit),
        }
    }
}

impl fmt::Debug for Pools {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Pools")
    }
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Option<std::thread::JoinHandle<()>> {
    std::thread::Builder::new()
        .name(name.into())
        .spawn(work)
        .inspect_err(|error| tracing::error!("cannot start the thread {name}: {error}: raise this user's limit on processes, and restart the server"))
        .ok()
}
