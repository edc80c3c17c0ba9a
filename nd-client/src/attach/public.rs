//! Dropping what this machine has cached of a public unit: when its server says so, and by the clock.
//!
//! That can wait for the unit's own I/O, so it has a thread of its own.

use super::{node, unit::spawn};
use crate::console::say;
use crate::recovery::DiskRecord;
use nd_base::UnitName;
use nd_proto::extended::packet::{Body, Packet};
use nd_sys::datagram::{Inbox, Sharing, Socket};
use nd_sys::{Waker, caches::forget_contents, wait_readable};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};
use std::{io, net::Ipv4Addr, os::fd::AsFd, sync::Arc};

/// Flushes are at least this far apart, whatever is broadcast.
const PAUSE: Duration = Duration::from_secs(1);

struct Shared {
    /// The server's count of flushes, as its session last gave it.
    count: AtomicU64,
    has_ended: AtomicBool,
    waker: Waker,
}

/// Dropping it ends the thread.
pub struct Flusher(Arc<Shared>);

impl Flusher {
    pub fn start(unit: UnitName, bearings: &DiskRecord, interval: Duration) -> io::Result<Self> {
        let server = bearings.server_state();
        let count = server.map_or(0, |server| server.public_flushes);
        let shared =
            Arc::new(Shared { count: count.into(), has_ended: false.into(), waker: Waker::new()? });
        // The session tells of every flush too, so a port that is taken costs nothing.
        let socket =
            Socket::udp((Ipv4Addr::UNSPECIFIED, nd_proto::NOTICE_PORT).into(), Sharing::Broadcasts)
                .ok()
                // Anyone can broadcast.
                .filter(|_| !bearings.is_keyed());
        let ear =
            socket.map(|socket| Inbox::new(&socket, 0).map(|inbox| (socket, inbox))).transpose()?;
        let watch = Watch {
            unit,
            server_id: server.map(|server| server.server_id),
            shared: shared.clone(),
            ear,
            heard: count,
            flushed: count,
        };
        spawn(format!("{unit}-flush"), move || watch.run(interval))?;
        Ok(Self(shared))
    }

    /// It neither blocks nor allocates.
    pub fn hear(&self, count: u64) {
        if self.0.count.swap(count, Ordering::Relaxed) != count {
            self.0.waker.wake();
        }
    }
}

impl Drop for Flusher {
    fn drop(&mut self) {
        self.0.has_ended.store(true, Ordering::Relaxed);
        self.0.waker.wake();
    }
}

struct Watch {
    unit: UnitName,
    server_id: Option<u64>,
    shared: Arc<Shared>,
    ear: Option<(Socket, Inbox)>,
    /// The session's count when it was last looked at.
    heard: u64,
    /// The count at the last flush.
    flushed: u64,
}

impl Watch {
    fn run(mut self, interval: Duration) {
        let mut due_at = Instant::now() + interval;
        loop {
            wait_readable(
                [
                    Some(self.shared.waker.as_fd()),
                    self.ear.as_ref().map(|(socket, _)| socket.as_fd()),
                ],
                Some(due_at),
            );
            self.shared.waker.clear();
            if self.shared.has_ended.load(Ordering::Relaxed) {
                return;
            }
            if let Some(cause) = self.news().or((Instant::now() >= due_at).then_some("on schedule"))
            {
                match forget_contents(&[node::device_path(self.unit)]) {
                    Ok(()) => say(format_args!("{}: flushed, {cause}", self.unit)),
                    Err(error) => say(format_args!("{}: cannot flush: {error}", self.unit)),
                }
                due_at = Instant::now() + interval;
                std::thread::sleep(PAUSE);
            }
        }
    }

    /// How a flush that has not been done here was heard of.
    fn news(&mut self) -> Option<&'static str> {
        let mut cause = None;
        if let Some((socket, inbox)) = &mut self.ear {
            inbox.receive(socket, &mut |datagram| {
                if let Ok(Packet { body: Body::PublicFlush { state }, .. }) = Packet::parse(datagram.bytes)
                    && Some(state.server_id) == self.server_id
                    // Only the very next counts, so that forged ones cannot run ahead and hide a real one.
                    && state.public_flushes == self.heard.wrapping_add(1)
                    && std::mem::replace(&mut self.flushed, state.public_flushes) != state.public_flushes
                {
                    cause = Some("on the server's broadcast");
                }
            });
        }
        let count = self.shared.count.load(Ordering::Relaxed);
        let is_new = std::mem::replace(&mut self.heard, count) != count;
        cause.or(is_new.then_some("as the server asked"))
    }
}
