//! The flags of network boot.

use crate::doors::flags::parse_switch;
use clap::builder::{PathBufValueParser, TypedValueParser};
use clap::{Args, ValueEnum};
use nd_boot::net::{AddressRange, Config, HTTP_PORT, Mode, Settings, TimeServers, default_domain};
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Dhcp {
    #[value(alias = "false")]
    Off,
    Proxy,
    Serve,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Network boot", next_display_order = 200)]
pub struct BootFlags {
    /// Answer PXE: beside another DHCP server (proxy), or giving out the addresses too (serve)
    #[arg(
        long,
        value_name = "off|proxy|serve",
        default_value = "off",
        ignore_case = true,
        hide_possible_values = true
    )]
    dhcp: Dhcp,
    /// Addresses for machines whose MAC is not in the table, where a line for their subnet covers them; may be repeated, and may end in /PREFIX for a room behind a relay
    #[arg(long, value_name = "FIRST-LAST")]
    dhcp_range: Vec<AddressRange>,
    /// The default gateway of the machines on its network; may be repeated [default: their relay, if they have one]
    #[arg(long, value_name = "ADDR")]
    dhcp_router: Vec<Ipv4Addr>,
    /// A name server for the machines; may be repeated
    #[arg(long, value_name = "ADDR")]
    dhcp_dns: Vec<Ipv4Addr>,
    /// A time server for the machines, or off; may be repeated [default: this server]
    #[arg(long, value_name = "ADDR", value_parser = parse_time_server)]
    dhcp_ntp: Vec<TimeServer>,
    /// The machines' domain, or off [default: this machine's, or else internal]
    #[arg(long, value_name = "NAME")]
    dhcp_domain: Option<String>,
    /// How long a lease lasts
    #[arg(long, value_name = "SECONDS", default_value_t = 86_400)]
    dhcp_lease: u32,
    /// The TCP port that serves the kernel and initramfs
    #[arg(long, value_name = "PORT", default_value_t = HTTP_PORT)]
    boot_port: u16,
    /// The folder that holds iPXE [default: that of the ipxe package]
    #[arg(long, value_name = "DIR")]
    pub boot_loaders: Option<PathBuf>,
    /// Added to the kernel's command line
    #[arg(long, value_name = "TEXT")]
    boot_options: Option<String>,
    /// Serve this folder's files by TFTP, even with --dhcp off; a Sun-3 asks for its address in hex
    #[arg(long, value_name = "DIR", value_parser = PathBufValueParser::new().try_map(std::path::absolute))]
    tftp_root: Option<PathBuf>,
}

/// `None` is off.
#[derive(Clone, Copy, Debug)]
struct TimeServer(Option<Ipv4Addr>);

fn is_off(text: &str) -> bool {
    parse_switch(text) == Ok(false)
}

fn parse_time_server(text: &str) -> Result<TimeServer, String> {
    if is_off(text) {
        return Ok(TimeServer(None));
    }
    let address: Ipv4Addr = text.parse().map_err(|_| "write an IPv4 address, or off")?;
    Ok(TimeServer(Some(address)))
}

impl BootFlags {
    /// The settings of network boot. None where there is nothing to serve.
    pub fn config(self, state_dir: &Path, interfaces: &[String], nd_port: u16) -> Option<Settings> {
        if self.dhcp == Dhcp::Off && self.tftp_root.is_none() {
            return None;
        }
        let mut settings = Settings::from(Config {
            mode: if self.dhcp == Dhcp::Proxy { Mode::Proxy } else { Mode::Serve },
            interfaces: interfaces.into(),
            state_dir: state_dir.into(),
            range: None,
            router: None,
            dns: self.dhcp_dns,
            lease_time: Duration::from_secs(self.dhcp_lease.into()),
            http_port: self.boot_port,
            nd_port,
            loaders: self.boot_loaders,
            kernel_options: self.boot_options.unwrap_or_default(),
        });
        settings.boots_pcs = self.dhcp != Dhcp::Off;
        settings.ranges = self.dhcp_range;
        settings.routers = self.dhcp_router;
        settings.time_servers = if self.dhcp_ntp.is_empty() {
            TimeServers::ThisServer
        } else {
            TimeServers::Listed(self.dhcp_ntp.iter().filter_map(|server| server.0).collect())
        };
        settings.domain = match self.dhcp_domain {
            Some(text) if is_off(&text) => None,
            Some(text) => Some(text.trim_end_matches('.').into()),
            None => Some(default_domain()),
        };
        settings.tftp_root = self.tftp_root;
        Some(settings)
    }
}
