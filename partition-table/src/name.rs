//! The three ways to name a machine.

use serde::{Deserialize, Serialize};
use std::{fmt, net::IpAddr, str::FromStr};

/// An Ethernet address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Mac(pub [u8; 6]);

impl FromStr for Mac {
    type Err = String;

    /// Bytes may be unpadded, as Sun wrote them, and separated by `-`, as Windows does.
    fn from_str(text: &str) -> Result<Self, String> {
        let byte = |digits: &str| {
            u8::from_str_radix(digits, 16)
                .ok()
                .filter(|_| digits.len() <= 2 && !digits.contains('+'))
        };
        let bytes: Option<Vec<u8>> = text.split([':', '-']).map(byte).collect();
        bytes.and_then(|bytes| bytes.try_into().ok()).map(Self).ok_or_else(|| {
            format!("{text:?} is not a MAC: write six hexadecimal bytes, as in 8:0:20:1:1:a3")
        })
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.map(|byte| format!("{byte:02x}")).join(":"))
    }
}

/// One name of a machine, as a table writes it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum ClientName {
    /// An IP address, which is never an IPv4 address in IPv6 form.
    Address(IpAddr),
    /// A host name, in lower case.
    Host(String),
    /// An Ethernet address.
    Mac(Mac),
}

const MAX_HOST_BYTES: usize = 254;

impl FromStr for ClientName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
        if let Ok(address) = bare.parse::<IpAddr>() {
            let address = address.to_canonical();
            if address.is_unspecified()
                || address.is_multicast()
                || address == IpAddr::from([255; 4])
            {
                return Err(format!(
                    "{address} is not the address of one machine: write the client's own, or 0 for a public unit"
                ));
            }
            return Ok(Self::Address(address));
        }
        if let Ok(mac) = text.parse() {
            return Ok(Self::Mac(mac));
        }
        // The resolver would read a mistyped address, such as 10.1 or 010.0.0.1, as some other address.
        let is_number = |label: &str| {
            label.bytes().all(|byte| byte.is_ascii_digit())
                || label.strip_prefix("0x").is_some_and(|hex| u32::from_str_radix(hex, 16).is_ok())
        };
        let host = text.to_ascii_lowercase();
        let is_host = host.len() <= MAX_HOST_BYTES
            && host.starts_with(|first: char| first.is_ascii_alphanumeric())
            && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
            && !host.split('.').all(is_number);
        is_host.then_some(Self::Host(host)).ok_or_else(|| {
            format!(
                "{text:?} is not a client: write an address such as 192.0.2.2, a host name, or a MAC such as 8:0:20:1:1:a3"
            )
        })
    }
}

impl fmt::Display for ClientName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(address) => address.fmt(f),
            Self::Host(host) => host.fmt(f),
            Self::Mac(mac) => mac.fmt(f),
        }
    }
}

impl TryFrom<String> for ClientName {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<ClientName> for String {
    fn from(name: ClientName) -> Self {
        name.to_string()
    }
}
