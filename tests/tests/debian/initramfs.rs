//! The image's initramfs is slim, and still drives every wired network card.

use nd_lab::{Kernel, Run, Scratch};
use std::collections::HashSet;
use std::path::Path;
use std::process::Command;

const WIRED: [&str; 5] = ["ethernet/", "phy/", "hyperv/", "vmxnet3/", "virtio_net."];

pub fn assert_has_every_wired_driver(image: &Path) {
    for release in [Kernel::V6_1, Kernel::V6_12].map(Kernel::release) {
        let folder = Scratch::new();
        let debugfs = |request: String| {
            let mut command = Command::new("/sbin/debugfs");
            command.args(["-R", &request]).arg(image).current_dir(folder.path()).check()
        };
        debugfs(format!("dump /boot/initrd.img-{release} initrd.img"));
        let listing: String = Command::new("sh")
            .args(["-ec", "zstd -dc initrd.img | cpio -t"])
            .current_dir(folder.path())
            .check();
        let held: HashSet<&str> = listing.lines().filter_map(module_name).collect();
        let dependencies: String = debugfs(format!("cat /usr/lib/modules/{release}/modules.dep"));
        let is_wired = |line: &&str| {
            let rest: &str = line.strip_prefix("kernel/drivers/net/").unwrap_or("");
            WIRED.iter().any(|start| rest.starts_with(start))
        };
        let paths = dependencies.lines().filter(is_wired).flat_map(str::split_whitespace);
        let needed: HashSet<&str> = paths.filter_map(module_name).collect();
        assert!(needed.len() > 200 && !held.contains("nfs"), "{release}");
        assert_eq!(needed.difference(&held).collect::<Vec<_>>(), [&""; 0], "{release}");
    }
}

fn module_name(path: &str) -> Option<&str> {
    Some(path.rsplit('/').next()?.split_once(".ko")?.0)
}
