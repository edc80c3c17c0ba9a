//! ndctl's commands for generations, and keeping the library in step with the table.

use super::clones::Discard;
use super::health::some_of;
use super::{Admin, effective::Effective};
use crate::backends::images::{ImageError, Library};
use crate::model::layout::{Kept, Layout, Unit};
use nd_base::UnitName;
use nd_control::Reply;
use nd_control::accept::AcceptRequest;
use nd_control::images::{ImageRequest, Problem};
use nd_sys::lock;
use partition_table::{Findings, Template, printable};
use std::collections::BTreeSet;
use std::fs::File;
use tracing::info;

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
    let is_online: bool = library.outage().is_none();
    for base in bases(table).into_iter().filter(|base| is_online && !library.has_current(*base)) {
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
    notes.extend(library.follow(layout).err().map(|error| error.to_string()));
    // A base that is not published yet is offline and not unknown, since its disk may only be late.
    let awaited = bases(table).into_iter().filter(|base| !layout.public.contains_key(base));
    for name in library.published_units().into_iter().chain(awaited).collect::<BTreeSet<UnitName>>()
    {
        let has_line = layout.public.contains_key(&name);
        layout.public.entry(name).or_default().kept = Some(Kept::Published { has_line });
    }
    notes
}

/// A table edit never discards a clone, so one that was `keep` outlasts a line that says `reset`.
pub(super) fn kept_problem(library: &Library, layout: &Layout) -> Option<Problem> {
    let kept: Vec<String> = library.kept_against_their_lines(layout);
    (!kept.is_empty()).then(|| {
        Problem::warning(
            format!(
                "these clones are still kept, though their lines now say reset: {}",
                some_of(kept)
            ),
            "`ndctl reset` discards them, and a `keep` line makes it right",
        )
    })
}

impl Admin {
    /// Returns what to tell the operator.
    pub(super) fn change_images(
        &self,
        request: ImageRequest,
        opened: Option<File>,
    ) -> Result<String, ImageError> {
        if let ImageRequest::Preview(request) = &request {
            return self.preview(request);
        }
        let outcome = self.perform(request, opened);
        let notes = if outcome.is_ok() {
            self.lay_out_again(&mut lock(&self.keeper), &self.current())
        } else {
            Vec::new()
        };
        self.library.tidy(self.current().era);
        let lines: Vec<String> = [outcome?].into_iter().chain(notes).collect();
        let text: String = lines.join("\n");
        text.lines().for_each(|line| info!("{}", printable(line)));
        Ok(text)
    }

    /// `ndctl accept`: for the images' folder, for a machine that is in doubt, and then for the disks of `user` lines.
    pub(super) fn accept_anything(&self, request: &AcceptRequest) -> Reply {
        let layout = self.layout();
        let taken: Result<Option<String>, ImageError> = match request {
            AcceptRequest::Unit { client, unit } => match self.names_of(&layout, client) {
                Ok(names) => self.library.accept_machine(&layout, &names, *unit),
                Err(_) => Ok(None),
            },
            AcceptRequest::Device { path } if self.library.is_at(path) => {
                self.library.accept_folder(true)
            }
            AcceptRequest::All => self.library.accept_folder(false),
            _ => Ok(None),
        };
        let taken: String = match taken {
            Ok(Some(taken)) => printable(&taken),
            Ok(None) => return self.accept(request),
            Err(error) => return Reply::refused(printable(&error.to_string())),
        };
        info!("{taken}");
        self.follow_library();
        match matches!(request, AcceptRequest::All).then(|| self.accept(request)) {
            Some(Reply::Said(more)) => Reply::Said(format!("{taken}\n{more}")),
            Some(Reply::Refused { errors, .. }) => {
                Reply::Said(format!("{taken}\nno unit's disk was accepted: {}", errors.join("; ")))
            }
            _ => Reply::Said(taken),
        }
    }

    /// Lays the table out again if the images have gone, come back or been replaced.
    pub(super) fn follow_library(&self) {
        if self.library.take_change() {
            let mut keeper = lock(&self.keeper);
            self.lay_out_again(&mut keeper, &self.current());
        }
    }

    pub(super) fn describe_published(&self, unit: UnitName, number: u32) -> String {
        let done: String = format!("{unit} is now at generation {number}");
        match self.boot_warning(unit) {
            Some(warning) => format!("{done}\n{warning}"),
            None => done,
        }
    }

    fn perform(&self, request: ImageRequest, opened: Option<File>) -> Result<String, ImageError> {
        let (library, layout) = (&self.library, self.layout());
        let refuse = |reason: String| Err(ImageError::Refused(reason));
        let is_cloned = |unit: UnitName| bases(&self.current()).contains(&unit);
        match request {
            ImageRequest::Publish { unit, file } if unit.is_public() && file.is_absolute() => {
                Ok(self.describe_published(unit, library.publish_file(unit, &file, opened)?))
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
            ImageRequest::Reset { client, unit } => self.discard(Discard::Reset, &client, unit),
            ImageRequest::RemoveClone { client, unit } => {
                self.discard(Discard::Remove, &client, unit)
            }
            ImageRequest::Promote { client, unit } => self.promote(&client, unit),
            ImageRequest::Preview(request) => self.preview(&request),
            ImageRequest::Undo { client, unit } => self.undo(&client, unit),
            ImageRequest::Forget { client } => self.forget_with_address(&client),
            ImageRequest::Move { client, mac, add } => self.move_machine(&client, &mac, add),
        }
    }
}
