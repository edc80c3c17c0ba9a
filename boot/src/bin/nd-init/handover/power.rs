//! Keeping the machine from sleeping, and having it close its units as it goes off.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, Result};

use super::{mask, write};

/// systemd runs what is in this folder once it has made the root read-only. It has no such folder in `/run`.
const HOOK: &str = "/lib/systemd/system-shutdown/nd";
const HOOK_TEXT: &str = "\
#!/bin/sh
# From nd-init: closes a diskless machine's units as it goes off.
[ ! -e /run/nd-init/shutdown ] || exec /bin/sh /run/nd-init/shutdown
";

/// Sleep freezes `nd-client` before the programs that wait for its disks, and no image can be resumed from swap.
pub fn forbid_sleep() -> Result<()> {
    // sysfs lets not even root write to a file that has no write permission. A kernel may lack any of these.
    for switch in ["/sys/power/state", "/sys/power/autosleep"] {
        let _ = fs::set_permissions(switch, Permissions::from_mode(0o444));
    }
    let _ = fs::remove_file("/dev/snapshot");
    for target in ["sleep", "suspend", "hibernate", "hybrid-sleep", "suspend-then-hibernate"] {
        mask(&format!("{target}.target"))?;
    }
    Ok(())
}

/// Has the hook run the initramfs's own `nd-client`, which needs nothing of the root disk. It is reached through the
/// process `guard_pid`, which stays in the initramfs, and has `client_root` there as its root.
pub fn prepare_shutdown(guard_pid: u32, client_root: &str) -> Result<()> {
    write(
        "/run/nd-init/shutdown",
        &format!(
            "export PATH=/usr/sbin:/usr/bin:/sbin:/bin\n\
            exec chroot /proc/{guard_pid}/root{client_root} /usr/bin/nd-client shutdown"
        ),
    )
}

/// Whether this process's root has systemd, but not the hook.
pub fn lacks_shutdown_hook() -> bool {
    Path::new("/lib/systemd/systemd-shutdown").exists()
        && !fs::metadata(HOOK).is_ok_and(|hook| hook.permissions().mode() & 0o100 != 0)
}

/// The root must be this process's, and writable.
pub fn install_shutdown_hook() -> Result<()> {
    let hook: &Path = Path::new(HOOK);
    fs::create_dir_all(hook.parent().unwrap_or(hook))
        .and_then(|()| nd_sys::replace_file(hook, HOOK_TEXT.as_bytes()))
        .and_then(|()| fs::set_permissions(hook, Permissions::from_mode(0o755)))
        .with_context(|| format!("cannot write {HOOK}"))
}
