//! Serves a disk as NBD on Unix sockets, to programs or to the kernel's driver.

mod outbox;
mod stream;
mod transfer;

#[cfg(test)]
mod tests;

use super::BlockDriver;
use super::socket::Listener;
use crate::budget::MemoryBudget;
use crate::console::say;
use nbd::{Handshake, Step, Transmission, Violation};
use nd_base::{BlockDevice, Progress, Refusal, UnitName};
use nd_sys::{Buffer, Region, Waker};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::socket::{setsockopt, sockopt};
use slab::Slab;
use std::io::{self, IoSlice};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use stream::Stream;
use transfer::{Tag, Transfer};

const MAX_CONNECTIONS: usize = 128;
/// Room for a batch of replies. The kernel may grant less.
const SEND_BUFFER: usize = 1 << 20;
const LISTENER: u64 = u64::MAX;
const STOP: u64 = u64::MAX - 1;

/// A connection's memory: `count` buffers for reads, and as much as two of them for input.
#[derive(Clone, Copy)]
struct Budget {
    count: usize,
    size: usize,
}

const FOR_PROGRAMS: Budget = Budget { count: 64, size: 128 << 10 };
const FOR_KERNEL: Budget = Budget { count: 48, size: 128 << 10 };
const FOR_SMALL_MACHINE: Budget = Budget { count: 28, size: 64 << 10 };

enum Phase {
    Handshake(Handshake, Vec<Buffer>),
    Serving(Transfer),
    Closed,
}

struct Connection {
    stream: Stream,
    phase: Phase,
}

pub struct NbdDriver {
    unit: UnitName,
    epoll: Epoll,
    listener: Option<Listener>,
    connections: Slab<Connection>,
    /// For round robin: the connection that was served first last time. The one after it goes first now.
    last_first: usize,
}

impl NbdDriver {
    fn new(unit: UnitName) -> io::Result<Self> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        Ok(Self { unit, epoll, listener: None, connections: Slab::new(), last_first: 0 })
    }

    /// Serves every caller until `stop` is woken.
    pub fn listening(unit: UnitName, listener: Listener, stop: &Waker) -> io::Result<Self> {
        let driver = Self::new(unit)?;
        let on_arrival = EpollFlags::EPOLLIN | EpollFlags::EPOLLET;
        driver.epoll.add(&listener, EpollEvent::new(on_arrival, LISTENER))?;
        driver.epoll.add(stop, EpollEvent::new(on_arrival, STOP))?;
        Ok(Self { listener: Some(listener), ..driver })
    }

    /// Serves the kernel's driver, which has no handshake, until it disconnects.
    pub fn for_kernel(
        unit: UnitName,
        socket: UnixStream,
        agreed: Transmission,
        memory: MemoryBudget,
    ) -> io::Result<Self> {
        let budget: Budget = if memory.is_small() { FOR_SMALL_MACHINE } else { FOR_KERNEL };
        let mut driver = Self::new(unit)?;
        driver
            .connect(socket, budget, |buffers| Phase::Serving(Transfer::new(0, agreed, buffers)))?;
        Ok(driver)
    }

    fn connect(
        &mut self,
        socket: UnixStream,
        budget: Budget,
        first_phase: impl FnOnce(Vec<Buffer>) -> Phase,
    ) -> io::Result<()> {
        setsockopt(&socket, sockopt::SndBuf, &SEND_BUFFER)?;
        let (_, buffers) = Region::with_buffers(budget.count, budget.size)?;
        let input = Region::with_buffers(1, 2 * budget.size)?.1.remove(0);
        let stream = Stream::new(socket, input, &self.epoll, self.connections.vacant_key() as u64)?;
        self.connections.insert(Connection { stream, phase: first_phase(buffers) });
        Ok(())
    }

    fn accept(&mut self) {
        let unit = self.unit;
        while let Some(socket) = self.listener.as_ref().and_then(Listener::accept) {
            let handshake = |buffers| Phase::Handshake(Handshake::new(unit), buffers);
            if self.connections.len() == MAX_CONNECTIONS {
                say(format_args!(
                    "refused an NBD client: {MAX_CONNECTIONS} are connected already, so close one of those first"
                ));
            } else if let Err(error) = self.connect(socket, FOR_PROGRAMS, handshake) {
                say(format_args!(
                    "refused an NBD client of {unit}: {error}. Free some memory, or raise the limit on open files"
                ));
            }
        }
    }

    fn stop(&mut self) {
        self.listener = None;
        // The flush waits for the server, so a second signal must be able to end it.
        let _ = super::stop::release();
        for (_, Connection { stream, phase }) in &mut self.connections {
            // A client that has stopped reading must not hold us up.
            stream.stop_sending();
            match phase {
                Phase::Serving(transfer) => transfer.drain(stream),
                _ => *phase = Phase::Closed,
            }
        }
    }

    fn take_events(&mut self) {
        let mut events = [EpollEvent::empty(); 32];
        let count = self.epoll.wait(&mut events, EpollTimeout::ZERO).unwrap_or(0);
        for event in events.iter().take(count) {
            match event.data() {
                LISTENER => self.accept(),
                STOP => self.stop(),
                key => {
                    if let Some(connection) = self.connections.get_mut(key as usize) {
                        connection.stream.on_events(event.events());
                    }
                }
            }
        }
    }
}

impl BlockDriver for NbdDriver {
    fn on_progress(&mut self, progress: Progress<'_>) {
        let (Progress::Data { tag, .. } | Progress::Done { tag, .. }) = progress;
        let tag = Tag::from(tag);
        if let Some(Connection { stream, phase: Phase::Serving(transfer) }) =
            self.connections.get_mut(tag.connection as usize)
        {
            transfer.on_progress(tag, progress, stream);
        }
    }

    fn advance(&mut self, disk: &mut dyn BlockDevice) -> bool {
        self.take_events();
        let mut busy = false;
        let start: usize = self.last_first + 1;
        let slots: usize = self.connections.capacity();
        for key in (start..slots).chain(0..start) {
            let Some(connection) = self.connections.get_mut(key) else { continue };
            if connection.advance(key as u32, self.unit, disk) && !busy {
                busy = true;
                self.last_first = key;
            }
            connection.stream.renew_interest(&self.epoll);
            if connection.is_finished() {
                self.connections.remove(key);
            }
        }
        busy
    }

    fn is_finished(&self) -> bool {
        self.listener.is_none() && self.connections.is_empty()
    }

    fn fd(&self) -> BorrowedFd<'_> {
        self.epoll.0.as_fd()
    }
}

impl Connection {
    fn advance(&mut self, key: u32, unit: UnitName, disk: &mut dyn BlockDevice) -> bool {
        let (handshake, buffers) = match &mut self.phase {
            Phase::Serving(transfer) => return transfer.advance(&mut self.stream, disk),
            Phase::Closed => return false,
            Phase::Handshake(handshake, buffers) => (handshake, buffers),
        };
        let mut input = self.stream.unread();
        let step = handshake.step(&mut input);
        if let Err(violation) = step {
            report(violation);
        }
        self.stream.consume(self.stream.unread().len() - input.len());
        match step {
            Ok(Step::Send) => match self.stream.send(&[IoSlice::new(handshake.output())]) {
                0 => return false,
                count => handshake.sent(count),
            },
            Ok(Step::Receive) if !self.stream.input_ended() => return self.stream.receive(),
            Ok(Step::List) => handshake.list([unit]),
            Ok(Step::Describe(wanted) | Step::Open(wanted)) => {
                handshake
                    .export((wanted == unit).then(|| disk.geometry()).ok_or(Refusal::NoSuchUnit));
            }
            Ok(Step::Transmit(agreed)) => {
                self.phase = Phase::Serving(Transfer::new(key, agreed, std::mem::take(buffers)));
            }
            Ok(Step::Receive | Step::StartTls | Step::Close) | Err(_) => self.phase = Phase::Closed,
        }
        true
    }

    fn is_finished(&self) -> bool {
        match &self.phase {
            Phase::Handshake(..) => false,
            Phase::Serving(transfer) => transfer.is_finished(),
            Phase::Closed => true,
        }
    }
}

fn report(violation: Violation) {
    say(format_args!(
        "closing an NBD connection: {violation}. Check that the program on the socket is an NBD client"
    ));
}
