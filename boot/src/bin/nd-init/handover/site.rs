//! Giving the site's name servers, domains and time servers to the programs that use them.
//!
//! systemd-networkd passes its own lease's on. These files serve a root that does not run it, and a fixed address.

use anyhow::Result;
use nd_boot::init::Services;

use super::{join, write};

pub fn announce(services: &Services) -> Result<()> {
    if !services.time_servers.is_empty() {
        let servers: String = join(&services.time_servers, " ");
        write("/run/systemd/timesyncd.conf.d/nd.conf", &format!("[Time]\nNTP={servers}"))?;
        let source = |server| format!("server {server} iburst\n");
        let sources: String = services.time_servers.iter().map(source).collect();
        write("/run/chrony-dhcp/nd.sources", &sources)?;
    }
    if !services.name_servers.is_empty() {
        let servers: String = join(&services.name_servers, " ");
        let domains: String = services.domains.join(" ");
        write(
            "/run/systemd/resolved.conf.d/nd.conf",
            &format!("[Resolve]\nFallbackDNS=\nFallbackDNS={servers}\nDomains={domains}"),
        )?;
        let line = |server| format!("nameserver {server}\n");
        let mut settings: String = services.name_servers.iter().map(line).collect();
        if !domains.is_empty() {
            settings += &format!("search {domains}");
        }
        write("/run/nd-init/resolv.conf", &settings)?;
    }
    Ok(())
}
