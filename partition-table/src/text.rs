//! Turns a file, however an editor saved it, into text with `\n` line ends.

use std::io::{self, Read};

/// Room for a million lines.
const MAX_TEXT_BYTES: u64 = 128 << 20;

/// Why bytes could not be read as text. The caller adds the file's name and a remedy.
#[derive(Debug, thiserror::Error)]
pub enum TextError {
    /// Reading failed.
    #[error("{0}")]
    Io(#[from] io::Error),
    /// There are more than 128 MiB.
    #[error("it is longer than {} MiB", MAX_TEXT_BYTES >> 20)]
    TooLong,
    /// The decoded text has a zero character.
    #[error("it is not plain text")]
    Binary,
}

/// Reads at most 128 MiB and decodes them.
pub fn read_text(source: impl Read) -> Result<String, TextError> {
    let mut bytes = Vec::new();
    if source.take(MAX_TEXT_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_TEXT_BYTES {
        return Err(TextError::TooLong);
    }
    decode(&bytes)
}

/// Takes UTF-8, UTF-16 and UTF-32, with or without a byte-order mark.
///
/// A legacy code page cannot be told from another, so its letters become U+FFFD: harmless in a comment, and for the
/// caller to refuse elsewhere.
pub fn decode(bytes: &[u8]) -> Result<String, TextError> {
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [1..=0xff, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes),
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=0xff, ..] => utf32(bytes, u32::from_be_bytes),
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, ..] => utf16(bytes, u16::from_be_bytes),
        _ => utf8(bytes),
    };
    if text.contains('\0') {
        return Err(TextError::Binary);
    }
    // DOS ends a file with Ctrl-Z. Files that were joined have marks in the middle.
    let text = text.trim_end_matches('\x1a').replace('\u{feff}', "");
    Ok(text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n"))
}

fn utf8(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        // The ISO and Windows code pages agree on the no-break space, and those of Windows on the dash.
        text.extend(chunk.invalid().iter().map(|byte| match byte {
            0xa0 => '\u{a0}',
            0x96 => '\u{2013}',
            _ => char::REPLACEMENT_CHARACTER,
        }));
    }
    text
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let (units, rest) = bytes.as_chunks();
    char::decode_utf16(units.iter().copied().map(unit))
        .map(|letter| letter.unwrap_or(char::REPLACEMENT_CHARACTER))
        .chain(rest.first().map(|_| char::REPLACEMENT_CHARACTER))
        .collect()
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> String {
    let (units, rest) = bytes.as_chunks();
    units
        .iter()
        .map(|bytes| char::from_u32(unit(*bytes)).unwrap_or(char::REPLACEMENT_CHARACTER))
        .chain(rest.first().map(|_| char::REPLACEMENT_CHARACTER))
        .collect()
}

/// `text` with its control characters escaped, so that it cannot forge a line of a log or drive a terminal.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for letter in text.chars() {
        if letter.is_control() {
            shown.extend(letter.escape_default());
        } else {
            shown.push(letter);
        }
    }
    shown
}
