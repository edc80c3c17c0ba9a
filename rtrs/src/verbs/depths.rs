//! The sizes and work request ids that a queue pair and its completion queue must agree on.

/// A work request's id is its queue pair's token, above the number of a receive or `SEND_SLOT`.
pub(super) const SLOT_BITS: u32 = 16;
pub(super) const SEND_SLOT: u16 = u16::MAX;
/// At least one send in this many reports its completion, which frees the slots of all of them.
pub(super) const SIGNAL_EVERY: u32 = 16;
pub(super) const SEND_DEPTH: u32 = 8 * SIGNAL_EVERY;

/// The sizes of a queue pair.
#[derive(Clone, Copy, Debug)]
pub struct Depths {
    /// Most receives that are posted at once, below 65535.
    pub receives: u16,
    /// Most work that may wait for the send queue.
    pub backlog: usize,
}

impl Depths {
    /// When a connection fails, every posted request completes, signalled or not.
    pub const fn completions(self) -> u32 {
        self.receives as u32 + SEND_DEPTH
    }
}
