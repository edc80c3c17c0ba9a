//! What the core and the poll groups say to each other. They share nothing else.

pub use super::request::{Identity, OpenRequest, Target};
#[doc(hidden)]
pub use DrainBarrier as Unsettled;

use super::layout::{Layout, Reserved};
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

/// Whose request it is: a door of the group, and that door's own token for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Owner {
    pub(crate) door: usize,
    pub(crate) token: u64,
}

/// Permission to do I/O on a unit.
#[derive(Clone, Debug)]
pub struct Grant {
    /// The table's name for the machine, or its address.
    pub client: Arc<str>,
    /// What the name turned out to mean.
    pub target: Target,
    /// The unit's bytes, and no others.
    pub store: Arc<dyn Store>,
    /// Bytes.
    pub block_size: u32,
    /// Every write must be durable before it is acknowledged.
    pub sync: bool,
    /// Differs for each generation and each life of a clone. It is 0 for anything else.
    pub origin: u64,
    /// It is the root or swap of a machine that booted from this server, and must not fail for want of room.
    pub is_diskless: bool,
}

/// Each part of the server holds a copy until it has finished with a change. Whoever made the change waits for them all.
#[derive(Clone, Debug)]
pub struct DrainBarrier {
    _sender: mpsc::Sender<()>,
}

impl DrainBarrier {
    /// The second value waits up to the given time, and says whether every copy has been dropped.
    pub fn new() -> (Self, impl Fn(Duration) -> bool) {
        let (sender, receiver) = mpsc::channel();
        let wait =
            move |limit| receiver.recv_timeout(limit) == Err(mpsc::RecvTimeoutError::Disconnected);
        (Self { _sender: sender }, wait)
    }
}

/// A message from a poll group to the core.
#[derive(Debug)]
pub enum ToCore {
    /// Asks for a grant. The answer is [`ToGroup::Opened`] or [`ToGroup::Denied`], and may take long.
    Open {
        /// The group's name for the new open.
        handle: HandleId,
        /// What the client asked for.
        request: OpenRequest,
    },
    /// An open takes no more requests.
    Closing {
        /// The open.
        handle: HandleId,
        /// False where the client may be about to come back.
        on_purpose: bool,
    },
    /// None of a closing open's requests can still reach the disk.
    Drained {
        /// The open.
        handle: HandleId,
    },
    /// Asks which units a machine may open. The answer is [`ToGroup::Listed`].
    List {
        /// Who is to get the answer.
        owner: Owner,
        /// The machine's address.
        peer: IpAddr,
        /// The key that it has proven.
        key: Option<Key>,
    },
}

/// A message from the core to a poll group.
#[derive(Debug)]
pub enum ToGroup {
    /// Answers [`ToCore::Open`].
    Opened {
        /// The open.
        handle: HandleId,
        /// After a refusal the core has forgotten the handle.
        result: Result<Grant, Refusal>,
    },
    /// Comes in place of `Opened` when a device that was asked for by path cannot be had.
    Denied {
        /// The open, which the core has forgotten.
        handle: HandleId,
        /// For the client.
        errno: Errno,
    },
    /// The unit has grown, or its options have changed.
    Regrant {
        /// The open.
        handle: HandleId,
        /// Replaces the one that the open has.
        grant: Grant,
    },
    /// An open must start no more requests.
    Revoke {
        /// The open.
        handle: HandleId,
        /// For the client.
        reason: Refusal,
        /// To be held until the open has drained.
        barrier: Option<DrainBarrier>,
    },
    /// Answers [`ToCore::List`].
    Listed {
        /// Who asked.
        owner: Owner,
        /// The machine's own units, and then the public ones.
        units: Vec<ListedUnit>,
    },
    /// There is a new layout or a new state. It follows the revocations that go with it.
    Changed {
        /// The layout that is now served.
        layout: Arc<Layout>,
        /// What clients are now told.
        state: ServerState,
        /// To be held until the group runs no request that the layout forbids.
        barrier: Option<DrainBarrier>,
    },
}

/// Everything that the core's thread can be sent.
#[derive(Debug)]
pub enum CoreMail {
    /// From the poll group with this number.
    FromGroup(usize, ToCore),
    /// Takes these bytes from every open by path, ahead of a table that gives them to units.
    Reserve(Vec<Reserved>, DrainBarrier),
    /// Serves this layout.
    Apply(Box<Layout>, DrainBarrier),
    /// Records which units have been written without the server.
    ReviewLocks(DrainBarrier),
    /// Makes clients drop what they have cached of public units, and answers with the new state.
    FlushPublic(mpsc::Sender<ServerState>),
    /// Records how many flushes each open unit has had.
    Checkpoint(DrainBarrier),
}
