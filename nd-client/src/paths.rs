//! RDMA paths as the user names them and sees them.

use crate::address::parse_server;
use nd_base::Errno;
use rtrs::{ClientPathStatus, Policy, Route, Standing};
use serde::{Deserialize, Serialize};
use std::{fmt, net::IpAddr, net::SocketAddr, str::FromStr};

/// `[SRC,]DST[:PORT]`. As in the kernel's `path=`, an address may start with `ip:`, and `@` may stand for the comma.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PathSpec {
    pub source: Option<IpAddr>,
    pub destination: IpAddr,
    pub port: Option<u16>,
}

impl PathSpec {
    /// What it leaves out matches anything.
    pub fn matches(&self, route: Route) -> bool {
        self.destination == route.server.ip()
            && self.port.is_none_or(|port| port == route.server.port())
            && self.source.is_none_or(|source| Some(source) == route.source)
    }
}

impl From<Route> for PathSpec {
    fn from(Route { source, server }: Route) -> Self {
        Self { source, destination: server.ip(), port: Some(server.port()) }
    }
}

impl FromStr for PathSpec {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parse = |text: &str| parse_server(text.strip_prefix("ip:").unwrap_or(text));
        let (source, destination) = match text.split_once([',', '@']) {
            Some((source, destination)) => (Some(parse(source)?), parse(destination)?),
            None => (None, parse(text)?),
        };
        if source.is_some_and(|source| source.port.is_some()) {
            return Err(
                "a path's source takes no port: leave it out, as in 192.0.2.2,192.0.2.1:1234"
                    .into(),
            );
        }
        if source.is_some_and(|source| source.address.is_ipv4() != destination.address.is_ipv4()) {
            return Err("a path's two addresses must both be IPv4, or both IPv6".into());
        }
        Ok(Self {
            source: source.map(|source| source.address),
            destination: destination.address,
            port: destination.port,
        })
    }
}

impl fmt::Display for PathSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(source) = self.source {
            write!(f, "{source},")?;
        }
        match self.port {
            Some(port) => SocketAddr::new(self.destination, port).fmt(f),
            None => self.destination.fmt(f),
        }
    }
}

#[derive(clap::ValueEnum, Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum PathPolicy {
    /// Each in turn
    RoundRobin,
    /// The one with fewest requests under way
    #[default]
    MinInflight,
    /// The one whose last heartbeat came back soonest
    MinLatency,
}

impl From<PathPolicy> for Policy {
    fn from(policy: PathPolicy) -> Self {
        match policy {
            PathPolicy::RoundRobin => Self::RoundRobin,
            PathPolicy::MinInflight => Self::MinInflight,
            PathPolicy::MinLatency => Self::MinLatency,
        }
    }
}

impl From<Policy> for PathPolicy {
    fn from(policy: Policy) -> Self {
        match policy {
            Policy::RoundRobin => Self::RoundRobin,
            Policy::MinInflight => Self::MinInflight,
            Policy::MinLatency => Self::MinLatency,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum PathChange {
    Add(PathSpec),
    Remove(PathSpec),
    Policy(PathPolicy),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum PathState {
    Connected,
    Connecting,
    /// It leads to a server that does not hold the session.
    Foreign,
    /// Removed, and waiting for its last answers.
    Closing,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PathStatus {
    pub source: Option<IpAddr>,
    pub destination: SocketAddr,
    pub state: PathState,
    /// Why it is not connected.
    pub error: Option<String>,
    pub connects: u64,
    pub in_flight: usize,
    pub latency_us: Option<u64>,
    pub reads: u64,
    pub read_bytes: u64,
    pub writes: u64,
    pub written_bytes: u64,
    /// Requests that were on it when it failed.
    pub failovers: u64,
}

impl PathStatus {
    pub fn route(&self) -> Route {
        Route { source: self.source, server: self.destination }
    }
}

impl From<ClientPathStatus> for PathStatus {
    fn from(path: ClientPathStatus) -> Self {
        let is_foreign = path.standing == Standing::Unproven
            && path.last_error == Some(rtrs::Error::Refused(Errno::ENXIO));
        let (state, error) = match path {
            ClientPathStatus { leaving: true, .. } => (PathState::Closing, None),
            ClientPathStatus { connected: true, .. } => (PathState::Connected, None),
            _ if is_foreign => (PathState::Foreign, Some("it leads to another server".into())),
            _ => (PathState::Connecting, path.last_error.map(|error| error.to_string())),
        };
        Self {
            source: path.route.source,
            destination: path.route.server,
            state,
            error,
            connects: path.connects,
            in_flight: path.in_flight,
            latency_us: path.latency.map(|latency| latency.as_micros() as u64),
            reads: path.counters.reads,
            read_bytes: path.counters.read_bytes,
            writes: path.counters.writes,
            written_bytes: path.counters.written_bytes,
            failovers: path.counters.failovers,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_are_written_as_for_the_kernel() {
        for (text, meaning) in [
            ("192.0.2.1", "192.0.2.1"),
            ("ip:192.0.2.2@ip:192.0.2.1", "192.0.2.2,192.0.2.1"),
            ("2001:db8::2,[2001:db8::1]:9", "2001:db8::2,[2001:db8::1]:9"),
        ] {
            assert_eq!(text.parse::<PathSpec>().unwrap().to_string(), meaning);
        }
        for text in ["192.0.2.2:9,192.0.2.1", "2001:db8::2,192.0.2.1"] {
            assert!(text.parse::<PathSpec>().is_err(), "{text}");
        }
    }
}
