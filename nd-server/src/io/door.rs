//! A door is one protocol that leads to the units. It parses and frames, and leaves every check to [`Units`].

pub use super::event::Event;

use crate::io::group::Units;
use nd_base::Transport;
use nd_control::status::SessionStatus;
use std::{os::fd::BorrowedFd, time::Instant};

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
