//! Whether two devices can reach the same bytes, through whatever is stacked between them.

use crate::probe::block_device;
use crate::sysfs::{parse_number, sysfs, system_text};
use crate::{Device, Disk, Extent, Machine, ThisMachine};
use nix::sys::stat::major;
use std::{collections::HashMap, fs, ops::Range, path::Path};

/// File systems that keep nothing on this machine's block devices.
const DISKLESS: [&str; 9] =
    ["tmpfs", "devtmpfs", "ramfs", "rootfs", "nfs", "nfs4", "cifs", "9p", "virtiofs"];

/// Sectors of a disk.
type Span = (Disk, Range<u64>);

/// The sectors, on every layer of stacked devices, where some bytes may be. When in doubt it covers too much.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Footprint {
    covers: Vec<Span>,
    /// What a file system or LVM keeps them on. Both keep their own files or volumes apart, so two footprints may share
    /// this.
    rests_on: Vec<Span>,
    /// They may be anywhere, as for a loop device whose file has lost its name.
    is_untraceable: bool,
}

impl Footprint {
    /// Whether a write through one could change the bytes of the other.
    pub fn meets(&self, other: &Self) -> bool {
        let cross = |ours: &[Span], theirs: &[Span]| {
            ours.iter().any(|(disk, a)| {
                theirs.iter().any(|(same, b)| disk == same && a.start < b.end && b.start < a.end)
            })
        };
        self.is_untraceable
            || other.is_untraceable
            || cross(&self.covers, &other.covers)
            || cross(&self.covers, &other.rests_on)
            || cross(&self.rests_on, &other.covers)
    }

    fn cover(&mut self, other: Self) {
        self.covers.extend(other.covers);
        self.rests_on.extend(other.rests_on);
        self.is_untraceable |= other.is_untraceable;
    }

    fn rest_on(&mut self, other: Self) {
        self.rests_on.extend(other.covers.into_iter().chain(other.rests_on));
    }
}

/// Works out footprints. It remembers what it has seen of the machine, so make one for each occasion.
#[derive(Debug, Default)]
pub struct Tracer {
    disks: HashMap<u64, Footprint>,
    filesystems: HashMap<u64, Footprint>,
}

impl Tracer {
    /// The footprint of `extent` in `device`, or of all of the device.
    pub fn trace(&mut self, device: &Device, extent: Option<Extent>) -> Footprint {
        let Extent { offset, size } =
            extent.unwrap_or(Extent { offset: nd_base::Sectors(0), size: device.size });
        let mut footprint = match device.disk {
            Disk::File { filesystem, .. } => self.under_filesystem(filesystem),
            Disk::Block { number } => self.under_disk(number),
            Disk::Ceph { .. } | Disk::Missing(_) => Footprint::default(),
        };
        // A file that is shorter than a sector has bytes too.
        let start = device.start.0.saturating_add(offset.0);
        footprint.covers.push((device.disk.clone(), start..start.saturating_add(size.0.max(1))));
        footprint
    }

    fn trace_folder(&mut self, sysfs_folder: &Path) -> Footprint {
        match block_device(sysfs_folder) {
            Some(device) => self.trace(&device, None),
            None => Footprint { is_untraceable: true, ..Footprint::default() },
        }
    }

    fn under_disk(&mut self, number: u64) -> Footprint {
        if let Some(known) = self.disks.get(&number) {
            return known.clone();
        }
        let folder = sysfs(number);
        // A loop device that could be followed to its file would not have come here.
        let is_untraceable = !folder.exists() || folder.join("loop").exists();
        let mut footprint = Footprint { is_untraceable, ..Footprint::default() };
        let uuid = |folder: &Path| system_text(folder.join("dm/uuid")).trim().to_owned();
        let is_volume = uuid(&folder).starts_with("LVM-");
        for member in entries(&folder.join("slaves")) {
            let below = self.trace_folder(&member);
            // A snapshot and its origin both read a volume of this name.
            if is_volume && !uuid(&member).ends_with("-real") {
                footprint.rest_on(below);
            } else {
                footprint.cover(below);
            }
        }
        self.disks.insert(number, footprint.clone());
        footprint
    }

    fn under_filesystem(&mut self, number: u64) -> Footprint {
        if let Some(known) = self.filesystems.get(&number) {
            return known.clone();
        }
        // Noted first, since a mounted loop device can lead back here.
        self.filesystems.insert(number, Footprint::default());
        let mut footprint = Footprint::default();
        if major(number) != 0 {
            footprint.rest_on(self.trace_folder(&sysfs(number)));
        } else if !is_diskless(number) {
            // Btrfs, overlays and the like do not say where a file is, so it may be on any disk in use.
            for mount in ThisMachine.mounts() {
                // A loop device over one of this file system's own files is above it, and not beneath.
                if !matches!(mount.device.disk, Disk::File { filesystem, .. } if filesystem == number)
                {
                    footprint.rest_on(self.trace(&mount.device, None));
                }
            }
            for pool in entries("/sys/fs/btrfs".as_ref()) {
                for member in entries(&pool.join("devices")) {
                    footprint.rest_on(self.trace_folder(&member));
                }
            }
        }
        self.filesystems.insert(number, footprint.clone());
        footprint
    }
}

fn entries(folder: &Path) -> impl Iterator<Item = std::path::PathBuf> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}

fn is_diskless(filesystem: u64) -> bool {
    system_text("/proc/self/mountinfo").lines().any(|line| {
        let mut fields = line.split(' ');
        fields.nth(2).and_then(parse_number) == Some(filesystem)
            && fields
                .skip_while(|field| *field != "-")
                .nth(1)
                .is_some_and(|kind| DISKLESS.contains(&kind))
    })
}

/// The logical block size of the block device with this number, in bytes.
pub fn logical_block_size(number: u64) -> Option<u32> {
    // A partition has its disk's.
    ["queue/logical_block_size", "../queue/logical_block_size"]
        .iter()
        .find_map(|name| system_text(sysfs(number).join(name)).trim().parse().ok())
}
