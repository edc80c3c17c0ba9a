//! The flags that say which server to use and how, and the server that they lead to.

pub use crate::address::Named;

use crate::address::parse_server;
use crate::paths::{PathPolicy, PathSpec};
use anyhow::{Result, anyhow, ensure};
use nd_base::{Access, ServerState, Transport, UnitName};
use nd_link::{NdLink, TcpLink};
use nd_proto::extended::Key;
use nd_sys::datagram::{Sharing, Socket};
use nix::sys::socket::{setsockopt, sockopt};
use serde::{Deserialize, Serialize};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::path::{Path, PathBuf};
use std::sync::{Arc, atomic::AtomicUsize};
use std::{fmt, fs::File, io, time::Duration};

const DEFAULT_KEY: &str = "/etc/nd/client.key";

/// The flags that every subcommand takes.
#[derive(clap::Args, Clone, Debug, Default)]
#[command(next_help_heading = "Reaching the server")]
pub struct Target {
    /// The server. Repeat it for other servers to try, or for other paths to one [default: found by broadcast]
    #[arg(long = "server", global = true, value_name = "ADDR[:PORT]", value_parser = parse_server)]
    pub servers: Vec<Named>,
    /// An RDMA path to the server, from the address SRC. Repeat it for more. With no --server it also names the server
    #[arg(long = "path", global = true, value_name = "[SRC,]DST[:PORT]")]
    pub paths: Vec<PathSpec>,
    /// Which RDMA path takes each request
    #[arg(long, global = true, value_enum, default_value_t, value_name = "POLICY")]
    pub path_policy: PathPolicy,
    /// Use only this network interface
    #[arg(long, global = true, value_name = "NAME")]
    pub interface: Option<String>,
    /// What carries the data. auto takes RDMA, else TCP, else UDP, else raw IP. classic is Sun's own protocol
    #[arg(long, global = true, value_enum, default_value_t)]
    pub transport: Choice,
    /// Give up when the server has been away this long [default: never]
    #[arg(long, global = true, value_name = "SECONDS", value_parser = parse_seconds)]
    pub timeout: Option<Duration>,
    /// The file that `ndctl key` made, or none. It rules out RDMA, TCP and any server that lacks it [default: /etc/nd/client.key, if it is there]
    #[arg(long, global = true, value_name = "FILE", env = "ND_KEY", hide_env_values = true)]
    pub key: Option<PathBuf>,
    /// What that file holds, once `locate` has read it.
    #[arg(skip)]
    pub secret: Option<Key>,
}

/// The value of `--transport`.
#[derive(clap::ValueEnum, Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Choice {
    // Without help texts, --help lists the values on one line.
    /// RDMA, else TCP, else UDP, else raw IP, with failover between them.
    #[default]
    #[value(help = None::<&str>)]
    Auto,
    /// RNBD on RDMA alone.
    #[value(help = None::<&str>)]
    Rdma,
    /// Extended nd on TCP alone.
    #[value(help = None::<&str>)]
    Tcp,
    /// Extended nd on UDP alone.
    #[value(help = None::<&str>)]
    Udp,
    /// Extended nd on raw IP alone.
    #[value(help = None::<&str>)]
    Ip,
    /// Sun's own protocol.
    #[value(help = None::<&str>)]
    Classic,
}

impl Choice {
    /// Whether a unit may be opened on `transport`.
    pub fn carries_data_on(self, transport: Transport) -> bool {
        matches!(
            (self, transport),
            (Self::Auto, Transport::Rdma | Transport::Tcp | Transport::Udp | Transport::Ip)
                | (Self::Classic, Transport::Classic)
                | (Self::Rdma, Transport::Rdma)
                | (Self::Tcp, Transport::Tcp)
                | (Self::Udp, Transport::Udp)
                | (Self::Ip, Transport::Ip)
        )
    }

    /// Whether `transport` is used at all. Neither RDMA nor TCP can find a server, so with those it is still found on
    /// the others. RDMA carries only data, so the server also reports its state there.
    pub fn uses(self, transport: Transport) -> bool {
        let finds_server: bool = matches!(transport, Transport::Udp | Transport::Ip);
        self.carries_data_on(transport) || (finds_server && matches!(self, Self::Rdma | Self::Tcp))
    }
}

pub(crate) fn parse_seconds(text: &str) -> Result<Duration, String> {
    const YEAR: f64 = 365.0 * 86_400.0;
    let seconds = text.parse().ok().filter(|seconds| *seconds > 0.0 && *seconds <= YEAR);
    seconds
        .map(Duration::from_secs_f64)
        .ok_or_else(|| "write a number of seconds above 0, up to a year".into())
}

fn read_key(path: &Path) -> Result<Key, String> {
    let text = File::open(path).and_then(|file| io::read_to_string(io::Read::take(file, 1024)));
    Ok(text.map_err(|error| error.to_string())?.parse::<Key>()?)
}

impl Target {
    /// The file that `--key` names, or else the default one if it is there.
    fn key_file(&self) -> Option<&Path> {
        if let Some(path) = self.key.as_deref() {
            return (path != Path::new("none")).then_some(path);
        }
        let path: &Path = Path::new(DEFAULT_KEY);
        let is_missing: bool =
            path.symlink_metadata().is_err_and(|error| error.kind() == io::ErrorKind::NotFound);
        (!is_missing).then_some(path)
    }

    /// A key file that cannot be used is an error, and never a reason to go on in plain text.
    pub(crate) fn with_key_read(&self) -> Result<Self> {
        let Some(path) = self.key_file().filter(|_| self.secret.is_none()) else {
            return Ok(self.clone());
        };
        let key: Key = read_key(path).map_err(|problem| {
            anyhow!("cannot use the key {path:?}: {problem}. Name a readable file that `ndctl key` made, or give --key none")
        })?;
        ensure!(
            self.paths.is_empty()
                && !matches!(self.transport, Choice::Rdma | Choice::Tcp | Choice::Classic),
            "only UDP and raw IP can prove the key {path:?}: use --transport auto, udp or ip, or --key none"
        );
        Ok(Self { secret: Some(key), ..self.clone() })
    }

    /// The address that the kernel would now send from, to reach `server`.
    pub(crate) fn source_for(&self, server: IpAddr) -> io::Result<IpAddr> {
        source_on(self.interface.as_deref(), SocketAddr::new(server, nd_proto::UDP_PORT))
    }

    /// A socket for talking nd to addresses of `peer`'s kind.
    pub(crate) fn socket(&self, transport: Transport, peer: IpAddr) -> Result<Socket> {
        let socket = match (transport, peer) {
            (Transport::Ip, IpAddr::V6(_)) => {
                return Err(anyhow!("it needs IPv4, so name the server by an IPv4 address"));
            }
            (Transport::Ip, _) => Socket::raw(nd_proto::IP_PROTOCOL),
            (_, IpAddr::V4(_)) => Socket::udp((Ipv4Addr::UNSPECIFIED, 0).into(), Sharing::Alone),
            (_, IpAddr::V6(_)) => Socket::udp((Ipv6Addr::UNSPECIFIED, 0).into(), Sharing::Alone),
        };
        let socket = socket.map_err(|error| match error.kind() {
            io::ErrorKind::PermissionDenied if transport == Transport::Ip => {
                anyhow!(
                    "it needs privilege, so run as root or with CAP_NET_RAW{}",
                    if self.transport == Choice::Classic { "" } else { ", or use --transport udp" }
                )
            }
            _ => error.into(),
        })?;
        if let Some(name) = &self.interface {
            socket.bind_to_interface(name)?;
        }
        Ok(socket)
    }
}

/// The address that the kernel would send from, on `interface` or on any. Nothing is sent.
pub(crate) fn source_on(interface: Option<&str>, server: SocketAddr) -> io::Result<IpAddr> {
    let any: IpAddr =
        if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0))?;
    if let Some(interface) = interface {
        setsockopt(&socket, sockopt::BindToDevice, &interface.into())?;
    }
    socket.connect(server)?;
    Ok(socket.local_addr()?.ip())
}

/// The one server that a client has locked onto.
#[derive(Clone, Debug)]
pub struct Server {
    pub(crate) target: Target,
    /// Never empty. The first answered first. Each has its port for UDP, or for RDMA if that is all it speaks.
    pub(crate) addresses: Vec<SocketAddr>,
    /// None for one that speaks RNBD alone, as the kernel's does, and on classic nd.
    pub(crate) state: Option<ServerState>,
    /// How many of its disks are waiting for it, so that they say so only once between them.
    pub(crate) waiting_disks: Arc<AtomicUsize>,
}

impl Server {
    pub(crate) fn new(
        target: &Target,
        addresses: Vec<SocketAddr>,
        state: Option<ServerState>,
    ) -> Self {
        Self { target: target.clone(), addresses, state, waiting_disks: Arc::default() }
    }

    /// `buffer_size` bounds the bytes under way in each direction.
    pub(crate) fn link(
        &self,
        transport: Transport,
        unit: UnitName,
        access: Access,
        buffer_size: usize,
    ) -> Result<NdLink> {
        let config = self.link_config(transport, unit, access, buffer_size)?;
        Ok(NdLink::new(self.target.socket(transport, self.address())?, config)?)
    }

    /// As [`Self::link`], on TCP. A server that offers that has it on its port for UDP.
    pub(crate) fn tcp_link(
        &self,
        unit: UnitName,
        access: Access,
        buffer_size: usize,
    ) -> Result<TcpLink> {
        let config = self.link_config(Transport::Tcp, unit, access, buffer_size)?;
        Ok(TcpLink::new(config, self.target.interface.as_deref())?)
    }

    fn link_config(
        &self,
        transport: Transport,
        unit: UnitName,
        access: Access,
        buffer_size: usize,
    ) -> Result<nd_link::Config> {
        let state = self.state.filter(|state| transport == Transport::Ip || state.udp_port != 0);
        let state = state.ok_or_else(|| anyhow!("the server does not offer it"))?;
        Ok(nd_link::Config {
            transport,
            unit,
            access,
            addresses: self.addresses.clone(),
            state,
            key: self.target.secret,
            buffer_size,
        })
    }

    /// Empty if it offers no RDMA.
    pub(crate) fn rdma_addresses(&self) -> Vec<SocketAddr> {
        let Some(state) = self.state else { return self.addresses.clone() };
        let addresses: Vec<IpAddr> = match state.rdma_address {
            _ if state.rdma_port == 0 => Vec::new(),
            Some(only) => vec![only],
            None => self.addresses.iter().map(SocketAddr::ip).collect(),
        };
        addresses.into_iter().map(|address| SocketAddr::new(address, state.rdma_port)).collect()
    }

    /// What this machine's writers know it by. A classic writer knows only an address, which stands for the server
    /// that has the usual port there.
    pub(crate) fn names(&self) -> Vec<String> {
        let Some(state) = self.state else { return vec![self.to_string()] };
        let addresses = self.addresses.iter().filter(|_| state.udp_port == nd_proto::UDP_PORT);
        let names = addresses.map(|address| address.ip().to_string());
        names.chain([format!("{:016x}", state.server_id)]).collect()
    }

    /// The address at which it first answered.
    pub fn address(&self) -> IpAddr {
        self.addresses.first().map_or(Ipv4Addr::UNSPECIFIED.into(), SocketAddr::ip)
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.address().fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn absurd_timeouts_are_refused() {
        assert_eq!(parse_seconds("0.5"), Ok(Duration::from_millis(500)));
        assert!(
            ["0", "-1", "nan", "inf", "1e30", "soon"]
                .iter()
                .all(|text| parse_seconds(text).is_err())
        );
    }
}
