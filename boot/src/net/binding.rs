//! Binding a port on just the interfaces that are served, so that other programs can have it on the others.

use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, SocketAddrV4, TcpListener};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use nix::net::if_::if_nametoindex;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use socket2::{Domain, Socket, Type};

use super::limits::warn_limited;

/// The longest wait, and the time between looks for interfaces that have appeared.
const RESCAN_INTERVAL_MS: u16 = 500;
const LISTEN_BACKLOG: i32 = 1024;
/// No program binds this address by name, so only a socket for every address conflicts with it.
const UNUSED_ADDRESS: Ipv4Addr = Ipv4Addr::new(127, 255, 255, 254);

/// Makes a socket for a port, on one interface or on all.
pub type Open<T> = fn(u16, Option<&str>) -> io::Result<T>;

/// One port's sockets: one for each named interface, or one for all where none is named.
pub struct Binding<T> {
    port: u16,
    open: Open<T>,
    names: Vec<String>,
    /// Each with its interface's index, which is 0 for all.
    sockets: Vec<(u32, T)>,
    scanned_at: Instant,
}

impl<T: AsFd> Binding<T> {
    /// An interface that does not exist yet is bound when it appears, if the process still may.
    pub fn new(port: u16, names: &[String], open: Open<T>) -> io::Result<Self> {
        let mut binding = Self {
            port,
            open,
            names: names.into(),
            sockets: Vec::new(),
            scanned_at: Instant::now(),
        };
        if names.is_empty() {
            binding.sockets.push((0, open(port, None)?));
        }
        names.iter().try_for_each(|name| binding.bind(name))?;
        Ok(binding)
    }

    fn bind(&mut self, name: &str) -> io::Result<()> {
        if let Ok(index) = if_nametoindex(name)
            && self.sockets.iter().all(|(bound, _)| *bound != index)
        {
            self.sockets.push((index, (self.open)(self.port, Some(name))?));
        }
        Ok(())
    }

    fn follow_interfaces(&mut self) {
        if self.names.is_empty()
            || self.scanned_at.elapsed().as_millis() < RESCAN_INTERVAL_MS.into()
        {
            return;
        }
        self.scanned_at = Instant::now();
        for name in self.names.clone() {
            if let Err(error) = self.bind(&name) {
                warn_limited(format!(
                    "{name} is a new interface, on which port {} cannot be bound ({error}): restart nd-server",
                    self.port
                ));
            }
        }
        self.sockets.retain(|(index, _)| {
            nix::net::if_::if_indextoname(*index).err() != Some(nix::errno::Errno::ENXIO)
        });
    }
}

/// The sockets that are readable. It waits half a second at most, and may then return none.
pub fn readable<T: AsFd>(bindings: &mut [Binding<T>]) -> Vec<&T> {
    bindings.iter_mut().for_each(Binding::follow_interfaces);
    let sockets = || bindings.iter().flat_map(|binding| &binding.sockets).map(|(_, socket)| socket);
    let mut watched: Vec<PollFd> =
        sockets().map(|socket| PollFd::new(socket.as_fd(), PollFlags::POLLIN)).collect();
    if poll(&mut watched, PollTimeout::from(RESCAN_INTERVAL_MS)).is_err() {
        std::thread::sleep(Duration::from_millis(10));
    }
    let ready = sockets().zip(&watched).filter(|(_, watch)| watch.any() == Some(true));
    ready.map(|(socket, _)| socket).collect()
}

fn socket_on(kind: Type, interface: Option<&str>) -> io::Result<Socket> {
    let socket = Socket::new(Domain::IPV4, kind, None)?;
    if let Some(name) = interface {
        socket.bind_device(Some(name.as_bytes()))?;
    }
    socket.set_nonblocking(true)?;
    Ok(socket)
}

fn every_address(port: u16) -> socket2::SockAddr {
    SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, port).into()
}

pub fn listen(port: u16, interface: Option<&str>) -> io::Result<TcpListener> {
    let socket: Socket = socket_on(Type::STREAM, interface)?;
    socket.set_reuse_address(true)?;
    socket.bind(&every_address(port))?;
    socket.listen(LISTEN_BACKLOG)?;
    Ok(socket.into())
}

/// Where other programs have a UDP port, as seen from one interface.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Holder {
    NoneOrElsewhere,
    ThisInterface,
    EveryInterface,
}

pub fn holder_of(port: u16, interface: &str) -> Holder {
    let is_held = |address: Ipv4Addr, interface: &str| {
        let tried = socket_on(Type::DGRAM, Some(interface)).and_then(|socket| {
            socket.set_freebind_v4(true)?;
            socket.bind(&SocketAddrV4::new(address, port).into())
        });
        tried.is_err_and(|error| error.kind() == ErrorKind::AddrInUse)
    };
    let index: Option<u32> = if_nametoindex(interface).ok();
    let mut addresses: Vec<Ipv4Addr> = vec![UNUSED_ADDRESS];
    for attachment in nd_sys::interfaces::attachments() {
        if Some(attachment.interface) == index {
            addresses.push(attachment.address);
        }
    }
    if !addresses.into_iter().any(|address| is_held(address, interface)) {
        Holder::NoneOrElsewhere
    } else if interface != "lo" && is_held(UNUSED_ADDRESS, "lo") {
        Holder::EveryInterface
    } else {
        Holder::ThisInterface
    }
}

/// On one interface the port is shared, because dnsmasq binds every interface before it narrows its socket to one.
/// The kernel then sees no conflict with another sharer, so that is looked for here.
pub fn bind_udp(port: u16, interface: Option<&str>) -> io::Result<Socket> {
    let socket: Socket = socket_on(Type::DGRAM, interface)?;
    let holder: Option<Holder> = interface.map(|name| holder_of(port, name));
    if holder == Some(Holder::ThisInterface) {
        return Err(ErrorKind::AddrInUse.into());
    }
    socket.set_reuse_address(interface.is_some())?;
    socket.bind(&every_address(port))?;
    if let (Some(name), Some(Holder::EveryInterface)) = (interface, holder) {
        tracing::warn!(
            "boot: another program shares UDP port {port} on every interface: see that it does not answer on {name}"
        );
    }
    Ok(socket)
}
