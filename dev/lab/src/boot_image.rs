//! A small image that a machine can boot from firmware.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::{BootDisk, Kernel, Run, Server};

/// Makes `root.img` in the server's folder: a [`BootDisk`]'s root, with the default kernel and `initramfs` in `/boot`.
pub fn boot_image(server: &Server, motd: &str, initramfs: &Path) -> PathBuf {
    let disk: PathBuf = BootDisk::new(server, motd).path;
    let image: PathBuf = server.folder().join("root.img");
    let bytes = fs::read(&disk).expect("reading the disk");
    let root = &bytes[BootDisk::ROOT.start as usize..BootDisk::ROOT.end as usize];
    fs::write(&image, root).expect("writing the image");
    fs::remove_file(disk).expect("removing the disk");
    Command::new("/sbin/resize2fs").arg(&image).arg("128M").check();

    let kernel = Kernel::default();
    let files = [("vmlinuz", &*kernel.image()), ("initrd.img", initramfs)].map(|(name, source)| {
        format!("write \"{}\" {name}-{}\n", source.display(), kernel.release())
    });
    let readme =
        server.folder().write("README", "Every clone of this image begins with this file.\n");
    let commands =
        format!("write \"{}\" README\nmkdir boot\ncd boot\n{}", readme.display(), files.concat());
    let debugfs =
        Command::new("/sbin/debugfs").args(["-w", "-f", "-"]).arg(&image).feed(commands.as_bytes());
    // Its status is 0 whatever happens. All but its banner is a complaint.
    assert!(debugfs.stderr.lines().count() == 1, "debugfs: {}", debugfs.stderr);
    image
}
