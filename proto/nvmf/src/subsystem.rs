//! What a controller asks of the server behind it.

use crate::{Fabric, Namespace};
use std::net::SocketAddr;

/// The namespace id that means all of them.
pub(crate) const EVERY_NAMESPACE: u32 = u32::MAX;

/// What a namespace id stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lookup {
    /// The host has no such namespace.
    Inactive,
    /// It is being opened, and will soon be active or inactive.
    Pending,
    /// The host may use it.
    Active(Namespace),
}

/// What a controller's host may see.
pub trait Subsystem {
    /// The ids of the namespaces that are active or pending, in order.
    fn ids(&self) -> Vec<u32>;

    /// What `id` stands for now.
    fn namespace(&self, id: u32) -> Lookup;

    /// The counters of one namespace, or of all.
    fn usage(&self, id: Option<u32>) -> Usage;

    /// What the discovery log is to name.
    fn listener(&self) -> Listener;
}

/// What a controller has carried.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    /// Read commands that succeeded.
    pub reads: u64,
    /// The bytes that they returned.
    pub read_bytes: u64,
    /// Write commands that succeeded.
    pub writes: u64,
    /// The bytes that they carried.
    pub written_bytes: u64,
    /// Commands that failed, which the health log shows as media errors.
    pub errors: u64,
}

/// Where a host can reach its subsystem.
#[derive(Clone, Debug)]
pub struct Listener {
    /// The transport to connect over.
    pub fabric: Fabric,
    /// The address and port to connect to.
    pub address: SocketAddr,
    /// The NQN to ask for.
    pub subsystem: String,
}
