//! The protocols by which a client reaches a unit, as status, metrics and the log name them.

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use std::fmt;
use std::sync::{Mutex, PoisonError};

/// How many names of other transports one process will read from JSON. Each is kept until the process ends.
const MOST_OTHERS: usize = 64;
/// The longest such name, in bytes.
const LONGEST_KEY: usize = 32;

/// A protocol that leads to a unit. They are in order of preference.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Transport {
    /// RNBD over RTRS.
    Rdma,
    /// Extended nd on TCP.
    Tcp,
    /// Extended nd on UDP.
    Udp,
    /// Extended nd on raw IP.
    Ip,
    /// Sun's own protocol, which is taken only when asked for.
    Classic,
    /// NBD on TCP, which nd-client does not use.
    Nbd,
    /// NVMe over TCP, which nd-client does not use.
    NvmeTcp,
    /// NVMe over RDMA, which nd-client does not use.
    NvmeRdma,
    /// Any other that a server offers, by its [key](Self::key): up to 32 lower-case letters, digits and hyphens.
    Other(&'static str),
}

impl Transport {
    const BUILT_IN: [Self; 8] = [
        Self::Rdma,
        Self::Tcp,
        Self::Udp,
        Self::Ip,
        Self::Classic,
        Self::Nbd,
        Self::NvmeTcp,
        Self::NvmeRdma,
    ];

    /// Its name as people read it, in the log and in status.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Rdma => "RDMA",
            Self::Tcp => "TCP",
            Self::Udp => "UDP",
            Self::Ip => "raw IP",
            Self::Classic => "classic nd",
            Self::Nbd => "NBD",
            Self::NvmeTcp => "NVMe/TCP",
            Self::NvmeRdma => "NVMe/RDMA",
            Self::Other(key) => key,
        }
    }

    /// Its name in JSON and metrics, which is also the server's flag for it.
    pub const fn key(self) -> &'static str {
        match self {
            Self::Rdma => "rdma",
            Self::Tcp => "tcp",
            Self::Udp => "udp",
            Self::Ip => "ip",
            Self::Classic => "classic",
            Self::Nbd => "nbd",
            Self::NvmeTcp => "nvme-tcp",
            Self::NvmeRdma => "nvme-rdma",
            Self::Other(key) => key,
        }
    }

    /// Whether `key` has the form that [`Transport::Other`] requires.
    pub fn is_valid_key(key: &str) -> bool {
        let is_allowed = |byte: u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-');
        (1..=LONGEST_KEY).contains(&key.len()) && key.bytes().all(is_allowed)
    }

    fn from_key(key: &str) -> Option<Self> {
        let built_in: Option<Self> = Self::BUILT_IN.into_iter().find(|known| known.key() == key);
        built_in.or_else(|| intern(key).map(Self::Other))
    }
}

/// The one lasting copy of `key`. None if it is not valid, or there are too many.
fn intern(key: &str) -> Option<&'static str> {
    static KEYS: Mutex<Vec<&str>> = Mutex::new(Vec::new());
    let mut keys = KEYS.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some(known) = keys.iter().find(|known| **known == key) {
        return Some(known);
    }
    if !Transport::is_valid_key(key) || keys.len() == MOST_OTHERS {
        return None;
    }
    let copy: &'static str = key.to_owned().leak();
    keys.push(copy);
    Some(copy)
}

impl fmt::Display for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl Serialize for Transport {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.key())
    }
}

impl<'de> Deserialize<'de> for Transport {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let key: String = String::deserialize(deserializer)?;
        Self::from_key(&key).ok_or_else(|| {
            de::Error::invalid_value(de::Unexpected::Str(&key), &"the name of a transport")
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_reads_back_as_its_transport() {
        let keys = ["rdma", "tcp", "udp", "ip", "classic", "nbd", "nvme-tcp", "nvme-rdma"];
        assert_eq!(keys.map(Transport::from_key), Transport::BUILT_IN.map(Some));
        assert_eq!(Transport::from_key("iscsi"), Some(Transport::Other("iscsi")));
        for key in ["", "UDP", "a b", "\x1b[2J", &"a".repeat(LONGEST_KEY + 1)] {
            assert_eq!(Transport::from_key(key), None, "{key:?}");
        }
    }
}
