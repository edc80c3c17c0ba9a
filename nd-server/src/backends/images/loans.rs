//! Which pins are open at this moment.

use super::catalog::{FileId, Opener};
use nd_base::UnitName;
use nd_sys::lock;
use std::collections::HashMap;
use std::sync::{Arc, Mutex};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Borrower {
    pub owner: String,
    pub unit: UnitName,
    pub opener: Opener,
    pub file: FileId,
}

impl Borrower {
    /// False for a public unit's live device.
    pub fn is_of_library(&self) -> bool {
        self.file != FileId::LIVE
    }
}

#[derive(Debug, Default)]
pub(super) struct Loans {
    pub open: HashMap<Borrower, usize>,
    /// Closed on purpose since the catalog last changed.
    pub lapsed: Vec<Borrower>,
}

/// Lasts for as long as a request of its open can reach the file.
#[derive(Debug)]
pub struct Loan {
    loans: Arc<Mutex<Loans>>,
    borrower: Borrower,
    pub was_closed_on_purpose: bool,
}

impl Loan {
    pub(super) fn new(loans: &Arc<Mutex<Loans>>, borrower: Borrower) -> Self {
        *lock(loans).open.entry(borrower.clone()).or_default() += 1;
        Self { loans: loans.clone(), borrower, was_closed_on_purpose: false }
    }

    /// False for a public unit's live device.
    pub fn is_of_library(&self) -> bool {
        self.borrower.is_of_library()
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        let mut loans = lock(&self.loans);
        if let Some(count) = loans.open.get_mut(&self.borrower).filter(|count| **count > 1) {
            *count -= 1;
            return;
        }
        loans.open.remove(&self.borrower);
        // A Sun's units are closed whenever it is idle.
        if self.was_closed_on_purpose && self.borrower.opener != Opener::Sun {
            loans.lapsed.push(self.borrower.clone());
        }
    }
}
