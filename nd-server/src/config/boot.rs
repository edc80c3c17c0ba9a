//! The flags of network boot.

use clap::{Args, ValueEnum};
use nd_boot::net::{Config, HTTP_PORT, Mode};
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
#[command(next_help_heading = "Network boot")]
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
    /// Addresses for machines whose MAC is not in the table, where a line for their subnet covers them
    #[arg(long, value_name = "FIRST-LAST", value_parser = parse_range)]
    dhcp_range: Option<(Ipv4Addr, Ipv4Addr)>,
    /// The machines' default gateway
    #[arg(long, value_name = "ADDR")]
    dhcp_router: Option<Ipv4Addr>,
    /// A name server for the machines; may be repeated
    #[arg(long, value_name = "ADDR")]
    dhcp_dns: Vec<Ipv4Addr>,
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
}

fn parse_range(text: &str) -> Result<(Ipv4Addr, Ipv4Addr), String> {
    let ends = text.split_once(['-', ',']);
    let range =
        ends.and_then(|(first, last)| first.trim().parse().ok().zip(last.trim().parse().ok()));
    range.ok_or_else(|| "write two IPv4 addresses, as in 192.0.2.100-192.0.2.199".into())
}

impl BootFlags {
    /// None where DHCP is off.
    pub fn config(self, state_dir: &Path, interfaces: &[String], nd_port: u16) -> Option<Config> {
        let mode = match self.dhcp {
            Dhcp::Off => return None,
            Dhcp::Proxy => Mode::Proxy,
            Dhcp::Serve => Mode::Serve,
        };
        Some(Config {
            mode,
            interfaces: interfaces.into(),
            state_dir: state_dir.into(),
            range: self.dhcp_range,
            router: self.dhcp_router,
            dns: self.dhcp_dns,
            lease_time: Duration::from_secs(self.dhcp_lease.into()),
            http_port: self.boot_port,
            nd_port,
            loaders: self.boot_loaders,
            kernel_options: self.boot_options.unwrap_or_default(),
        })
    }
}
