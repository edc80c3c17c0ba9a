//! What the kernel's command line says to us.

use std::net::Ipv4Addr;

use anyhow::{Context, Result, bail, ensure};
use smoltcp::wire::Ipv4Cidr;

use crate::interface::Settings;

#[derive(Debug, Default, PartialEq)]
pub struct Options {
    pub ip: Ip,
    pub soft_roce: bool,
    /// For `nd-client`, before its command.
    pub client_flags: Vec<String>,
    pub init: String,
    pub root_read_only: bool,
    pub root_types: Option<String>,
    pub root_flags: Option<String>,
}

/// The meaning of `ip=`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Ip {
    /// The only interface to use.
    pub interface: Option<String>,
    /// Without it, DHCP decides.
    pub fixed: Option<Settings>,
    pub host_name: Option<String>,
}

impl Options {
    pub fn parse(command_line: &str) -> Result<Self> {
        let mut options = Self { init: "/sbin/init".into(), ..Self::default() };
        let mut transport = None;
        let mut quoted = false;
        let words = command_line.split(|letter: char| {
            quoted ^= letter == '"';
            letter.is_whitespace() && !quoted
        });
        for word in words.take_while(|&word| word != "--").map(|word| word.replace('"', "")) {
            match word.split_once('=').unwrap_or((&word, "")) {
                ("ip", value) => {
                    options.ip = Ip::parse(value).with_context(|| format!("{word:?} is wrong"))?
                }
                ("nd.server", servers) => {
                    options
                        .client_flags
                        .extend(servers.split(',').map(|server| format!("--server={server}")));
                }
                ("nd.transport", value) => transport = Some(format!("--transport={value}")),
                ("nd.rxe", value) => options.soft_roce = !matches!(value, "0" | "n" | "no" | "off"),
                ("init", path) => options.init = path.into(),
                ("ro" | "rw", "") => options.root_read_only = word == "ro",
                ("rootfstype", types) => options.root_types = Some(types.into()),
                ("rootflags", flags) => options.root_flags = Some(flags.into()),
                (name, _) if name.starts_with("nd.") => {
                    say!("ignoring {word:?}: the options are nd.server=, nd.transport= and nd.rxe");
                }
                _ => {}
            }
        }
        options.client_flags.extend(transport);
        Ok(options)
    }
}

impl Ip {
    /// `METHOD`, or `CLIENT:SERVER:GATEWAY:NETMASK:HOSTNAME:DEVICE:METHOD`, in which any field may be empty.
    fn parse(text: &str) -> Result<Self> {
        let is_dhcp = |method| matches!(method, "" | "dhcp" | "on" | "any" | "both" | "bootp");
        if is_dhcp(text) {
            return Ok(Self::default());
        }
        ensure!(!matches!(text, "off" | "none"), "the root disk needs a network; use ip=dhcp");
        let field = |index| text.split(':').nth(index).filter(|field| !field.is_empty());
        let address = |index| {
            let advice = |text| {
                format!(
                    "{text:?} is not an IPv4 address; write ip=CLIENT::GATEWAY:NETMASK:HOSTNAME:DEVICE"
                )
            };
            field(index)
                .map(|text| text.parse::<Ipv4Addr>().with_context(|| advice(text)))
                .transpose()
        };
        // As in the kernel, an address that is given is used whatever the method.
        let fixed = match address(0)?.filter(|client| !client.is_unspecified()) {
            Some(client) => {
                let address = subnet(client, address(3)?)?;
                Some(Settings { address, gateway: None, mtu: None, host_name: None })
            }
            None if is_dhcp(field(6).unwrap_or_default()) => None,
            None => bail!("give the machine an address, or use the method dhcp"),
        };
        let gateway = address(2)?;
        let fixed = fixed.map(|settings| Settings { gateway, ..settings });
        Ok(Self {
            interface: field(5).map(str::to_owned),
            fixed,
            host_name: field(4).map(str::to_owned),
        })
    }
}

/// With no netmask, the address's class decides.
fn subnet(client: Ipv4Addr, netmask: Option<Ipv4Addr>) -> Result<Ipv4Cidr> {
    let length = match (netmask.map(Ipv4Addr::to_bits), client.octets()[0]) {
        (Some(mask), _) => {
            ensure!(
                mask.leading_ones() == mask.count_ones(),
                "the netmask must be like 255.255.255.0"
            );
            mask.count_ones() as u8
        }
        (None, ..128) => 8,
        (None, 128..192) => 16,
        (None, _) => 24,
    };
    Ok(Ipv4Cidr::new(client, length))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn our_words_are_picked_from_the_kernels() {
        let line = "quiet nd.server=192.0.2.1,192.0.2.9:77 x=\"a init=/no\" nd.transport=ip nd.rxe rw ro -- init=/no\n";
        let options = Options::parse(line).unwrap();
        assert_eq!(
            options.client_flags,
            ["--server=192.0.2.1", "--server=192.0.2.9:77", "--transport=ip"]
        );
        assert!(options.soft_roce && options.root_read_only);
        assert_eq!((options.init.as_str(), options.ip), ("/sbin/init", Ip::default()));
    }

    #[test]
    fn ip_has_the_kernels_syntax() {
        let ip =
            Ip::parse("192.0.2.2:192.0.2.1:192.0.2.126:255.255.255.128:venus:eth1:off:192.0.2.53")
                .unwrap();
        let fixed = ip.fixed.unwrap();
        assert_eq!(fixed.address.to_string(), "192.0.2.2/25");
        assert_eq!(fixed.gateway, Some(Ipv4Addr::new(192, 0, 2, 126)));
        assert_eq!(
            (ip.host_name.as_deref(), ip.interface.as_deref()),
            (Some("venus"), Some("eth1"))
        );
        assert_eq!(Ip::parse("10.0.0.2").unwrap().fixed.unwrap().address.prefix_len(), 8);
        assert_eq!(
            Ip::parse(":::::eth1:dhcp").unwrap(),
            Ip { interface: Some("eth1".into()), ..Ip::default() }
        );
    }

    #[test]
    fn an_ip_that_cannot_work_is_refused() {
        for text in [
            "off",
            "192.0.2",
            "192.0.2.2::gate",
            "192.0.2.2:::255.0.255.0",
            ":::::eth0:off",
            "::::::rarp",
        ] {
            assert!(Ip::parse(text).is_err(), "{text}");
        }
    }
}
