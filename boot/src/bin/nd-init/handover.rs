//! Telling the root's udev and systemd-networkd, through `/run`, what they inherit.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::Result;
use nix::sys::stat::{major, minor};

use crate::network::Link;
use crate::units;

pub fn leave_notes(links: &[Link]) -> Result<()> {
    for (number, link) in links.iter().enumerate() {
        write("/run/systemd/network", &format!("05-nd{number}.network"), &network_file(link))?;
    }
    let rules: String = units::ALL.into_iter().filter_map(udev_rule).collect();
    write("/run/udev/rules.d", "90-nd.rules", &rules)
}

fn write(folder: &str, name: &str, text: &str) -> Result<()> {
    fs::create_dir_all(folder)?;
    Ok(fs::write(Path::new(folder).join(name), text)?)
}

/// networkd takes the same lease, for its name servers and routes. It never takes the address away, even as it stops.
fn network_file(link: &Link) -> String {
    let addressing = match (link.lease, link.settings.gateway) {
        (Some(_), _) => "DHCP=ipv4\n\n[DHCPv4]\nClientIdentifier=mac\nSendRelease=no".into(),
        (None, None) => format!("Address={}", link.settings.address),
        (None, Some(gateway)) => format!("Address={}\nGateway={gateway}", link.settings.address),
    };
    format!(
        "# From nd-init: the root disk depends on this interface.\n\
        [Match]\nMACAddress={}\nType=ether\n\n\
        [Network]\nKeepConfiguration=yes\nIgnoreCarrierLoss=yes\n{addressing}\n",
        link.nic.mac_text()
    )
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
