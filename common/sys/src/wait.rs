//! Sleeping until a descriptor, a deadline or another thread calls.

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::time::TimeSpec;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::{Arc, mpsc};
use std::{io, time::Instant};

/// Sleeps until one of the first 16 `fds` is readable or closed, `deadline` passes or a signal comes.
/// Bit `n` of the result says that the `n`th is ready. A `None` keeps its place and is never ready.
pub fn wait_readable<'a>(
    fds: impl IntoIterator<Item = Option<BorrowedFd<'a>>>,
    deadline: Option<Instant>,
) -> u16 {
    let mut watched = [libc::pollfd { fd: -1, events: libc::POLLIN, revents: 0 }; 16];
    let mut count: libc::nfds_t = 0;
    for (slot, fd) in watched.iter_mut().zip(fds) {
        slot.fd = fd.map_or(-1, |fd| fd.as_raw_fd());
        count += 1;
    }
    let timeout =
        deadline.map(|at| TimeSpec::from_duration(at.saturating_duration_since(Instant::now())));
    let timeout =
        timeout.as_ref().map_or(std::ptr::null(), |time| std::ptr::from_ref(time.as_ref()));
    // SAFETY: `watched` holds at least `count` entries, and `timeout` is null or points to a live value.
    unsafe { libc::ppoll(watched.as_mut_ptr(), count, timeout, std::ptr::null()) };
    watched
        .iter()
        .enumerate()
        .fold(0, |ready, (index, slot)| ready | (u16::from(slot.revents != 0) << index))
}

/// Many descriptors behind one, which is readable while any of them is ready.
#[derive(Debug)]
pub struct Poller(Epoll);

impl Poller {
    /// A poller that watches nothing yet.
    pub fn new() -> io::Result<Self> {
        Ok(Self(Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?))
    }

    /// Watches `fd` for reading until it is closed.
    pub fn add(&self, fd: impl AsFd, token: u64) -> io::Result<()> {
        Ok(self.0.add(fd, EpollEvent::new(EpollFlags::EPOLLIN, token))?)
    }

    /// Changes the token of a descriptor that was added, and whether it is watched for reading and for writing.
    pub fn set_interest(
        &self,
        fd: impl AsFd,
        token: u64,
        read: bool,
        write: bool,
    ) -> io::Result<()> {
        let mut flags = EpollFlags::empty();
        flags.set(EpollFlags::EPOLLIN, read);
        flags.set(EpollFlags::EPOLLOUT, write);
        Ok(self.0.modify(fd, &mut EpollEvent::new(flags, token))?)
    }

    /// The tokens of up to 64 descriptors that are ready now.
    pub fn ready(&self) -> impl Iterator<Item = u64> + use<> {
        let mut events = [EpollEvent::empty(); 64];
        let count = self.0.wait(&mut events, EpollTimeout::ZERO).unwrap_or(0);
        events.into_iter().take(count).map(|event| event.data())
    }
}

impl AsFd for Poller {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.0.as_fd()
    }
}

/// A descriptor that any thread can make readable.
#[derive(Clone, Debug)]
pub struct Waker(Arc<EventFd>);

impl Waker {
    /// A waker that is not readable yet.
    pub fn new() -> io::Result<Self> {
        Ok(Self(Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?)))
    }

    /// Makes the descriptor readable until the next [`Self::clear`]. It never blocks.
    pub fn wake(&self) {
        // It fails only when the counter is full, and then it is readable already.
        let _ = self.0.write(1);
    }

    /// Makes the descriptor unreadable. Call it before looking for the work that a wake announced.
    pub fn clear(&self) {
        let _ = self.0.read();
    }
}

impl AsFd for Waker {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// A channel to a thread that sleeps on descriptors.
pub fn mailbox<T>() -> io::Result<(Postbox<T>, Mailbox<T>)> {
    let (sender, receiver) = mpsc::channel();
    let waker = Waker::new()?;
    Ok((Postbox { sender, waker: waker.clone() }, Mailbox { receiver, waker }))
}

/// The sending end of a [`mailbox`].
#[derive(Debug)]
pub struct Postbox<T> {
    sender: mpsc::Sender<T>,
    waker: Waker,
}

impl<T> Postbox<T> {
    /// Queues `message` and wakes the receiver. If the receiver is gone, the message is dropped.
    pub fn post(&self, message: T) {
        if self.sender.send(message).is_ok() {
            self.waker.wake();
        }
    }
}

impl<T> Clone for Postbox<T> {
    fn clone(&self) -> Self {
        Self { sender: self.sender.clone(), waker: self.waker.clone() }
    }
}

/// The receiving end of a [`mailbox`]. Its descriptor is readable while messages wait.
#[derive(Debug)]
pub struct Mailbox<T> {
    receiver: mpsc::Receiver<T>,
    waker: Waker,
}

impl<T> Mailbox<T> {
    /// The waiting messages. Take them all: the descriptor is not readable again until the next is posted.
    pub fn drain(&self) -> impl Iterator<Item = T> + '_ {
        self.waker.clear();
        self.receiver.try_iter()
    }
}

impl<T> AsFd for Mailbox<T> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.waker.as_fd()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mailbox_is_readable_from_post_to_drain() {
        let (postbox, mailbox) = mailbox().unwrap();
        let poller = Poller::new().unwrap();
        poller.add(&mailbox, 9).unwrap();
        let ready = || wait_readable([None, Some(poller.as_fd())], Some(Instant::now()));
        assert_eq!(ready(), 0);
        postbox.post("hello");
        assert_eq!((ready(), poller.ready().collect::<Vec<u64>>()), (0b10, vec![9]));
        assert_eq!(mailbox.drain().collect::<Vec<&str>>(), ["hello"]);
        assert_eq!(ready(), 0);
    }
}
