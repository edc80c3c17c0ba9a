//! Sizes as people type and read them. A bare `u64` counts bytes; sectors have a type of their own.

use serde::{Deserialize, Serialize};
use std::fmt;

/// Bytes in a sector.
pub const SECTOR: u64 = 512;

/// A count of 512-byte sectors.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(transparent)]
pub struct Sectors(pub u64);

impl Sectors {
    /// The whole sectors in `bytes`.
    pub const fn within(bytes: u64) -> Self {
        Self(bytes / SECTOR)
    }

    /// The same length in bytes. It saturates, so an absurd count fails every bounds check instead of wrapping past
    /// one.
    pub const fn bytes(self) -> u64 {
        self.0.saturating_mul(SECTOR)
    }
}

impl fmt::Display for Sectors {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Why [`parse_size`] refused a text. Each variant holds the text.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SizeError {
    /// It is not a whole number with an optional suffix.
    #[error("{0:?} is not a size: write a whole number, alone or followed by K, M, G or T")]
    Malformed(String),
    /// The number of bytes does not fit in 64 bits.
    #[error("{0:?} is too large: a size must be under 16 EiB")]
    TooLarge(String),
}

/// Reads `4096`, `4K`, `20g` or `20GiB` as bytes. Every suffix is a power of 1024.
pub fn parse_size(text: &str) -> Result<u64, SizeError> {
    let (digits, suffix) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let shift: u32 = match suffix.to_ascii_uppercase().as_str() {
        _ if digits.is_empty() => return Err(SizeError::Malformed(text.into())),
        "" => 0,
        "K" | "KB" | "KIB" => 10,
        "M" | "MB" | "MIB" => 20,
        "G" | "GB" | "GIB" => 30,
        "T" | "TB" | "TIB" => 40,
        _ => return Err(SizeError::Malformed(text.into())),
    };
    let bytes = digits.parse::<u64>().ok().and_then(|count| count.checked_mul(1 << shift));
    bytes.ok_or_else(|| SizeError::TooLarge(text.into()))
}

/// `bytes` to at most one decimal, as in `1.5 GiB`.
pub fn human_size(bytes: u64) -> String {
    const NAMES: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    let step = bytes.checked_ilog2().unwrap_or(0) / 10;
    let value = format!("{:.1}", bytes as f64 / (1u64 << (10 * step)) as f64);
    format!("{} {}", value.strip_suffix(".0").unwrap_or(&value), NAMES[step as usize])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn suffixes_are_powers_of_1024() {
        for (text, bytes) in [
            ("0", 0),
            ("512", 512),
            ("4k", 4096),
            ("3M", 3 << 20),
            ("20GiB", 20 << 30),
            ("2T", 2 << 40),
        ] {
            assert_eq!(parse_size(text), Ok(bytes));
        }
    }

    #[test]
    fn bad_sizes_are_named() {
        for text in ["", "K", "-1", "1.5G", "4X", "４"] {
            assert_eq!(parse_size(text), Err(SizeError::Malformed(text.into())));
        }
        assert_eq!(parse_size("16777216T"), Err(SizeError::TooLarge("16777216T".into())));
    }

    #[test]
    fn sizes_read_as_people_say_them() {
        assert_eq!(
            [0, 1023, 1536, 20 << 30, u64::MAX].map(human_size),
            ["0 B", "1023 B", "1.5 KiB", "20 GiB", "16 EiB"]
        );
    }
}
