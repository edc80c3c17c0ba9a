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
    /// After a refusal the handle is gone. None comes for a handle that was closed first.
    Opened {
        token: u64,
        result: Result<Geometry, Refusal>,
    },
    /// In place of `Opened`, and only for a device of the search path. The handle is gone.
    Denied {
        token: u64,
        errno: Errno,
    },
    Listed {
        token: u64,
        units: Vec<ListedUnit>,
    },
    /// Comes exactly once for each `submit`, even after `close`, and gives the buffer back.
    Done {
        token: u64,
        tag: u64,
        request: Request,
        buffer: Option<Buffer>,
        result: Result<(), Errno>,
    },
    /// The handle's requests now fail with [`Refusal::REVOKED`]. The door still has to close it.
    Revoked {
        token: u64,
        reason: Refusal,
    },
    /// [`Units::state`] is new.
    StateChanged,
}

/// Each poll group has its own doors, and calls them in rounds: `receive`, any events, `transmit`. None may block.
pub trait Door: Send {
    /// Readable when `receive` has work, once `prepare_to_sleep` has been called.
    /// None while the door would rather not be woken before its deadline.
    fn fd(&self) -> Option<BorrowedFd<'_>>;

    /// Takes in what has arrived. It is called in every round; `is_readable` says what `fd` showed.
    /// Returns whether the group should spin for more.
    fn receive(&mut self, now: Instant, is_readable: bool, units: &mut Units) -> bool;

    fn on_event(&mut self, now: Instant, event: Event, units: &mut Units);

    /// Runs timers, and sends what the round has produced.
    fn transmit(&mut self, now: Instant, units: &mut Units);

    /// Returns when the next round is due even if nothing arrives.
    fn prepare_to_sleep(&mut self, now: Instant) -> Option<Instant>;

    fn sessions(&self) -> Vec<SessionStatus>;

    /// The packets that it has ever sent again, where it does that itself.
    fn resent_packets(&self) -> Option<(Transport, u64)> {
        None
    }
}
