//! Local units: `/dev/ndlN`, by which the server's operator runs mkfs and fsck on a client's slice.
//!
//! A node is known to be ours by a second link to it, in a folder of our own beside it. The devices outlive a server
//! that is killed, read-only if a client was writing, and the next one adopts them.

mod backend;
mod device;
mod loop_device;

pub(crate) use backend::LocalBackend;
pub use device::LocalDevice;

use crate::model::layout::Place;
use nd_base::Sectors;
use nix::sys::stat::{Mode, SFlag, mknod};
use partition_table::{Device, Machine, ThisMachine};
use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

const OUR_FOLDER: &str = "nd-server";

/// What the table says of one local unit.
#[derive(Clone, Copy, Debug)]
pub struct Wanted<'a> {
    /// The unit's file or device.
    pub path: &'a Path,
    /// Within `path`.
    pub offset: Sectors,
    /// Where that is on its disk.
    pub place: Place,
}

/// The local units of one server.
#[derive(Debug)]
pub struct LocalUnits {
    folder: PathBuf,
    /// Keeps a second server out of the folder. It is taken when first needed.
    lock: Option<File>,
    devices: BTreeMap<u32, (Place, Arc<LocalDevice>)>,
    /// The last failure that was logged.
    trouble: Option<String>,
}

impl LocalUnits {
    /// The nodes are to be made in `folder`, which is usually `/dev`.
    pub fn new(folder: PathBuf) -> Self {
        Self { folder, lock: None, devices: BTreeMap::new(), trouble: None }
    }

    /// The folder that holds the nodes.
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// The path of `ndlN`.
    pub fn node(&self, number: u32) -> PathBuf {
        self.folder.join(format!("ndl{number}"))
    }

    fn own_node(&self, number: u32) -> PathBuf {
        self.folder.join(OUR_FOLDER).join(format!("ndl{number}"))
    }

    /// None unless that local unit has been made.
    pub fn device(&self, number: u32) -> Option<Arc<LocalDevice>> {
        self.devices.get(&number).map(|(_, device)| device.clone())
    }

    /// The numbers of the devices that `wanted` removes, moves or shrinks.
    pub fn lost_to(&self, wanted: &BTreeMap<u32, Wanted<'_>>) -> Vec<u32> {
        let is_lost = |number: &u32| {
            wanted.get(number).is_none_or(|new| !new.place.keeps(&self.devices[number].0))
        };
        self.devices.keys().copied().filter(is_lost).collect()
    }

    /// Whether it is mounted, or open for writing.
    pub fn is_in_use(&self, number: u32) -> bool {
        self.device(number).is_some_and(|device| device.is_in_use())
    }

    /// Makes the devices be those of `wanted`. New ones are locked. What cannot be made is logged, and done without.
    pub fn follow(&mut self, wanted: &BTreeMap<u32, Wanted<'_>>) {
        for number in self.lost_to(wanted) {
            self.remove(number);
        }
        let trouble: Option<String> = self.provide_all(wanted);
        if let Some(text) = &trouble
            && trouble != self.trouble
            && !wanted.is_empty()
        {
            tracing::warn!(
                "serving without local units in {text}: they need root, loop devices and a folder of their own (--local-units)"
            );
        }
        self.trouble = trouble;
    }

    /// Returns the first failure.
    fn provide_all(&mut self, wanted: &BTreeMap<u32, Wanted<'_>>) -> Option<String> {
        let has_leftovers: bool = self.lock.is_none() && self.folder.join(OUR_FOLDER).exists();
        if (has_leftovers || !wanted.is_empty())
            && let Err(error) = self.take_folder(wanted)
        {
            return Some(format!("{:?} ({error})", self.folder));
        }
        let mut trouble: Option<String> = None;
        for (number, unit) in wanted {
            if self.devices.get(number).is_none_or(|(place, _)| *place != unit.place)
                && let Err(error) = self.provide(*number, unit)
            {
                trouble.get_or_insert_with(|| format!("{:?} ({error})", self.node(*number)));
            }
        }
        trouble
    }

    /// Also removes what an earlier run left and is no longer wanted.
    fn take_folder(&mut self, wanted: &BTreeMap<u32, Wanted<'_>>) -> io::Result<()> {
        if self.lock.is_none() {
            let ours = self.folder.join(OUR_FOLDER);
            DirBuilder::new().mode(0o700).recursive(true).create(&ours)?;
            let lock = File::open(&ours)?;
            lock.try_lock().map_err(|_| io::Error::other("another nd-server has it"))?;
            self.lock = Some(lock);
            let number_of = |entry: fs::DirEntry| {
                entry.file_name().to_str()?.strip_prefix("ndl")?.parse::<u32>().ok()
            };
            let left: BTreeSet<u32> = fs::read_dir(ours)?.flatten().filter_map(number_of).collect();
            for number in left.into_iter().filter(|number| !wanted.contains_key(number)) {
                self.remove(number);
            }
        }
        Ok(())
    }

    fn provide(&mut self, number: u32, unit: &Wanted<'_>) -> io::Result<()> {
        let own_node: PathBuf = self.own_node(number);
        let backing: File = File::options().read(true).write(true).open(unit.path)?;
        // The path may have come to find another disk since the unit was opened.
        let found: Device = ThisMachine.device(unit.path).map_err(io::Error::other)?;
        let start: Sectors = Sectors(found.start.0.saturating_add(unit.offset.0));
        if Place::on(&found.disk, start, unit.place.size) != unit.place {
            return Err(io::Error::other("its device has been replaced"));
        }
        match File::open(&own_node) {
            Ok(device) if loop_device::is_on(&device, &backing, unit.offset) => {
                loop_device::resize(&device, unit.place.size)?
            }
            _ => {
                self.remove(number);
                let device = loop_device::attach(&backing, unit.offset, unit.place.size)?;
                if let Err(error) = self.make_nodes(number, &device) {
                    self.remove(number);
                    loop_device::detach(&device);
                    return Err(error);
                }
            }
        }
        let device: Arc<LocalDevice> = match self.device(number) {
            Some(device) => device,
            None => Arc::new(LocalDevice::at(own_node)?),
        };
        self.devices.insert(number, (unit.place, device));
        Ok(())
    }

    fn make_nodes(&self, number: u32, device: &File) -> io::Result<()> {
        let own_node: PathBuf = self.own_node(number);
        loop_device::set_read_only(device, true)?;
        mknod(&own_node, SFlag::S_IFBLK, Mode::S_IRUSR | Mode::S_IWUSR, device.metadata()?.rdev())?;
        fs::hard_link(&own_node, self.node(number))
    }

    fn remove(&mut self, number: u32) {
        let node: PathBuf = self.node(number);
        let own_node: PathBuf = self.own_node(number);
        if let Some((_, device)) = self.devices.remove(&number) {
            device.abandon();
        }
        let inode = |path: &Path| path.symlink_metadata().map(|file| file.ino()).ok();
        if inode(&own_node).is_some_and(|ours| inode(&node) == Some(ours)) {
            let _ = fs::remove_file(node);
        }
        if let Ok(device) = File::open(&own_node) {
            loop_device::detach(&device);
        }
        let _ = fs::remove_file(device::seen_file(&own_node));
        let _ = fs::remove_file(own_node);
    }

    /// For a clean stop. One that is in use stays for the next run.
    pub fn remove_unused(&mut self) {
        let unused: Vec<u32> =
            self.devices.keys().copied().filter(|number| !self.is_in_use(*number)).collect();
        for number in unused {
            self.remove(number);
        }
        if self.lock.is_some() {
            let _ = fs::remove_dir(self.folder.join(OUR_FOLDER));
        }
    }
}
