//! What a poll group tells its doors.

use nd_base::{Errno, Geometry, Refusal, Request};
use nd_proto::extended::message::ListedUnit;
use nd_sys::Buffer;

/// News for a door. `token` is what it gave to `open` or `list`.
#[derive(Debug)]
pub enum Event {
    /// The answer to `open`. After a refusal the handle is gone. None comes for a handle that was closed first.
    Opened {
        /// What the door gave with its request.
        token: u64,
        /// The unit's size and limits, or why it was refused.
        result: Result<Geometry, Refusal>,
    },
    /// In place of `Opened`, and only for a device of the search path. The handle is gone.
    Denied {
        /// What the door gave with its request.
        token: u64,
        /// What to tell the client.
        errno: Errno,
    },
    /// The answer to `list`.
    Listed {
        /// What the door gave with its request.
        token: u64,
        /// The units that the client may open.
        units: Vec<ListedUnit>,
    },
    /// Comes exactly once for each `submit`, even after `close`, and gives the buffer back.
    Done {
        /// What the door gave with its request.
        token: u64,
        /// What the door gave to `submit`.
        tag: u64,
        /// The request as it was submitted.
        request: Request,
        /// Its buffer, which starts with a read's data if that succeeded.
        buffer: Option<Buffer>,
        /// Whether it succeeded.
        result: Result<(), Errno>,
    },
    /// The handle's requests now fail with [`Refusal::REVOKED`]. The door still has to close it.
    Revoked {
        /// What the door gave with its request.
        token: u64,
        /// Why the unit was taken away.
        reason: Refusal,
    },
    /// [`Units::state`](super::group::Units::state) is new.
    StateChanged,
}
