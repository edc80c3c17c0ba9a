//! The names by which a client asks for its disks, on every protocol.

use serde::{Deserialize, Serialize};
use std::{fmt, str::FromStr};

/// `nd0`..`nd63`, a client's own, or `ndp0`..`ndp63`, public and read-only.
///
/// Held as Sun's minor number: six bits of unit, and one bit for public.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct UnitName(u8);

const PUBLIC: u8 = 0x40;

impl UnitName {
    /// The highest unit number of either kind.
    pub const MAX_NUMBER: u8 = 63;
    /// Where a diskless machine keeps its root.
    pub const ROOT: Self = Self(0);
    /// Where a diskless machine keeps its swap space.
    pub const SWAP: Self = Self(1);
    /// The public unit that machines boot from.
    pub const BOOT: Self = Self(PUBLIC);

    /// The unit `ndN`. None if `number` is above [`Self::MAX_NUMBER`].
    pub fn private(number: u8) -> Option<Self> {
        (number <= Self::MAX_NUMBER).then_some(Self(number))
    }

    /// The unit `ndpN`. None if `number` is above [`Self::MAX_NUMBER`].
    pub fn public(number: u8) -> Option<Self> {
        (number <= Self::MAX_NUMBER).then_some(Self(number | PUBLIC))
    }

    /// The inverse of [`Self::minor`]. None above 127.
    pub fn from_minor(minor: u8) -> Option<Self> {
        (minor <= (PUBLIC | Self::MAX_NUMBER)).then_some(Self(minor))
    }

    /// Sun's minor number, which is the unit's form on the wire.
    pub const fn minor(self) -> u8 {
        self.0
    }

    /// The `N` of `ndN` or `ndpN`.
    pub const fn number(self) -> u8 {
        self.0 & Self::MAX_NUMBER
    }

    /// Whether it is an `ndpN`, which all machines share read-only.
    pub const fn is_public(self) -> bool {
        self.0 & PUBLIC != 0
    }
}

/// A text that is not a unit's name.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "{0:?} is not a unit: write nd0 to nd63 for a private one, or ndp0 to ndp63 for a public one"
)]
pub struct UnitNameError(String);

impl FromStr for UnitName {
    type Err = UnitNameError;

    /// Takes `nd0`, and also `/dev/nd0`.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let number = |digits: &str| digits.parse::<u8>().ok().filter(|_| !digits.starts_with('+'));
        let name = text.strip_prefix("/dev/").unwrap_or(text);
        let unit = match name.strip_prefix("ndp") {
            Some(digits) => number(digits).and_then(Self::public),
            None => name.strip_prefix("nd").and_then(number).and_then(Self::private),
        };
        unit.ok_or_else(|| UnitNameError(text.into()))
    }
}

impl fmt::Display for UnitName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "nd{}{}", if self.is_public() { "p" } else { "" }, self.number())
    }
}

impl fmt::Debug for UnitName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl TryFrom<String> for UnitName {
    type Error = UnitNameError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<UnitName> for String {
    fn from(unit: UnitName) -> Self {
        unit.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_sun_minor_numbers() {
        for (text, minor) in [("nd0", 0), ("nd63", 63), ("ndp0", 0x40), ("ndp63", 0x7f)] {
            let unit: UnitName = text.parse().unwrap();
            assert_eq!((unit.minor(), unit.to_string().as_str()), (minor, text));
            assert_eq!(format!("/dev/{text}").parse(), Ok(unit));
        }
    }

    #[test]
    fn other_names_are_refused() {
        for text in ["", "nd", "nd64", "ndp64", "nd+1", "nd-1", "ndl0", "../nd0", "nd0 "] {
            assert!(text.parse::<UnitName>().is_err(), "{text}");
        }
        assert_eq!(UnitName::from_minor(0x80), None);
    }
}
