//! Configuring the root's programs, through `/run`, for the network and the disks that are already in use.
//!
//! The files are written whatever the root has, so they hold for a package that is installed later too.

mod managers;
pub mod power;
mod site;

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use nix::sys::stat::{major, minor};

use crate::network::Link;
use crate::units;

const SYSTEMD_UNITS: &str = "/run/systemd/system";

/// The first of `links` is the boot interface. One part's failure does not stop the others, or the boot.
pub fn configure_system(links: &[Link]) {
    let Some(boot) = links.first() else { return };
    let rules: String = units::ALL.into_iter().filter_map(udev_rule).collect();
    let outcomes: [Result<()>; 5] = [
        write("/run/udev/rules.d/90-nd.rules", &rules),
        managers::configure_networkd(links),
        managers::exclude_from_managers(boot),
        site::announce(&boot.settings.services),
        power::forbid_sleep(),
    ];
    for error in outcomes.into_iter().filter_map(Result::err) {
        say!("cannot tell the system of its network and disks: {error:#}");
    }
}

fn write(path: impl AsRef<Path>, text: &str) -> Result<()> {
    let path: &Path = path.as_ref();
    fs::create_dir_all(path.parent().unwrap_or(path))
        .and_then(|()| fs::write(path, format!("{text}\n")))
        .with_context(|| format!("cannot write {}", path.display()))
}

/// Adds `settings` to a systemd service, if the root has it.
fn add_drop_in(service: &str, settings: &str) -> Result<()> {
    write(
        format!("{SYSTEMD_UNITS}/{service}.service.d/nd.conf"),
        &format!("# From nd-init.\n[Service]\n{settings}"),
    )
}

fn mask(unit: &str) -> Result<()> {
    let path: PathBuf = Path::new(SYSTEMD_UNITS).join(unit);
    fs::create_dir_all(SYSTEMD_UNITS)
        .and_then(|()| symlink("/dev/null", path))
        .with_context(|| format!("cannot mask {unit}"))
}

fn join(items: &[impl ToString], separator: &str) -> String {
    items.iter().map(ToString::to_string).collect::<Vec<String>>().join(separator)
}

/// The kernel knows a unit as ublkbN or nbdN. Without its other name, systemd would wait for it in vain.
fn udev_rule(unit: &str) -> Option<String> {
    let device = fs::metadata(format!("/dev/{unit}")).ok()?.rdev();
    // A clone has the UUID and label of its public unit, and must be the one that they lead to.
    let priority = if unit.starts_with("ndp") { -10 } else { 10 };
    Some(format!(
        "SUBSYSTEM==\"block\", ENV{{MAJOR}}==\"{}\", ENV{{MINOR}}==\"{}\", TAG+=\"systemd\", \
        ENV{{SYSTEMD_ALIAS}}+=\"/dev/{unit}\", OPTIONS+=\"link_priority={priority}\"\n",
        major(device),
        minor(device)
    ))
}
