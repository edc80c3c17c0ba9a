//! What the data path reports of itself: the part of `ndctl status --json` that is not the table.

use nd_base::{Access, Transport};
use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, net::IpAddr, ops::AddAssign};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Activity {
    pub threads: usize,
    /// False where disks are reached through worker threads instead.
    pub io_uring: bool,
    /// Each transport that is offered, with all that it has carried since the server started.
    pub transports: BTreeMap<Transport, TransportStatus>,
    pub open_units: Vec<OpenUnit>,
    pub sessions: Vec<SessionStatus>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct TransportStatus {
    /// Where it listens.
    pub address: String,
    /// Packets that the server has sent again.
    #[serde(default)]
    pub resent_packets: u64,
    #[serde(flatten)]
    pub counters: Counters,
}

/// Requests that succeeded, and `errors` for those that did not.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counters {
    pub reads: u64,
    pub read_bytes: u64,
    pub writes: u64,
    pub written_bytes: u64,
    pub fua_writes: u64,
    pub flushes: u64,
    pub discards: u64,
    pub zeroes: u64,
    pub errors: u64,
    /// What all of them have spent waiting for the disk.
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
    pub const fn requests(&self) -> u64 {
        self.reads + self.writes + self.flushes + self.discards + self.zeroes + self.errors
    }
}

/// One open of one unit, with what it has carried.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct OpenUnit {
    /// The table's name for the machine, or its address where the table has none.
    pub client: String,
    pub unit: String,
    pub access: Access,
    /// The table's, when it was opened.
    #[serde(default)]
    pub version: u32,
    pub transport: Transport,
    #[serde(flatten)]
    pub counters: Counters,
}

/// One client connection, whether or not it has a unit open.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SessionStatus {
    pub transport: Transport,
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
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub round_trip_us: Option<u64>,
    #[serde(default)]
    pub is_keyed: bool,
    /// An RTRS session's paths.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub paths: Vec<PathStatus>,
}

impl SessionStatus {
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
    pub local: IpAddr,
    pub peer: IpAddr,
    pub reads: u64,
    pub read_bytes: u64,
    pub writes: u64,
    pub written_bytes: u64,
    /// Requests that came again on this path while their first copy was running.
    pub failovers: u64,
}
