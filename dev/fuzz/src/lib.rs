//! What each fuzz target does with its input. None touches a socket or a device, and a panic is a finding.

mod datagrams;
mod network_boot;
mod nvme;
mod pools;
mod streams;
mod texts;

pub use datagrams::{classic, extended_client, extended_packet, extended_server};
pub use network_boot::network_boot;
pub use nvme::nvme;
pub use pools::pool;
pub use streams::{nbd, rdma};
pub use texts::{boot, settings, stored, table, words};

/// Cuts `input` into pieces, each led by a byte that gives its length.
fn pieces(mut input: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (length, rest) = input.split_first()?;
        let piece;
        (piece, input) = rest.split_at(rest.len().min((*length).into()));
        Some(piece)
    })
}
