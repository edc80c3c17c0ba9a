//! The protocols that lead to the units.
//!
//! Each is a folder with a [`Protocol`], which has its settings and opens its sockets, and a
//! [`Door`](crate::io::door::Door), which parses and frames in a poll group. To add one, give it a folder here and a
//! line in `built_in`. A program of your own can instead pass it to [`Program::door`](crate::Program::door).

mod addresses;
pub mod classic;
pub mod flags;
pub(crate) mod listening;
pub mod nbd;
pub mod nd;
pub(crate) mod nvme;
mod protocol;
mod rdma_health;
pub(crate) mod rnbd;
pub mod stream;

pub(crate) use protocol::HealthCheck;
pub use protocol::{Bound, Host, Listening, Offer, Protocol};

/// Every protocol of nd-server, with its default settings, in the order in which they start.
pub(crate) fn built_in() -> Vec<Box<dyn Protocol>> {
    let udp = nd::Udp::default();
    let tcp = nd::Tcp::beside(&udp);
    vec![
        Box::new(udp),
        Box::new(tcp),
        Box::new(nd::RawIp::default()),
        Box::new(classic::Classic::default()),
        Box::new(rnbd::Rnbd::default()),
        Box::new(nbd::Nbd::default()),
        Box::new(nvme::tcp::NvmeTcp::default()),
        Box::new(nvme::rdma::NvmeRdma::default()),
    ]
}
