//! Configuring one network interface.

use std::ffi::c_char;
use std::fmt;
use std::net::{Ipv4Addr, UdpSocket};
use std::os::fd::AsRawFd;

use anyhow::{Context, Result};
use nd_boot::init::Settings;
use nix::errno::Errno;
use smoltcp::wire::{EthernetAddress, Ipv4Cidr};

/// An Ethernet interface. udev may rename it at any moment, so its name is looked up for each use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Nic {
    pub index: u32,
    pub mac: EthernetAddress,
}

impl Nic {
    pub fn name(self) -> Result<String> {
        let name = nix::net::if_::if_indextoname(self.index).context("the interface has gone")?;
        Ok(name.to_string_lossy().into_owned())
    }

    /// As in `02:00:00:00:00:01`.
    pub fn mac_text(self) -> String {
        self.mac.to_string().replace('-', ":")
    }
}

impl fmt::Display for Nic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name().unwrap_or_else(|_| self.mac_text()))
    }
}

pub fn bring_up(name: &str) -> Result<()> {
    let flags = libc::IFF_UP | libc::IFF_BROADCAST | libc::IFF_MULTICAST;
    set(name, libc::SIOCSIFFLAGS, |request| request.ifr_ifru.ifru_flags = flags as _)
        .with_context(|| format!("cannot bring {name} up"))
}

pub fn has_carrier(name: &str) -> bool {
    std::fs::read(format!("/sys/class/net/{name}/carrier")).is_ok_and(|carrier| carrier == b"1\n")
}

/// Only the address is essential: a boot goes on without the MTU or the gateway.
pub fn configure(name: &str, settings: &Settings) -> Result<()> {
    if let Some(mtu) = settings.mtu {
        set(name, libc::SIOCSIFMTU, |request| request.ifr_ifru.ifru_mtu = mtu.into())
            .unwrap_or_else(|error| say!("{name} cannot take an MTU of {mtu}: {error}"));
    }
    let subnet = settings.address;
    for (operation, address) in
        [(libc::SIOCSIFADDR, subnet.address()), (libc::SIOCSIFNETMASK, subnet.netmask())]
    {
        set(name, operation, |request| request.ifr_ifru.ifru_addr = socket_address(address))
            .with_context(|| format!("cannot give {name} the address {subnet}"))?;
    }
    if let Some(gateway) = settings.gateway.filter(|gateway| !gateway.is_unspecified()) {
        add_route(name, Ipv4Cidr::new(Ipv4Addr::UNSPECIFIED, 0), gateway)
            .unwrap_or_else(|error| say!("cannot use {gateway} as the gateway: {error}"));
    }
    Ok(())
}

/// Takes the address away, and with it the interface's routes.
pub fn unconfigure(name: &str) -> Result<()> {
    let none = socket_address(Ipv4Addr::UNSPECIFIED);
    set(name, libc::SIOCSIFADDR, |request| request.ifr_ifru.ifru_addr = none)
}

fn set(name: &str, operation: libc::c_ulong, fill: impl FnOnce(&mut libc::ifreq)) -> Result<()> {
    // SAFETY: an ifreq is plain data, for which zeros are valid.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    request.ifr_name = device_name(name);
    fill(&mut request);
    // SAFETY: each of the callers' operations reads one ifreq, and follows no pointer in it.
    Errno::result(unsafe { libc::ioctl(any_socket()?.as_raw_fd(), operation as _, &request) })?;
    Ok(())
}

/// The route may be there already.
pub fn add_route(name: &str, destination: Ipv4Cidr, gateway: Ipv4Addr) -> Result<()> {
    let mut device: [c_char; libc::IFNAMSIZ] = device_name(name);
    // SAFETY: an rtentry is plain data, for which zeros are valid.
    let mut route: libc::rtentry = unsafe { std::mem::zeroed() };
    route.rt_dst = socket_address(destination.address());
    route.rt_genmask = socket_address(destination.netmask());
    route.rt_dev = device.as_mut_ptr();
    route.rt_gateway = socket_address(gateway);
    route.rt_flags = libc::RTF_UP | libc::RTF_GATEWAY;
    // SAFETY: SIOCADDRT reads one rtentry, and the name that it points to, which outlives the call.
    match Errno::result(unsafe {
        libc::ioctl(any_socket()?.as_raw_fd(), libc::SIOCADDRT as _, &route)
    }) {
        Ok(_) | Err(Errno::EEXIST) => Ok(()),
        Err(errno) => Err(errno.into()),
    }
}

fn device_name(name: &str) -> [c_char; libc::IFNAMSIZ] {
    let mut field: [c_char; libc::IFNAMSIZ] = [0; libc::IFNAMSIZ];
    for (slot, byte) in field.iter_mut().zip(name.bytes()) {
        *slot = byte as c_char;
    }
    field
}

fn any_socket() -> std::io::Result<UdpSocket> {
    UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))
}

/// A `sockaddr_in`: two bytes of port, then the address.
fn socket_address(address: Ipv4Addr) -> libc::sockaddr {
    let mut sa_data = [0; 14];
    sa_data[2..6].copy_from_slice(&address.octets().map(|byte| byte as c_char));
    libc::sockaddr { sa_family: libc::AF_INET as _, sa_data }
}
