//! A client's connection to one unit over one transport. The client holds several, and fails over between them.

use crate::{Claim, Errno, Geometry, Refusal, Request, ServerState, Transport};
use std::{fmt, os::fd::BorrowedFd, time::Instant};

/// Names a request in flight on a link. The caller picks a free one below [`RequestId::COUNT`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RequestId(pub u16);

impl RequestId {
    /// The most requests that a link has in flight.
    pub const COUNT: usize = 64;
}

/// What [`Link::poll`] reports.
#[derive(Debug)]
pub enum LinkEvent<'a> {
    /// There is a session, so `open` may be called.
    Connected,
    /// An attempt to connect failed, or the session ended. The link is now as after `abort`.
    Down {
        /// Why, in words for the user.
        reason: &'a dyn Reason,
    },
    /// The server's answer to [`Link::open`].
    Opened(Result<Geometry, Refusal>),
    /// The unit's count of flushes, where the server keeps one. It comes just before the `Opened` or `Done` that it
    /// goes with, and no crash of the server lowers it.
    FlushCount(u64),
    /// The server has taken the unit away.
    Revoked,
    /// The server has reported its state, for the first time or after a change.
    State(ServerState),
    /// Part of a read's data.
    Data {
        /// The read that it belongs to.
        id: RequestId,
        /// The offset of `bytes` within the request.
        at: usize,
        /// The data, which is valid only during the callback.
        bytes: &'a [u8],
    },
    /// A request has ended, and its id is free again.
    Done {
        /// The request that has ended.
        id: RequestId,
        /// Whether it succeeded.
        result: Result<(), Errno>,
    },
}

/// A message for the console. It is passed by reference, so that reporting a fault allocates nothing.
pub trait Reason: fmt::Display + fmt::Debug {}

impl<T: fmt::Display + fmt::Debug> Reason for T {}

/// A connection whose server, unit and access mode are fixed when it is made. It never blocks.
///
/// Within a session it carries out each request at most once. Across sessions it remembers nothing: the caller
/// sends again what was not answered, after an `open` that has fenced the old session.
pub trait Link: Send {
    /// The transport that this link uses.
    fn transport(&self) -> Transport;

    /// Starts a new session. `Connected` or `Down` follows, or nothing while the server is silent.
    fn connect(&mut self, now: Instant);

    /// Ends the session or attempt, and tells the server if it can. No event of that session follows.
    fn abort(&mut self);

    /// Asks the server for the unit, once in a session. `Opened` or `Down` follows.
    fn open(&mut self, claim: &Claim);

    /// Queues a request, copying a write's `data`. False means no room until after a `poll`.
    #[must_use]
    fn submit(&mut self, id: RequestId, request: Request, data: &[u8]) -> bool;

    /// Whether `submit` would now take a request with so many bytes of data.
    fn has_room(&self, _data: usize) -> bool {
        true
    }

    /// Whether the server has said that the open unit takes [commands](Request::is_command).
    fn takes_commands(&self) -> bool {
        false
    }

    /// Takes in what has arrived, and runs timers.
    fn poll(&mut self, now: Instant, report: &mut dyn FnMut(LinkEvent<'_>));

    /// Sends what has been submitted.
    fn transmit(&mut self, now: Instant);

    /// Since when this session has been waiting to hear from the server. Waiting for a slow disk does not count.
    fn silent_since(&self) -> Option<Instant>;

    /// Whether it has no session and is not trying for one. Until it is told to connect, it need not be polled.
    fn is_idle(&self) -> bool {
        false
    }

    /// Called before sleeping on [`Link::fd`]. Returns when `poll` is due even if nothing arrives.
    fn prepare_to_sleep(&mut self, now: Instant) -> Option<Instant>;

    /// Readable when `poll` has work. A link with no socket of its own has none.
    fn fd(&self) -> Option<BorrowedFd<'_>>;
}
