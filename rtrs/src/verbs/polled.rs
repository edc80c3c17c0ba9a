//! An event channel that a poller watches.

use super::health::RETRY_INTERVAL;
use super::{CmEvent, EventChannel, Health};
use crate::Error;
use nd_sys::Poller;
use std::sync::Arc;
use std::time::Instant;

/// A channel that cannot be read stays readable. So after an error the poller leaves it alone for a while.
pub struct PolledChannel {
    channel: EventChannel,
    token: u64,
    health: Arc<Health>,
    paused_until: Option<Instant>,
}

impl PolledChannel {
    /// Adds a new channel to `poller`, under `token`. Its errors go to `health`.
    pub fn new(poller: &Poller, token: u64, health: Arc<Health>) -> Result<Self, Error> {
        let channel = EventChannel::new()?;
        poller.add(&channel, token).map_err(Error::io("epoll_ctl"))?;
        Ok(Self { channel, token, health, paused_until: None })
    }

    /// The channel, for making ids on or moving them to.
    pub const fn channel(&self) -> &EventChannel {
        &self.channel
    }

    /// The next event, with the token of the id that it concerns.
    pub fn next_event(&mut self, poller: &Poller, now: Instant) -> Option<(usize, CmEvent)> {
        match self.channel.try_next_event() {
            Ok(event) => event,
            Err(error) => {
                self.health.note_outage(error);
                self.paused_until = Some(now + RETRY_INTERVAL);
                self.watch(poller, false);
                None
            }
        }
    }

    /// When `resume_if_due` has work.
    pub const fn deadline(&self) -> Option<Instant> {
        self.paused_until
    }

    /// Has `poller` watch the channel again, once the pause after an error is over.
    pub fn resume_if_due(&mut self, poller: &Poller, now: Instant) {
        if self.paused_until.take_if(|until| now >= *until).is_some() {
            self.watch(poller, true);
        }
    }

    fn watch(&self, poller: &Poller, is_wanted: bool) {
        // It fails only for a descriptor that the poller does not have.
        let _ = poller.set_interest(&self.channel, self.token, is_wanted, false);
    }
}
