//! Network boot: DHCP, TFTP and HTTP, and the time of day.

mod binding;
#[doc(hidden)]
pub mod dhcp;
mod files;
mod folder;
#[doc(hidden)]
pub mod http;
mod leases;
mod limits;
mod loaders;
mod mac;
mod ntp;
#[doc(hidden)]
pub mod script;
mod settings;
mod site;
mod sockets;
mod source;
#[doc(hidden)]
pub mod tftp;
mod volume;

pub use leases::Leases;
pub use mac::Mac;
pub use settings::{AddressRange, Settings, TimeServers, default_domain};
pub use site::{CloneOwners, Image, Machine, Root, Site, Step};
pub use source::check_bootable;

use std::net::{Ipv4Addr, TcpListener};
use std::{path::PathBuf, sync::Arc, thread, time::Duration};

use anyhow::{Context, Result};

use binding::Binding;
use files::Files;
use folder::Folder;
use loaders::Loaders;
use sockets::{Interfaces, Port, explain_bind};

/// The default TCP port for boot files.
pub const HTTP_PORT: u16 = 7080;

/// The part that this server plays in DHCP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// Another server gives out addresses. This one only tells firmware what to boot.
    Proxy,
    /// This server gives out the addresses too.
    Serve,
}

/// The basic settings of network boot. [`Settings`] has the rest.
#[derive(Clone, Debug)]
pub struct Config {
    /// Whether to give out addresses.
    pub mode: Mode,
    /// The names of the interfaces to serve, or none for all.
    pub interfaces: Vec<String>,
    /// The folder that holds `leases.json`.
    pub state_dir: PathBuf,
    /// The first and last address for machines whose MAC is not in the table.
    pub range: Option<(Ipv4Addr, Ipv4Addr)>,
    /// The default gateway that machines are given.
    pub router: Option<Ipv4Addr>,
    /// The name servers that machines are given: at most 8.
    pub dns: Vec<Ipv4Addr>,
    /// How long a lease lasts: at least 10 seconds.
    pub lease_time: Duration,
    /// The TCP port for boot files. It cannot be 0.
    pub http_port: u16,
    /// The server's UDP port for disks, which `nd.server=` names. With 0 it names none.
    pub nd_port: u16,
    /// The folder that holds iPXE, if not that of Debian's package.
    pub loaders: Option<PathBuf>,
    /// The end of the kernel's command line.
    pub kernel_options: String,
}

/// The services' sockets, which nothing answers yet.
pub struct Bound {
    settings: Settings,
    tftp: Binding<Port>,
    pxe: Option<PxeServices>,
}

/// What only PCs need. Suns use just TFTP.
struct PxeServices {
    loaders: Loaders,
    dhcp: Vec<Binding<Port>>,
    http: Binding<TcpListener>,
    ntp: Option<Binding<Port>>,
}

/// Binds every socket, and then serves on threads of its own until the process ends.
pub fn start(settings: impl Into<Settings>, site: Arc<dyn Site>) -> Result<()> {
    bind(settings)?.serve(site)
}

/// Does all that needs privilege, and starts no thread.
pub fn bind(settings: impl Into<Settings>) -> Result<Bound> {
    let mut settings: Settings = settings.into();
    settings.check()?;
    let pxe: Option<PxeServices> =
        if settings.boots_pcs { Some(PxeServices::bind(&mut settings)?) } else { None };
    let tftp = bind_port(
        &settings.config,
        tftp::PORT,
        "stop this machine's other TFTP server, or keep the two apart with --interface",
    )?;
    Ok(Bound { settings, tftp, pxe })
}

fn bind_port(config: &Config, port: u16, if_taken: &'static str) -> Result<Binding<Port>> {
    Binding::new(port, &config.interfaces, Port::bind).map_err(explain_bind("UDP", port, if_taken))
}

impl PxeServices {
    /// If NTP cannot be served here, it changes `settings` so that machines are given no time server.
    fn bind(settings: &mut Settings) -> Result<Self> {
        let config: &Config = &settings.config;
        let loaders = Loaders::find(config.loaders.as_deref())?;
        let mut dhcp: Vec<Binding<Port>> = vec![bind_port(
            config,
            dhcp::SERVER_PORT,
            "stop this machine's other DHCP server, or if it serves other interfaces, name nd's with --interface",
        )?];
        if config.mode == Mode::Proxy {
            dhcp.push(bind_port(config, dhcp::PXE_PORT, "stop this machine's other PXE server")?);
        }
        let http = Binding::new(config.http_port, &config.interfaces, binding::listen)
            .map_err(explain_bind("TCP", config.http_port, "choose another with --boot-port"))?;
        let mut ntp: Option<Binding<Port>> = None;
        if config.mode == Mode::Serve && settings.time_servers == TimeServers::ThisServer {
            match Binding::new(ntp::PORT, &config.interfaces, ntp::open) {
                Ok(binding) => ntp = Some(binding),
                Err(error) if error.kind() == std::io::ErrorKind::AddrInUse => {
                    tracing::info!(
                        "boot: machines get the time from this machine's own NTP server"
                    );
                }
                Err(error) => {
                    tracing::warn!(
                        "boot: cannot serve the time ({error}): name a server with --dhcp-ntp"
                    );
                    settings.time_servers = TimeServers::Listed(Vec::new());
                }
            }
        }
        Ok(Self { loaders, dhcp, http, ntp })
    }
}

impl Bound {
    /// Serves on threads of its own until the process ends.
    pub fn serve(self, site: Arc<dyn Site>) -> Result<()> {
        let Self { settings, tftp, pxe } = self;
        let config: Config = settings.config.clone();
        let interfaces = Arc::new(Interfaces::new(config.interfaces.clone()));
        let folder: Option<Folder> = settings.tftp_root.as_deref().map(Folder::new).transpose()?;
        if let Some(folder) = &folder {
            tracing::info!("serving {:?} by TFTP", folder.path());
        }
        let Some(PxeServices { loaders, dhcp, http, ntp }) = pxe else {
            let files = Arc::new(Files::new(config, site, None, folder, None));
            return spawn("tftp", move || tftp::serve(tftp, &interfaces, &files));
        };
        let leases = Leases::in_folder(&config.state_dir)?;
        let responder =
            dhcp::Responder::new(settings, site.clone(), loaders.names(), leases.clone());
        let role = if config.mode == Mode::Proxy { "a DHCP proxy" } else { "the DHCP server" };
        tracing::info!(
            "serving network boot as {role}, with TFTP, and HTTP at port {}",
            config.http_port
        );
        site.leases_opened(leases.clone());
        site.services_started();
        let files = Arc::new(Files::new(config, site.clone(), Some(loaders), folder, Some(leases)));
        if let Some(ntp) = ntp {
            let interfaces = interfaces.clone();
            spawn("ntp", move || ntp::serve(ntp, &interfaces, &*site))?;
        }
        let for_dhcp = interfaces.clone();
        spawn("dhcp", move || dhcp::serve(dhcp, &for_dhcp, responder))?;
        let tftp_interfaces = interfaces.clone();
        let tftp_files = files.clone();
        spawn("tftp", move || tftp::serve(tftp, &tftp_interfaces, &tftp_files))?;
        spawn("http", move || http::serve(http, &interfaces, &files))
    }
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<()> {
    let started = thread::Builder::new().name(format!("nd-{name}")).spawn(work);
    started.with_context(|| format!("cannot start a thread for {name}"))?;
    Ok(())
}
