//! Parsers for the fields that several kinds of line share. Each error is a message for the operator.

use crate::words::plain;
use nd_base::{SECTOR, Sectors, UnitName, parse_size};

const MAX_PACKETS: u8 = 12;
/// File offsets are signed 64-bit counts of bytes.
const MAX_SECTORS: u64 = i64::MAX as u64 / SECTOR;

/// Gathers the errors of a line's fields, so that all are reported together.
#[derive(Default)]
pub(crate) struct FieldErrors(Vec<String>);

impl FieldErrors {
    pub fn add(&mut self, error: String) {
        self.0.push(error);
    }

    /// The field's value. If it has none, its error is kept.
    pub fn check<T>(&mut self, field: Result<T, String>) -> Option<T> {
        match field {
            Ok(value) => Some(value),
            Err(error) => {
                self.add(error);
                None
            }
        }
    }

    /// `parsed`, if none of its fields had an error.
    pub fn finish<T>(self, parsed: Option<T>) -> Result<T, Vec<String>> {
        match parsed {
            Some(parsed) if self.0.is_empty() => Ok(parsed),
            _ => Err(self.0),
        }
    }
}

pub(crate) fn parse_number(word: &str, what: &str, most: u32) -> Result<u32, String> {
    let number = plain(word).parse().ok().filter(|number| *number <= most);
    number.ok_or_else(|| format!("{word:?} is not a {what}: write a number from 0 to {most}"))
}

pub(crate) fn parse_max_packets(word: &str) -> Result<u8, String> {
    parse_number(word, "MAXPACKS", MAX_PACKETS.into()).map(|number| number as u8)
}

pub(crate) fn parse_unit(word: &str, public: bool) -> Result<UnitName, String> {
    let name = plain(word).to_ascii_lowercase();
    let numbered = if public { UnitName::public } else { UnitName::private };
    match name.parse().ok().and_then(numbered).or_else(|| name.parse().ok()) {
        Some(unit) if unit.is_public() == public => Ok(unit),
        Some(unit) if public => {
            Err(format!("client 0 has public units only: write {}", unit.number()))
        }
        Some(unit) => Err(format!("{unit} is public: write 0 as its client")),
        None => Err(format!(
            "{word:?} is not a unit: write a number from 0 to {}",
            UnitName::MAX_NUMBER
        )),
    }
}

/// A bare number counts sectors; one with a suffix counts bytes.
pub(crate) fn parse_sectors(word: &str, what: &str, other_forms: &str) -> Result<Sectors, String> {
    let text = plain(word);
    let sectors = match text.parse::<u64>() {
        Ok(count) => Some(Sectors(count)),
        Err(_) => parse_size(&text).ok().map(Sectors::within),
    };
    sectors.filter(|sectors| sectors.0 <= MAX_SECTORS).ok_or_else(|| {
        format!(
            "{word:?} is not {what}: write a count of 512-byte sectors, a whole number with K, M, G or T (under 8 EiB), {other_forms}"
        )
    })
}
