//! The site's name servers, time servers and domains, as DHCP or `ip=` gives them.

use std::net::Ipv4Addr;

const NAME_SERVERS: u8 = 6;
const DOMAIN_NAME: u8 = 15;
const TIME_SERVERS: u8 = 42;
const DOMAIN_SEARCH: u8 = 119;
const MAX_NAME_BYTES: usize = 253;

/// The services that a machine is told to use. Every part is safe to write into any file.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Services {
    /// DNS servers, in order of preference.
    pub name_servers: Vec<Ipv4Addr>,
    /// NTP servers, in order of preference.
    pub time_servers: Vec<Ipv4Addr>,
    /// The DNS search list.
    pub domains: Vec<String>,
}

impl Services {
    /// The codes of the DHCP options to ask for.
    pub const DHCP_OPTIONS: [u8; 4] = [NAME_SERVERS, DOMAIN_NAME, TIME_SERVERS, DOMAIN_SEARCH];

    /// Reads them from a lease. `option` returns all the bytes of the option with a code, or no bytes if it is absent.
    pub fn from_dhcp(option: impl Fn(u8) -> Vec<u8>) -> Self {
        let mut domains: Vec<String> = search_list(&option(DOMAIN_SEARCH));
        if domains.is_empty() {
            let text: String = String::from_utf8_lossy(&option(DOMAIN_NAME)).into_owned();
            domains = text.split([' ', '\0']).map(str::to_owned).collect();
        }
        domains.retain(|domain| is_plain_name(domain));
        Self {
            name_servers: addresses(&option(NAME_SERVERS)),
            time_servers: addresses(&option(TIME_SERVERS)),
            domains,
        }
    }
}

/// Whether `name` has only letters, digits, hyphens, dots and underscores, and at least one.
pub fn is_plain_name(name: &str) -> bool {
    !name.is_empty()
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
}

fn addresses(bytes: &[u8]) -> Vec<Ipv4Addr> {
    let all = bytes.as_chunks::<4>().0.iter().map(|octets| Ipv4Addr::from(*octets));
    all.filter(|address| !address.is_unspecified()).collect()
}

/// Names as DNS packs them (RFC 3397), up to the first that is damaged.
fn search_list(bytes: &[u8]) -> Vec<String> {
    let mut names: Vec<String> = Vec::new();
    let mut start: usize = 0;
    while let Some((name, next)) = name_at(bytes, start) {
        names.push(name);
        start = next;
    }
    names
}

/// The name, and where the next one starts.
fn name_at(bytes: &[u8], mut at: usize) -> Option<(String, usize)> {
    let mut labels: Vec<&str> = Vec::new();
    let mut next: Option<usize> = None;
    // Pointers may form a loop.
    for _ in 0..MAX_NAME_BYTES {
        match usize::from(*bytes.get(at)?) {
            0 => return Some((labels.join("."), next.unwrap_or(at + 1))),
            length @ ..64 => {
                labels.push(str::from_utf8(bytes.get(at + 1..=at + length)?).ok()?);
                at += 1 + length;
            }
            pointer @ 0xc0.. => {
                next.get_or_insert(at + 2);
                at = (pointer & 0x3f) << 8 | usize::from(*bytes.get(at + 1)?);
            }
            _ => return None,
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    fn domains(name: &[u8], search: &[u8]) -> Vec<String> {
        let option = |kind: u8| match kind {
            DOMAIN_NAME => name.to_vec(),
            DOMAIN_SEARCH => search.to_vec(),
            _ => Vec::new(),
        };
        Services::from_dhcp(option).domains
    }

    #[test]
    fn the_search_list_wins_and_only_plain_names_are_taken() {
        let list: &[u8] = b"\x03lab\x07example\0\x04room\xc0\x04\x03a\nb\0";
        assert_eq!(domains(b"other", list), ["lab.example", "room.example"]);
        assert_eq!(domains(b"lab.example\0", b""), ["lab.example"]);
        for damaged in [&b"\xc0\x00"[..], b"\x01a\xc0\x00", b"\x09a", b"\xc0", b"\x80a"] {
            assert!(domains(b"a\nDNS=b", damaged).is_empty(), "{damaged:?}");
        }
    }
}
