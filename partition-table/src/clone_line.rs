//! `clone` lines. The server keeps these units' bytes itself, so they have no device or extent.

use crate::command::{Fields, parse_sectors, parse_unit};
use crate::{ClientName, Origin, Subnet, words::plain};
use nd_base::{Sectors, UnitName};
use serde::{Deserialize, Serialize};
use std::fmt;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Recipient {
    Client(ClientName),
    /// Each machine there that no narrower line gives the unit.
    Subnet(Subnet),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Lifetime {
    Keep,
    /// It starts clean at each boot of its machine.
    Reset,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CloneLine {
    pub recipient: Recipient,
    pub unit: UnitName,
    pub base: UnitName,
    pub lifetime: Lifetime,
    /// The size of an empty `nd1` that comes with it.
    pub swap: Option<Sectors>,
    /// The most room that the clone may take on the server.
    pub quota: Option<Sectors>,
    pub sync: bool,
}

/// What a unit of a `clone` line starts as.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Template {
    Clone { base: UnitName, lifetime: Lifetime },
    Swap { size: Sectors },
}

/// One of the two units that a `clone` line can give.
#[derive(Clone, Debug)]
pub struct CloneUnit {
    pub recipient: Recipient,
    /// An index of [`crate::Resolved::clients`], or `None` for a subnet.
    pub client: Option<usize>,
    pub unit: UnitName,
    pub template: Template,
    /// `None` for swap, which its size bounds.
    pub quota: Option<Sectors>,
    pub sync: bool,
    pub origin: Origin,
    /// It was not in the table before this change.
    pub is_new: bool,
    /// An index of the table's lines.
    pub(crate) line: usize,
}

impl CloneUnit {
    pub fn title(&self) -> String {
        format!("{} of {}", self.unit, self.recipient)
    }
}

impl CloneLine {
    pub(crate) fn parse(
        [recipient, unit, base]: [&String; 3],
        options: &[String],
        fields: &mut Fields,
    ) -> Option<Self> {
        let recipient = fields.take(match plain(recipient) {
            word if word == "0" => Err("a clone is private: name its client or subnet".into()),
            word if word.contains('/') => word.parse().map(Recipient::Subnet),
            word => word.parse().map(Recipient::Client),
        });
        let unit = fields.take(parse_unit(unit, false).map_err(|_| {
            format!(
                "{unit:?} is not a client's unit: write a number from 0 to {}",
                UnitName::MAX_NUMBER
            )
        }));
        let public = plain(base)
            .to_ascii_lowercase()
            .parse()
            .ok()
            .filter(|base: &UnitName| base.is_public());
        let base = fields.take(
            public.ok_or_else(|| format!("{base:?} is not a public unit: write one such as ndp0")),
        );
        let (mut lifetime, mut swap, mut sync) = (None, None, false);
        let mut quota: Option<Sectors> = None;
        for option in options {
            let word = plain(option).to_ascii_lowercase();
            match (word.as_str(), word.split_once('=')) {
                ("keep", _) if lifetime.is_none() => lifetime = Some(Lifetime::Keep),
                ("reset", _) if lifetime.is_none() => lifetime = Some(Lifetime::Reset),
                ("sync", _) => sync = true,
                (_, Some(("swap", size))) if swap.is_none() => swap = fields.take(parse_swap(size, unit)),
(_, Some(("quota", size))) if quota.is_none() => quota = fields.take(parse_quota(size)),
                _ => drop(fields.take::<()>(Err(format!(
                    "{option:?} is not an option here: write one of keep and reset, swap=SIZE, quota=SIZE, or sync"
                )))),
            }
        }
        let lifetime = lifetime.unwrap_or(Lifetime::Keep);
        Some(Self { recipient: recipient?, unit: unit?, base: base?, lifetime, swap, quota, sync })
    }

    pub fn units(&self) -> impl Iterator<Item = (UnitName, Template)> {
        let clone = (self.unit, Template::Clone { base: self.base, lifetime: self.lifetime });
        [clone].into_iter().chain(self.swap.map(|size| (UnitName::SWAP, Template::Swap { size })))
    }
}

fn parse_swap(size: &str, unit: Option<UnitName>) -> Result<Sectors, String> {
    match parse_sectors(size, "a size", "as in swap=2G")? {
        _ if unit == Some(UnitName::SWAP) => {
            Err("swap is unit 1: give the clone another number".into())
        }
        Sectors(0) => Err("the size of swap is 0: leave the option out".into()),
        size => Ok(size),
    }
}

fn parse_quota(size: &str) -> Result<Sectors, String> {
    match parse_sectors(size, "a size", "as in quota=20G")? {
        Sectors(0) => Err("the quota is 0: leave the option out for a clone with no bound".into()),
        size => Ok(size),
    }
}

impl fmt::Display for Recipient {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Client(client) => client.fmt(f),
            Self::Subnet(subnet) => subnet.fmt(f),
        }
    }
}

impl fmt::Display for Lifetime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Keep { "keep" } else { "reset" })
    }
}

impl fmt::Display for CloneLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { recipient, unit, base, lifetime, swap, quota, sync } = self;
        write!(f, "clone {recipient} {} {base} {lifetime}", unit.number())?;
        swap.map_or(Ok(()), |size| write!(f, " swap={size}"))?;
        quota.map_or(Ok(()), |size| write!(f, " quota={size}"))?;
        f.write_str(if *sync { " sync" } else { "" })
    }
}
