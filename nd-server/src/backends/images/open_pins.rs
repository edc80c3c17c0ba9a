//! Which pins are open at this moment.

use super::catalog::{FileId, Opener};
use nd_base::UnitName;
use nd_sys::lock;
use std::collections::HashMap;
use std::sync::{Arc, Mutex};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct PinKey {
    pub owner: String,
    pub unit: UnitName,
    pub opener: Opener,
    pub file: FileId,
}

impl PinKey {
    /// False for a public unit's live device.
    pub fn is_stored(&self) -> bool {
        self.file != FileId::LIVE
    }
}

#[derive(Debug, Default)]
pub(super) struct OpenPins {
    pub open: HashMap<PinKey, usize>,
    /// Closed on purpose since the catalog last changed.
    pub closed: Vec<PinKey>,
}

/// Keeps one open's file from being removed. It lasts for as long as a request of its open can reach the file.
#[derive(Debug)]
pub struct OpenPin {
    open_pins: Arc<Mutex<OpenPins>>,
    pin_key: PinKey,
    was_closed_on_purpose: bool,
}

impl OpenPin {
    pub(super) fn new(open_pins: &Arc<Mutex<OpenPins>>, pin_key: PinKey) -> Self {
        *lock(open_pins).open.entry(pin_key.clone()).or_default() += 1;
        Self { open_pins: open_pins.clone(), pin_key, was_closed_on_purpose: false }
    }
}

impl crate::model::backend::Pin for OpenPin {
    fn close(&mut self, on_purpose: bool) {
        self.was_closed_on_purpose = on_purpose;
    }
}

impl Drop for OpenPin {
    fn drop(&mut self) {
        let mut open_pins = lock(&self.open_pins);
        if let Some(count) = open_pins.open.get_mut(&self.pin_key).filter(|count| **count > 1) {
            *count -= 1;
            return;
        }
        open_pins.open.remove(&self.pin_key);
        // The units of a client that has no connection are closed whenever it is idle.
        if self.was_closed_on_purpose && self.pin_key.opener != Opener::Address {
            open_pins.closed.push(self.pin_key.clone());
        }
    }
}
