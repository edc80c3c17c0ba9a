//! This server's share of the units that live on several. A server that has none runs nothing here.

mod access;
mod calling;
mod commands;
mod fronts;
mod groups;
mod guard;
mod leg_files;
mod legs;
mod peers;
mod spans;

pub use access::{InternalExport, InternalExports, PoolAccess, Pooled, attach};
pub(crate) use calling::is_own;

use crate::model::backend::Backend;
use crate::model::layout::{Layout, Place};
use crate::model::listen::Listen;
use crate::model::message::{OpenRequest, Target};
use anyhow::Result;
use calling::Calling;
use fronts::Front;
use groups::{Groups, Parts};
use leg_files::LegFiles;
use legs::Mirrored;
use nd_base::{Refusal, Role, Sectors};
use nd_sys::lock;
use partition_table::Resolved;
use pool::mirror::Watches;
use spans::Spans;
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, Once, atomic::Ordering::Relaxed};
use std::{fmt, net::IpAddr, path::Path, time::Instant};
use store::ceph::Volume;

/// What one layout has. Whatever the next has too, it has as the same object, so that its opens last.
#[derive(Debug, Default)]
struct Share {
    /// False before the first layout.
    is_laid_out: bool,
    is_serving: bool,
    /// By identity.
    legs: BTreeMap<u64, Arc<Mirrored>>,
    fronts: Vec<Arc<Front>>,
    parts: Arc<Parts>,
}

pub(crate) struct Pools {
    calling: Arc<Calling>,
    files: Mutex<LegFiles>,
    groups: Groups,
    share: Mutex<Arc<Share>>,
    watches: Arc<Mutex<Watches>>,
    watching: Once,
    pub spans: Arc<Spans>,
}

impl Pools {
    pub fn new(state_dir: &Path, udp: Option<Listen>) -> Result<Arc<Self>> {
        let calling = Arc::new(Calling::new(udp));
        Ok(Arc::new(Self {
            spans: Spans::load(state_dir, calling.clone())?,
            calling,
            files: LegFiles::load(state_dir)?.into(),
            groups: Groups::load(state_dir)?,
            share: Mutex::default(),
            watches: Arc::default(),
            watching: Once::new(),
        }))
    }

    fn share(&self) -> Arc<Share> {
        lock(&self.share).clone()
    }

    /// Puts legs, fronts and groups in the place of the plain units that `layout` has for them. Returns what the
    /// operator should hear.
    fn follow(self: &Arc<Self>, resolved: &Resolved, layout: &mut Layout) -> Vec<String> {
        let (before, mut files, mut notes) = (self.share(), lock(&self.files), Vec::new());
        let (mut share, mut groups) = (
            Share { is_laid_out: true, is_serving: layout.serving, ..Share::default() },
            Vec::new(),
        );
        notes.extend(files.follow(resolved, layout));
        self.calling.set_keys(layout.keys.clone());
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
                let known = before.fronts.iter().find(|front| front.place == laid.place).cloned();
                let front = laid.store.is_some().then(|| {
                    known
                        .unwrap_or_else(|| Front::new(volume, laid.place, &self.calling, &mut tell))
                });
                share.fronts.extend(front.clone());
                if let Some(front) = front {
                    attach(laid, front);
                }
            } else if unit.user.is_group {
                let offered = laid.store.take().map(|store| {
                    self.groups.keep_or_open(
                        &before.parts,
                        &client.addresses,
                        unit.user.unit,
                        laid.place,
                        store,
                    )
                });
                let offered = offered.and_then(|offered| {
                    offered.map_err(|error| tell(format!("it cannot be a group: {error}"))).ok()
                });
                groups.extend(offered.clone());
                if let Some(offered) = offered {
                    attach(laid, offered);
                }
            } else if let Some(leg) = files.leg_of(unit) {
                let mirrored = Mirrored::new(leg, unit, client.name, has_key, laid);
                let earlier = before.legs.get(&mirrored.setup.identity);
                match earlier.filter(|earlier| Arc::ptr_eq(&earlier.leg, &mirrored.leg)) {
                    Some(earlier) => {
                        mirrored.is_confirmed.fetch_or(earlier.is_confirmed.load(Relaxed), Relaxed);
                    }
                    // The first table follows a start, which the other servers notice.
                    None if before.is_laid_out && !mirrored.header().is_blank() => {
                        lock(&self.watches).on_returned(Instant::now(), mirrored.setup.identity);
                    }
                    None => {}
                }
                let known = earlier.filter(|known| known.is_same(&mirrored)).cloned();
                if known.is_none() && self.calling.me_among(&mirrored.setup.listed).is_none() {
                    tell("mirror= must name this server once, by an address and port at which it has UDP".into());
                }
                let mirrored = known.unwrap_or(mirrored.into());
                laid.store = Some(mirrored.plain_reader(self.watches.clone()));
                attach(laid, mirrored.clone());
                share.legs.insert(mirrored.setup.identity, mirrored);
            } else {
                laid.store = None;
            }
        }
        share.parts = before.parts.clone().with(groups);
        let has_legs = !share.legs.is_empty();
        *lock(&self.share) = share.into();
        layout.backends.push(Arc::new(PoolAccess(self.clone())));
        if has_legs {
            self.watching.call_once(|| peers::start(self.clone()));
        }
        notes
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

impl Share {
    /// Whether a server at `address` has anything to do with this one.
    fn knows(&self, address: IpAddr) -> bool {
        self.legs.values().any(|mirrored| mirrored.has_peer(address))
            || self.parts.offered_to(address).next().is_some()
    }
}

impl InternalExports for Pools {
    fn find(self: Arc<Self>, request: &OpenRequest) -> Result<InternalExport, Refusal> {
        let (share, peer) = (self.share(), request.peer);
        match request.role() {
            Role::PeerRpc if share.knows(peer) && !request.access.writes() => Ok(InternalExport {
                client: peer.to_string().into(),
                place: Place::default(),
                pooled: self,
            }),
            Role::Peer(identity) => {
                let mirrored = share.legs.get(&identity).filter(|mirrored| {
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
                let record = share.parts.record_of(unit).filter(|record| {
                    record.addresses.contains(&peer) && request.target == Target::Unit(record.unit)
                });
                let client = format!("{} (spanned)", record.ok_or(Refusal::NoSuchUnit)?.client);
                Ok(InternalExport {
                    client: client.into(),
                    place: Place::elsewhere(!unit, Sectors(1)),
                    pooled: share.parts.clone(),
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
        .inspect_err(|error| tracing::error!("cannot start the thread {name}: {error}"))
        .ok()
}
