//! What the table says of a unit whose bytes the image store chooses.

use crate::model::layout::Unit;
use nd_base::Sectors;
use partition_table::Template;

/// A unit whose bytes the image store chooses at each open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ImageKind {
    /// A public unit that has generations, or that waits for its first.
    Published {
        /// Whether a `user` line also gives it a live device, which the rest of its [`Unit`] then describes.
        has_line: bool,
    },
    /// A machine's clone or swap.
    Own(Template),
}

/// The most room that a clone may take.
#[derive(Clone, Copy, Debug)]
struct QuotaOption(Sectors);

/// The image store's details of a unit.
pub(crate) trait ImageLine {
    fn set_image_kind(&mut self, kind: ImageKind, quota: Option<Sectors>);

    fn image_kind(&self) -> Option<ImageKind>;

    fn quota(&self) -> Option<Sectors>;

    /// None unless it is a clone or swap.
    fn template(&self) -> Option<Template> {
        match self.image_kind()? {
            ImageKind::Own(template) => Some(template),
            ImageKind::Published { .. } => None,
        }
    }

    /// Whether a `user` line gives it a device.
    fn has_line(&self) -> bool {
        matches!(self.image_kind(), None | Some(ImageKind::Published { has_line: true }))
    }
}

impl ImageLine for Unit {
    fn set_image_kind(&mut self, kind: ImageKind, quota: Option<Sectors>) {
        self.is_chosen_at_open = true;
        self.details.insert(kind);
        if let Some(quota) = quota {
            self.details.insert(QuotaOption(quota));
        }
    }

    fn image_kind(&self) -> Option<ImageKind> {
        self.details.get().copied()
    }

    fn quota(&self) -> Option<Sectors> {
        self.details.get().map(|QuotaOption(quota)| *quota)
    }
}
