//! The process that puts the boot interface back as it was, whatever takes it down or changes its address.
//!
//! It works while the root disk is out of reach, so its memory is locked and it opens no file on that disk.

use std::fs::File;
use std::net::{IpAddr, Ipv4Addr};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nd_boot::init::Settings;
use nix::fcntl::AtFlags;
use nix::net::if_::InterfaceFlags;
use nix::sys::mman::{MlockAllFlags, mlockall};
use nix::sys::socket::{MsgFlags, NetlinkAddr, SockProtocol, bind, recv};
use nix::sys::stat::fstatat;
use serde::{Deserialize, Serialize};
use smoltcp::wire::{EthernetAddress, Ipv4Cidr};

use crate::daemon::{self, Level};
use crate::interface::{self, Nic};
use crate::netlink;
use crate::network::Link;

pub const COMMAND: &str = "guard";
/// Lets a program finish a series of changes, and bounds the cost of one that keeps making them.
const DEBOUNCE: Duration = Duration::from_millis(200);
/// A repair that has failed is tried again this soon.
const RETRY: Duration = Duration::from_secs(5);

/// How the boot left the interface.
#[derive(Serialize, Deserialize)]
struct SavedState {
    index: u32,
    mac: [u8; 6],
    address: Ipv4Addr,
    prefix_length: u8,
    gateway: Option<Ipv4Addr>,
    mtu: Option<u16>,
    server: Option<IpAddr>,
}

struct Guard {
    nic: Nic,
    settings: Settings,
    server: Option<IpAddr>,
    /// The interface's folder in `/sys`, to which this process soon has no path.
    folder: File,
}

/// Returns the process's id.
pub fn start(link: &Link, server: Option<IpAddr>) -> Result<u32> {
    let wanted = SavedState {
        index: link.nic.index,
        mac: link.nic.mac.0,
        address: link.settings.address.address(),
        prefix_length: link.settings.address.prefix_len(),
        gateway: link.settings.gateway,
        mtu: link.settings.mtu,
        server,
    };
    // systemd spares a process with such a name until the machine is off.
    daemon::start("@nd-init", COMMAND, &wanted)
}

pub fn run(argument: &str) -> ExitCode {
    let wanted: Option<SavedState> = serde_json::from_str(argument).ok();
    let Some(wanted) = wanted.filter(|wanted| wanted.prefix_length <= 32) else {
        say!("{argument:?} is no interface; this is not a command for users");
        return ExitCode::from(2);
    };
    let _ = nix::sys::prctl::set_name(c"nd-guard");
    let _ = mlockall(MlockAllFlags::MCL_CURRENT | MlockAllFlags::MCL_FUTURE);
    let Err(error) = Guard::new(&wanted).and_then(|guard| guard.watch());
    daemon::log(Level::Error, &format!("cannot guard the boot interface: {error:#}"));
    ExitCode::FAILURE
}

impl Guard {
    fn new(wanted: &SavedState) -> Result<Self> {
        let nic = Nic { index: wanted.index, mac: EthernetAddress(wanted.mac) };
        let mut settings = Settings::new(Ipv4Cidr::new(wanted.address, wanted.prefix_length));
        settings.gateway = wanted.gateway;
        settings.mtu = wanted.mtu;
        Ok(Self {
            nic,
            settings,
            server: wanted.server,
            folder: File::open(format!("/sys/class/net/{}", nic.name()?))?,
        })
    }

    fn watch(&self) -> Result<std::convert::Infallible> {
        let changes: OwnedFd = netlink::open(SockProtocol::NetlinkRoute)?;
        let groups = libc::RTMGRP_LINK | libc::RTMGRP_IPV4_IFADDR | libc::RTMGRP_IPV4_ROUTE;
        bind(changes.as_raw_fd(), &NetlinkAddr::new(0, groups as u32))?;
        let mut has_failed: bool = false;
        loop {
            let outcome: Result<()> = self.repair();
            if let Err(error) = &outcome
                && !has_failed
            {
                daemon::log(Level::Error, &format!("cannot restore {}: {error:#}", self.nic));
            }
            has_failed = outcome.is_err();
            let retry_at: Option<Instant> = has_failed.then(|| Instant::now() + RETRY);
            nd_sys::wait_readable([Some(changes.as_fd())], retry_at);
            std::thread::sleep(DEBOUNCE);
            // The notifications are discarded, since `repair` reads the interface's state for itself.
            while recv(changes.as_raw_fd(), &mut [0], MsgFlags::MSG_DONTWAIT).is_ok() {}
        }
    }

    fn repair(&self) -> Result<()> {
        let name: String = self.nic.name()?;
        let (is_up, addresses) = read_state(&name)?;
        let ours: Ipv4Cidr = self.settings.address;
        // Packets leave from the subnet's first address, and the server knows the machine by that.
        let first = addresses.iter().find(|address| ours.contains_addr(&address.address()));
        let has_address: bool = first == Some(&ours);
        let has_master: bool = fstatat(&self.folder, "master", AtFlags::empty()).is_ok();
        let change: &str = match (has_master, is_up, has_address) {
            (true, ..) => "was put into a bridge or bond",
            (_, false, _) => "was taken down",
            (_, _, false) => "lost its address",
            _ => return self.route_to_server(&name),
        };
        if has_master {
            netlink::leave_master(self.nic.index).context("cannot free it of its master")?;
        }
        interface::bring_up(&name)?;
        // `configure` replaces the first address.
        if addresses.first() != Some(&ours) {
            for _ in &addresses {
                // One address may take others with it.
                let _ = interface::unconfigure(&name);
            }
        }
        interface::configure(&name, &self.settings)?;
        let text: String =
            format!("{name} {change}, but the root disk depends on it: restored {ours}");
        daemon::log(Level::Error, &text);
        self.route_to_server(&name)
    }

    /// A server beyond the gateway gets a route of its own, so that a VPN or another interface may have the default one.
    fn route_to_server(&self, name: &str) -> Result<()> {
        match (self.server, self.settings.gateway) {
            (Some(IpAddr::V4(server)), Some(gateway))
                if !self.settings.address.contains_addr(&server) && !gateway.is_unspecified() =>
            {
                interface::add_route(name, Ipv4Cidr::new(server, 32), gateway)
                    .with_context(|| format!("cannot add a route to {server}"))
            }
            _ => Ok(()),
        }
    }
}

/// Whether the interface is up, and its addresses in the kernel's order.
fn read_state(name: &str) -> Result<(bool, Vec<Ipv4Cidr>)> {
    let mut is_up: bool = false;
    let mut addresses: Vec<Ipv4Cidr> = Vec::new();
    for entry in nix::ifaddrs::getifaddrs()?.filter(|entry| entry.interface_name == name) {
        is_up |= entry.flags.contains(InterfaceFlags::IFF_UP);
        let [address, netmask] =
            [entry.address, entry.netmask].map(|either| Some(either?.as_sockaddr_in()?.ip()));
        if let (Some(address), Some(netmask)) = (address, netmask) {
            addresses.push(Ipv4Cidr::new(address, netmask.to_bits().leading_ones() as u8));
        }
    }
    Ok((is_up, addresses))
}
