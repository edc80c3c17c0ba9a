//! A range of sectors.

use nd_base::Sectors;
use serde::{Deserialize, Serialize};
use std::{fmt, ops::Range};

/// A range of a device's sectors.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    /// The first sector, counted from the start of the device.
    pub offset: Sectors,
    /// The number of sectors.
    pub size: Sectors,
}

impl Extent {
    /// The sector just past the range. It saturates.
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
