//! Plain units: slices of the files, devices and Ceph images that `user` lines name.

mod deleted;
mod locks;
mod padded;

pub(crate) use deleted::PlainBackend;
pub(crate) use locks::Locks;

use crate::model::layout::{self, Layout, Place, Reserved};
use deleted::NamedFile;
use locks::{FileId, Written, file_id};
use nd_base::{Sectors, TableVersion, UnitName};
use nd_control::images::Problem;
use padded::Padded;
use partition_table::{
    Device, DeviceIdentity, Findings, Machine, Resolved, Size, Standing, ThisMachine, Unit,
    ceph_image,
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
    /// The regular files of private units.
    named: HashMap<Device, NamedFile>,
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
            match opened.open_unit(unit, before, locks) {
                Ok(store) => opened.stores.push(store),
                Err((excused, problem)) => {
                    unit.fail(excused, problem, findings);
                    opened.stores.push(None);
                }
            }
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
            if !self.named.contains_key(device) {
                let known: Option<NamedFile> = before.named.get(device).cloned();
                let named = known.or_else(|| NamedFile::new(unit.user.path.clone(), file.clone()));
                self.named.extend(named.map(|named| (device.clone(), named)));
            }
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

    /// The files of private units that have been deleted or replaced. It may wait for a disk.
    pub fn problems(&self) -> Vec<Problem> {
        let mut problems: Vec<Problem> =
            self.named.values().filter_map(NamedFile::problem).collect();
        problems.sort_by(|one, other| one.finding.cmp(&other.finding));
        problems
    }

    /// The layout of the `user` lines alone. `reserved` is empty, or starts with an entry for each unit, in order.
    pub fn lay_out(
        &self,
        resolved: &Resolved,
        names: &[Arc<str>],
        version: TableVersion,
        reserved: Vec<Reserved>,
    ) -> Layout {
        let mut public: BTreeMap<UnitName, layout::Unit> = BTreeMap::new();
        let mut clients: Vec<layout::Client> = Vec::new();
        for (client, name) in resolved.clients().iter().zip(names) {
            clients.push(layout::Client {
                name: name.clone(),
                addresses: client.addresses.clone(),
                macs: client.macs.iter().map(|mac| mac.0).collect(),
                max_packets: client.max_packets,
                host_nqn: client.host_nqn.clone(),
                units: BTreeMap::new(),
            });
        }
        for (index, (line, store)) in resolved.units.iter().zip(&self.stores).enumerate() {
            let mut unit: layout::Unit = self.unit_of(line, store.clone());
            unit.footprint = reserved.get(index).and_then(|bytes| bytes.footprint.clone());
            let units = line.client.map_or(&mut public, |client| &mut clients[client].units);
            units.insert(line.user.unit, unit);
        }
        let mut layout = Layout::new(version, resolved.settled.serving, clients, public);
        layout.reserved = reserved;
        layout
    }

    /// A unit on Ceph has its `Arc<Volume>` among its details.
    fn unit_of(&self, line: &Unit, store: Option<Arc<dyn Store>>) -> layout::Unit {
        let mut place: Place = Place::of_line(line);
        if let Some(store) = &store {
            place.size = Sectors::within(store.size());
        }
        // A pool's clients go on through a change of one of its disks.
        let is_in_pool: bool = !line.user.mirror.is_empty() || line.user.is_group;
        let epoch: u64 = if is_in_pool { 0 } else { line.epoch };
        let mut unit =
            layout::Unit { place, store, sync: line.user.sync, epoch, ..layout::Unit::default() };
        if let Some(volume) = line.device.as_ref().and_then(|device| self.images.get(device)) {
            unit.details.insert(volume.clone());
        }
        if let Some(file) = line.device.as_ref().and_then(|device| self.named.get(device)) {
            unit.details.insert(file.clone());
        }
        unit
    }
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
