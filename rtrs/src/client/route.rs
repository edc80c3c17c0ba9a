//! How a client's paths are named, and what is known of each.

use crate::{Error, PathCounters};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

/// Names a path within its client. It is never used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PathId(pub(super) u64);

/// The two ends of a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    /// The local address. With none, the routing table chooses.
    pub source: Option<IpAddr>,
    /// The server's address and port.
    pub server: SocketAddr,
}

/// One path, as the client sees it.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct ClientPathStatus {
    /// What to remove it by.
    pub id: PathId,
    /// Its two ends, as they were given.
    pub route: Route,
    /// Whether it is known to lead to the right server.
    pub standing: Standing,
    /// Whether it is part of a session now.
    pub connected: bool,
    /// It has been removed, and waits for its last answers.
    pub leaving: bool,
    /// How often it has connected.
    pub connects: u64,
    /// Requests on it that have not been answered.
    pub in_flight: usize,
    /// The round trip of its last heartbeat.
    pub latency: Option<Duration>,
    /// Why it last failed, unless it has connected since.
    pub last_error: Option<Error>,
    /// What it has carried.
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
