//! Boot sets: the blocks of a generation that its machines read as they boot, compressed once and sent ahead.
//!
//! Each machine reports what its boot has read. One thread turns those reports into a file beside the generation's.
//! A set only saves time, so whatever goes wrong with one, machines still boot by reading their clones.

mod file;
mod learning;
mod root;
mod traces;

pub(super) use learning::Learner;

use super::catalog::Generation;
use nd_base::UnitName;

/// The generation that a clone is made of.
#[derive(Clone, Debug)]
pub(super) struct Base {
    pub unit: UnitName,
    pub number: u32,
    pub generation: Generation,
}
