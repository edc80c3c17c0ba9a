//! What the core is told once, as the server starts.

use super::layout::Layout;
use nd_base::ServerState;
use std::net::IpAddr;

/// What does not change while the server runs.
#[derive(Clone, Copy, Debug)]
pub struct Setup {
    /// The number of poll groups.
    pub groups: usize,
    /// As [`ServerState::udp_port`].
    pub udp_port: u16,
    /// As [`ServerState::rdma_port`].
    pub rdma_port: u16,
    /// As [`ServerState::rdma_address`].
    pub rdma_address: Option<IpAddr>,
    /// Whether a machine that is in no table may read public units.
    pub welcomes_stranger: fn(IpAddr) -> bool,
}

impl Setup {
    /// What the server tells its clients while it serves `layout`.
    pub(crate) const fn state(
        &self,
        layout: &Layout,
        server_id: u64,
        public_flushes: u64,
    ) -> ServerState {
        ServerState {
            server_id,
            stamp: layout.stamp,
            public_flushes,
            serving: layout.serving,
            udp_port: self.udp_port,
            rdma_port: self.rdma_port,
            rdma_address: self.rdma_address,
        }
    }
}
