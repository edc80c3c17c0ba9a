//! Mounting file systems, and moving into the root.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, bail};
use nd_boot::init::Options;
use nix::errno::Errno;
use nix::mount::{MsFlags, mount};
use nix::sys::statvfs::{FsFlags, statvfs};

const NEW_ROOT: &str = "/sysroot";
/// Tried in turn. The kernel has the module of each loaded as it is named.
const FILE_SYSTEMS: &str = "ext4,xfs,btrfs,squashfs,erofs";
const KERNEL_FILE_SYSTEMS: [(&str, &str, Option<&str>); 4] = [
    ("proc", "proc", None),
    ("sys", "sysfs", None),
    ("dev", "devtmpfs", Some("mode=755")),
    ("run", "tmpfs", Some("mode=755")),
];
const NONE: Option<&str> = None;

pub fn mount_kernel_file_systems() -> Result<()> {
    for (folder, kind, options) in KERNEL_FILE_SYSTEMS {
        let folder = Path::new("/").join(folder);
        fs::create_dir_all(&folder)?;
        mount(Some(kind), &folder, Some(kind), MsFlags::MS_NOSUID, options)
            .with_context(|| format!("cannot mount {kind}"))?;
    }
    Ok(())
}

pub fn mount_root(options: &Options) -> Result<()> {
    let flags = if options.root_read_only { MsFlags::MS_RDONLY } else { MsFlags::empty() };
    let kinds = options.root_types.as_deref().unwrap_or(FILE_SYSTEMS);
    mount_unit("/dev/nd0", NEW_ROOT, kinds, flags, options.root_flags.as_deref())
}

fn mount_unit(
    device: &str,
    folder: &str,
    kinds: &str,
    flags: MsFlags,
    options: Option<&str>,
) -> Result<()> {
    fs::create_dir_all(folder).with_context(|| format!("cannot make {folder}"))?;
    for kind in kinds.split(',') {
        match mount(Some(device), folder, Some(kind), flags | MsFlags::MS_SILENT, options) {
            Err(Errno::EINVAL | Errno::ENODEV) => {}
            result => {
                return result.with_context(|| {
                    format!("cannot mount {device}; check it with fsck on the server")
                });
            }
        }
    }
    let with_options =
        options.map(|options| format!(" with rootflags={options}")).unwrap_or_default();
    bail!(
        "{device} has no file system that mounts{with_options} (tried {kinds}); make one, or check the unit's offset"
    )
}

/// Makes nd0 the root of this process, with ndp0 on `/pub` if it is attached.
///
/// `nd-client` stays behind in the initramfs, where nothing that it opens can wait on the disk that it serves.
/// So its libraries stay too, and `/dev`, `/run` and the rest are shared with the new root rather than moved.
pub fn enter_root(public: bool) -> Result<()> {
    // Relative paths from here on: until the chroot the kernel can still have modules loaded for these mounts.
    std::env::set_current_dir(NEW_ROOT)?;
    if public {
        mount_unit("/dev/ndp0", "pub", FILE_SYSTEMS, MsFlags::MS_RDONLY, None)
            .unwrap_or_else(|error| say!("going on without /pub: {error:#}"));
    }
    for (folder, ..) in KERNEL_FILE_SYSTEMS {
        fs::create_dir_all(folder).with_context(|| format!("nd0 needs a folder /{folder}"))?;
        mount(
            Some(&Path::new("/").join(folder)),
            folder,
            NONE,
            MsFlags::MS_BIND | MsFlags::MS_REC,
            NONE,
        )
        .with_context(|| format!("cannot mount /{folder} in nd0"))?;
    }
    // They would take memory for as long as the machine runs.
    let _ = fs::remove_dir_all(nd_boot::modules::FOLDER);
    mount(Some("."), "/", NONE, MsFlags::MS_MOVE, NONE).context("cannot make nd0 the root")?;
    nix::unistd::chroot(".")?;
    Ok(std::env::set_current_dir("/")?)
}

/// Does `work` with this process's root writable, and leaves it as it was.
pub fn while_writable(work: impl FnOnce() -> Result<()>) -> Result<()> {
    let flags = statvfs("/")?.flags();
    if !flags.contains(FsFlags::ST_RDONLY) {
        return work();
    }
    // These have the same bits in both sets.
    let kept = flags & (FsFlags::ST_NOSUID | FsFlags::ST_NODEV | FsFlags::ST_SYNCHRONOUS);
    let kept = MsFlags::MS_REMOUNT | MsFlags::from_bits_truncate(kept.bits());
    mount(NONE, "/", NONE, kept, NONE).context("it is read-only")?;
    let outcome = work();
    mount(NONE, "/", NONE, kept | MsFlags::MS_RDONLY, NONE)?;
    outcome
}
