//! Opening the doors that the options ask for, and saying what to do about one that will not open.

use crate::doors::{Listening, classic, nbd, nd, nvme, rnbd};
use crate::{Listen, Options, StartError};
use nd_base::Transport;
use nd_sys::interfaces::interface_index;
use std::io;
use std::net::{Ipv6Addr, SocketAddr};
use tracing::info;

pub fn listen(options: &Options, groups: usize) -> Result<Vec<Listening>, StartError> {
    let interfaces = options
        .interfaces
        .iter()
        .map(|name| interface_index(name))
        .collect::<Result<Vec<u32>, _>>()?;
    let mut transports: Vec<Listening> = Vec::new();
    let mut offer = |transport: Transport,
                     was_asked_for: bool,
                     opened: io::Result<Listening>,
                     address: Option<SocketAddr>| {
        match opened {
            Ok(listening) => transports.push(listening),
            Err(error) if was_asked_for || error.kind() == io::ErrorKind::AddrInUse => {
                return Err(StartError::Transport {
                    transport,
                    advice: advice(transport, address, &error),
                });
            }
            Err(error) => {
                info!("not serving on {transport}: {}", advice(transport, address, &error))
            }
        }
        Ok(())
    };
    if let Some(address) = address_of(options.udp, nd_proto::UDP_PORT) {
        offer(
            Transport::Udp,
            options.udp.is_some(),
            nd::sockets::listen_on_udp(address, groups, &interfaces),
            Some(address),
        )?;
    }
    if options.raw_ip != Some(false) {
        offer(
            Transport::Ip,
            options.raw_ip.is_some(),
            nd::sockets::listen_on_raw_ip(groups, &interfaces),
            None,
        )?;
    }
    if options.classic.or(options.raw_ip) != Some(false) {
        offer(
            Transport::Classic,
            options.classic.is_some(),
            classic::listen(groups - 1, &interfaces, options.strangers),
            None,
        )?;
    }
    if let Some(address) = address_of(options.rdma, rtrs::DEFAULT_PORT) {
        let searches = options.search_path.is_some();
        let opened = rnbd::listen(address, options.rdma_limits, groups, &interfaces, searches);
        let is_tuned = options.rdma_limits != rtrs::ServerConfig::default();
        offer(
            Transport::Rdma,
            options.rdma.is_some() || is_tuned || searches,
            opened,
            Some(address),
        )?;
    }
    let asked_for =
        |listen: Option<Listen>, port: u16| address_of(listen.or(Some(Listen::Off)), port);
    if let Some(address) = asked_for(options.nbd, nbd::PORT) {
        offer(
            Transport::Nbd,
            true,
            nbd::listen(address, groups, &interfaces, options.nbd_tls.clone()),
            Some(address),
        )?;
    }
    if let Some(address) = asked_for(options.nvme_tcp, nvmf::PORT) {
        offer(
            Transport::NvmeTcp,
            true,
            nvme::tcp::listen(address, groups, &interfaces),
            Some(address),
        )?;
    }
    if let Some(address) = asked_for(options.nvme_rdma, nvmf::PORT) {
        offer(
            Transport::NvmeRdma,
            true,
            nvme::rdma::listen(address, groups, &interfaces),
            Some(address),
        )?;
    }
    if transports.is_empty() { Err(StartError::NoTransport) } else { Ok(transports) }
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
