//! Everything that the boot services can be told.

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::{fmt, str::FromStr};

use anyhow::{Context, Result, ensure};

use super::sockets::Subnet;
use super::{Config, Mode, script};

const MAX_IN_RANGE: u32 = 1 << 16;
/// Of name servers, and of time servers.
const MAX_SERVERS: usize = 8;
const SHORTEST_LEASE_SECONDS: u64 = 10;
const MAX_DOMAIN_BYTES: usize = 190;

/// Addresses for machines whose MAC is not in the table. Its text is `FIRST-LAST` or `FIRST-LAST/PREFIX`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AddressRange {
    pub(super) first: Ipv4Addr,
    pub(super) last: Ipv4Addr,
    /// Of its network, where that is behind a relay.
    pub(super) prefix: Option<u8>,
}

impl AddressRange {
    pub(super) fn contains(self, address: Ipv4Addr) -> bool {
        (self.first..=self.last).contains(&address)
    }

    pub(super) fn is_within(self, subnet: Subnet) -> bool {
        subnet.contains(self.first) && subnet.contains(self.last)
    }

    fn check(self) -> Result<()> {
        ensure!(
            self.first <= self.last,
            "--dhcp-range {self} ends before it begins: give the lower address first"
        );
        ensure!(
            self.last.to_bits() - self.first.to_bits() < MAX_IN_RANGE,
            "--dhcp-range {self} has more than {MAX_IN_RANGE} addresses: give a smaller range"
        );
        ensure!(
            self.prefix.is_none_or(|prefix| self.is_within(Subnet::new(self.first, prefix))),
            "--dhcp-range {self} does not fit in one such network: give each network a range of its own"
        );
        Ok(())
    }
}

impl FromStr for AddressRange {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parse = || {
            let (ends, prefix) = match text.split_once('/') {
                Some((ends, prefix)) => (ends, Some(prefix.trim().parse::<u8>().ok()?)),
                None => (text, None),
            };
            let (first, last) = ends.split_once(['-', ','])?;
            let range =
                Self { first: first.trim().parse().ok()?, last: last.trim().parse().ok()?, prefix };
            prefix.is_none_or(|prefix| (8..=30).contains(&prefix)).then_some(range)
        };
        parse().ok_or_else(|| {
            "write two IPv4 addresses, as in 192.0.2.100-192.0.2.199, and perhaps a prefix from /8 to /30".into()
        })
    }
}

impl fmt::Display for AddressRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.first, self.last)?;
        self.prefix.map_or(Ok(()), |prefix| write!(f, "/{prefix}"))
    }
}

/// Where machines are told to get the time.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum TimeServers {
    /// It answers them itself, unless another program here does.
    ThisServer,
    /// Empty for none.
    Listed(Vec<Ipv4Addr>),
}

/// A [`Config`], and the further settings. Make one with `from`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// The basic settings.
    pub config: Config,
    /// Without it there is no DHCP or HTTP, and TFTP serves only `tftp_root`.
    pub boots_pcs: bool,
    /// The addresses to give out. This takes the place of `config.range`, with which it starts.
    pub ranges: Vec<AddressRange>,
    /// This takes the place of `config.router`, with which it starts. A machine gets the first that is on its network.
    pub routers: Vec<Ipv4Addr>,
    /// The NTP servers that machines are given.
    pub time_servers: TimeServers,
    /// The DNS domain that machines are given.
    pub domain: Option<String>,
    /// A folder whose files TFTP serves too.
    pub tftp_root: Option<PathBuf>,
}

impl From<Config> for Settings {
    fn from(config: Config) -> Self {
        let range = config.range.map(|(first, last)| AddressRange { first, last, prefix: None });
        Self {
            boots_pcs: true,
            ranges: Vec::from_iter(range),
            routers: Vec::from_iter(config.router),
            time_servers: TimeServers::Listed(Vec::new()),
            domain: None,
            tftp_root: None,
            config,
        }
    }
}

impl Settings {
    pub(super) fn check(&self) -> Result<()> {
        let config: &Config = &self.config;
        ensure!(
            self.ranges.is_empty() || config.mode == Mode::Serve,
            "--dhcp-range needs --dhcp serve"
        );
        self.ranges.iter().try_for_each(|range| range.check())?;
        ensure!(config.dns.len() <= MAX_SERVERS, "give at most {MAX_SERVERS} of --dhcp-dns");
        if let TimeServers::Listed(servers) = &self.time_servers {
            ensure!(servers.len() <= MAX_SERVERS, "give at most {MAX_SERVERS} of --dhcp-ntp");
        }
        if let Some(domain) = &self.domain {
            ensure!(
                is_domain(domain),
                "--dhcp-domain {domain:?} is not a domain: write one such as lab.example, or off"
            );
        }
        ensure!(
            config.lease_time.as_secs() >= SHORTEST_LEASE_SECONDS,
            "--dhcp-lease must be at least {SHORTEST_LEASE_SECONDS} seconds"
        );
        ensure!(
            config.http_port != 0,
            "--boot-port cannot be 0: give the TCP port for boot files, or leave the flag out"
        );
        script::check_options(&config.kernel_options).context("--boot-options")
    }
}

fn is_domain(text: &str) -> bool {
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label.trim_matches('-') == label
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
    };
    text.len() <= MAX_DOMAIN_BYTES && text.split('.').all(is_label)
}

/// This machine's own domain, or else the one that is reserved for private networks.
pub fn default_domain() -> String {
    let read = |path: &str| std::fs::read_to_string(path).unwrap_or_default();
    domain_from(&read("/proc/sys/kernel/hostname"), &read("/etc/resolv.conf"))
}

fn domain_from(host_name: &str, resolv_conf: &str) -> String {
    let mut candidates: Vec<&str> = Vec::new();
    candidates.extend(host_name.trim().split_once('.').map(|(_, domain)| domain));
    for line in resolv_conf.lines() {
        let mut words = line.split_whitespace();
        if matches!(words.next(), Some("domain" | "search")) {
            candidates.extend(words.next());
        }
    }
    let mut domains = candidates.into_iter().map(|domain| domain.trim_end_matches('.'));
    domains.find(|domain| is_domain(domain)).unwrap_or("internal").into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_default_domain_is_this_machines_or_the_private_one() {
        assert_eq!(domain_from("nd.lab.example\n", "search other.example"), "lab.example");
        assert_eq!(domain_from("nd\n", "# search a\nsearch lab.example. b\n"), "lab.example");
        assert_eq!(domain_from("nd\n", "search .\n"), "internal");
    }

    #[test]
    fn a_range_must_fit_its_prefix() {
        let check = |text: &str| text.parse::<AddressRange>().is_ok_and(|r| r.check().is_ok());
        assert!(check("192.0.2.70-192.0.2.90/26") && check("192.0.2.1, 192.0.2.200"));
        assert!(!check("192.0.2.60-192.0.2.90/26") && !check("192.0.2.1-192.0.2.1/33"));
    }
}
