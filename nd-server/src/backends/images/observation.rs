//! What the server has seen of the machine at an address: its MAC, and from DHCP its firmware's UUID.

use crate::model::layout::Layout;
use partition_table::Mac;
use serde::{Deserialize, Serialize};
use std::collections::HashSet;
use std::{fmt, net::IpAddr, sync::Arc};

/// A firmware's UUID.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Uuid([u8; 16]);

impl Uuid {
    /// `None` for the placeholders that vendors leave in every board.
    pub fn new(bytes: [u8; 16]) -> Option<Self> {
        let distinct: HashSet<u8> = bytes.into_iter().collect();
        let is_placeholder: bool = distinct.len() < 5 || bytes.iter().all(|byte| *byte < 0x11);
        (!is_placeholder).then_some(Self(bytes))
    }

    /// Firmwares disagree on the byte order of the first three fields.
    fn swapped(self) -> Self {
        let mut bytes: [u8; 16] = self.0;
        for field in [0..4, 4..6, 6..8] {
            bytes[field].reverse();
        }
        Self(bytes)
    }

    pub fn is(self, other: Self) -> bool {
        self == other || self == other.swapped()
    }
}

impl fmt::Display for Uuid {
    /// As `dmidecode` shows it.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hex: String = format!("{:032x}", u128::from_be_bytes(self.swapped().0));
        write!(f, "{}-{}-{}-{}-{}", &hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..])
    }
}

/// A machine that is asking now.
#[derive(Clone, Debug)]
pub(super) struct Observation {
    pub layout: Arc<Layout>,
    pub address: IpAddr,
    /// All that the table calls the machine at that address, its main name first.
    pub names: Vec<String>,
    /// `None` behind a router, unless DHCP has shown it, and on links that are not Ethernet.
    pub mac: Option<Mac>,
    pub uuid: Option<Uuid>,
    pub mac_use: MacUse,
}

/// What a probe has shown of a MAC that is known from another address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum MacUse {
    /// It answers at no other address, or there was no need to ask.
    Alone,
    /// It answers here and at another address too, so it may be a bridge's, or a host's with many guests.
    Shared,
    /// It has answered at another address, but not at both twice over. Its machine may have moved on meanwhile.
    Unclear,
}

impl Observation {
    pub fn name(&self) -> String {
        self.names.first().cloned().unwrap_or_default()
    }

    pub fn goes_by(&self, name: &impl ToString) -> bool {
        self.names.contains(&name.to_string())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_uuid_is_the_same_in_either_byte_order_and_a_placeholder_is_none() {
        let on_the_wire = 0x44454c4c_3300_1047_8050_b4c04f4e4d32_u128.to_be_bytes();
        let uuid = Uuid::new(on_the_wire).unwrap();
        assert_eq!(uuid.to_string(), "4c4c4544-0033-4710-8050-b4c04f4e4d32");
        assert!(uuid.is(uuid.swapped()) && !uuid.is(Uuid([0x44; 16])));
        for placeholder in [0, u128::MAX, 0x03000200_0400_0500_0006_000700080009] {
            assert_eq!(Uuid::new(placeholder.to_be_bytes()), None);
        }
    }
}
