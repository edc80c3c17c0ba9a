//! Opens the devices of a resolved table, and lays it out for the data path.

use super::locks::{FileId, Locks, Written, file_id};
use super::padded::Padded;
use crate::backends::local::{LocalUnits, Wanted};
use crate::backends::search::Reserved;
use crate::model::layout::{self, Kept, Layout, Place};
use nd_base::{Sectors, TableVersion};
use partition_table::{
    ClientName, Device, DeviceIdentity, Findings, Machine, Recipient, Resolved, Size, Standing,
    Subnet, ThisMachine, Unit, ceph_image,
};
use std::{
    collections::{BTreeMap, HashMap},
    io::{self, ErrorKind},
    sync::Arc,
};
use store::ceph::{CephStore, Volume};
use store::{FileStore, Slice, Store};

/// Public units have a read-only file of their own, so that no fault can write through one.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Key {
    device: Device,
    identity: Option<DeviceIdentity>,
    writable: bool,
}

/// The open side of one table.
#[derive(Debug, Default)]
pub struct Opened {
    files: HashMap<Key, (Arc<FileStore>, FileId)>,
    images: HashMap<Device, Arc<Volume>>,
    /// For each unit of the table.
    stores: Vec<Option<Arc<dyn Store>>>,
    pub written: Written,
}

impl Opened {
    /// Shares what `before` has open. A unit that cannot be opened or locked fails.
    pub fn open(
        resolved: &mut Resolved,
        before: &Self,
        locks: &mut Locks,
        findings: &mut Findings,
    ) -> Self {
        let mut opened = Self::default();
        for unit in &mut resolved.units {
            let store =
                opened.open_unit(unit, before, locks).unwrap_or_else(|(excused, problem)| {
                    unit.fail(excused, problem, findings);
                    None
                });
            opened.stores.push(store);
        }
        opened
    }

    fn open_unit(
        &mut self,
        unit: &Unit,
        before: &Self,
        locks: &mut Locks,
    ) -> Result<Option<Arc<dyn Store>>, (Standing, String)> {
        let (None, Some(device), Some(extent)) = (&unit.offline, &unit.device, unit.extent) else {
            return Ok(None);
        };
        if let Some(name) = ceph_image(&unit.user.path) {
            let volume = match self.images.get(device).or(before.images.get(device)) {
                Some(volume) => volume.clone(),
                None => Volume::open(name).map_err(|problem| (Standing::Starting, problem))?,
            };
            if !unit.user.unit.is_public() && !volume.has_lock_feature() {
                return Err((
                    Standing::Starting,
                    format!(
                        "{name} cannot fence a server: run `rbd feature enable {name} exclusive-lock`"
                    ),
                ));
            }
            self.images.insert(device.clone(), volume.clone());
            return Ok(Some(Arc::new(CephStore::new(volume, extent.offset, extent.size))));
        }
        let key = Key {
            device: device.clone(),
            identity: unit.identity.clone(),
            writable: !unit.user.unit.is_public(),
        };
        let failed = |error| (Standing::Starting, explain(unit, &error));
        let (file, id) = match self.files.get(&key).or(before.files.get(&key)) {
            Some(open) => open.clone(),
            None => open_file(unit, &key).map_err(failed)?,
        };
        let slice = Slice::new(file.clone(), extent.offset, extent.size).map_err(failed)?;
        if key.writable {
            let sectors = extent.offset.0..extent.end().0;
            if !locks.take(id, file.file(), &sectors).map_err(failed)? {
                let problem = format!(
                    "another nd-server is serving some of {extent} of {}: stop it, or give the unit other sectors",
                    unit.user.device
                );
                return Err((Standing::Accepted, problem));
            }
            self.written.entry(id).or_default().push(sectors);
        }
        let has_part_sector: bool =
            Sectors::within(file.size()) == extent.size && file.size() > extent.size.bytes();
        let store: Arc<dyn Store> = match unit.user.size {
            // The extent stays as it is, since the next line's offset may follow it.
            Size::Whole if has_part_sector && !key.writable => Arc::new(Padded(file.clone())),
            _ => Arc::new(slice),
        };
        self.files.insert(key, (file, id));
        Ok(Some(store))
    }

    pub fn volume_of(&self, unit: &Unit) -> Option<Arc<Volume>> {
        self.images.get(unit.device.as_ref()?).cloned()
    }

    /// `reserved` is empty, or starts with an entry for each unit, in order.
    pub fn lay_out(
        &self,
        resolved: &Resolved,
        names: &[Arc<str>],
        stamp: TableVersion,
        reserved: Vec<Reserved>,
        locals: Option<&LocalUnits>,
    ) -> Layout {
        let mut public = BTreeMap::new();
        let mut clients: Vec<_> = (resolved.clients().iter().zip(names))
            .map(|(client, name)| layout::Client {
                name: name.clone(),
                addresses: client.addresses.clone(),
                macs: client.macs.iter().map(|mac| mac.0).collect(),
                max_packets: client.max_packets,
                host_nqn: client.host_nqn.clone(),
                units: BTreeMap::new(),
            })
            .collect();
        for (index, (unit, store)) in resolved.units.iter().zip(&self.stores).enumerate() {
            let footprint = reserved.get(index).and_then(|unit| unit.footprint.clone());
            let units = unit.client.map_or(&mut public, |client| &mut clients[client].units);
            let mut place: Place = place(unit);
            if let Some(store) = store {
                place.size = Sectors::within(store.size());
            }
            let laid = layout::Unit {
                place,
                store: store.clone(),
                sync: unit.user.sync,
                footprint,
                local: unit
                    .user
                    .local
                    .zip(locals)
                    .and_then(|(number, locals)| locals.device(number)),
                kept: None,
                quota: None,
                // A pool's clients go on through a change of one of its disks.
                epoch: if unit.user.mirror.is_empty() && !unit.user.is_group {
                    unit.epoch
                } else {
                    0
                },
                pooled: None,
            };
            units.insert(unit.user.unit, laid);
        }
        let mut subnets: HashMap<Subnet, BTreeMap<_, _>> = HashMap::new();
        for clone in &resolved.clones {
            let units = match (&clone.recipient, clone.client) {
                (Recipient::Subnet(subnet), _) => subnets.entry(*subnet).or_default(),
                (_, Some(client)) => &mut clients[client].units,
                (_, None) => continue,
            };
            let kept = Some(Kept::Own(clone.template));
            units.insert(
                clone.unit,
                layout::Unit {
                    kept,
                    quota: clone.quota,
                    sync: clone.sync,
                    ..layout::Unit::default()
                },
            );
        }
        let mut layout = Layout::new(stamp, resolved.settled.serving, clients, public);
        layout.cover(subnets);
        layout.reserved = reserved;
        layout
    }
}

/// A client that is renamed loses its open units, so each keeps its name for as long as that name still means it.
pub fn name_clients(resolved: &Resolved, before: &[Arc<str>]) -> Vec<Arc<str>> {
    let mut names: Vec<Arc<str>> =
        resolved.clients().iter().map(|client| client.name.to_string().into()).collect();
    for name in before.iter().rev() {
        if let Some(client) =
            name.parse::<ClientName>().ok().and_then(|name| resolved.find_client(&name))
        {
            names[client] = name.clone();
        }
    }
    names
}

/// The local units of those that are online, by number.
pub fn wanted_locals(resolved: &Resolved) -> BTreeMap<u32, Wanted<'_>> {
    let online = resolved.units.iter().filter(|unit| unit.offline.is_none());
    online
        .filter_map(|unit| {
            Some((
                unit.user.local?,
                Wanted { path: &unit.user.path, offset: unit.extent?.offset, place: place(unit) },
            ))
        })
        .collect()
}

fn place(unit: &Unit) -> Place {
    unit.place().map_or_else(Place::default, |(disk, sectors)| {
        Place::on(&disk, Sectors(sectors.start), Sectors(sectors.end - sectors.start))
    })
}

fn open_file(unit: &Unit, key: &Key) -> io::Result<(Arc<FileStore>, FileId)> {
    let file = FileStore::open(&unit.user.path, key.writable)?;
    // The checks were made on the device that was probed, perhaps long ago.
    let same = |now: Device| now.disk == key.device.disk && now.start == key.device.start;
    if !ThisMachine.device(&unit.user.path).is_ok_and(same)
        || ThisMachine.identity(&unit.user.path) != key.identity
    {
        return Err(io::Error::other("it has been replaced"));
    }
    let id = file_id(file.file())?;
    Ok((Arc::new(file), id))
}

fn explain(unit: &Unit, error: &io::Error) -> String {
    let (access, remedy) = match error.kind() {
        ErrorKind::PermissionDenied => {
            ("", "run nd-server as root, or give its user access to the device")
        }
        ErrorKind::ReadOnlyFilesystem => {
            (" for writing", "make it writable, or serve it as a public unit")
        }
        _ if error.raw_os_error() == Some(nix::libc::EMFILE) => {
            ("", "raise the limit on open files")
        }
        _ => ("", "check the device, and give its line again"),
    };
    format!("cannot open {}{access} ({error}): {remedy}", unit.user.device)
}
