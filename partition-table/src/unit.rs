//! One unit of a `user` line, with its device and extent worked out.

use crate::clients::Clients;
use crate::{
    ClientName, Device, DeviceIdentity, Disk, DiskIdentity, Extent, Findings, Origin, Standing,
    User,
};
use nd_base::Sectors;
use std::ops::Range;

/// A `user` line, with what the machine and the table's history say about it.
#[derive(Clone, Debug)]
pub struct Unit {
    /// The line as it was written.
    pub user: User,
    /// Where the line was written.
    pub origin: Origin,
    /// An index of [`crate::Resolved::clients`], or `None` for a public unit.
    pub client: Option<usize>,
    /// The device that its path leads to, or `None` while that is missing.
    pub device: Option<Device>,
    /// What `device` is. `None` while it is missing, or if the machine cannot tell.
    pub identity: Option<DeviceIdentity>,
    /// Its sectors of `device`, or `None` while they depend on something that is missing.
    pub extent: Option<Extent>,
    /// Why it cannot be served, and what to do.
    pub offline: Option<String>,
    /// Set while its path finds another disk than its own. It then has no `device`.
    pub mismatch: Option<Mismatch>,
    /// 0 at first, and new whenever another disk takes the place of its own.
    pub epoch: u64,
    pub(crate) remembered: Remembered,
    pub(crate) standing: Standing,
    /// An index of the table's lines.
    pub(crate) line: usize,
    /// A later line gives the same unit.
    pub(crate) replaced: bool,
    /// Replaced only because two names now resolve to one address. That may change again, so the line is kept.
    pub(crate) shadowed: bool,
}

impl Unit {
    /// Its disk, and its sectors there.
    pub fn place(&self) -> Option<(Disk, Range<u64>)> {
        let (disk, start) = match &self.device {
            Some(device) => (device.disk.clone(), device.start.0),
            None => (Disk::Missing(self.user.path.clone()), 0),
        };
        Some((disk, self.extent?.shifted(start)))
    }

    /// Its disk and first sector there, in a form that may be stored.
    pub fn lasting_place(&self) -> Option<DeviceIdentity> {
        Some(self.identity.as_ref()?.at(self.extent?.offset))
    }

    /// Its client as its line names it, then its addresses and MACs. Empty for a public unit.
    pub(crate) fn client_names(&self, clients: &Clients) -> Vec<ClientName> {
        let mut names: Vec<ClientName> = self.user.client.iter().cloned().collect();
        if let Some(client) = self.client.map(|index| &clients.list[index]) {
            let addresses = client.addresses.iter().copied().map(ClientName::Address);
            let all = addresses.chain(client.macs.iter().copied().map(ClientName::Mac));
            names.extend(all.filter(|name| Some(name) != self.user.client.as_ref()));
        }
        names
    }

    /// Reports that the unit cannot be served. If its line's standing is at least `excused`, that is a warning and the
    /// unit goes offline. Otherwise it is an error.
    pub fn fail(&mut self, excused: Standing, problem: String, findings: &mut Findings) {
        let title = self.user.title();
        if self.standing < excused {
            findings.error(&self.origin, format!("{title}: {problem}"));
        } else if self.offline.is_none() {
            findings.warn(&self.origin, format!("{title} is offline: {problem}"));
        }
        self.offline.get_or_insert(problem);
    }
}

/// A unit's path finds another disk than its own.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Mismatch {
    /// The disk that the unit has had.
    pub expected: DeviceIdentity,
    /// The disk that its path leads to now.
    pub found: DeviceIdentity,
    /// The size of the device that its path leads to now.
    pub found_size: Sectors,
    /// The title of a unit that has had the found disk under another name.
    pub owner: Option<String>,
}

/// What a unit takes from the inventory, and gives back to it.
#[derive(Clone, Debug, Default)]
pub(crate) struct Remembered {
    /// An index of the entries.
    pub entry: Option<usize>,
    /// What its path should find, while it finds nothing or something else.
    pub expected: Option<DeviceIdentity>,
    pub folder: Option<DiskIdentity>,
}

pub(crate) fn replacement_warning(title: &str, origin: &Origin) -> String {
    format!("this line replaces {title} ({origin}): remove one of the two")
}
