//! Keeping the root's network managers from disturbing the boot interface.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use anyhow::Result;

use super::{add_drop_in, join, mask, write};
use crate::network::Link;

const HEADING: &str = "# From nd-init: the root disk depends on this interface.";
const SHARE_DNS: &str = "/run/nd-init/share-dns";
const PROFILE: &str = "/run/NetworkManager/system-connections/nd-online.nmconnection";

pub fn configure_networkd(links: &[Link]) -> Result<()> {
    for (number, link) in links.iter().enumerate() {
        write(format!("/run/systemd/network/05-nd{number}.network"), &network_file(link))?;
    }
    Ok(())
}

/// networkd takes the same lease, for its name servers and routes. It never takes the address away, even as it stops.
fn network_file(link: &Link) -> String {
    let addressing = match (link.lease, link.settings.gateway) {
        (Some(_), _) => {
            "DHCP=ipv4\n\n[DHCPv4]\nClientIdentifier=mac\nSendRelease=no\nUseDomains=yes".into()
        }
        (None, None) => format!("Address={}", link.settings.address),
        (None, Some(gateway)) => format!("Address={}\nGateway={gateway}", link.settings.address),
    };
    format!(
        "{HEADING}\n[Match]\nMACAddress={}\nType=ether\n\n\
        [Network]\nKeepConfiguration=yes\nIgnoreCarrierLoss=yes\n{addressing}",
        link.nic.mac_text()
    )
}

/// Every manager but networkd is told to leave `link` alone.
pub fn exclude_from_managers(link: &Link) -> Result<()> {
    let name: String = link.nic.name()?;
    pin_name(link, &name)?;
    write(SHARE_DNS, include_str!("share-dns.sh"))?;
    configure_network_manager(link, &name)?;
    let share_dns = |manager: &str| format!("ExecStartPre=-+/bin/sh {SHARE_DNS} {manager}");
    add_drop_in("NetworkManager", &share_dns("NetworkManager"))?;
    add_drop_in(
        "networking",
        &format!("{}\nEnvironment=EXCLUDE_INTERFACES={name}", share_dns("ifupdown")),
    )?;
    add_drop_in(
        "dhcpcd",
        &format!(
            "{}\nType=simple\nPIDFile=\nExecStart=\n\
            ExecStart=dhcpcd --quiet --nobackground --denyinterfaces {name}",
            share_dns("dhcpcd")
        ),
    )?;
    add_drop_in(
        "connman",
        &format!(
            "{}\nExecStart=\nExecStart=connmand --nodaemon --nodnsproxy --nodevice={name}",
            share_dns("connman")
        ),
    )?;
    let instance: String = name.replace('-', r"\x2d");
    mask(&format!("ifup@{instance}.service"))?;
    mask(&format!("dhcpcd@{instance}.service"))?;
    // They would wait for an interface that their managers never bring up.
    mask("ifupdown-wait-online.service")?;
    mask("connman-wait-online.service")
}

/// Most managers know an interface only by name. The link file keeps udev from changing its Ethernet address too.
fn pin_name(link: &Link, name: &str) -> Result<()> {
    let mac: String = link.nic.mac_text();
    write(
        "/run/systemd/network/05-nd0.link",
        &format!(
            "{HEADING}\n[Match]\nMACAddress={mac}\nType=ether\n\n[Link]\nMACAddressPolicy=none"
        ),
    )?;
    write(
        "/run/udev/rules.d/05-nd-network.rules",
        &format!(
            "{HEADING}\nSUBSYSTEM==\"net\", ENV{{IFINDEX}}==\"{}\", NAME:=\"{name}\", ENV{{NM_UNMANAGED}}=\"1\"",
            link.nic.index
        ),
    )
}

/// Desktops ask NetworkManager whether they are online, and it counts only what it manages. So it is given a dummy
/// interface, with a default route that any other beats. It cannot check connectivity through that.
fn configure_network_manager(link: &Link, name: &str) -> Result<()> {
    write(
        "/run/NetworkManager/conf.d/zz-nd.conf",
        &format!(
            "{HEADING}\n[keyfile]\nunmanaged-devices+=interface-name:={name}\n\n[connectivity]\nenabled=false"
        ),
    )?;
    let route: &str =
        if link.settings.gateway.is_some() { "route1=0.0.0.0/0,0.0.0.0,4000000000\n" } else { "" };
    // RFC 7600 sets this address aside as a dummy.
    let profile: String = format!(
        "[connection]\nid=Network boot\nuuid=6e642d6f-6e6c-496e-a500-000000000000\ntype=dummy\n\
        interface-name=nd-online\n\n[ipv6]\nmethod=disabled\n\n\
        [ipv4]\nmethod=manual\naddress1=192.0.0.8/32\n{route}"
    );
    write(PROFILE, &profile)?;
    fs::set_permissions(PROFILE, Permissions::from_mode(0o600))?;
    let services = &link.settings.services;
    write(
        "/run/nd-init/with-dns.nmconnection",
        &format!(
            "{profile}dns={}\ndns-search={}",
            join(&services.name_servers, ";"),
            join(&services.domains, ";")
        ),
    )
}
