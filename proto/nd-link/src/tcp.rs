//! Extended nd on TCP, as a [`Link`].

use crate::config::{Config, is_another_server};
use nd_base::{Access, Claim, Link, LinkEvent, Reason, Request, RequestId};
use nd_base::{ServerState, Transport, UnitName};
use nd_proto::extended::MAX_TRANSFER;
use nd_proto::extended::client::KEEP_ALIVE;
use nd_proto::extended::tcp::{self, AnswerReader, HEARTBEAT_INTERVAL, LONGEST_CONTROL};
use nd_sys::{Buffer, Poller, Region};
use socket2::{Domain, SockAddr, Socket, Type};
use std::io::{self, ErrorKind, IoSlice, Read};
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

/// An attempt whose connect has had no answer for this long is given up, before TCP's own waits grow long.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
/// A session that is silent this long is given up, since TCP may wait minutes before it sends again.
const SILENCE_LIMIT: Duration = Duration::from_secs(5);
/// The same, where the server has other addresses to try.
const TRY_ANOTHER_ADDRESS: Duration = Duration::from_secs(2);
/// The bounds of the bytes in one receive. More would not stay in the processor's cache.
const INPUT_BYTES: Range<usize> = 64 << 10..512 << 10;
/// After so many receives, a poll returns, so that its caller can pass the answers on.
const RECEIVES_PER_POLL: usize = 16;
/// A write with this much data goes to the socket at once, with no copy on the way.
const SENT_AT_ONCE: usize = 16 << 10;
const NO_ANSWER: &str = "the server does not answer on it";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Idle,
    Greeting,
    Connected,
}

/// A link to one unit. It keeps one socket through all of its sessions, so a reconnect opens nothing.
pub struct TcpLink {
    unit: UnitName,
    access: Access,
    addresses: Vec<SocketAddr>,
    /// Which of them is in use.
    current: usize,
    /// As it was when the client locked onto it.
    server: ServerState,
    socket: Socket,
    /// Stands in for the socket while output waits for room.
    poller: Poller,
    is_polling_output: bool,
    phase: Phase,
    reader: AnswerReader,
    input: Buffer,
    /// The bytes at the start of `input` that are the beginning of a message.
    unread: usize,
    output: Buffer,
    unsent: Range<usize>,
    /// The socket took less than it was offered.
    is_blocked: bool,
    /// Some if a call failed where that could not be reported.
    failure: Option<io::Error>,
    /// The opens and requests that have no answer yet.
    awaited: usize,
    /// When the server last came to owe a sign of life. None once it has given all that it owes.
    owed_since: Option<Instant>,
    /// When bytes last went to the socket, or the attempt began.
    sent_at: Instant,
    has_sent: bool,
}

fn buffer_of(size: usize) -> io::Result<Buffer> {
    Region::with_buffers(1, size)?.1.pop().ok_or(ErrorKind::OutOfMemory.into())
}

fn is_temporary(error: &io::Error) -> bool {
    let is_short_of_memory: bool =
        matches!(error.raw_os_error(), Some(libc::ENOMEM | libc::ENOBUFS));
    is_short_of_memory || matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}

impl TcpLink {
    /// Takes all the memory that it will ever need. With an `interface`, it uses no other. It cannot prove a key.
    pub fn new(config: Config, interface: Option<&str>) -> io::Result<Self> {
        let Config { unit, access, mut addresses, state, key, buffer_size, .. } = config;
        if key.is_some() {
            return Err(io::Error::other("it cannot prove a key"));
        }
        let first: SocketAddr = *addresses.first().ok_or(ErrorKind::InvalidInput)?;
        addresses.retain(|address| address.is_ipv4() == first.is_ipv4());
        let socket: Socket = Socket::new(Domain::for_address(first), Type::STREAM, None)?;
        socket.set_nonblocking(true)?;
        socket.set_tcp_nodelay(true)?;
        // So that a machine which is short of memory does not move megabytes of its writes into the socket.
        socket.set_tcp_notsent_lowat(buffer_size.clamp(MAX_TRANSFER as usize, 1 << 30) as u32)?;
        socket.bind_device(interface.map(str::as_bytes))?;
        let poller: Poller = Poller::new()?;
        poller.add(&socket, 0)?;
        poller.set_interest(&socket, 0, false, false)?;
        let longest_write: usize = if access.writes() { MAX_TRANSFER as usize } else { 0 };
        Ok(Self {
            unit,
            access,
            addresses,
            current: 0,
            server: state,
            socket,
            poller,
            is_polling_output: false,
            phase: Phase::Idle,
            reader: AnswerReader::default(),
            input: buffer_of((buffer_size / 4).clamp(INPUT_BYTES.start, INPUT_BYTES.end))?,
            unread: 0,
            output: buffer_of(longest_write + LONGEST_CONTROL)?,
            unsent: 0..0,
            is_blocked: false,
            failure: None,
            awaited: 0,
            owed_since: None,
            sent_at: Instant::now(),
            has_sent: false,
        })
    }

    /// This machine's address in the present session, and the server's.
    pub fn session_addresses(&self) -> Option<(IpAddr, IpAddr)> {
        let source: SocketAddr = self.socket.local_addr().ok()?.as_socket()?;
        Some((source.ip(), self.addresses.get(self.current)?.ip()))
    }

    fn room(&self) -> usize {
        self.output.size() - self.unsent.len()
    }

    /// There must be room.
    fn queue(&mut self, bytes: &[u8]) {
        if self.unsent.end + bytes.len() > self.output.size() {
            self.output.bytes_mut().copy_within(self.unsent.clone(), 0);
            self.unsent = 0..self.unsent.len();
        }
        if let Some(place) = self.output.bytes_mut()[self.unsent.end..].get_mut(..bytes.len()) {
            place.copy_from_slice(bytes);
            self.unsent.end += bytes.len();
        }
    }

    /// Offers the socket what is queued, and then `data`. Returns how many bytes of `data` it took.
    fn send(&mut self, data: &[u8]) -> usize {
        let offered: usize = self.unsent.len() + data.len();
        if offered == 0 || self.is_blocked {
            return 0;
        }
        let parts = [IoSlice::new(&self.output.bytes()[self.unsent.clone()]), IoSlice::new(data)];
        let taken: usize = match self.socket.send_vectored_with_flags(&parts, libc::MSG_NOSIGNAL) {
            Ok(taken) => taken,
            Err(error) if is_temporary(&error) => 0,
            Err(error) => {
                self.failure = Some(error);
                0
            }
        };
        self.is_blocked = taken < offered;
        self.has_sent |= taken > 0;
        let of_queue: usize = taken.min(self.unsent.len());
        self.unsent.start += of_queue;
        if self.unsent.is_empty() {
            self.unsent = 0..0;
        }
        taken - of_queue
    }

    /// Reads once, and reports what has come. Returns whether there may be more.
    fn receive(&mut self, now: Instant, report: &mut dyn FnMut(LinkEvent<'_>)) -> io::Result<bool> {
        let room: &mut [u8] = &mut self.input.bytes_mut()[self.unread..];
        let count: usize = match (&self.socket).read(room) {
            Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
            Ok(count) => count,
            Err(error) if is_temporary(&error) => return Ok(false),
            Err(error) => return Err(error),
        };
        let filled: usize = self.unread + count;
        let mut is_foreign: bool = false;
        let used = self.reader.read(&self.input.bytes()[..filled], &mut |event| match event {
            _ if is_foreign => {}
            LinkEvent::State(state) if self.phase == Phase::Greeting => {
                is_foreign = is_another_server(&state, &self.server);
                if !is_foreign {
                    self.phase = Phase::Connected;
                    report(event);
                    report(LinkEvent::Connected);
                }
            }
            LinkEvent::Opened(_) | LinkEvent::Done { .. } => {
                self.awaited = self.awaited.saturating_sub(1);
                report(event);
            }
            _ => report(event),
        });
        let used: usize = used.ok().filter(|_| !is_foreign).ok_or(ErrorKind::InvalidData)?;
        self.input.bytes_mut().copy_within(used..filled, 0);
        self.unread = filled - used;
        let is_owed: bool = self.awaited > 0 || self.phase == Phase::Greeting;
        self.owed_since = is_owed.then_some(now + HEARTBEAT_INTERVAL);
        Ok(filled == self.input.size())
    }

    fn receive_all(
        &mut self,
        now: Instant,
        report: &mut dyn FnMut(LinkEvent<'_>),
    ) -> io::Result<()> {
        for _ in 0..RECEIVES_PER_POLL {
            if !self.receive(now, report)? {
                break;
            }
        }
        self.failure.take().map_or(Ok(()), Err)
    }

    /// When the session or attempt is to be given up, unless the server is heard.
    fn give_up_at(&self) -> Option<Instant> {
        // The greeting goes to the socket only once that has connected.
        let is_unconnected: bool =
            self.phase == Phase::Greeting && self.unsent.len() > tcp::PADDING.len();
        let limit: Duration = match self.addresses.len() {
            _ if is_unconnected => CONNECT_TIMEOUT,
            1 => SILENCE_LIMIT,
            _ => TRY_ANOTHER_ADDRESS,
        };
        Some(self.owed_since? + limit)
    }

    fn ping_at(&self) -> Option<Instant> {
        let may_ping: bool = self.phase == Phase::Connected && self.unsent.is_empty();
        may_ping.then(|| self.sent_at + KEEP_ALIVE)
    }

    /// Ends the session without a word, so that the server keeps the unit for this client.
    fn disconnect(&mut self) {
        if self.phase != Phase::Idle {
            let _ = nd_sys::tcp::disconnect(self.socket.as_fd());
        }
        self.phase = Phase::Idle;
        self.reader = AnswerReader::default();
        self.unread = 0;
        self.unsent = 0..0;
        self.is_blocked = false;
        self.failure = None;
        self.awaited = 0;
        self.owed_since = None;
    }

    fn go_down(&mut self, reason: &dyn Reason, report: &mut dyn FnMut(LinkEvent<'_>)) {
        self.disconnect();
        self.current = (self.current + 1) % self.addresses.len();
        report(LinkEvent::Down { reason });
    }
}

fn describe(error: &io::Error) -> &'static str {
    match error.kind() {
        ErrorKind::ConnectionRefused => "the server does not offer it",
        ErrorKind::InvalidData => "another program answers on its port",
        ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset | ErrorKind::BrokenPipe => {
            "the server ended the session"
        }
        _ => NO_ANSWER,
    }
}

impl Link for TcpLink {
    fn transport(&self) -> Transport {
        Transport::Tcp
    }

    fn connect(&mut self, now: Instant) {
        self.abort();
        self.phase = Phase::Greeting;
        self.owed_since = Some(now);
        let address = SockAddr::from(self.addresses[self.current]);
        let error: Option<io::Error> = self.socket.connect(&address).err();
        self.failure = error.filter(|error| error.raw_os_error() != Some(libc::EINPROGRESS));
        self.queue(&tcp::hello());
        self.queue(&tcp::PADDING);
    }

    fn abort(&mut self) {
        if self.phase == Phase::Connected && self.unsent.is_empty() {
            self.is_blocked = false;
            self.send(&tcp::close());
        }
        self.disconnect();
    }

    fn open(&mut self, claim: &Claim) {
        if self.phase == Phase::Connected {
            self.queue(tcp::open(self.unit, self.access, *claim).as_bytes());
            self.awaited += 1;
        }
    }

    fn submit(&mut self, id: RequestId, request: Request, data: &[u8]) -> bool {
        if !self.has_room(data.len()) {
            self.send(&[]);
        }
        if !self.has_room(data.len()) {
            return false;
        }
        self.queue(&tcp::request(id, &request));
        let taken: usize = if data.len() >= SENT_AT_ONCE { self.send(data) } else { 0 };
        self.queue(&data[taken..]);
        self.awaited += 1;
        true
    }

    fn has_room(&self, data: usize) -> bool {
        self.phase == Phase::Connected && size_of::<tcp::HeaderBytes>() + data <= self.room()
    }

    fn takes_commands(&self) -> bool {
        self.reader.takes_commands()
    }

    fn poll(&mut self, now: Instant, report: &mut dyn FnMut(LinkEvent<'_>)) {
        if self.phase == Phase::Idle {
            return;
        }
        self.is_blocked = false;
        if let Err(error) = self.receive_all(now, report) {
            return self.go_down(&describe(&error), report);
        }
        self.send(&[]);
        if self.give_up_at().is_some_and(|at| at <= now) {
            self.go_down(&NO_ANSWER, report);
        }
    }

    fn transmit(&mut self, now: Instant) {
        if self.phase == Phase::Idle {
            return;
        }
        let must_ping: bool = !self.has_sent && self.ping_at().is_some_and(|at| at <= now);
        if must_ping {
            self.queue(&tcp::ping());
        }
        self.send(&[]);
        if std::mem::take(&mut self.has_sent) {
            self.sent_at = now;
        }
        if must_ping || self.awaited > 0 {
            self.owed_since.get_or_insert(now);
        }
    }

    fn silent_since(&self) -> Option<Instant> {
        self.owed_since
    }

    fn prepare_to_sleep(&mut self, now: Instant) -> Option<Instant> {
        let has_output: bool = !self.unsent.is_empty();
        if has_output != self.is_polling_output
            && self.poller.set_interest(&self.socket, 0, has_output, has_output).is_ok()
        {
            self.is_polling_output = has_output;
        }
        let failed_at: Option<Instant> = self.failure.as_ref().map(|_| now);
        [failed_at, self.give_up_at(), self.ping_at()].into_iter().flatten().min()
    }

    fn fd(&self) -> Option<BorrowedFd<'_>> {
        match self.phase {
            Phase::Idle => None,
            _ if self.is_polling_output => Some(self.poller.as_fd()),
            _ => Some(self.socket.as_fd()),
        }
    }
}

impl Drop for TcpLink {
    fn drop(&mut self) {
        self.abort();
    }
}
