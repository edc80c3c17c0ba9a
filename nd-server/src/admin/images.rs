//! ndctl's commands for generations, and `ndctl accept` for the image store.

use super::Admin;
use super::clones::Discard;
use crate::backends::images::{ImageError, ImageLine, ImageStore, bases};
use crate::model::layout::Unit;
use nd_base::UnitName;
use nd_control::Reply;
use nd_control::accept::AcceptRequest;
use nd_control::images::ImageRequest;
use nd_sys::lock;
use partition_table::printable;
use std::fs::File;
use tracing::info;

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
            self.lay_out_again(&mut lock(&self.config), &self.current())
        } else {
            Vec::new()
        };
        self.backends.images.tidy(self.current().epoch);
        let lines: Vec<String> = [outcome?].into_iter().chain(notes).collect();
        let text: String = lines.join("\n");
        for line in text.lines() {
            info!("{}", printable(line));
        }
        Ok(text)
    }

    /// `ndctl accept`: for the images' folder, for a machine that is in doubt, and then for the disks of `user` lines.
    pub(super) fn accept_anything(&self, request: &AcceptRequest) -> Reply {
        let layout = self.layout();
        let taken: Result<Option<String>, ImageError> = match request {
            AcceptRequest::Unit { client, unit } => match self.names_of(&layout, client) {
                Ok(names) => self.backends.images.accept_machine(&layout, &names, *unit),
                Err(_) => Ok(None),
            },
            AcceptRequest::Device { path } if self.backends.images.is_at(path) => {
                self.backends.images.accept_folder(true)
            }
            AcceptRequest::All => self.backends.images.accept_folder(false),
            _ => Ok(None),
        };
        let taken: String = match taken {
            Ok(Some(taken)) => printable(&taken),
            Ok(None) => return self.accept(request),
            Err(error) => return Reply::refused(printable(&error.to_string())),
        };
        info!("{taken}");
        self.follow_images();
        if !matches!(request, AcceptRequest::All) {
            return Reply::Said(taken);
        }
        match self.accept(request) {
            Reply::Said(more) => Reply::Said(format!("{taken}\n{more}")),
            Reply::Refused { errors, .. } => Reply::refused(format!(
                "{taken}; but no unit's disk was accepted: {}",
                errors.join("; ")
            )),
            _ => Reply::Said(taken),
        }
    }

    /// Lays the table out again if the images have gone, come back or been replaced.
    pub(super) fn follow_images(&self) {
        if self.backends.images.take_change() {
            let mut config = lock(&self.config);
            self.lay_out_again(&mut config, &self.current());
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
        let images: &ImageStore = &self.backends.images;
        let layout = self.layout();
        let refuse = |reason: String| Err(ImageError::Refused(reason));
        let is_cloned = |unit: UnitName| bases(&self.current().resolved).contains(&unit);
        match request {
            ImageRequest::Publish { unit, file } if unit.is_public() && file.is_absolute() => {
                Ok(self.describe_published(unit, images.publish_file(unit, &file, opened)?))
            }
            ImageRequest::Publish { .. } => {
                refuse("publish takes a public unit and an absolute path".into())
            }
            ImageRequest::Rollback { unit, to } => {
                let may_go_live =
                    layout.public.get(&unit).is_some_and(Unit::has_line) && !is_cloned(unit);
                Ok(match images.roll_back(unit, to, may_go_live)? {
                    Some(number) => format!("{unit} is now at generation {number}"),
                    None => format!("{unit} is live again, on the device of its `user` line"),
                })
            }
            ImageRequest::RemoveGeneration { unit, generation, force } => {
                images.remove_generation(unit, generation, is_cloned(unit), force)?;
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
