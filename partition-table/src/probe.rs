//! The real [`Machine`]: the file system, sysfs and the resolver.

use crate::sysfs::{parse_number, sysfs, system_text};
use crate::{
    ClientName, Device, DeviceIdentity, Disk, DiskIdentity, Extent, Mac, Machine, Mount, words,
};
use nd_base::Sectors;
use nix::errno::Errno;
use nix::sys::stat::major;
use nix::unistd::{Whence, lseek};
use std::{
    fs::{self, File},
    io::{self, ErrorKind, Seek, SeekFrom},
    net::{IpAddr, ToSocketAddrs},
    os::unix::fs::{FileExt, FileTypeExt, MetadataExt},
    path::Path,
};

/// The machine that this process runs on.
#[derive(Clone, Copy, Debug, Default)]
pub struct ThisMachine;

impl Machine for ThisMachine {
    fn device(&mut self, path: &Path) -> Result<Device, String> {
        let shown = path.display();
        probe(path).map_err(|error| match error.kind() {
            ErrorKind::NotFound => format!(
                "{shown} does not exist: correct the path, attach the disk, or create the file with `truncate -s SIZE`"
            ),
            ErrorKind::PermissionDenied => format!(
                "permission to reach {shown} is denied: run as root, or give this user access to it"
            ),
            _ => format!("{shown} cannot be a device ({error}): name a file or block device"),
        })
    }

    fn identity(&mut self, path: &Path) -> Option<DeviceIdentity> {
        DeviceIdentity::of_path(path).ok()
    }

    fn folder_of_file(&mut self, path: &Path) -> Option<DiskIdentity> {
        let folder: &Path = path.parent().filter(|_| path.is_file())?;
        Some(DeviceIdentity::of_path(folder).ok()?.disk)
    }

    fn holds_data(&mut self, path: &Path, extent: Extent) -> bool {
        finds_data(path, extent).unwrap_or(true)
    }

    fn addresses(&mut self, host: &str) -> Vec<IpAddr> {
        let found = (host, 0).to_socket_addrs().into_iter().flatten();
        // Resolvers that block a name answer 0.0.0.0.
        found.map(|socket| socket.ip().to_canonical()).filter(|ip| !ip.is_unspecified()).collect()
    }

    fn ethers(&mut self) -> Vec<(Mac, ClientName)> {
        let pair = |line| match words::split(line).ok()?.as_slice() {
            [mac, host, ..] => Some((mac.parse().ok()?, host.parse().ok()?)),
            _ => None,
        };
        system_text("/etc/ethers").lines().filter_map(pair).collect()
    }

    fn mounts(&mut self) -> Vec<Mount> {
        let mut mounts = Vec::new();
        for line in system_text("/proc/self/mountinfo").lines() {
            let fields: Vec<&str> = line.split(' ').collect();
            let [_, _, number, _, point, ..] = fields.as_slice() else { continue };
            // Btrfs gives its mounts numbers of their own, so only the source names the disk.
            let source = fields.iter().skip_while(|field| **field != "-").nth(2);
            let by_source = || {
                let found =
                    fs::metadata(source.filter(|source| source.starts_with("/dev/"))?).ok()?;
                found.file_type().is_block_device().then(|| found.rdev())
            };
            let number = parse_number(number).filter(|number| major(*number) != 0);
            if let Some(number) = number.or_else(by_source) {
                let known = mounts.len();
                add_with_members(&sysfs(number), &format!("mounted on {point}"), &mut mounts);
                for mount in &mut mounts[known..] {
                    mount.node = source.map(Into::into);
                }
            }
        }
        let usage = "in use as swap";
        for line in system_text("/proc/swaps").lines().skip(1) {
            let path = line.split_whitespace().next().unwrap_or_default().replace("\\040", " ");
            match fs::metadata(&path) {
                Ok(found) if found.file_type().is_block_device() => {
                    add_with_members(&sysfs(found.rdev()), usage, &mut mounts);
                }
                _ => mounts.extend(probe(path.as_ref()).map(|device| Mount {
                    device,
                    usage: usage.into(),
                    node: None,
                })),
            }
        }
        mounts
    }
}

/// Reads up to 64 MiB of `extent`, and skips a file's holes.
fn finds_data(path: &Path, extent: Extent) -> io::Result<bool> {
    const MOST_READS: usize = 64;
    let file: File = File::open(path)?;
    let mut buffer: Vec<u8> = vec![0; 1 << 20];
    let mut position: u64 = extent.offset.bytes();
    for _ in 0..MOST_READS {
        match lseek(&file, position.cast_signed(), Whence::SeekData) {
            Ok(data) => position = data.cast_unsigned(),
            Err(Errno::ENXIO) => break,
            // A drive has no holes.
            Err(_) => {}
        }
        let length: u64 = extent.end().bytes().saturating_sub(position).min(buffer.len() as u64);
        let piece: &mut [u8] = &mut buffer[..length as usize];
        file.read_exact_at(piece, position)?;
        if piece.iter().any(|byte| *byte != 0) {
            return Ok(true);
        }
        position += length;
    }
    Ok(false)
}

fn probe(path: &Path) -> io::Result<Device> {
    let found = fs::metadata(path)?;
    if found.is_file() {
        let disk = Disk::File { filesystem: found.dev(), inode: found.ino() };
        return Ok(Device { disk, start: Sectors(0), size: Sectors::within(found.len()) });
    }
    if !found.file_type().is_block_device() {
        let kind = if found.is_dir() { "it is a folder" } else { "it is a special file" };
        return Err(io::Error::other(kind));
    }
    let device = match block_device(&sysfs(found.rdev())) {
        Some(device) => device,
        None => Device {
            disk: Disk::Block { number: found.rdev() },
            start: Sectors(0),
            size: Sectors::within(File::open(path)?.seek(SeekFrom::End(0))?),
        },
    };
    if device.size == Sectors(0) {
        return Err(io::Error::other("the drive is empty"));
    }
    Ok(device)
}

/// Follows a partition to its disk, and a loop device to its file. The kernel allows no cycle of these.
pub(crate) fn block_device(folder: &Path) -> Option<Device> {
    let count = |name: &str| system_text(folder.join(name)).trim().parse::<u64>().ok();
    let size = Sectors(count("size")?);
    let parent = match count("start") {
        Some(start) => block_device(&folder.join("..")).map(|disk| (disk, Sectors(start))),
        None => count("loop/offset").and_then(|offset| {
            let file = system_text(folder.join("loop/backing_file"));
            let file =
                Some(file.trim_end_matches('\n')).filter(|file| !file.ends_with(" (deleted)"))?;
            Some((probe(file.as_ref()).ok()?, Sectors::within(offset)))
        }),
    };
    Some(match parent {
        Some((parent, start)) => Device {
            disk: parent.disk,
            start: Sectors(parent.start.0.saturating_add(start.0)),
            size,
        },
        None => {
            let number = parse_number(&system_text(folder.join("dev")))?;
            Device { disk: Disk::Block { number }, start: Sectors(0), size }
        }
    })
}

/// A mounted RAID or logical volume keeps its members busy too.
fn add_with_members(folder: &Path, usage: &str, mounts: &mut Vec<Mount>) {
    mounts.extend(block_device(folder).map(|device| Mount {
        device,
        usage: usage.into(),
        node: None,
    }));
    for member in fs::read_dir(folder.join("slaves")).into_iter().flatten().flatten() {
        add_with_members(&member.path(), usage, mounts);
    }
}
