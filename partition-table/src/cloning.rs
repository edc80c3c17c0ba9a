//! Works out the units of the `clone` lines, and which line wins where several give the same unit.

use crate::clients::Clients;
use crate::unit::replacement_warning;
use crate::{CloneUnit, Command, Findings, Recipient, Standing, Subnet, Table, Unit};
use nd_base::UnitName;
use std::collections::HashMap;

fn key(clone: &CloneUnit) -> (Option<usize>, Option<Subnet>, UnitName) {
    match clone.recipient {
        Recipient::Client(_) => (clone.client, None, clone.unit),
        Recipient::Subnet(subnet) => (None, Some(subnet), clone.unit),
    }
}

/// Of the `user` and `clone` lines that give one unit, the last counts. Those of `units` that lose are marked.
pub(crate) fn list_clones(
    table: &Table,
    clients: &Clients,
    units: &mut [Unit],
    findings: &mut Findings,
) -> Vec<CloneUnit> {
    let mut latest: HashMap<_, CloneUnit> = HashMap::new();
    for (index, line) in table.lines.iter().enumerate() {
        let Some(Command::Clone(given)) = &line.command else { continue };
        let client = match &given.recipient {
            Recipient::Client(name) => clients.find(name),
            Recipient::Subnet(_) => None,
        };
        let is_new = line.standing != Standing::Accepted;
        if is_new && let Some(client) = client {
            for host in &clients.list[client].unresolved {
                findings.warn(&line.origin, clients.why_unresolved(host));
            }
        }
        for (unit, template) in given.units() {
            let is_swap: bool = unit != given.unit;
            let clone = CloneUnit {
                recipient: given.recipient.clone(),
                client,
                unit,
                template,
                quota: given.quota.filter(|_| !is_swap),
                sync: given.sync && !is_swap,
                origin: line.origin.clone(),
                is_new,
                line: index,
            };
            if let Some(earlier) =
                latest.insert(key(&clone), clone).filter(|earlier| earlier.is_new)
            {
                findings.warn(&line.origin, replacement_warning(&earlier.title(), &earlier.origin));
            }
        }
    }
    for unit in units.iter_mut().filter(|unit| !unit.replaced && unit.client.is_some()) {
        let key = (unit.client, None, unit.user.unit);
        match latest.get(&key) {
            Some(clone) if clone.line > unit.line => {
                unit.replaced = true;
                findings.warn(&clone.origin, replacement_warning(&unit.user.title(), &unit.origin));
            }
            Some(clone) => {
                findings.warn(&unit.origin, replacement_warning(&clone.title(), &clone.origin));
                latest.remove(&key);
            }
            None => {}
        }
    }
    let mut clones: Vec<CloneUnit> = latest.into_values().collect();
    clones.sort_by_key(|clone| (clone.line, clone.unit));
    clones
}
