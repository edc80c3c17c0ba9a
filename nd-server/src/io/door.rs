//! A door is one protocol that leads to the units. It parses and frames, and leaves every check to [`Units`].

use crate::io::group::Units;
use nd_base::{Errno, Geometry, Refusal, Request, Transport};
use nd_control::status::SessionStatus;
use nd_proto::extended::message::ListedUnit;
use nd_sys::Buffer;
use std::{os::fd::BorrowedFd, time::Instant};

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
    /// [`Units::state`] is new.
    StateChanged,
}

/// One protocol's work in one poll group.
///
/// The group calls its doors in rounds: `receive`, any events, and `transmit`. None of these may block.
pub trait Door: Send {
    /// Readable when `receive` has work, once `prepare_to_sleep` has been called.
    /// None while the door would rather not be woken before its deadline.
    fn fd(&self) -> Option<BorrowedFd<'_>>;

    /// Takes in what has arrived. It is called in every round; `is_readable` says what `fd` showed.
    /// Returns whether the group should spin for more.
    fn receive(&mut self, now: Instant, is_readable: bool, units: &mut Units) -> bool;

    /// Takes the answer to something that the door asked of `units`, or other news.
    fn on_event(&mut self, now: Instant, event: Event, units: &mut Units);

    /// Runs timers, and sends what the round has produced.
    fn transmit(&mut self, now: Instant, units: &mut Units);

    /// Returns when the next round is due even if nothing arrives.
    fn prepare_to_sleep(&mut self, now: Instant) -> Option<Instant>;

    /// A line of status for each client that is connected.
    fn sessions(&self) -> Vec<SessionStatus>;

    /// The packets that it has ever sent again, where it does that itself.
    fn resent_packets(&self) -> Option<(Transport, u64)> {
        None
    }
}
