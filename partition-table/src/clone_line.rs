//! `clone` lines. The server keeps these units' bytes itself, so they have no device or extent.

use crate::fields::{FieldErrors, parse_sectors, parse_unit};
use crate::{ClientName, Origin, Subnet, words::plain};
use nd_base::{Sectors, UnitName};
use serde::{Deserialize, Serialize};
use std::fmt;

/// Who a `clone` line gives its unit to.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Recipient {
    /// One machine.
    Client(ClientName),
    /// Each machine there that no narrower line gives the unit.
    Subnet(Subnet),
}

/// How long a clone's changes last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Lifetime {
    /// They last across reboots.
    Keep,
    /// It starts clean at each boot of its machine.
    Reset,
}

/// A `clone` line, which gives machines a writable copy of a public unit.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CloneLine {
    /// The machine or subnet that gets the clone.
    pub recipient: Recipient,
    /// The private unit under which it appears.
    pub unit: UnitName,
    /// The public unit that it is a copy of.
    pub base: UnitName,
    /// Whether its changes outlast a reboot.
    pub lifetime: Lifetime,
    /// The size of an empty `nd1` that comes with it.
    pub swap: Option<Sectors>,
    /// The most room that the clone may take on the server.
    pub quota: Option<Sectors>,
    /// Every write is durable before it is acknowledged.
    pub sync: bool,
}

/// What a unit of a `clone` line starts as.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Template {
    /// A copy of a public unit.
    Clone {
        /// The public unit that it is a copy of.
        base: UnitName,
        /// Whether its changes outlast a reboot.
        lifetime: Lifetime,
    },
    /// All zeros, at each boot.
    Swap {
        /// The length of the unit.
        size: Sectors,
    },
}

/// One of the two units that a `clone` line can give.
#[derive(Clone, Debug)]
pub struct CloneUnit {
    /// The machine or subnet that the line names.
    pub recipient: Recipient,
    /// An index of [`crate::Resolved::clients`], or `None` for a subnet.
    pub client: Option<usize>,
    /// The line's own unit, or `nd1` for its swap.
    pub unit: UnitName,
    /// What it holds at first.
    pub template: Template,
    /// The most room that it may take on the server. `None` for no limit, and for swap, which its size bounds.
    pub quota: Option<Sectors>,
    /// Every write is durable before it is acknowledged. It is never set for swap.
    pub sync: bool,
    /// Where its line was written.
    pub origin: Origin,
    /// It was not in the table before this change.
    pub is_new: bool,
    /// An index of the table's lines.
    pub(crate) line: usize,
}

impl CloneUnit {
    /// Its name in messages, as in `nd0 of 192.0.2.0/24`.
    pub fn title(&self) -> String {
        format!("{} of {}", self.unit, self.recipient)
    }
}

impl CloneLine {
    pub(crate) fn parse(
        [recipient, unit, base]: [&String; 3],
        options: &[String],
        errors: &mut FieldErrors,
    ) -> Option<Self> {
        let recipient = errors.check(match plain(recipient) {
            word if word == "0" => Err("a clone is private: name its client or subnet".into()),
            word if word.contains('/') => word.parse().map(Recipient::Subnet),
            word => word.parse().map(Recipient::Client),
        });
        let unit = errors.check(parse_unit(unit, false).map_err(|_| {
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
        let base = errors.check(
            public.ok_or_else(|| format!("{base:?} is not a public unit: write one such as ndp0")),
        );
        let mut lifetime: Option<Lifetime> = None;
        let mut swap: Option<Sectors> = None;
        let mut sync: bool = false;
        let mut quota: Option<Sectors> = None;
        for option in options {
            let word = plain(option).to_ascii_lowercase();
            match (word.as_str(), word.split_once('=')) {
                ("keep", _) if lifetime.is_none() => lifetime = Some(Lifetime::Keep),
                ("reset", _) if lifetime.is_none() => lifetime = Some(Lifetime::Reset),
                ("sync", _) => sync = true,
                (_, Some(("swap", size))) if swap.is_none() => {
                    swap = errors.check(parse_swap(size, unit));
                }
                (_, Some(("quota", size))) if quota.is_none() => {
                    quota = errors.check(parse_quota(size));
                }
                _ => errors.add(format!(
                    "{option:?} is not an option here: write one of keep and reset, swap=SIZE, quota=SIZE, or sync"
                )),
            }
        }
        let lifetime = lifetime.unwrap_or(Lifetime::Keep);
        Some(Self { recipient: recipient?, unit: unit?, base: base?, lifetime, swap, quota, sync })
    }

    /// The clone, and then its swap if it has any.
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
        if let Some(size) = swap {
            write!(f, " swap={size}")?;
        }
        if let Some(size) = quota {
            write!(f, " quota={size}")?;
        }
        f.write_str(if *sync { " sync" } else { "" })
    }
}
