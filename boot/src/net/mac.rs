//! Ethernet addresses.

/// An Ethernet address, in the order of the wire.
pub type Mac = [u8; 6];

/// As in `02:00:00:00:00:01`.
pub fn mac_text(mac: Mac) -> String {
    mac.map(|byte| format!("{byte:02x}")).join(":")
}
