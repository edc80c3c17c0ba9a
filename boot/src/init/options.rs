//! The options of the kernel's command line that `nd-init` obeys.

use std::net::Ipv4Addr;

use anyhow::{Context, Result, bail, ensure};
use smoltcp::wire::{EthernetAddress, Ipv4Cidr};

use super::services::Services;
use super::settings::Settings;

/// The kernel's command line, parsed.
#[derive(Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Options {
    /// How the machine gets its address.
    pub ip: Ip,
    /// The interface that the boot loader used (`BOOTIF=`).
    pub boot_interface: Option<EthernetAddress>,
    /// The name and machine-id to write into the root.
    pub identity: Identity,
    /// Whether to add soft-RoCE to each interface (`nd.rxe`).
    pub soft_roce: bool,
    /// Flags for `nd-client`, which go before its command.
    pub client_flags: Vec<String>,
    /// The path of the root's first program (`init=`).
    pub init: String,
    /// Whether `ro` comes after the last `rw`.
    pub root_read_only: bool,
    /// The file systems to try, separated by commas (`rootfstype=`).
    pub root_types: Option<String>,
    /// The root's mount options (`rootflags=`).
    pub root_flags: Option<String>,
}

/// Who the server says that this machine is. Both parts are safe to write into any file.
#[derive(Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Identity {
    /// From `nd.hostname=`, with hyphens for underscores.
    pub host_name: Option<String>,
    /// From `nd.machine_id=`: 32 hexadecimal digits in lower case.
    pub machine_id: Option<String>,
}

/// The meaning of `ip=`.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Ip {
    /// The only interface to use.
    pub interface: Option<String>,
    /// A static address. Without one, the machine uses DHCP.
    pub fixed: Option<Settings>,
    /// It takes the place of the name that DHCP gives.
    pub host_name: Option<String>,
}

impl Options {
    /// Parses `/proc/cmdline`. A wrong option that the machine can boot without is ignored, and told to `warn`.
    pub fn parse(command_line: &str, warn: &mut dyn FnMut(String)) -> Result<Self> {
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
                    options.ip =
                        Ip::parse(value, warn).with_context(|| format!("{word:?} is wrong"))?
                }
                ("nd.server", servers) => {
                    options
                        .client_flags
                        .extend(servers.split(',').map(|server| format!("--server={server}")));
                }
                ("BOOTIF", value) => {
                    options.boot_interface = ignore_if_wrong(&word, boot_interface(value), warn)
                }
                ("nd.hostname", value) => {
                    options.identity.host_name = ignore_if_wrong(&word, host_name(value), warn)
                }
                ("nd.machine_id", value) => {
                    options.identity.machine_id = ignore_if_wrong(&word, machine_id(value), warn)
                }
                ("nd.transport", value) => transport = Some(format!("--transport={value}")),
                ("nd.rxe", value) => options.soft_roce = !matches!(value, "0" | "n" | "no" | "off"),
                ("init", path) => options.init = path.into(),
                ("ro" | "rw", "") => options.root_read_only = word == "ro",
                ("rootfstype", types) => options.root_types = Some(types.into()),
                ("rootflags", flags) => options.root_flags = Some(flags.into()),
                (name, _) if name.starts_with("nd.") => {
                    warn(format!(
                        "ignoring {word:?}: the options are nd.server=, nd.transport=, nd.hostname=, nd.machine_id= and nd.rxe"
                    ));
                }
                _ => {}
            }
        }
        options.client_flags.extend(transport);
        Ok(options)
    }
}

/// For an option that the machine can boot without.
fn ignore_if_wrong<T>(word: &str, value: Result<T>, warn: &mut dyn FnMut(String)) -> Option<T> {
    if let Err(error) = &value {
        warn(format!("ignoring {word:?}: {error}"));
    }
    value.ok()
}

/// The hardware type, which is 01 for Ethernet and may be left out, and then the address.
fn boot_interface(text: &str) -> Result<EthernetAddress> {
    let bytes: Result<Vec<u8>, _> =
        text.split(['-', ':']).map(|byte| u8::from_str_radix(byte, 16)).collect();
    match bytes.unwrap_or_default()[..] {
        [1, a, b, c, d, e, f] | [a, b, c, d, e, f] => Ok(EthernetAddress([a, b, c, d, e, f])),
        _ => bail!("write it as in BOOTIF=01-02-00-00-00-00-2a"),
    }
}

/// A table's names may have underscores, which systemd refuses.
fn host_name(text: &str) -> Result<String> {
    let text = text.replace('_', "-");
    let is_label = |label: &str| {
        label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
            && (1..=63).contains(&label.len())
            && label.trim_matches('-') == label
    };
    ensure!(
        text.len() <= 64 && text.split('.').all(is_label),
        "a host name is up to 64 letters, digits, and inner hyphens and dots"
    );
    Ok(text)
}

fn machine_id(text: &str) -> Result<String> {
    ensure!(
        text.len() == 32
            && text.bytes().all(|byte| byte.is_ascii_hexdigit())
            && text.bytes().any(|byte| byte != b'0'),
        "a machine-id is 32 hexadecimal digits, not all zero"
    );
    Ok(text.to_ascii_lowercase())
}

impl Ip {
    /// `METHOD`, or `CLIENT:SERVER:GATEWAY:NETMASK:HOSTNAME:DEVICE:METHOD:DNS0:DNS1:NTP`, in which any field may be empty.
    fn parse(text: &str, warn: &mut dyn FnMut(String)) -> Result<Self> {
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
            Some(client) => Some(Settings::new(subnet(client, address(3)?)?)),
            None if is_dhcp(field(6).unwrap_or_default()) => None,
            None => bail!("give the machine an address, or use the method dhcp"),
        };
        let gateway = address(2)?;
        // The machine can boot without these.
        let mut server = |index: usize| ignore_if_wrong(text, address(index), warn).flatten();
        let services = Services {
            name_servers: [7, 8].into_iter().filter_map(&mut server).collect(),
            time_servers: server(9).into_iter().collect(),
            domains: Vec::new(),
        };
        let fixed = fixed.map(|settings| Settings { gateway, services, ..settings });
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

    fn parse(line: &str) -> (Options, Vec<String>) {
        let mut warnings: Vec<String> = Vec::new();
        let options: Options = Options::parse(line, &mut |text| warnings.push(text)).unwrap();
        (options, warnings)
    }

    fn parse_ip(text: &str) -> Result<Ip> {
        Ip::parse(text, &mut drop)
    }

    #[test]
    fn our_words_are_picked_from_the_kernels() {
        let line = "quiet nd.server=192.0.2.1,192.0.2.9:77 x=\"a init=/no\" nd.transport=ip nd.rxe rw ro -- init=/no\n";
        let options = parse(line).0;
        assert_eq!(
            options.client_flags,
            ["--server=192.0.2.1", "--server=192.0.2.9:77", "--transport=ip"]
        );
        assert!(options.soft_roce && options.root_read_only);
        assert_eq!((options.init.as_str(), options.ip), ("/sbin/init", Ip::default()));
    }

    #[test]
    fn the_boot_servers_words_are_checked() {
        let id = "0123456789ABCDEF0123456789abcdef";
        let line = format!("BOOTIF=01-02-00-00-00-00-2a nd.hostname=pc_7.lab nd.machine_id={id}");
        let options = parse(&line).0;
        assert_eq!(options.boot_interface, Some(EthernetAddress([2, 0, 0, 0, 0, 42])));
        assert_eq!(options.identity.host_name.as_deref(), Some("pc-7.lab"));
        assert_eq!(options.identity.machine_id, Some(id.to_lowercase()));
        for word in [
            "BOOTIF=01-02",
            "BOOTIF=20-02-00-00-00-00-2a",
            "nd.hostname=",
            "nd.hostname=-a",
            "nd.hostname=a..b",
            "nd.hostname=\"a\n10.0.0.1 b\"",
            &format!("nd.hostname={}", "a.".repeat(32) + "a"),
            "nd.machine_id=12",
            &format!("nd.machine_id={}", "0".repeat(32)),
            &format!("nd.machine_id={}", "g".repeat(32)),
        ] {
            let (options, warnings) = parse(word);
            assert_eq!(options, parse("").0, "{word}");
            assert_eq!(warnings.len(), 1, "{word}");
        }
    }

    #[test]
    fn ip_has_the_kernels_syntax() {
        let ip =
            parse_ip("192.0.2.2:192.0.2.1:192.0.2.126:255.255.255.128:venus:eth1:off:192.0.2.53")
                .unwrap();
        let fixed = ip.fixed.unwrap();
        assert_eq!(fixed.address.to_string(), "192.0.2.2/25");
        assert_eq!(fixed.gateway, Some(Ipv4Addr::new(192, 0, 2, 126)));
        assert_eq!(fixed.services.name_servers, [Ipv4Addr::new(192, 0, 2, 53)]);
        assert_eq!(
            (ip.host_name.as_deref(), ip.interface.as_deref()),
            (Some("venus"), Some("eth1"))
        );
        assert_eq!(parse_ip("10.0.0.2").unwrap().fixed.unwrap().address.prefix_len(), 8);
        assert_eq!(
            parse_ip(":::::eth1:dhcp").unwrap(),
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
            assert!(parse_ip(text).is_err(), "{text}");
        }
    }
}
