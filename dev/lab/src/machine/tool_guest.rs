//! The initramfs of a tool guest.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::GuestBuilder;
use crate::programs::profile_folder;
use crate::{AGENT, Run, Scratch, quote};

/// `rdma_rxe` asks for `crc32` only when a link is added.
const RDMA_MODULES: [&str; 3] = ["crc32_generic", "rdma_rxe", "rdma_ucm"];

pub(super) fn initramfs(machine: &GuestBuilder, scratch: &Scratch, shared: &Path) -> PathBuf {
    scratch.script("initramfs/init", include_str!("../scripts/tool-init.sh"));
    scratch.write("initramfs/agent", AGENT);
    scratch.write("initramfs/settings", format!("SHARED={}\n", quote(shared)));
    scratch.write("initramfs/setup", setup_script(machine, shared));
    scratch.script(
        "initramfs/bin/busybox",
        fs::read("/bin/busybox").expect("reading busybox, of busybox-static"),
    );

    // Modules load sooner from here than over 9p.
    let mut modules = vec!["virtio_pci", "9pnet_virtio", "9p", "overlay"];
    modules.push(if machine.nics.is_empty() { "dummy" } else { "virtio_net" });
    if !machine.disks.is_empty() {
        modules.push("virtio_blk");
    }
    if machine.rdma {
        modules.extend(RDMA_MODULES);
    }
    for (index, file) in machine.kernel.module_files(&modules).iter().enumerate() {
        scratch.write(
            &format!("initramfs/modules/{index:03}.ko"),
            fs::read(file).expect("reading a module"),
        );
    }
    let pack = "mkdir proc && find . | cpio --quiet -o -H newc > ../initramfs.cpio";
    Command::new("sh").args(["-c", pack]).current_dir(scratch.join("initramfs")).check();
    scratch.join("initramfs.cpio")
}

/// What busybox runs in the new root before the agent. A failure ends the guest.
fn setup_script(machine: &GuestBuilder, shared: &Path) -> String {
    let release = machine.kernel.release();
    let modules = quote(machine.kernel.modules());
    let mut script = format!(
        "set -e
        export HOME=/root PATH={programs}:/usr/sbin:/usr/bin:/sbin:/bin
        cd {shared}
        mkdir -p /lib/modules/{release}
        mount --bind {modules} /lib/modules/{release}
        ip link set lo up\n",
        programs = quote(profile_folder()),
        shared = quote(shared),
    );
    if machine.nics.is_empty() {
        script += "ip link set dummy0 name eth0\nip address add 192.0.2.1/24 broadcast + dev eth0\nip link set eth0 up\n";
    }
    for (index, (network, number)) in machine.nics.iter().enumerate() {
        script.extend(
            network
                .configuration(&format!("eth{index}"), *number)
                .lines()
                .map(|line| format!("ip {line}\n")),
        );
    }
    if machine.rdma {
        let links = 0..machine.nics.len().max(1);
        script.extend(
            links.map(|index| format!("rdma link add rxe{index} type rxe netdev eth{index}\n")),
        );
    }
    if machine.rnbd {
        script += &format!(
            "cd {}
            insmod rtrs-core.ko; insmod rtrs-client.ko; insmod rnbd-client.ko
            mkdir /run/modprobe.d
            echo \"install rnbd-server insmod '$PWD/rtrs-server.ko'; insmod '$PWD/rnbd-server.ko' \\$CMDLINE_OPTS\" \\
                > /run/modprobe.d/rnbd.conf
            cd - > /dev/null\n",
            quote(machine.kernel.rnbd_modules())
        );
    }
    script + "set +e\n"
}
