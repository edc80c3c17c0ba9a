//! How a client's paths are named, and what is known of each.

use crate::{Error, PathCounters};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PathId(pub(super) u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    /// Left out, the routing table chooses.
    pub source: Option<IpAddr>,
    pub server: SocketAddr,
}

#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct ClientPathStatus {
    pub id: PathId,
    pub route: Route,
    pub standing: Standing,
    pub connected: bool,
    /// It has been removed, and waits for its last answers.
    pub leaving: bool,
    /// How often it has connected.
    pub connects: u64,
    pub in_flight: usize,
    /// The round trip of its last heartbeat.
    pub latency: Option<Duration>,
    pub last_error: Option<Error>,
    pub counters: PathCounters,
}

/// Whether a path is known to lead to the client's server.
///
/// A server makes a session only for a path that sets the "first" bit. So a path that is let in without the bit has
/// reached the server that holds the session, and one that may never set it can reach no other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// It may start a session.
    Proven,
    /// It may start the client's very first session, which chooses the server. From then on it is unproven.
    Candidate,
    /// It may only join a session, which proves it.
    Unproven,
}

impl Standing {
    pub(super) const fn once_chosen(self) -> Self {
        match self {
            Self::Candidate => Self::Unproven,
            other => other,
        }
    }
}
