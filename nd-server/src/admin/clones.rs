//! ndctl's commands for clones and the machines that own them.

use super::Admin;
use super::listing::some_of;
use crate::backends::images::{ImageError, ImageLine, Owner};
use crate::model::layout::Layout;
use nd_base::UnitName;
use nd_control::images::{ImageRequest, ago};
use partition_table::{ClientName, CloneUnit, Lifetime, Mac, Recipient, Subnet, Template};
use std::collections::HashSet;
use std::thread;
use std::time::{Duration, Instant};

/// A machine that has just closed its clone is always given this long for its close to arrive.
const SETTLING: Duration = Duration::from_secs(3);
/// One that has gone silent is given until its session must have expired.
const EXPIRING: Duration = Duration::from_secs(40);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Discard {
    Reset,
    Remove,
}

/// The machines that a command names.
struct Selection {
    chosen: Vec<Owner>,
    /// In the subnet, but with a `keep` line of their own.
    spared: Vec<Owner>,
}

impl Selection {
    /// Lines for the operator. `verb` starts the list of the chosen.
    fn describe(&self, verb: &str) -> Vec<String> {
        let list = |owners: &[Owner]| -> String {
            owners.iter().map(|owner| &*owner.label).collect::<Vec<&str>>().join(", ")
        };
        let mut lines: Vec<String> = vec![match self.chosen.len() {
            0 => "no machine of the subnet's has this clone".into(),
            count => format!("{verb} ({count}): {}", list(&self.chosen)),
        }];
        if !self.spared.is_empty() {
            lines.push(format!("left alone, for their own `keep` lines: {}", list(&self.spared)));
        }
        lines
    }
}

fn no_clone(client: &str, unit: UnitName) -> ImageError {
    ImageError::Refused(format!("{client} has no clone as its {unit}: `ndctl status` lists them"))
}

impl Admin {
    pub(super) fn discard(
        &self,
        what: Discard,
        client: &str,
        unit: UnitName,
    ) -> Result<String, ImageError> {
        let layout = self.layout();
        let selection: Selection = self.select(&layout, what, client, unit)?;
        let keys: Vec<String> = selection.chosen.iter().map(|owner| owner.key.clone()).collect();
        self.once_stopped(|| {
            self.backends.images.discard(&layout, &keys, unit, what == Discard::Reset)
        })?;
        let mut lines: Vec<String> = vec![match what {
            Discard::Reset => format!("{unit} of {client} starts clean, on the current generation"),
            Discard::Remove => format!("{unit} of {client} is removed"),
        }];
        if client.contains('/') {
            lines.extend(selection.describe("discarded"));
        }
        let is_theirs = |label: &String| selection.chosen.iter().any(|owner| owner.label == *label);
        if self
            .backends
            .images
            .discarded()
            .iter()
            .any(|old| old.unit == unit && is_theirs(&old.client))
        {
            let whom: &str = if client.contains('/') { "CLIENT" } else { client };
            lines.push(format!(
                "`ndctl undo {whom} {}` brings it back, for 7 days or until its room is needed",
                unit.number()
            ));
        }
        Ok(lines.join("\n"))
    }

    /// Empty where the command would discard nothing.
    pub(super) fn preview(&self, request: &ImageRequest) -> Result<String, ImageError> {
        let (what, client, unit) = match request {
            ImageRequest::Reset { client, unit } => (Discard::Reset, client, *unit),
            ImageRequest::RemoveClone { client, unit } => (Discard::Remove, client, *unit),
            _ => {
                return Err(ImageError::Refused(
                    "only reset and remove-clone have a preview".into(),
                ));
            }
        };
        let selection: Selection = self.select(&self.layout(), what, client, unit)?;
        if selection.chosen.is_empty() {
            return Ok(String::new());
        }
        Ok(selection.describe(&format!("this discards {unit} of these machines")).join("\n"))
    }

    fn select(
        &self,
        layout: &Layout,
        what: Discard,
        client: &str,
        unit: UnitName,
    ) -> Result<Selection, ImageError> {
        if let Some(outage) = self.backends.images.outage() {
            return Err(ImageError::Refused(outage.to_string()));
        }
        let is_meant = |owner: &Owner| {
            owner.has_overlay && (what == Discard::Remove || owner.template.is_some())
        };
        if !client.contains('/') {
            let names: Vec<String> = self.names_of(layout, client).map_err(ImageError::Refused)?;
            let chosen: Vec<Owner> = self
                .backends
                .images
                .owner(layout, &names, unit)
                .filter(is_meant)
                .into_iter()
                .collect();
            // A clone that is yet to be made is clean already.
            let line = layout.client_called(&names[0]).and_then(|client| client.units.get(&unit));
            let is_clean: bool =
                what == Discard::Reset && line.is_some_and(|line| line.template().is_some());
            let mut subnets = self.known_networks().into_iter();
            if chosen.is_empty()
                && layout.client_called(&names[0]).is_none_or(|client| client.name.is_empty())
                && let Some(subnet) = subnets.find(|subnet| {
                    subnet.prefix() <= 30 && subnet.network().to_string() == names[0]
                })
            {
                return Err(ImageError::Refused(format!(
                    "{client} is the address of a network, and has no clone: for all of its machines, write {subnet}"
                )));
            }
            if chosen.is_empty() && !is_clean {
                return Err(no_clone(client, unit));
            }
            return Ok(Selection { chosen, spared: Vec::new() });
        }
        let subnet: Subnet = client.parse().map_err(ImageError::Refused)?;
        let is_there = |owner: &Owner| {
            let listed =
                layout.client_named(&owner.name).into_iter().flat_map(|client| &client.addresses);
            owner.address.iter().chain(listed).any(|address| subnet.contains(*address))
        };
        let mut owners: Vec<Owner> = self.backends.images.owners(layout, unit);
        owners.retain(|owner| is_meant(owner) && is_there(owner));
        owners.sort_by_key(|owner| owner.address);
        let selection: Selection = self.spare_own_lines(layout, owners, subnet, unit);
        match (what, &selection.chosen[..], &selection.spared[..]) {
            (Discard::Remove, [], []) => Err(no_clone(client, unit)),
            (Discard::Remove, [], spared) => Err(ImageError::Refused(format!(
                "every machine of {client} has a `keep` line of its own ({}): name each",
                some_of(spared.iter().map(|owner| owner.label.clone()).collect())
            ))),
            _ => Ok(selection),
        }
    }

    /// A narrower subnet's line counts as a machine's own, where `subnet` has a line too.
    fn spare_own_lines(
        &self,
        layout: &Layout,
        owners: Vec<Owner>,
        subnet: Subnet,
        unit: UnitName,
    ) -> Selection {
        let table = self.current();
        let lines: Vec<&CloneUnit> =
            table.resolved.clones.iter().filter(|line| line.unit == unit).collect();
        let has_line: bool = lines.iter().any(|line| line.recipient == Recipient::Subnet(subnet));
        let named: HashSet<&str> =
            lines.iter().filter_map(|line| Some(&**table.names.get(line.client?)?)).collect();
        let narrower: Vec<Subnet> = (lines.iter())
            .filter_map(|line| match line.recipient {
                Recipient::Subnet(other) if has_line && other.prefix() > subnet.prefix() => {
                    Some(other)
                }
                _ => None,
            })
            .collect();
        let has_own_keep_line = |owner: &Owner| {
            let is_named: bool = layout
                .client_called(&owner.name)
                .is_some_and(|client| named.contains(&*client.name));
            let is_narrower = |address| narrower.iter().any(|other| other.contains(address));
            matches!(owner.template, Some(Template::Clone { lifetime: Lifetime::Keep, .. }))
                && (is_named || owner.address.is_some_and(is_narrower))
        };
        let (spared, chosen) = owners.into_iter().partition(has_own_keep_line);
        Selection { chosen, spared }
    }

    pub(super) fn promote(&self, client: &str, unit: UnitName) -> Result<String, ImageError> {
        let layout = self.layout();
        let names: Vec<String> = self.one_machine(&layout, client, "promote")?;
        let owner: Owner = self
            .backends
            .images
            .owner(&layout, &names, unit)
            .ok_or_else(|| no_clone(client, unit))?;
        let (base, number) =
            self.once_stopped(|| self.backends.images.promote(&owner.key, unit))?;
        Ok(self.describe_published(base, number))
    }

    pub(super) fn undo(&self, client: &str, unit: UnitName) -> Result<String, ImageError> {
        let layout = self.layout();
        let names: Vec<String> = self.one_machine(&layout, client, "undo")?;
        let (discarded_at, others) =
            self.once_stopped(|| self.backends.images.undo(&layout, &names, unit))?;
        let done: String =
            format!("{client} has the {unit} that was discarded {}", ago(discarded_at));
        Ok(match others {
            0 => done,
            1 => format!("{done}\nanother `undo` brings back its other one"),
            _ => format!("{done}\nit has {others} others, which further undos bring back in turn"),
        })
    }

    pub(super) fn forget(&self, client: &str) -> Result<String, ImageError> {
        let layout = self.layout();
        let names: Vec<String> = self.one_machine(&layout, client, "forget")?;
        let (label, units) = self.once_stopped(|| self.backends.images.forget(&layout, &names))?;
        let hint = |unit: &UnitName| {
            format!(
                "\n`ndctl undo {label} {}` brings back its {unit}, for 7 days or until its room is needed",
                unit.number()
            )
        };
        Ok(format!(
            "{label} is forgotten, and its clones are discarded{}",
            units.iter().map(hint).collect::<String>()
        ))
    }

    pub(super) fn move_machine(
        &self,
        client: &str,
        mac: &str,
        adds: bool,
    ) -> Result<String, ImageError> {
        let layout = self.layout();
        let names: Vec<String> = self.one_machine(&layout, client, "move")?;
        let mac: Mac = mac.parse().map_err(ImageError::Refused)?;
        let (label, macs, has_discarded) =
            self.once_stopped(|| self.backends.images.move_machine(&layout, &names, mac, adds))?;
        let done: String = format!("the clones of {label} now go to {}", macs.join(" and "));
        if !has_discarded {
            return Ok(done);
        }
        Ok(format!(
            "{done}\nthose that {mac} had of its own are discarded, and `ndctl undo {mac} UNIT` brings one back"
        ))
    }

    fn one_machine(
        &self,
        layout: &Layout,
        client: &str,
        command: &str,
    ) -> Result<Vec<String>, ImageError> {
        match (client.contains('/'), self.backends.images.outage()) {
            (true, _) => {
                Err(format!("{command} takes one machine, not a subnet: name that machine"))
            }
            (false, Some(outage)) => Err(outage.to_string()),
            (false, None) => self.names_of(layout, client),
        }
        .map_err(ImageError::Refused)
    }

    /// All that the machine which the operator has named goes by. There is at least one.
    pub(super) fn names_of(&self, layout: &Layout, client: &str) -> Result<Vec<String>, String> {
        let name: ClientName = client.parse()?;
        let table = self.current();
        let known = table.resolved.find_client(&name).and_then(|index| table.names.get(index));
        let name: String = known.map_or(name.to_string(), ToString::to_string);
        let named = layout.client_called(&name).filter(|client| !client.name.is_empty());
        Ok(named.map_or_else(|| vec![name], |client| client.names()))
    }

    /// A machine that was switched off still has its units open until its sessions expire.
    fn once_stopped<T>(&self, change: impl Fn() -> Result<T, ImageError>) -> Result<T, ImageError> {
        let started = Instant::now();
        loop {
            let outcome = change();
            let Err(ImageError::InUse { client, address, .. }) = &outcome else { return outcome };
            let answers = || {
                let mut sessions = self.server.status().sessions.into_iter();
                sessions.any(|session| {
                    (session.client == *client || Some(session.address.to_canonical()) == *address)
                        && !session.is_silent
                })
            };
            if started.elapsed() > EXPIRING || (started.elapsed() > SETTLING && answers()) {
                return outcome;
            }
            thread::sleep(Duration::from_millis(100));
        }
    }
}
