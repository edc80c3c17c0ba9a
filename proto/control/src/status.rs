//! What the data path reports of itself: the part of `ndctl status --json` that is not the table.

use nd_base::{Access, Transport};
use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, net::IpAddr, ops::AddAssign};

/// The server's sessions, open units and counters at one moment.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Activity {
    /// The number of poll groups, each of which is a thread.
    pub threads: usize,
    /// False where disks are reached through worker threads instead.
    pub io_uring: bool,
    /// Each transport that is offered, with all that it has carried since the server started.
    pub transports: BTreeMap<Transport, TransportStatus>,
    /// One for each open of a unit.
    pub open_units: Vec<OpenUnit>,
    /// One for each client connection.
    pub sessions: Vec<SessionStatus>,
}

impl Activity {
    /// For a reader that knows extended nd only on UDP and raw IP.
    pub(crate) fn count_tcp_as_udp(&mut self) {
        if let Some(tcp) = self.transports.remove(&Transport::Tcp) {
            let udp: &mut TransportStatus = self.transports.entry(Transport::Udp).or_default();
            udp.counters += tcp.counters;
            udp.resent_packets += tcp.resent_packets;
        }
        let of_units = self.open_units.iter_mut().map(|unit| &mut unit.transport);
        let of_sessions = self.sessions.iter_mut().map(|session| &mut session.transport);
        for transport in of_units.chain(of_sessions).filter(|one| **one == Transport::Tcp) {
            *transport = Transport::Udp;
        }
    }
}

/// One transport that the server offers.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct TransportStatus {
    /// Where it listens.
    pub address: String,
    /// Packets that the server has sent again.
    #[serde(default)]
    pub resent_packets: u64,
    /// All that it has carried since the server started.
    #[serde(flatten)]
    pub counters: Counters,
}

/// Counts of requests. All but `errors` and `disk_us` count only those that succeeded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counters {
    /// Read requests.
    pub reads: u64,
    /// The bytes that they returned.
    pub read_bytes: u64,
    /// Write requests.
    pub writes: u64,
    /// The bytes that they carried.
    pub written_bytes: u64,
    /// Those of the writes that were durable before they were acknowledged.
    pub fua_writes: u64,
    /// Flush requests.
    pub flushes: u64,
    /// Discard requests.
    pub discards: u64,
    /// Requests to zero a range.
    pub zeroes: u64,
    /// Requests of any kind that failed.
    pub errors: u64,
    /// The microseconds that all of them have spent waiting for the disk.
    #[serde(default)]
    pub disk_us: u64,
}

impl AddAssign for Counters {
    fn add_assign(&mut self, other: Self) {
        self.reads += other.reads;
        self.read_bytes += other.read_bytes;
        self.writes += other.writes;
        self.written_bytes += other.written_bytes;
        self.fua_writes += other.fua_writes;
        self.flushes += other.flushes;
        self.discards += other.discards;
        self.zeroes += other.zeroes;
        self.errors += other.errors;
        self.disk_us += other.disk_us;
    }
}

impl Counters {
    /// All requests, whether they succeeded or not.
    pub const fn requests(&self) -> u64 {
        self.reads + self.writes + self.flushes + self.discards + self.zeroes + self.errors
    }
}

/// One open of one unit, with what it has carried.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct OpenUnit {
    /// The table's name for the machine, or its address where the table has none.
    pub client: String,
    /// The name under which it was opened.
    pub unit: String,
    /// Whether it may be written.
    pub access: Access,
    /// The table's version when it was opened.
    #[serde(default)]
    pub version: u32,
    /// The transport that it was opened over.
    pub transport: Transport,
    /// What it has carried since it was opened.
    #[serde(flatten)]
    pub counters: Counters,
}

/// One client connection, whether or not it has a unit open.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SessionStatus {
    /// The transport that it runs over.
    pub transport: Transport,
    /// The client's address.
    pub address: IpAddr,
    /// The table's name for the machine, or its address.
    #[serde(default)]
    pub client: String,
    /// The name that an RTRS client gave its session.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// Packets that the server has sent again.
    #[serde(default)]
    pub resent_packets: u64,
    /// A client that was running would have been heard from by now.
    #[serde(default)]
    pub is_silent: bool,
    /// The network's round trip in microseconds, where the server can measure it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub round_trip_us: Option<u64>,
    /// Whether the client has proven its key.
    #[serde(default)]
    pub is_keyed: bool,
    /// An RTRS session's paths.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub paths: Vec<PathStatus>,
}

impl SessionStatus {
    /// A session of which nothing more is known yet.
    pub const fn new(transport: Transport, address: IpAddr) -> Self {
        Self {
            transport,
            address,
            client: String::new(),
            name: None,
            resent_packets: 0,
            is_silent: false,
            round_trip_us: None,
            is_keyed: false,
            paths: Vec::new(),
        }
    }
}

/// Requests that came on one path, whatever their answers. RTRS counts every request as a read or a write.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PathStatus {
    /// The server's address on this path.
    pub local: IpAddr,
    /// The client's address on this path.
    pub peer: IpAddr,
    /// Requests that take data from the server.
    pub reads: u64,
    /// The bytes that they asked for.
    pub read_bytes: u64,
    /// Requests that bring data to the server.
    pub writes: u64,
    /// The bytes that they carried.
    pub written_bytes: u64,
    /// Requests that came again on this path while their first copy was running.
    pub failovers: u64,
}
