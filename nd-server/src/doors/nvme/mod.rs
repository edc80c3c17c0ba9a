//! NVMe over Fabrics. Each door has one target, and all of an address's queues come to one group, so a controller is
//! never shared between threads.

mod exchange;
mod host;
pub mod rdma;
mod target;
pub mod tcp;
