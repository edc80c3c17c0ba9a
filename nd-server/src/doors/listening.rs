//! Opening the doors that the options ask for, and saying what to do about one that will not open.

use crate::doors::{Listening, classic, nbd, nd, nvme, rnbd};
use crate::{Listen, Options, StartError};
use nd_base::Transport;
use nd_sys::interfaces::interface_index;
use nix::sys::socket::Backlog;
use rtrs::verbs::Health;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::sync::Arc;
use tracing::info;

/// More than this many threads are used only when asked for.
const DEFAULT_THREADS: usize = 8;

/// Every socket of the doors, since any may need privilege. Making them starts no thread and opens nothing of RDMA.
pub struct Sockets {
    pub(crate) groups: usize,
    interfaces: Vec<u32>,
    datagrams: Vec<Listening>,
    nbd: Option<TcpListener>,
    nvme_tcp: Option<TcpListener>,
}

pub(crate) struct Doors {
    pub transports: Vec<Listening>,
    pub rdma: Vec<(Transport, Arc<Health>)>,
}

impl Sockets {
    pub fn bind(options: &Options) -> Result<Self, StartError> {
        let groups: usize = options.threads.unwrap_or_else(default_threads).max(1);
        let interfaces = options
            .interfaces
            .iter()
            .map(|name| interface_index(name))
            .collect::<Result<Vec<u32>, _>>()?;
        let mut datagrams: Vec<Listening> = Vec::new();
        if let Some(address) = address_of(options.udp, nd_proto::UDP_PORT) {
            let opened = nd::sockets::listen_on_udp(address, groups, &interfaces);
            datagrams.extend(offer(Transport::Udp, options.udp.is_some(), opened, Some(address))?);
        }
        if options.raw_ip != Some(false) {
            let opened = nd::sockets::listen_on_raw_ip(groups, &interfaces);
            datagrams.extend(offer(Transport::Ip, options.raw_ip.is_some(), opened, None)?);
        }
        if options.classic.or(options.raw_ip) != Some(false) {
            let opened = classic::listen(groups - 1, &interfaces, options.strangers);
            datagrams.extend(offer(Transport::Classic, options.classic.is_some(), opened, None)?);
        }
        let tcp = |transport: Transport, address: Option<SocketAddr>| match address {
            Some(address) => offer(transport, true, bind_tcp(address), Some(address)),
            None => Ok(None),
        };
        let nbd = tcp(Transport::Nbd, asked_for(options.nbd, nbd::PORT))?;
        let nvme_tcp = tcp(Transport::NvmeTcp, asked_for(options.nvme_tcp, nvmf::PORT))?;
        Ok(Self { groups, interfaces, datagrams, nbd, nvme_tcp })
    }

    /// Opens the rest, and starts the listeners' threads. The process's credentials must not change afterwards:
    /// Linux refuses an RDMA descriptor to any but those that opened it.
    pub(crate) fn listen(self, options: &Options) -> Result<Doors, StartError> {
        let Self { groups, interfaces, datagrams, nbd, nvme_tcp } = self;
        let mut doors = Doors { transports: datagrams, rdma: Vec::new() };
        if let Some(address) = address_of(options.rdma, rtrs::DEFAULT_PORT) {
            let searches = options.search_path.is_some();
            let opened = rnbd::listen(address, options.rdma_limits, groups, &interfaces, searches);
            let is_tuned = options.rdma_limits != rtrs::ServerConfig::default();
            let was_asked_for = options.rdma.is_some() || is_tuned || searches;
            doors.add_rdma(offer(Transport::Rdma, was_asked_for, opened, Some(address))?);
        }
        if let Some(listener) = nbd {
            let opened = nbd::listen(listener, groups, &interfaces, options.nbd_tls.clone());
            doors.transports.extend(offer(Transport::Nbd, true, opened, None)?);
        }
        if let Some(listener) = nvme_tcp {
            let opened = nvme::tcp::listen(listener, groups, &interfaces);
            doors.transports.extend(offer(Transport::NvmeTcp, true, opened, None)?);
        }
        if let Some(address) = asked_for(options.nvme_rdma, nvmf::PORT) {
            let opened = nvme::rdma::listen(address, groups, &interfaces);
            doors.add_rdma(offer(Transport::NvmeRdma, true, opened, Some(address))?);
        }
        if doors.transports.is_empty() { Err(StartError::NoTransport) } else { Ok(doors) }
    }
}

impl Doors {
    fn add_rdma(&mut self, opened: Option<(Listening, Arc<Health>)>) {
        if let Some((listening, health)) = opened {
            self.rdma.push((listening.transport, health));
            self.transports.push(listening);
        }
    }
}

/// Half of the processors: the kernel needs the rest for the network and the disks.
fn default_threads() -> usize {
    std::thread::available_parallelism().map_or(1, |count| (count.get() / 2).min(DEFAULT_THREADS))
}

/// None for a transport that the machine cannot offer, and that nobody asked for.
fn offer<T>(
    transport: Transport,
    was_asked_for: bool,
    opened: io::Result<T>,
    address: Option<SocketAddr>,
) -> Result<Option<T>, StartError> {
    match opened {
        Ok(opened) => Ok(Some(opened)),
        Err(error) if was_asked_for || error.kind() == io::ErrorKind::AddrInUse => {
            Err(StartError::Transport { transport, advice: advice(transport, address, &error) })
        }
        Err(error) => {
            info!("not serving on {transport}: {}", advice(transport, address, &error));
            Ok(None)
        }
    }
}

/// The IPv6 wildcard means every address.
fn bind_tcp(address: SocketAddr) -> io::Result<TcpListener> {
    let listener = TcpListener::bind(address).or_else(|error| match error.raw_os_error() {
        Some(nix::libc::EAFNOSUPPORT) if address.ip() == Ipv6Addr::UNSPECIFIED => {
            TcpListener::bind((Ipv4Addr::UNSPECIFIED, address.port()))
        }
        _ => Err(error),
    })?;
    nix::sys::socket::listen(&listener, Backlog::MAXCONN)?;
    Ok(listener)
}

/// For a transport that is off unless asked for.
fn asked_for(listen: Option<Listen>, default_port: u16) -> Option<SocketAddr> {
    address_of(listen.or(Some(Listen::Off)), default_port)
}

pub fn address_of(listen: Option<Listen>, default_port: u16) -> Option<SocketAddr> {
    match listen {
        Some(Listen::Off) => None,
        Some(Listen::At(address)) => Some(address),
        Some(Listen::On) | None => Some((Ipv6Addr::UNSPECIFIED, default_port).into()),
    }
}

fn advice(transport: Transport, address: Option<SocketAddr>, error: &io::Error) -> String {
    let flag = match transport {
        Transport::Rdma => "--rdma",
        Transport::Udp => "--udp",
        Transport::Ip => "--ip",
        Transport::Classic => "--classic",
        Transport::Nbd => "--nbd",
        Transport::NvmeTcp => "--nvme-tcp",
        Transport::NvmeRdma => "--nvme-rdma",
    };
    match (error.kind(), address.map(|address| (address.ip(), address.port()))) {
        (io::ErrorKind::AddrInUse, Some((_, port))) => format!(
            "port {port} is in use: stop the program that has it, or choose another with {flag}"
        ),
        (io::ErrorKind::AddrNotAvailable, Some((ip, _))) => {
            format!("{ip} is not an address of this machine: give {flag} one that is")
        }
        (io::ErrorKind::PermissionDenied, Some((_, port))) if port < 1024 => {
            format!("port {port} needs privilege: run as root, or give {flag} a port above 1023")
        }
        (io::ErrorKind::PermissionDenied, None) => {
            format!("it needs privilege: run as root or with CAP_NET_RAW, or use {flag} off")
        }
        _ => error.to_string(),
    }
}
