//! What the core and the poll groups say to each other. They share nothing else.

pub use super::request::{Identity, OpenRequest, Target};
#[doc(hidden)]
pub use DrainBarrier as Unsettled;

use super::layout::Layout;
use nd_base::{Errno, Refusal, ServerState};
use nd_proto::extended::{Key, message::ListedUnit};
use std::net::IpAddr;
use std::sync::{Arc, mpsc};
use std::time::Duration;
use store::Store;

/// One open of one unit, within a group. Its number is never used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct HandleId {
    pub(crate) serial: u64,
    pub(crate) slot: usize,
}

/// Whose request it is: a door of the group, and that door's own word for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Owner {
    pub(crate) door: usize,
    pub(crate) token: u64,
}

/// Leave to do I/O on a unit.
#[derive(Clone, Debug)]
pub struct Grant {
    pub client: Arc<str>,
    /// What the name turned out to mean.
    pub target: Target,
    pub store: Arc<dyn Store>,
    /// Bytes.
    pub block_size: u32,
    pub sync: bool,
    /// Differs for each generation and each life of a clone. 0 for a device.
    pub origin: u64,
    /// It is the root or swap of a machine that booted from this server, and must not fail for want of room.
    pub is_diskless: bool,
}

/// Held by whoever has yet to finish with a change. Its maker learns when the last copy is dropped.
#[derive(Clone, Debug)]
pub struct DrainBarrier {
    _sender: mpsc::Sender<()>,
}

impl DrainBarrier {
    /// The second value waits up to the given time, and says whether all have finished.
    pub fn new() -> (Self, impl Fn(Duration) -> bool) {
        let (sender, receiver) = mpsc::channel();
        (Self { _sender: sender }, move |limit| {
            receiver.recv_timeout(limit) == Err(mpsc::RecvTimeoutError::Disconnected)
        })
    }
}

#[derive(Debug)]
pub enum ToCore {
    Open {
        handle: HandleId,
        request: OpenRequest,
    },
    /// It takes no more requests. `on_purpose` is false where the client may be about to come back.
    Closing {
        handle: HandleId,
        on_purpose: bool,
    },
    /// None of its requests can still reach the disk.
    Drained {
        handle: HandleId,
    },
    List {
        owner: Owner,
        peer: IpAddr,
        key: Option<Key>,
    },
}

#[derive(Debug)]
pub enum ToGroup {
    Opened {
        handle: HandleId,
        result: Result<Grant, Refusal>,
    },
    /// In place of `Opened`: the search path has no such device to give.
    Denied {
        handle: HandleId,
        errno: Errno,
    },
    /// The unit has grown, or its options have changed.
    Regrant {
        handle: HandleId,
        grant: Grant,
    },
    Revoke {
        handle: HandleId,
        reason: Refusal,
        barrier: Option<DrainBarrier>,
    },
    Listed {
        owner: Owner,
        units: Vec<ListedUnit>,
    },
    Changed {
        layout: Arc<Layout>,
        state: ServerState,
        barrier: Option<DrainBarrier>,
    },
}
