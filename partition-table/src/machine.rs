//! What resolving a table needs to know of the machine that will serve it.

use crate::{ClientName, DeviceIdentity, DiskIdentity, Extent, Mac};
use nd_base::Sectors;
use std::{
    net::IpAddr,
    path::{Path, PathBuf},
};

/// What holds a device's bytes. It is the same for two names of a file, and for a disk and its partitions.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Disk {
    /// A regular file.
    File {
        /// The device number of its file system.
        filesystem: u64,
        /// Its inode number there.
        inode: u64,
    },
    /// A whole block device.
    Block {
        /// Its device number, which does not outlast a boot.
        number: u64,
    },
    /// An RBD image.
    Ceph {
        /// A hash of the ids of its cluster, its pool and itself.
        id: u64,
    },
    /// It is missing, so only its name tells it from others.
    Missing(PathBuf),
}

/// A file or block device, as a range of its disk.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Device {
    /// What holds its bytes.
    pub disk: Disk,
    /// The sector of `disk` that is its first.
    pub start: Sectors,
    /// Its length, without any part of a sector at its end.
    pub size: Sectors,
}

impl Device {
    /// A whole RBD image, from its id and its size in bytes.
    pub const fn of_ceph((id, bytes): (u64, u64)) -> Self {
        Self { disk: Disk::Ceph { id }, start: Sectors(0), size: Sectors::within(bytes) }
    }

    /// Where its sector `offset` is in `other`, if that is on the same disk.
    pub(crate) fn offset_in(&self, offset: Sectors, other: &Self) -> Option<Sectors> {
        let start: u64 = self.start.0.checked_add(offset.0).filter(|_| self.disk == other.disk)?;
        start.checked_sub(other.start.0).map(Sectors)
    }
}

/// A device that the machine itself is using.
#[derive(Clone, Debug)]
pub struct Mount {
    /// The sectors that are in use.
    pub device: Device,
    /// What they are used for, as in `mounted on /home`.
    pub usage: String,
    /// The path that was mounted. A unit's own `ndlN` does not conflict with it, since the server lets only one of them
    /// write.
    pub node: Option<std::path::PathBuf>,
}

/// The server's devices, resolver and mounts. Each device and host is asked for once in a call of [`crate::resolve()`].
pub trait Machine {
    /// Probes the file or block device at `path`. An error gives the cause and a remedy.
    fn device(&mut self, path: &Path) -> Result<Device, String>;

    /// What the device at `path` is. `None` if that cannot be told, and then it is taken on trust.
    fn identity(&mut self, _path: &Path) -> Option<DeviceIdentity> {
        None
    }

    /// What the folder that holds `path` is. `None` unless `path` finds a regular file.
    fn folder_of_file(&mut self, _path: &Path) -> Option<DiskIdentity> {
        None
    }

    /// Whether `extent` of the device has been written, as far as a short look can tell.
    fn holds_data(&mut self, _path: &Path, _extent: Extent) -> bool {
        false
    }

    /// The addresses of `host`. Empty if the name does not resolve.
    fn addresses(&mut self, host: &str) -> Vec<IpAddr>;

    /// The pairs of `/etc/ethers`.
    fn ethers(&mut self) -> Vec<(Mac, ClientName)>;

    /// The devices that are mounted or used as swap, which no private unit may overlap.
    fn mounts(&mut self) -> Vec<Mount>;
}
