//! The secret that a client shares with its server.

use std::{fmt, str::FromStr};

/// The number is that of the text's format.
const PREFIX: &str = "nd-key-1:";

/// A machine's secret of 256 bits. Its `Debug` form hides it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Key(pub(super) [u8; 32]);

impl Key {
    /// `bytes` must be unguessable.
    pub const fn new(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    /// The key as text. This is the only way to see it, so that it gets into no log by accident.
    pub fn reveal(&self) -> String {
        self.0.iter().fold(PREFIX.into(), |text, byte| text + &format!("{byte:02x}"))
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
}

impl FromStr for Key {
    /// It never quotes the text.
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = || {
            let digits =
                text.trim_start_matches('\u{feff}').trim().strip_prefix(PREFIX)?.as_bytes();
            let byte = |pair: &[u8]| {
                let high: u32 = char::from(*pair.first()?).to_digit(16)?;
                let low: u32 = char::from(*pair.get(1)?).to_digit(16)?;
                Some((high * 16 + low) as u8)
            };
            digits.chunks(2).map(byte).collect::<Option<Vec<u8>>>()?.try_into().ok()
        };
        parse().map(Self).ok_or("it does not hold the one line that `ndctl key` prints")
    }
}
