//! A command on its way from a queue to the target, and its answer on the way back.

use nd_sys::{Buffer, keyed::Key};
use nvmf::{COMPLETION_SIZE, Command};

/// A command, with its data or with room for it. Each comes back as an [`Answer`], even if its queue has gone.
pub struct Exchange {
    pub queue: Key,
    /// The door's own number for it.
    pub slot: u16,
    pub command: Command,
    /// Bytes at the start of `buffer`.
    pub length: u32,
    pub buffer: Option<Buffer>,
}

impl Exchange {
    pub fn data(&self) -> &[u8] {
        self.buffer
            .as_ref()
            .and_then(|buffer| buffer.bytes().get(..self.length as usize))
            .unwrap_or_default()
    }
}

pub struct Answer {
    pub exchange: Exchange,
    pub completion: [u8; COMPLETION_SIZE],
    /// Its data goes to the host first.
    pub has_data: bool,
    /// The queue has a controller, so its handshake is over.
    pub is_connected: bool,
}
