//! The default image's initramfs is slim, and still drives every wired network card.

use nd_lab::{Kernel, Run, Scratch, debian_system, image_build};
use std::collections::HashSet;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

const WIRED: [&str; 5] = ["ethernet/", "phy/", "hyperv/", "vmxnet3/", "virtio_net."];
const PATIENCE: Duration = Duration::from_secs(1200);

#[test]
fn the_default_initramfs_has_every_wired_driver_and_what_each_depends_on() {
    let folder = Scratch::new();
    let image: PathBuf = folder.join("debian.img");
    let mut build: Command = image_build(&image);
    build.arg("--from").arg(debian_system(nd_tests::DEBIAN_PACKAGES));
    build.start().wait_within(PATIENCE).success();
    let sh = |script: String| {
        Command::new("sh").args(["-ec", &script]).current_dir(folder.path()).check()
    };
    let cat = |path: String| format!("/sbin/debugfs -R 'cat {path}' debian.img");
    for release in [Kernel::V6_1, Kernel::V6_12].map(Kernel::release) {
        let listing: String =
            sh(cat(format!("/boot/initrd.img-{release}")) + " | zstd -d | cpio -t");
        let held: HashSet<&str> = listing.lines().filter_map(module_name).collect();
        let dependencies: String = sh(cat(format!("/usr/lib/modules/{release}/modules.dep")));
        let is_wired = |line: &&str| {
            let rest: &str = line.strip_prefix("kernel/drivers/net/").unwrap_or("");
            WIRED.iter().any(|start| rest.starts_with(start))
        };
        let paths = dependencies.lines().filter(is_wired).flat_map(str::split_whitespace);
        let needed: HashSet<&str> = paths.filter_map(module_name).collect();
        assert!(needed.len() > 100, "{release} has only {needed:?}");
        assert_eq!(needed.difference(&held).collect::<Vec<_>>(), [&""; 0], "{release}");
        assert!(held.contains("ext4") && !held.contains("nfs"), "{release}");
    }
}

fn module_name(path: &str) -> Option<&str> {
    Some(path.rsplit('/').next()?.split_once(".ko")?.0)
}
