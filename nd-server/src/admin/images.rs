//! ndctl's commands for generations and clones, and keeping the library in step with the table.

use super::{Admin, effective::Effective};
use nd_base::UnitName;
use nd_control::images::{CloneReport, ImageRequest};
use nd_server::hold;
use nd_server::images::{ImageError, Library};
use nd_server::layout::{Client, Kept, Layout, Unit};
use partition_table::{ClientName, Findings, Lifetime, Subnet, Template};
use std::collections::BTreeSet;
use std::time::{Duration, Instant};
use std::{fs::File, net::IpAddr, thread};

/// A machine that has just closed its clone is always given this long to be seen to.
const SETTLING: Duration = Duration::from_secs(3);
/// One that has gone silent is given until its session must have expired.
const EXPIRING: Duration = Duration::from_secs(40);

fn bases(table: &Effective) -> BTreeSet<UnitName> {
    let base = |template: Template| match template {
        Template::Clone { base, .. } => Some(base),
        Template::Swap { .. } => None,
    };
    table.resolved.clones.iter().filter_map(|clone| base(clone.template)).collect()
}

/// A table file may come before its first image. A command that names none is a slip.
pub fn check_bases(table: &Effective, library: &Library, is_file: bool, findings: &mut Findings) {
    let lines = table.resolved.units.iter().map(|unit| unit.user.unit);
    let known: BTreeSet<UnitName> = lines.chain(library.published_units()).collect();
    for clone in table.resolved.clones.iter().filter(|clone| clone.is_new) {
        if let Template::Clone { base, .. } = clone.template
            && !known.contains(&base)
        {
            let problem = format!(
                "{}: there is no {base} to clone: run `ndctl publish {base} FILE`",
                clone.title()
            );
            if is_file {
                findings.warn(&clone.origin, problem)
            } else {
                findings.error(&clone.origin, problem)
            }
        }
    }
}

/// Freezes the live units that are to be cloned, makes the kept clones, and adds what is published to `layout`.
/// Returns what the operator should hear.
pub fn follow(table: &Effective, library: &Library, layout: &mut Layout) -> Vec<String> {
    let mut notes = Vec::new();
    for base in bases(table).into_iter().filter(|base| !library.has_current(*base)) {
        let Some(live) = layout.public.get(&base).and_then(|unit| unit.store.as_ref()) else {
            continue;
        };
        notes.push(match library.publish(base, &**live, format!("the live {base}"), |_| Ok(())) {
            Ok(number) => format!(
                "{base} is now frozen as generation {number}, for its clones: later changes to its device need `ndctl publish`"
            ),
            Err(error) => format!("the clones of {base} are offline: {error}"),
        });
    }
    let kept = layout.clients().iter().flat_map(|client| {
        client.units.iter().filter_map(|(name, unit)| match unit.template()? {
            Template::Clone { base, lifetime: Lifetime::Keep } => {
                Some((client.names(), *name, base))
            }
            _ => None,
        })
    });
    notes.extend(library.make_clones(kept).err().map(|error| error.to_string()));
    for name in library.published_units() {
        let has_line = layout.public.contains_key(&name);
        layout.public.entry(name).or_default().kept = Some(Kept::Published { has_line });
    }
    notes
}

/// A machine's names, and its line for `unit`.
type Machine = (Vec<String>, Option<Template>);

fn machine(layout: &Layout, name: &str, unit: UnitName) -> Machine {
    let template = |client: Option<&Client>| client?.units.get(&unit).and_then(Unit::template);
    let client = match name.parse() {
        Ok(ClientName::Address(address)) => {
            return (layout.names_of(address), template(layout.client_at(address)));
        }
        Ok(ClientName::Mac(mac)) => layout.client_with(mac.0),
        _ => layout.client_named(name),
    };
    (client.map_or_else(|| vec![name.into()], Client::names), template(client))
}

pub fn clone_reports(layout: &Layout, library: &Library) -> Vec<CloneReport> {
    library.clones(|owner, unit| match machine(layout, owner, unit).1? {
        Template::Clone { lifetime, .. } => Some(lifetime.to_string()),
        Template::Swap { .. } => Some("swap".into()),
    })
}

impl Admin {
    /// Returns what to tell the operator.
    pub(super) fn change_images(
        &self,
        request: ImageRequest,
        opened: Option<File>,
    ) -> Result<String, ImageError> {
        let outcome = self.perform(request, opened);
        let notes = if outcome.is_ok() {
            self.lay_out_again(&mut hold(&self.keeper), &self.current())
        } else {
            Vec::new()
        };
        self.library.tidy(self.current().era);
        Ok([outcome?].into_iter().chain(notes).collect::<Vec<String>>().join("\n"))
    }

    fn perform(&self, request: ImageRequest, opened: Option<File>) -> Result<String, ImageError> {
        let (library, layout) = (&self.library, self.layout());
        let refuse = |reason: String| Err(ImageError::Refused(reason));
        let is_cloned = |unit: UnitName| bases(&self.current()).contains(&unit);
        match request {
            ImageRequest::Publish { unit, file } if unit.is_public() && file.is_absolute() => {
                Ok(format!(
                    "{unit} is now at generation {}",
                    library.publish_file(unit, &file, opened)?
                ))
            }
            ImageRequest::Publish { .. } => {
                refuse("publish takes a public unit and an absolute path".into())
            }
            ImageRequest::Rollback { unit, to } => {
                let may_go_live =
                    layout.public.get(&unit).is_some_and(Unit::has_line) && !is_cloned(unit);
                Ok(match library.roll_back(unit, to, may_go_live)? {
                    Some(number) => format!("{unit} is now at generation {number}"),
                    None => format!("{unit} is live again, on the device of its `user` line"),
                })
            }
            ImageRequest::RemoveGeneration { unit, generation, force } => {
                library.remove_generation(unit, generation, is_cloned(unit), force)?;
                Ok(format!("generation {generation} of {unit} is removed"))
            }
            ImageRequest::Reset { client, unit } => {
                let machines = self.machines(&layout, &client, unit)?;
                let listed: Vec<Machine> =
                    machines.into_iter().filter(|(_, line)| line.is_some()).collect();
                if listed.is_empty() && !client.contains('/') {
                    return refuse(format!(
                        "{client} has no clone as its {unit}: `ndctl status` lists them"
                    ));
                }
                self.once_stopped(|| library.reset(&listed, unit))?;
                Ok(format!("{unit} of {client} starts clean, on the current generation"))
            }
            ImageRequest::Promote { client, unit } => {
                let machines = self.machines(&layout, &client, unit)?;
                let ([(names, _)], false) = (&machines[..], client.contains('/')) else {
                    return refuse(
                        "only one machine's clone can be promoted: name that machine".into(),
                    );
                };
                let (base, number) = self.once_stopped(|| library.promote(names, unit))?;
                Ok(format!("{base} is now at generation {number}"))
            }
            ImageRequest::RemoveClone { client, unit } => {
                let owners = library.owners(unit);
                let mut machines = self.machines(&layout, &client, unit)?;
                machines.retain(|(names, _)| names.iter().any(|name| owners.contains(name)));
                if machines.is_empty() {
                    return refuse(format!(
                        "{client} has no clone as its {unit}: `ndctl status` lists them"
                    ));
                }
                machines.iter_mut().for_each(|(_, line)| *line = None);
                self.once_stopped(|| library.reset(&machines, unit))?;
                Ok(format!("{unit} of {client} is removed"))
            }
        }
    }

    /// All that the machine which the operator has named goes by. There is at least one.
    pub(super) fn names_of(&self, layout: &Layout, client: &str) -> Result<Vec<String>, String> {
        let (name, table) = (client.parse::<ClientName>()?, self.current());
        let known = table.resolved.find_client(&name).and_then(|index| table.names.get(index));
        Ok(machine(layout, &known.map_or(name.to_string(), ToString::to_string), UnitName::ROOT).0)
    }

    /// The machine that the operator has named, or those of a subnet that have an overlay for `unit`.
    fn machines(
        &self,
        layout: &Layout,
        client: &str,
        unit: UnitName,
    ) -> Result<Vec<Machine>, ImageError> {
        if !client.contains('/') {
            let names = self.names_of(layout, client).map_err(ImageError::Refused)?;
            return Ok(vec![machine(layout, &names[0], unit)]);
        }
        let subnet: Subnet = client.parse().map_err(ImageError::Refused)?;
        let is_there =
            |name: &String| name.parse().is_ok_and(|address: IpAddr| subnet.contains(address));
        let all = self.library.owners(unit).into_iter().map(|owner| machine(layout, &owner, unit));
        Ok(all.filter(|(names, _)| names.iter().any(is_there)).collect())
    }

    /// A machine that was switched off still has its units open until its sessions expire.
    fn once_stopped<T>(&self, change: impl Fn() -> Result<T, ImageError>) -> Result<T, ImageError> {
        let started = Instant::now();
        loop {
            let outcome = change();
            let Err(ImageError::InUse { client, .. }) = &outcome else { return outcome };
            let answers = || {
                let mut sessions = self.server.status().sessions.into_iter();
                sessions.any(|session| session.client == *client && !session.is_silent)
            };
            if started.elapsed() > EXPIRING || started.elapsed() > SETTLING && answers() {
                return outcome;
            }
            thread::sleep(Duration::from_millis(100));
        }
    }
}
