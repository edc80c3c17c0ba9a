//! What a device is, whatever name it is found under.

use crate::sysfs::{sysfs, system_text};
use nd_base::Sectors;
use nix::sys::statfs::{
    FUSE_SUPER_MAGIC, FsType, MSDOS_SUPER_MAGIC, OVERLAYFS_SUPER_MAGIC, statfs,
};
use serde::{Deserialize, Serialize};
use std::{
    fmt,
    fs::{self, Metadata},
    io,
    os::unix::fs::{FileTypeExt, MetadataExt},
    path::Path,
    time::{Duration, UNIX_EPOCH},
};

const EXFAT_SUPER_MAGIC: FsType = FsType(0x2011_bab0);

/// The files of a disk's folder in sysfs that can identify it, the best first, and what each holds.
const LABELS: [(&str, &str); 9] = [
    ("dm/uuid", "device-mapper UUID"),
    ("dm/name", "device-mapper name"),
    ("md/uuid", "RAID UUID"),
    ("wwid", "WWID"),
    ("device/wwid", "WWID"),
    ("serial", "serial number"),
    ("device/cid", "card id"),
    ("device/serial", "serial number"),
    ("device/vpd_pg80", "serial number"),
];

/// A file, drive or Ceph image. It holds no device number, so it outlasts a reboot and may be stored.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum DiskIdentity {
    /// A regular file or a folder. Each part is `None` where the file system does not keep it.
    File {
        /// Its inode number.
        inode: Option<u64>,
        /// When it was created, counted from 1970.
        born: Option<Duration>,
    },
    /// A block device that reports an id.
    Drive {
        /// The kind of id and its value, as in `WWID naa.5000c500a1b2c3d4`.
        label: String,
    },
    /// An RBD image.
    Ceph {
        /// A hash of the ids of its cluster, its pool and itself.
        id: u64,
    },
    /// A drive that reports no id. Another of the same size cannot be told from it.
    Unlabelled {
        /// The whole drive's size.
        size: Sectors,
    },
}

/// A disk, and the sector of it where a device starts. A partition has its drive's disk, and a loop device its file's.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DeviceIdentity {
    /// What holds the device's bytes.
    pub disk: DiskIdentity,
    /// The sector of `disk` that is the device's first.
    pub start: Sectors,
}

impl DiskIdentity {
    /// Whether no other disk can have this identity.
    pub const fn is_unique(&self) -> bool {
        match self {
            Self::File { born, .. } => born.is_some(),
            Self::Drive { .. } | Self::Ceph { .. } => true,
            Self::Unlabelled { .. } => false,
        }
    }
}

impl DeviceIdentity {
    /// The identity of a device that is all of `disk`.
    pub const fn whole(disk: DiskIdentity) -> Self {
        Self { disk, start: Sectors(0) }
    }

    /// Identifies the file or block device that `path` leads to now. It reads none of its data.
    pub fn of_path(path: &Path) -> io::Result<Self> {
        let found: Metadata = fs::metadata(path)?;
        if !found.file_type().is_block_device() {
            return of_file(path, &found).map(Self::whole);
        }
        of_block_device(&sysfs(found.rdev()))
            .ok_or_else(|| io::Error::other("/sys does not describe it"))
    }

    /// The identity of the bytes that start `offset` further in.
    #[must_use]
    pub fn at(&self, offset: Sectors) -> Self {
        Self { disk: self.disk.clone(), start: Sectors(self.start.0.saturating_add(offset.0)) }
    }

    /// Where it starts in `device`, if it is on the same disk.
    pub(crate) fn offset_in(&self, device: &Self) -> Option<Sectors> {
        self.start.0.checked_sub(device.start.0).filter(|_| self.disk == device.disk).map(Sectors)
    }
}

fn of_file(path: &Path, found: &Metadata) -> io::Result<DiskIdentity> {
    let kind: FsType = statfs(path)?.filesystem_type();
    // These number their files anew at each mount.
    let keeps_inodes: bool =
        ![MSDOS_SUPER_MAGIC, EXFAT_SUPER_MAGIC, FUSE_SUPER_MAGIC].contains(&kind);
    // An overlay copies a file when it is first opened for writing.
    let keeps_births: bool = kind != OVERLAYFS_SUPER_MAGIC;
    let born: Option<Duration> =
        found.created().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    Ok(DiskIdentity::File {
        inode: keeps_inodes.then(|| found.ino()),
        born: born.filter(|born| keeps_births && !born.is_zero()),
    })
}

fn of_block_device(folder: &Path) -> Option<DeviceIdentity> {
    let count = |name: &str| system_text(folder.join(name)).trim().parse::<u64>().ok();
    let size: Sectors = Sectors(count("size")?);
    if let Some(start) = count("start") {
        let drive: DeviceIdentity = of_block_device(&folder.join(".."))?;
        if matches!(drive.disk, DiskIdentity::Unlabelled { .. })
            && let Some(uuid) = partition_uuid(folder)
        {
            let label: String = format!("partition UUID {uuid}");
            return Some(DeviceIdentity::whole(DiskIdentity::Drive { label }));
        }
        return Some(drive.at(Sectors(start)));
    }
    if let Some(offset) = count("loop/offset") {
        let name: String = system_text(folder.join("loop/backing_file"));
        if let Ok(file) = DeviceIdentity::of_path(name.trim_end_matches('\n').as_ref()) {
            return Some(file.at(Sectors::within(offset)));
        }
    }
    Some(DeviceIdentity::whole(match drive_label(folder) {
        Some(label) => DiskIdentity::Drive { label },
        None => DiskIdentity::Unlabelled { size },
    }))
}

fn drive_label(folder: &Path) -> Option<String> {
    for (name, kind) in LABELS {
        let bytes: Vec<u8> = fs::read(folder.join(name)).unwrap_or_default();
        // A SCSI page starts with a header.
        let header: usize = if name.ends_with("vpd_pg80") { 4 } else { 0 };
        let text: String = String::from_utf8_lossy(bytes.get(header..).unwrap_or_default()).into();
        let words: Vec<&str> = text.split([' ', '\n', '\0']).filter(|w| !w.is_empty()).collect();
        if !words.is_empty() {
            return Some(format!("{kind} {}", words.join(" ")));
        }
    }
    // A USB drive has its serial number only on the bus.
    udev_property(folder, "ID_SERIAL_SHORT").map(|serial| format!("serial number {serial}"))
}

fn partition_uuid(folder: &Path) -> Option<String> {
    value_after("PARTUUID=", &system_text(folder.join("uevent")))
        .or_else(|| udev_property(folder, "ID_PART_ENTRY_UUID"))
}

fn udev_property(folder: &Path, name: &str) -> Option<String> {
    let record: String = format!("/run/udev/data/b{}", system_text(folder.join("dev")).trim());
    value_after(&format!("E:{name}="), &system_text(record))
}

fn value_after(prefix: &str, text: &str) -> Option<String> {
    text.lines().find_map(|line| line.strip_prefix(prefix)).map(Into::into)
}

impl fmt::Display for DiskIdentity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File { inode, born } => {
                match inode {
                    Some(inode) => write!(f, "the file with inode {inode}")?,
                    None => f.write_str("a file")?,
                }
                match born {
                    Some(born) => {
                        write!(f, " born at {}.{:09}", born.as_secs(), born.subsec_nanos())
                    }
                    None => Ok(()),
                }
            }
            Self::Drive { label } => write!(f, "the drive with {label}"),
            Self::Ceph { id } => write!(f, "the Ceph image {id:016x}"),
            Self::Unlabelled { size } => write!(f, "a drive of {size} sectors that has no id"),
        }
    }
}

impl fmt::Display for DeviceIdentity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.start {
            Sectors(0) => self.disk.fmt(f),
            start => write!(f, "{}, from sector {start}", self.disk),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Describes `sda/sda1`, or `sda`, in a made-up sysfs.
    fn describe(device: &str, files: &[(&str, &str)]) -> String {
        let root: tempfile::TempDir = tempfile::tempdir().unwrap();
        let sizes = [("size", "900\n"), ("sda1/size", "100\n"), ("sda1/start", "64\n")];
        for (name, text) in sizes.iter().chain(files) {
            let path: std::path::PathBuf = root.path().join("sda").join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        of_block_device(&root.path().join(device)).unwrap().to_string()
    }

    #[test]
    fn a_drive_goes_by_the_best_id_that_it_has() {
        let wwid = ("device/wwid", "t10.ATA   Disk  7\n");
        let page = ("device/vpd_pg80", "\0\x7f\0\x04  S1");
        let uuid = ("sda1/uevent", "PARTN=1\nPARTUUID=12ab-01\n");
        assert_eq!(describe("sda", &[wwid, page]), "the drive with WWID t10.ATA Disk 7");
        assert_eq!(describe("sda", &[page, ("serial", "\n")]), "the drive with serial number S1");
        assert_eq!(
            describe("sda/sda1", &[page, uuid]),
            "the drive with serial number S1, from sector 64"
        );
        assert_eq!(describe("sda/sda1", &[uuid]), "the drive with partition UUID 12ab-01");
        assert_eq!(describe("sda", &[uuid]), "a drive of 900 sectors that has no id");
    }
}
