//! What the core and the poll groups say to each other. They share nothing else.

use crate::backends::search::DeviceName;
use crate::model::layout::Layout;
use nd_base::{Access, Claim, Errno, Refusal, Role, ServerState, Transport, UnitName};
use nd_proto::extended::{Key, message::ListedUnit};
use std::net::IpAddr;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Identity {
    /// nd-client.
    Claim(Claim),
    /// Any other client, by a number that lasts across its reconnects but not its reboots, such as an RTRS session's UUID.
    Session(u128),
    /// A Sun. It cannot be seen to reboot, so each of its writes says which version it runs under.
    Classic,
    /// An NBD client, by a number that the connections of one program share as far as that can be guessed.
    Nbd(u64),
    /// An NVMe host, by a number that lasts across its reconnects, and its reboots too.
    Nvme(u64),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    Unit(UnitName),
    /// In the search path, unless the core takes the name for a unit's.
    Device(Arc<DeviceName>),
}

impl std::fmt::Display for Target {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Unit(unit) => unit.fmt(f),
            Self::Device(name) => name.fmt(f),
        }
    }
}

#[derive(Clone, Debug)]
pub struct OpenRequest {
    /// Says which client it is.
    pub peer: IpAddr,
    pub target: Target,
    pub access: Access,
    pub identity: Identity,
    pub transport: Transport,
    /// When its connection was made, which shows up a late open from a boot that is over.
    pub connected_at: Instant,
    /// The key that its connection has proven.
    pub key: Option<Key>,
}

impl OpenRequest {
    pub const fn role(&self) -> Role {
        if let Identity::Claim(claim) = self.identity { claim.role } else { Role::Plain }
    }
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
pub struct Unsettled {
    _sender: mpsc::Sender<()>,
}

impl Unsettled {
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
        unsettled: Option<Unsettled>,
    },
    Listed {
        owner: Owner,
        units: Vec<ListedUnit>,
    },
    Changed {
        layout: Arc<Layout>,
        state: ServerState,
        unsettled: Option<Unsettled>,
    },
}
