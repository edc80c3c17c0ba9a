//! What the server needs of a protocol in order to configure it, start it and report on it.

use crate::io::door::Door;
use crate::model::listen::Listen;
use clap::{Arg, ArgMatches};
use nd_base::Transport;
use nd_control::images::Problem;
use nd_sys::interfaces::{NoSuchInterface, interface_index};
use nix::sys::socket::Backlog;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::path::PathBuf;

/// More than this many threads are used only when asked for.
const DEFAULT_THREADS: usize = 8;

/// One protocol's settings, and how its [`Door`]s are made. The server calls these methods in order.
///
/// Its line in status and its metrics follow from [`Protocol::transport`]. `examples/door` is a whole one.
pub trait Protocol {
    /// Its name. A new protocol uses [`Transport::Other`].
    fn transport(&self) -> Transport;

    /// Its flags, which are also keys of `nd.toml`. The one that turns it on is named [`Transport::key`].
    fn flags(&self) -> Vec<Arg>;

    /// Takes its settings from the parsed flags. An error ends the program, and should say what to do.
    fn configure(&mut self, flags: &ArgMatches) -> Result<(), String>;

    /// Files of its own, such as private keys, that must never be served to a client.
    fn secret_files(&self) -> Vec<PathBuf> {
        Vec::new()
    }

    /// Whether and where it is to be served, by its settings or its default. None means that it is off.
    fn offer(&self, host: &Host) -> Option<Offer>;

    /// Opens whatever may need privilege. It must start no thread, since the process may yet change its user.
    fn bind(&self, offer: Offer, host: &Host) -> io::Result<Bound>;
}

/// The server's settings that apply to every protocol.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Host {
    /// The number of poll groups, which is at least 1.
    pub groups: usize,
    /// The indices of the network interfaces to serve on. Empty means all.
    pub interfaces: Vec<u32>,
    /// Whether machines that are in no table may read public units.
    pub welcomes_strangers: bool,
    /// Whether clients may open devices by name, beside the units.
    pub has_search_path: bool,
}

impl Host {
    pub(crate) fn new(
        threads: Option<usize>,
        interfaces: &[String],
    ) -> Result<Self, NoSuchInterface> {
        Ok(Self {
            groups: threads.unwrap_or_else(default_threads).max(1),
            interfaces: interfaces
                .iter()
                .map(|name| interface_index(name))
                .collect::<Result<_, _>>()?,
            welcomes_strangers: false,
            has_search_path: false,
        })
    }
}

/// Half of the processors: the kernel needs the rest for the network and the disks.
fn default_threads() -> usize {
    std::thread::available_parallelism().map_or(1, |count| (count.get() / 2).min(DEFAULT_THREADS))
}

/// The decision to serve a protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Offer {
    /// The operator asked for it, so the server does not start without it. Otherwise a failure is only logged.
    pub is_required: bool,
    /// Where to listen. None for a protocol that has no port.
    pub address: Option<SocketAddr>,
}

impl Offer {
    /// For a protocol that is off unless `setting` turns it on.
    pub fn off_by_default(setting: Option<Listen>, default_port: u16) -> Option<Self> {
        Some(Self { is_required: true, address: Some(setting?.address(default_port)?) })
    }

    /// For a protocol that is served, where the machine can, unless `setting` turns it off.
    pub fn on_by_default(setting: Option<Listen>, default_port: u16) -> Option<Self> {
        let address: SocketAddr = setting.unwrap_or(Listen::On).address(default_port)?;
        Some(Self { is_required: setting.is_some(), address: Some(address) })
    }

    /// For a protocol that has no port.
    pub const fn without_address(is_required: bool) -> Self {
        Self { is_required, address: None }
    }

    /// Where to listen, for a protocol that needs an address.
    pub fn socket_address(&self) -> io::Result<SocketAddr> {
        self.address.ok_or_else(|| io::Error::other("it has no address: give its flag one"))
    }

    /// Binds its address on TCP. The IPv6 wildcard means every address, even on a machine with no IPv6.
    pub fn bind_tcp(&self) -> io::Result<TcpListener> {
        let address: SocketAddr = self.socket_address()?;
        let listener = TcpListener::bind(address).or_else(|error| match error.raw_os_error() {
            Some(nix::libc::EAFNOSUPPORT) if address.ip() == Ipv6Addr::UNSPECIFIED => {
                TcpListener::bind((Ipv4Addr::UNSPECIFIED, address.port()))
            }
            _ => Err(error),
        })?;
        nix::sys::socket::listen(&listener, Backlog::MAXCONN)?;
        Ok(listener)
    }
}

type Start = dyn FnOnce(&Host) -> io::Result<Listening> + Send;

/// A protocol that has all that needs privilege, and waits to start listening.
pub struct Bound(Box<Start>);

impl Bound {
    /// `listen` is called once the process has its final credentials. It may start threads and open RDMA devices.
    pub fn then(listen: impl FnOnce(&Host) -> io::Result<Listening> + Send + 'static) -> Self {
        Self(Box::new(listen))
    }

    /// For a protocol that has nothing left to do.
    pub fn ready(listening: Listening) -> Self {
        Self::then(|_| Ok(listening))
    }

    pub(super) fn listen(self, host: &Host) -> io::Result<Listening> {
        (self.0)(host)
    }
}

/// Says what is wrong with a running protocol now. It is called from the threads that report status.
pub(crate) type HealthCheck = Box<dyn Fn() -> Vec<Problem> + Send + Sync>;

/// A protocol that is listening, with the doors that the poll groups are to run.
pub struct Listening {
    /// Where it listens, in words for status and the log.
    pub(crate) description: String,
    /// None for a protocol that has no port.
    pub(crate) address: Option<SocketAddr>,
    /// Each with the number of its group.
    pub(crate) doors: Vec<(usize, Box<dyn Door>)>,
    pub(crate) health: Option<HealthCheck>,
}

impl Listening {
    /// It listens at `address`, and has no doors yet.
    pub fn at(address: SocketAddr) -> Self {
        Self { address: Some(address), ..Self::described_as(address.to_string()) }
    }

    /// It has no port, and no doors yet. `description` says where it listens.
    pub fn described_as(description: String) -> Self {
        Self { description, address: None, doors: Vec::new(), health: None }
    }

    /// Adds a door to one poll group, whose number is below [`Host::groups`].
    pub fn add_door(&mut self, group: usize, door: impl Door + 'static) {
        self.doors.push((group, Box::new(door)));
    }

    /// Has status and `ndctl doctor` show what `check` finds, after the protocol's name.
    #[must_use]
    pub fn with_health(self, check: impl Fn() -> Vec<Problem> + Send + Sync + 'static) -> Self {
        Self { health: Some(Box::new(check)), ..self }
    }
}
