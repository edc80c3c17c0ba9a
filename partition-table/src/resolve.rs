//! From a table to its clients and extents.

use crate::{
    Client, ClientName, CloneUnit, Command, Device, DeviceIdentity, Disk, DiskIdentity, Findings,
    History, Machine, Mismatch, Offset, Origin, Size, Standing, Table, User, checks,
    clients::Clients,
    cloning::list_clones,
    ledger::{Ledger, Link},
    placing,
    table::Line,
};
use nd_base::Sectors;
use serde::{Deserialize, Serialize};
use std::{
    collections::{HashMap, HashSet},
    fmt,
    ops::Range,
    path::Path,
};

/// A range of a device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    pub offset: Sectors,
    pub size: Sectors,
}

impl Extent {
    pub fn end(self) -> Sectors {
        Sectors(self.offset.0.saturating_add(self.size.0))
    }

    /// Its sectors on a disk where its device starts at `start`.
    pub(crate) fn shifted(self, start: u64) -> Range<u64> {
        start.saturating_add(self.offset.0)..start.saturating_add(self.end().0)
    }
}

impl fmt::Display for Extent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "sectors {} to {}", self.offset, self.end().0.saturating_sub(1))
    }
}

#[derive(Clone, Debug)]
pub struct Unit {
    pub user: User,
    pub origin: Origin,
    /// An index of [`Resolved::clients`], or `None` for a public unit.
    pub client: Option<usize>,
    /// `None` while it is missing.
    pub device: Option<Device>,
    /// What `device` is. `None` while it is missing, or if the machine cannot tell.
    pub identity: Option<DeviceIdentity>,
    /// `None` while it depends on something that is missing.
    pub extent: Option<Extent>,
    /// Why it cannot be served, and what to do.
    pub offline: Option<String>,
    /// Set while its path finds another disk than its own. It then has no `device`.
    pub mismatch: Option<Mismatch>,
    /// 0 at first, and new whenever another disk takes the place of its own.
    pub epoch: u64,
    pub(crate) link: Link,
    pub(crate) standing: Standing,
    /// An index of the table's lines.
    pub(crate) line: usize,
    /// A later line gives the same unit.
    pub(crate) replaced: bool,
    /// Replaced only because two names have come to resolve alike. They may part again, so the line is kept.
    shadowed: bool,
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

    /// Reports that the unit cannot be served: an error, unless its line stands at least as high as `excused`.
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

#[derive(Clone, Debug, Default)]
pub struct Resolved {
    /// In the table's order, without those that a later line replaced.
    pub units: Vec<Unit>,
    /// Likewise.
    pub clones: Vec<CloneUnit>,
    pub(crate) clients: Clients,
    /// The same table with every known offset written out, so that no later change can slide a unit.
    pub settled: Table,
}

impl Resolved {
    pub fn clients(&self) -> &[Client] {
        &self.clients.list
    }

    /// The index of the client that goes by `name`.
    pub fn find_client(&self, name: &ClientName) -> Option<usize> {
        self.clients.find(name)
    }

    /// The host names of a client that are not believed, since they resolve to another client's address.
    pub fn disputed_hosts(&self, client: usize) -> Vec<ClientName> {
        let hosts = self.clients.list.get(client).into_iter().flat_map(|client| &client.unresolved);
        let disputed = hosts.filter(|host| self.clients.disputes.contains_key(*host));
        disputed.cloned().map(ClientName::Host).collect()
    }

    /// Makes it an error that a change takes offline a unit that it does not mention.
    pub fn refuse_outages_since(&self, before: &Self, findings: &mut Findings) {
        let offline = before.units.iter().filter(|unit| unit.offline.is_some());
        let known: HashSet<_> = offline.map(|unit| (&unit.user.client, unit.user.unit)).collect();
        for Unit { user, origin, offline, standing, .. } in &self.units {
            if let (Some(problem), Standing::Accepted) = (offline, standing)
                && !known.contains(&(&user.client, user.unit))
            {
                findings.error(origin, format!("{} would go offline: {problem}", user.title()));
            }
        }
    }
}

/// Works out and checks every unit. An `auto` unit stays where `earlier` has it, and a unit whose path finds another
/// disk than it did there is offline.
///
/// If `findings` has no error afterwards, each unit that is not offline has a device and an extent inside it.
pub fn resolve(
    table: &Table,
    earlier: &History,
    machine: &mut dyn Machine,
    findings: &mut Findings,
) -> Resolved {
    let ledger: &Ledger = earlier.ledger();
    let mut clients = Clients::gather(&table.lines, &ledger.hosts, machine, findings);
    let mut units = list_units(table, &clients, findings);
    let clones = list_clones(table, &clients, &mut units, findings);
    find_devices(&mut units, machine, findings);
    ledger.link(&mut units, &clients);
    ledger.check_disks(&mut units, machine, findings);
    ledger.check_renumbering(&units, &clients, findings);
    placing::place(&mut units, &table.lines, ledger, machine, findings);
    ledger.check_landings(&mut units, &clients, findings);
    let settled = settle(table, &units, &clones);
    units.retain(|unit| !unit.replaced);
    checks::check(&mut units, &machine.mounts(), findings);
    check_names(&mut units, &clients, findings);
    set_max_packets(&settled, &mut clients);
    set_host_nqns(&settled, &mut clients);
    Resolved { units, clones, clients, settled }
}

fn list_units(table: &Table, clients: &Clients, findings: &mut Findings) -> Vec<Unit> {
    let mut units: Vec<Unit> = Vec::new();
    let mut latest = HashMap::new();
    for (index, line) in table.lines.iter().enumerate() {
        let Some(user) = line.user() else { continue };
        let client = user.client.as_ref().and_then(|name| clients.find(name));
        if let Some(earlier) = latest.insert((client, user.unit), units.len()) {
            let earlier = &mut units[earlier];
            earlier.replaced = true;
            earlier.shadowed =
                line.standing == Standing::Accepted && earlier.user.client != user.client;
            if earlier.standing != Standing::Accepted || earlier.user.client != user.client {
                findings.warn(&line.origin, replaces(&earlier.user.title(), &earlier.origin));
            }
        }
        units.push(Unit {
            user: user.clone(),
            origin: line.origin.clone(),
            client,
            device: None,
            identity: None,
            extent: None,
            offline: None,
            mismatch: None,
            epoch: 0,
            link: Link::default(),
            standing: line.standing,
            line: index,
            replaced: false,
            shadowed: false,
        });
    }
    units
}

pub(crate) fn replaces(title: &str, origin: &Origin) -> String {
    format!("this line replaces {title} ({origin}): remove one of the two")
}

fn find_devices(units: &mut [Unit], machine: &mut dyn Machine, findings: &mut Findings) {
    let mut devices: HashMap<Box<Path>, Result<Device, String>> = HashMap::new();
    let mut identities: HashMap<Box<Path>, Option<DeviceIdentity>> = HashMap::new();
    for unit in units {
        let path = unit.user.path.as_path();
        match devices.entry(path.into()).or_insert_with(|| machine.device(path)) {
            Ok(device) => {
                unit.device = Some(device.clone());
                let identity = identities.entry(path.into());
                unit.identity =
                    identity.or_insert_with(|| identify(unit, machine, findings)).clone();
            }
            Err(_) if unit.replaced => {}
            Err(problem) => unit.fail(Standing::Starting, problem.clone(), findings),
        }
    }
}

fn identify(
    unit: &Unit,
    machine: &mut dyn Machine,
    findings: &mut Findings,
) -> Option<DeviceIdentity> {
    let identity: DeviceIdentity = machine.identity(&unit.user.path)?;
    if matches!(identity.disk, DiskIdentity::Unlabelled { .. })
        && unit.standing != Standing::Accepted
    {
        findings.warn(&unit.origin, format!(
            "{} reports no id, so another drive of its size would be taken for it: give it a serial number, or use a partition or logical volume on it",
            unit.user.device
        ));
    }
    Some(identity)
}

/// As on a Sun, a host that is unknown keeps its units.
fn check_names(units: &mut [Unit], clients: &Clients, findings: &mut Findings) {
    for unit in units {
        let Some(client) = unit.client.map(|index| &clients.list[index]) else { continue };
        let Some(host) = client.unresolved.first() else { continue };
        let problem = clients.why_unresolved(host);
        if !client.is_recognisable() {
            unit.fail(Standing::New, problem, findings);
        } else if unit.standing != Standing::Accepted {
            findings.warn(&unit.origin, problem);
        }
    }
}

fn set_max_packets(table: &Table, clients: &mut Clients) {
    for line in &table.lines {
        let (name, count) = match &line.command {
            Some(
                Command::User(User { client: Some(client), max_packets: Some(count), .. })
                | Command::Ether { client, max_packets: Some(count), .. },
            ) => (client, *count),
            _ => continue,
        };
        if let Some(index) = clients.find(name) {
            clients.list[index].max_packets = (count != 0).then_some(count);
        }
    }
}

fn set_host_nqns(table: &Table, clients: &mut Clients) {
    for line in &table.lines {
        if let Some(Command::HostNqn { client, nqn }) = &line.command
            && let Some(index) = clients.find(client)
        {
            clients.list[index].host_nqn.clone_from(nqn);
        }
    }
}

fn settle(table: &Table, units: &[Unit], clones: &[CloneUnit]) -> Table {
    let origin = Origin { source: "the effective table".into(), line: None };
    let mut commands: Vec<_> = table.lines.iter().map(|line| line.command.clone()).collect();
    let standing: HashSet<usize> = clones.iter().map(|clone| clone.line).collect();
    for (index, command) in commands.iter_mut().enumerate() {
        command
            .take_if(|command| matches!(command, Command::Clone(_)) && !standing.contains(&index));
    }
    // A replaced line stays while the next one's offset still hangs on it.
    let mut followed = false;
    for unit in units.iter().rev() {
        let offset = match (unit.extent, unit.user.size) {
            (Some(extent), _) => Offset::At(extent.offset),
            (None, Size::Whole) => Offset::At(Sectors(0)),
            (None, Size::Exactly(_)) => unit.user.offset,
        };
        let kept = !unit.replaced || unit.shadowed || followed;
        commands[unit.line] = kept.then(|| Command::User(User { offset, ..unit.user.clone() }));
        followed = kept && offset == Offset::Follow;
    }
    let line = |command| Line { origin: origin.clone(), standing: Standing::Accepted, command };
    let lines = commands.into_iter().filter(Option::is_some).map(line).collect();
    Table { version: table.version, serving: table.serving, lines }
}
