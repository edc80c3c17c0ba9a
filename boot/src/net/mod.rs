//! Network boot: DHCP, TFTP and HTTP.

#[doc(hidden)]
pub mod dhcp;
mod files;
#[doc(hidden)]
pub mod http;
mod limits;
mod loaders;
#[doc(hidden)]
pub mod script;
mod site;
mod sockets;
mod source;
#[doc(hidden)]
pub mod tftp;
mod volume;

pub use site::{Image, Mac, Machine, Root, Site, Step};
pub use source::check_bootable;

use std::net::{Ipv4Addr, TcpListener};
use std::{path::PathBuf, sync::Arc, thread, time::Duration};

use anyhow::{Context, Result, ensure};

use files::Files;
use sockets::{Interfaces, Port, explain_bind};

pub const HTTP_PORT: u16 = 7080;
const MOST_IN_RANGE: u32 = 1 << 16;
const MOST_DNS_SERVERS: usize = 8;
const SHORTEST_LEASE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// Another server gives out addresses. This one only tells firmware what to boot.
    Proxy,
    Serve,
}

#[derive(Clone, Debug)]
pub struct Config {
    pub mode: Mode,
    /// Empty for all.
    pub interfaces: Vec<String>,
    pub state_dir: PathBuf,
    /// The first and last address for machines whose MAC is not in the table.
    pub range: Option<(Ipv4Addr, Ipv4Addr)>,
    pub router: Option<Ipv4Addr>,
    pub dns: Vec<Ipv4Addr>,
    pub lease_time: Duration,
    pub http_port: u16,
    /// The server's UDP port for disks, which `nd.server=` names. With 0 it names none.
    pub nd_port: u16,
    /// The folder that holds iPXE, if not that of Debian's package.
    pub loaders: Option<PathBuf>,
    /// The end of the kernel's command line.
    pub kernel_options: String,
}

impl Config {
    fn check(&self) -> Result<()> {
        if let Some((first, last)) = self.range {
            ensure!(self.mode == Mode::Serve, "--dhcp-range needs --dhcp serve");
            ensure!(first <= last, "--dhcp-range {first}-{last} ends before it begins");
            ensure!(
                last.to_bits() - first.to_bits() < MOST_IN_RANGE,
                "--dhcp-range {first}-{last} has more than {MOST_IN_RANGE} addresses"
            );
        }
        ensure!(
            self.dns.len() <= MOST_DNS_SERVERS,
            "give at most {MOST_DNS_SERVERS} of --dhcp-dns"
        );
        ensure!(
            self.lease_time >= SHORTEST_LEASE,
            "--dhcp-lease must be at least {} seconds",
            SHORTEST_LEASE.as_secs()
        );
        ensure!(self.http_port != 0, "--boot-port cannot be 0");
        script::check_options(&self.kernel_options).context("--boot-options")
    }
}

/// Binds every socket, and then serves on threads of its own until the process ends.
pub fn start(config: Config, site: Arc<dyn Site>) -> Result<()> {
    bind(config)?.serve(site)
}

/// The services' sockets. Serving on them needs no privilege.
pub struct Bound {
    config: Config,
    loaders: loaders::Loaders,
    dhcp_ports: Vec<Port>,
    tftp_port: Port,
    listener: TcpListener,
}

/// It starts no thread.
pub fn bind(config: Config) -> Result<Bound> {
    config.check()?;
    let loaders = loaders::Loaders::find(config.loaders.as_deref())?;
    let bind = |port, advice| Port::bind(port).map_err(explain_bind("UDP", port, advice));
    let mut dhcp_ports = vec![bind(
        dhcp::SERVER_PORT,
        "stop this machine's other DHCP server, or move it to another machine and use --dhcp proxy",
    )?];
    if config.mode == Mode::Proxy {
        dhcp_ports.push(bind(dhcp::PXE_PORT, "stop this machine's other PXE server")?);
    }
    let tftp_port = bind(tftp::PORT, "stop this machine's other TFTP server")?;
    let listener = TcpListener::bind((Ipv4Addr::UNSPECIFIED, config.http_port))
        .map_err(explain_bind("TCP", config.http_port, "choose another with --boot-port"))?;
    Ok(Bound { config, loaders, dhcp_ports, tftp_port, listener })
}

impl Bound {
    /// Serves on threads of its own until the process ends.
    pub fn serve(self, site: Arc<dyn Site>) -> Result<()> {
        let Self { config, loaders, dhcp_ports, tftp_port, listener } = self;
        let responder = dhcp::Responder::new(
            config.clone(),
            site.clone(),
            loaders.names(),
            dhcp::Leases::in_folder(&config.state_dir)?,
        );
        let interfaces = Arc::new(Interfaces::new(config.interfaces.clone()));
        let role = if config.mode == Mode::Proxy { "a DHCP proxy" } else { "the DHCP server" };
        tracing::info!(
            "serving network boot as {role}, with TFTP, and HTTP at port {}",
            config.http_port
        );

        site.services_started();
        let files = Arc::new(Files::new(config, site, loaders));
        let (for_dhcp, for_tftp) = (interfaces.clone(), (interfaces.clone(), files.clone()));
        spawn("dhcp", move || dhcp::serve(&dhcp_ports, &for_dhcp, responder))?;
        spawn("tftp", move || tftp::serve(&tftp_port, &for_tftp.0, &for_tftp.1))?;
        spawn("http", move || http::serve(&listener, &interfaces, &files))
    }
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<()> {
    let started = thread::Builder::new().name(format!("nd-{name}")).spawn(work);
    started.map(drop).with_context(|| format!("cannot start a thread for {name}"))
}
