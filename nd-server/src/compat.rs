//! The paths and names that earlier releases of this library had.

use crate::backends::images::{ImageStore, Opener, Query, Resolution};
use crate::core::Core;
use nd_base::{Refusal, UnitName};

pub use crate::backends::{local, search};
pub use crate::io::{disks, door, group};
pub use crate::model::{message, progress};
pub use nd_sys::lock as hold;

#[doc(hidden)]
pub mod images {
    pub use crate::backends::images::*;
    pub use crate::backends::images::{
        ImageStore as Library, OpenPin as Loan, Query as Want, Resolution as Lent,
    };
}

#[doc(hidden)]
pub mod layout {
    pub use crate::backends::images::ImageKind as Kept;
    pub use crate::model::layout::*;
}

#[doc(hidden)]
pub mod pooled {
    pub use crate::backends::pools::{InternalExport as Annex, InternalExports as Annexes, Pooled};
}

#[doc(hidden)]
impl Core {
    pub fn review_locals(&mut self) {
        self.review_locks();
    }
}

#[doc(hidden)]
impl ImageStore {
    pub fn lend(&self, queries: &[Query]) -> Vec<Result<Resolution, Refusal>> {
        self.resolve(queries)
    }

    pub fn has_lent(&self, unit: UnitName, opener: Opener) -> bool {
        self.has_pinned(unit, opener)
    }
}
