//! One way for a client to reach one unit. The client holds several, and moves between them.

use crate::{Claim, Errno, Geometry, Refusal, Request, ServerState, Transport};
use std::{fmt, os::fd::BorrowedFd, time::Instant};

/// Names a request in flight on a link. The caller picks a free one below [`RequestId::COUNT`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RequestId(pub u16);

impl RequestId {
    pub const COUNT: usize = 64;
}

#[derive(Debug)]
pub enum LinkEvent<'a> {
    /// There is a session, so `open` may be called.
    Connected,
    /// An attempt to connect failed, or the session ended. The link is now as after `abort`.
    Down {
        reason: &'a dyn Reason,
    },
    Opened(Result<Geometry, Refusal>),
    /// The unit's count of flushes, where the server keeps one. It comes just before the `Opened` or `Done` that it
    /// goes with, and no crash of the server lowers it.
    FlushCount(u64),
    /// The server has taken the unit away.
    Revoked,
    State(ServerState),
    /// A read's data from byte `at` of the request.
    Data {
        id: RequestId,
        at: usize,
        bytes: &'a [u8],
    },
    Done {
        id: RequestId,
        result: Result<(), Errno>,
    },
}

/// Words for the console, lent so that reporting a fault allocates nothing.
pub trait Reason: fmt::Display + fmt::Debug {}

impl<T: fmt::Display + fmt::Debug> Reason for T {}

/// A link knows its server, unit and access mode from birth, and never blocks.
///
/// Within a session it carries out each request at most once. Across sessions it remembers nothing: the caller
/// sends again what was not answered, after an `open` that has fenced the old session.
pub trait Link: Send {
    fn transport(&self) -> Transport;

    /// Starts a new session. `Connected` or `Down` follows, or nothing while the server is silent.
    fn connect(&mut self, now: Instant);

    /// Ends the session or attempt, and tells the server if it can. No event of that session follows.
    fn abort(&mut self);

    /// Once in a session. `Opened` or `Down` follows.
    fn open(&mut self, claim: &Claim);

    /// Copies a write's `data`. False means no room until after a `poll`.
    #[must_use]
    fn submit(&mut self, id: RequestId, request: Request, data: &[u8]) -> bool;

    /// Whether `submit` would now take a request with so many bytes of data.
    fn has_room(&self, _data: usize) -> bool {
        true
    }

    /// Takes in what has arrived, and runs timers.
    fn poll(&mut self, now: Instant, report: &mut dyn FnMut(LinkEvent<'_>));

    /// Sends what has been submitted.
    fn transmit(&mut self, now: Instant);

    /// Since when the server has owed this session a sign of life. A slow disk is not silence.
    fn silent_since(&self) -> Option<Instant>;

    /// Called before sleeping on [`Link::fd`]. Returns when `poll` is due even if nothing arrives.
    fn prepare_to_sleep(&mut self, now: Instant) -> Option<Instant>;

    /// Readable when `poll` has work. A link with no socket of its own has none.
    fn fd(&self) -> Option<BorrowedFd<'_>>;
}
