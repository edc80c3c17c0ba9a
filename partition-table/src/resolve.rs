//! From a table to its clients and extents.

use crate::{
    CloneUnit, Command, Device, DeviceIdentity, DiskIdentity, Findings, History, Machine, Offset,
    Origin, Resolved, Size, Standing, Table, Unit, User, checks,
    clients::Clients,
    cloning::list_clones,
    inventory::Inventory,
    placing,
    table::Line,
    unit::{Remembered, replacement_warning},
};
use nd_base::Sectors;
use std::{
    collections::{HashMap, HashSet},
    path::Path,
};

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
    let inventory: &Inventory = earlier.inventory();
    let mut clients = Clients::gather(&table.lines, &inventory.hosts, machine, findings);
    let mut units = list_units(table, &clients, findings);
    let clones = list_clones(table, &clients, &mut units, findings);
    find_devices(&mut units, machine, findings);
    inventory.look_up(&mut units, &clients);
    inventory.check_disks(&mut units, machine, findings);
    inventory.check_renumbering(&units, &clients, findings);
    placing::place(&mut units, &table.lines, inventory, machine, findings);
    inventory.check_reuse(&mut units, &clients, findings);
    let settled = effective_table(table, &units, &clones);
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
                findings.warn(
                    &line.origin,
                    replacement_warning(&earlier.user.title(), &earlier.origin),
                );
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
            remembered: Remembered::default(),
            standing: line.standing,
            line: index,
            replaced: false,
            shadowed: false,
        });
    }
    units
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

fn effective_table(table: &Table, units: &[Unit], clones: &[CloneUnit]) -> Table {
    let origin = Origin { source: "the effective table".into(), line: None };
    let mut commands: Vec<_> = table.lines.iter().map(|line| line.command.clone()).collect();
    let live_clones: HashSet<usize> = clones.iter().map(|clone| clone.line).collect();
    for (index, command) in commands.iter_mut().enumerate() {
        if matches!(command, Some(Command::Clone(_))) && !live_clones.contains(&index) {
            *command = None;
        }
    }
    // A replaced line stays while the next one's offset still depends on it.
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
