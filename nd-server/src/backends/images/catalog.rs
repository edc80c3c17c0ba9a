//! What the image store must still know after a restart. It is one file, so that its parts cannot disagree.

use super::machines::Machine;
use crate::model::message::{Identity, OpenRequest};
use nd_base::UnitName;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::io;

const FORMAT: u32 = 2;

/// Names a generation's or an overlay's file. It is random, so that no name is ever used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct FileId(pub u64);

impl FileId {
    /// Stands for the device of a public unit's `user` line.
    pub const LIVE: Self = Self(0);

    pub fn fresh() -> Self {
        Self(nd_sys::random_u64().max(1))
    }
}

/// The contents of `images/catalog.json`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Catalog {
    format: u32,
    /// The store's identity. It also makes this site's machine-ids unlike another's.
    pub(super) salt: u64,
    /// Rises each time the catalog is stored.
    #[serde(default)]
    pub(super) revision: u64,
    /// By owner: a key that stays with a machine through every change of its name, address and MAC.
    #[serde(default)]
    pub(super) machines: BTreeMap<String, Machine>,
    pub(super) published: BTreeMap<UnitName, Published>,
    /// By owner.
    pub(super) overlays: BTreeMap<String, BTreeMap<UnitName, Overlay>>,
    /// Oldest first. A clone's are under its owner, and a public unit's under the name that the machine had.
    pub(super) pins: BTreeMap<String, Vec<Pin>>,
    /// Files that are to go, or are not finished. No other file is ever removed.
    pub(super) garbage: BTreeSet<FileId>,
    /// Of one unit's, the last is what `undo` brings back.
    #[serde(default)]
    pub(super) discarded: Vec<Discarded>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Published {
    /// What a new open gets. `None` means the live unit.
    pub current: Option<u32>,
    /// Those that were current before, the latest last. Some may have been removed since.
    #[serde(default)]
    pub earlier: Vec<u32>,
    pub last_number: u32,
    pub generations: BTreeMap<u32, Generation>,
}

impl Published {
    /// Remembers the one that was current, for `rollback`.
    pub fn make_current(&mut self, number: u32) {
        self.earlier.extend(self.current.replace(number));
        let mut seen: BTreeSet<u32> = [number].into();
        self.earlier.reverse();
        self.earlier
            .retain(|earlier| self.generations.contains_key(earlier) && seen.insert(*earlier));
        self.earlier.reverse();
    }

    /// Takes the latest that was current before and still exists.
    pub fn pop_earlier(&mut self) -> Option<u32> {
        self.earlier.retain(|earlier| self.generations.contains_key(earlier));
        self.earlier.pop()
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Generation {
    pub file: FileId,
    pub bytes: u64,
    pub published_at: u64,
    pub source: String,
}

/// A machine's clone or swap.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Overlay {
    pub file: FileId,
    pub bytes: u64,
    /// The unit and generation that it is a clone of. Swap has none.
    pub base: Option<(UnitName, u32)>,
    /// Its file is made at the first open. After that, a missing file is a loss and not a clean clone.
    pub is_made: bool,
    /// The boot of its machine that it belongs to.
    pub boot: Option<u64>,
    /// A line has called it `keep`, so no boot resets it, whatever the table says later. Format 1 did not record this.
    #[serde(default)]
    pub is_kept: Option<bool>,
}

/// A clone that a command threw away.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Discarded {
    pub owner: String,
    pub unit: UnitName,
    pub overlay: Overlay,
    /// What it is a clone of. That file stays for it, also after `remove-generation`.
    pub generation: Generation,
    /// Seconds since 1970.
    pub at: u64,
}

/// Who has a unit open, as far as that can be told across reconnects.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Opener {
    /// An [`Identity::Claim`].
    Disk {
        /// Changes at each boot of its machine.
        boot: u64,
        /// The open id, which each of its reconnects repeats.
        lineage: u64,
    },
    /// An [`Identity::Session`], folded to 64 bits.
    Session(u64),
    /// An [`Identity::Address`].
    #[serde(rename = "sun")]
    Address,
    /// An [`Identity::Program`].
    #[serde(rename = "nbd")]
    Program(u64),
    /// An [`Identity::Host`].
    #[serde(rename = "nvme")]
    Host(u64),
}

impl From<Identity> for Opener {
    fn from(identity: Identity) -> Self {
        match identity {
            Identity::Claim(claim) => {
                Self::Disk { boot: claim.holder.boot, lineage: claim.lineage }
            }
            Identity::Session(session) => Self::Session((session >> 64) as u64 ^ session as u64),
            Identity::Address => Self::Address,
            Identity::Program(program) => Self::Program(program),
            Identity::Host(host) => Self::Host(host.number),
        }
    }
}

impl Opener {
    /// The opener that makes `request`.
    pub fn of(request: &OpenRequest) -> Self {
        request.identity.into()
    }

    /// Whether its reconnects can be told from the opens of a machine that has rebooted.
    pub fn is_lasting(self) -> bool {
        self.boot().is_some()
    }

    /// Changes when the machine reboots. `None` where that cannot be seen.
    pub(super) fn boot(self) -> Option<u64> {
        match self {
            Self::Disk { boot, .. } | Self::Session(boot) => Some(boot),
            Self::Address | Self::Program(_) | Self::Host(_) => None,
        }
    }
}

/// Says which file an opener began with, and so must get again.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Pin {
    pub unit: UnitName,
    pub opener: Opener,
    pub file: FileId,
    /// Of the table's version.
    #[serde(rename = "era")]
    pub epoch: u32,
    /// It was closed on purpose. It may yet come back on another transport, but it keeps no generation.
    #[serde(rename = "is_lapsed")]
    pub is_closed: bool,
}

impl Catalog {
    pub(super) fn new() -> Self {
        Self {
            format: FORMAT,
            salt: nd_sys::random_u64(),
            revision: 0,
            machines: BTreeMap::new(),
            discarded: Vec::new(),
            published: BTreeMap::new(),
            overlays: BTreeMap::new(),
            pins: BTreeMap::new(),
            garbage: BTreeSet::new(),
        }
    }

    /// Reads a catalog of this release or an earlier one.
    pub fn parse(text: &[u8]) -> io::Result<Self> {
        #[derive(Deserialize)]
        struct Header {
            format: u32,
        }
        match serde_json::from_slice::<Header>(text)?.format {
            FORMAT => Ok(serde_json::from_slice(text)?),
            1 => Ok(serde_json::from_slice::<Self>(text)?.upgraded()),
            other => Err(io::Error::other(format!(
                "it has format {other}, and this release reads 1 to {FORMAT}"
            ))),
        }
    }

    /// Format 1 knew a machine only by the name that owns its clones, and rolled back in the order of the numbers.
    fn upgraded(mut self) -> Self {
        self.format = FORMAT;
        for published in self.published.values_mut() {
            published.earlier = published
                .generations
                .range(..published.current.unwrap_or(0))
                .map(|(number, _)| *number)
                .collect();
        }
        self.machines =
            self.overlays.keys().map(|owner| (owner.clone(), Machine::named(owner))).collect();
        self
    }

    /// Whether losing it would lose anything.
    pub(super) fn has_data(&self) -> bool {
        self.published_units().next().is_some()
            || !self.overlays.is_empty()
            || !self.discarded.is_empty()
    }

    /// The public units that have a generation.
    pub(super) fn published_units(&self) -> impl Iterator<Item = UnitName> {
        let kept = self.published.iter().filter(|(_, unit)| !unit.generations.is_empty());
        kept.map(|(name, _)| *name)
    }

    pub(super) fn generation(&self, unit: UnitName, number: u32) -> Option<&Generation> {
        self.published.get(&unit)?.generations.get(&number)
    }

    pub(super) fn current(&self, unit: UnitName) -> Option<(u32, &Generation)> {
        let number = self.published.get(&unit)?.current?;
        Some((number, self.generation(unit, number)?))
    }

    pub(super) fn generation_in(&self, unit: UnitName, file: FileId) -> Option<&Generation> {
        self.published.get(&unit)?.generations.values().find(|generation| generation.file == file)
    }

    pub(super) fn overlay(&self, owner: &str, unit: UnitName) -> Option<Overlay> {
        self.overlays.get(owner)?.get(&unit).copied()
    }

    pub(super) fn overlays_of(&self, owner: &str) -> impl Iterator<Item = (UnitName, Overlay)> {
        self.overlays.get(owner).into_iter().flatten().map(|(unit, overlay)| (*unit, *overlay))
    }

    pub(super) fn pin(&self, names: &[String], unit: UnitName, opener: Opener) -> Option<Pin> {
        let mut pins = names.iter().filter_map(|name| self.pins.get(name)).flatten();
        pins.find(|pin| pin.unit == unit && pin.opener == opener).copied()
    }

    /// Replaces or removes an overlay. Its earlier file becomes garbage.
    pub(super) fn set_overlay(&mut self, owner: &str, unit: UnitName, overlay: Option<Overlay>) {
        let its_own = self.overlays.entry(owner.into()).or_default();
        let earlier = match overlay {
            Some(overlay) => its_own.insert(unit, overlay),
            None => its_own.remove(&unit),
        };
        if its_own.is_empty() {
            self.overlays.remove(owner);
        }
        let is_gone = |file: &FileId| overlay.is_none_or(|overlay| overlay.file != *file);
        self.garbage.extend(earlier.map(|earlier| earlier.file).filter(is_gone));
    }

    /// An overlay on `number`, or else on the current generation.
    pub(super) fn new_clone(&self, base: UnitName, number: Option<u32>) -> Option<Overlay> {
        let chosen = number.and_then(|number| Some((number, self.generation(base, number)?)));
        let (number, generation) = chosen.or_else(|| self.current(base))?;
        Some(Overlay::new(generation.bytes, Some((base, number))))
    }

    pub(super) fn retain_pins(&mut self, mut keeps: impl FnMut(&Pin) -> bool) {
        self.pins.retain(|_, pins| {
            pins.retain(&mut keeps);
            !pins.is_empty()
        });
    }
}

impl Overlay {
    pub fn new(bytes: u64, base: Option<(UnitName, u32)>) -> Self {
        Self {
            file: FileId::fresh(),
            bytes,
            base,
            is_made: false,
            boot: None,
            is_kept: Some(false),
        }
    }

    pub fn kept(self) -> Self {
        Self { is_kept: Some(true), ..self }
    }

    pub fn outlasts_boot(&self) -> bool {
        self.is_kept == Some(true) || (self.is_made && self.boot.is_none())
    }

    /// Whether it may hold what somebody means to keep.
    pub fn is_persistent(&self) -> bool {
        self.is_made && self.base.is_some() && self.is_kept != Some(false)
    }
}
