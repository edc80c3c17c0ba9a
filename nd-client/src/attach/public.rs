//! Dropping what this machine has cached of a public unit: when its server says so, and by the clock.
//!
//! That can wait for the unit's own I/O, so it has a thread of its own.

use super::{node, process::spawn};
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

/// `None` if the port is taken. That costs nothing, since the session tells of every flush too.
fn listen_for_broadcasts() -> io::Result<Option<(Socket, Inbox)>> {
    let address = (Ipv4Addr::UNSPECIFIED, nd_proto::NOTICE_PORT).into();
    let Ok(socket) = Socket::udp(address, Sharing::Broadcasts) else { return Ok(None) };
    let inbox = Inbox::new(&socket, 0)?;
    Ok(Some((socket, inbox)))
}

struct Shared {
    /// The server's count of flushes, as its session last gave it.
    count: AtomicU64,
    has_ended: AtomicBool,
    waker: Waker,
}

/// Dropping it ends the thread.
pub struct Flusher(Arc<Shared>);

impl Flusher {
    pub fn start(unit: UnitName, record: &DiskRecord, interval: Duration) -> io::Result<Self> {
        let server = record.server_state();
        let count = server.map_or(0, |server| server.public_flushes);
        let shared =
            Arc::new(Shared { count: count.into(), has_ended: false.into(), waker: Waker::new()? });
        // Anyone can broadcast, so a unit that has a key listens only to its session.
        let broadcasts = if record.is_keyed() { None } else { listen_for_broadcasts()? };
        let thread = FlushThread {
            unit,
            server_id: server.map(|server| server.server_id),
            shared: shared.clone(),
            broadcasts,
            session_count: count,
            flushed: count,
        };
        spawn(format!("{unit}-flush"), move || thread.run(interval))?;
        Ok(Self(shared))
    }

    /// Notes the server's count of flushes. It neither blocks nor allocates.
    pub fn note_count(&self, count: u64) {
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

struct FlushThread {
    unit: UnitName,
    server_id: Option<u64>,
    shared: Arc<Shared>,
    broadcasts: Option<(Socket, Inbox)>,
    /// The session's count when it was last looked at.
    session_count: u64,
    /// The count at the last flush.
    flushed: u64,
}

impl FlushThread {
    fn run(mut self, interval: Duration) {
        let mut due_at = Instant::now() + interval;
        loop {
            wait_readable(
                [
                    Some(self.shared.waker.as_fd()),
                    self.broadcasts.as_ref().map(|(socket, _)| socket.as_fd()),
                ],
                Some(due_at),
            );
            self.shared.waker.clear();
            if self.shared.has_ended.load(Ordering::Relaxed) {
                return;
            }
            if let Some(cause) =
                self.pending_flush().or((Instant::now() >= due_at).then_some("on schedule"))
            {
                match forget_contents(&[node::device_path(self.unit)]) {
                    Ok(()) => say(format_args!("{}: flushed, {cause}", self.unit)),
                    Err(error) => say(format_args!(
                        "{}: cannot flush: {error}. Run `nd-client flush`",
                        self.unit
                    )),
                }
                due_at = Instant::now() + interval;
                std::thread::sleep(PAUSE);
            }
        }
    }

    /// If the server has asked for a flush that has not been done here, how it asked.
    fn pending_flush(&mut self) -> Option<&'static str> {
        let mut cause = None;
        if let Some((socket, inbox)) = &mut self.broadcasts {
            inbox.receive(socket, &mut |datagram| {
                if let Ok(Packet { body: Body::PublicFlush { state }, .. }) = Packet::parse(datagram.bytes)
                    && Some(state.server_id) == self.server_id
                    // Only the very next counts, so that forged ones cannot run ahead and hide a real one.
                    && state.public_flushes == self.session_count.wrapping_add(1)
                    && state.public_flushes != self.flushed
                {
                    self.flushed = state.public_flushes;
                    cause = Some("on the server's broadcast");
                }
            });
        }
        let count = self.shared.count.load(Ordering::Relaxed);
        let is_new = std::mem::replace(&mut self.session_count, count) != count;
        cause.or(is_new.then_some("as the server asked"))
    }
}
