//! Which file system a machine's kernel comes out of: its own root, whose modules belong to that kernel, or else the
//! image.

use std::net::Ipv4Addr;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use super::script::{INITRAMFS, KERNEL, check_options};
use super::volume::Volume;
use super::{Image, Site};

/// A system that has one of these makes initramfs files that can boot from nd.
const SIGNS_OF_ND: [&str; 3] =
    ["/etc/initramfs-tools/hooks/nd", "/usr/share/initramfs-tools/hooks/nd", "/etc/nd"];

/// Fails, saying why, unless the boot services can start a machine from `image`.
pub fn check_bootable(image: Arc<dyn Image>) -> Result<()> {
    check_volume(&Volume::open(image)?)
}

pub(super) fn check_volume(volume: &Volume) -> Result<()> {
    for name in [KERNEL, INITRAMFS] {
        let file = volume.boot_file(name)?;
        ensure!(file.size > 0, "the image's {} is empty", file.path);
    }
    check_options(&volume.options()?).context("the image's /etc/nd/cmdline")
}

/// `None` where the machine is meant to boot the image's kernel. An error says why it has to.
pub(super) fn own_root(site: &dyn Site, client: Ipv4Addr) -> Result<Option<Volume>> {
    let Some(root) = site.root_of(client)? else { return Ok(None) };
    let volume: Volume = match Volume::open(root.image) {
        Ok(volume) if root.is_clone || volume.boot_file(KERNEL).is_ok() => volume,
        Err(error) if root.is_clone => return Err(error),
        _ => return Ok(None),
    };
    check_volume(&volume)?;
    let [kernel, initramfs] = [volume.boot_file(KERNEL)?, volume.boot_file(INITRAMFS)?];
    if let (Some((_, one)), Some((_, other))) =
        (kernel.path.split_once("vmlinuz-"), initramfs.path.split_once("initrd.img-"))
    {
        ensure!(
            one == other,
            "{} has no initramfs of its version, as when its installation was cut short",
            kernel.path
        );
    }
    ensure!(
        root.is_clone || SIGNS_OF_ND.iter().any(|path| volume.has(path)),
        "it does not have nd-client, so its initramfs could not attach it"
    );
    Ok(Some(volume))
}
