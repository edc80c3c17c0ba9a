//! A dirty map: one bit for each region of a unit.

use std::ops::RangeInclusive;

pub const WORDS: usize = 960;
pub const REGIONS: u64 = WORDS as u64 * 64;

/// A range of region numbers, all below [`REGIONS`].
pub type Regions = RangeInclusive<usize>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Map(pub [u64; WORDS]);

impl Default for Map {
    fn default() -> Self {
        Self([0; WORDS])
    }
}

impl Map {
    pub fn has(&self, region: usize) -> bool {
        self.0[region / 64] >> (region % 64) & 1 != 0
    }

    pub fn has_any(&self, mut regions: Regions) -> bool {
        regions.any(|region| self.has(region))
    }

    pub fn mark(&mut self, regions: Regions) {
        for region in regions {
            self.0[region / 64] |= 1 << (region % 64);
        }
    }

    pub fn take_first(&mut self) -> Option<usize> {
        let (index, word) = self.0.iter_mut().enumerate().find(|(_, word)| **word != 0)?;
        let bit = word.trailing_zeros() as usize;
        *word &= *word - 1;
        Some(index * 64 + bit)
    }

    pub fn add(&mut self, other: &Self) {
        for (ours, theirs) in self.0.iter_mut().zip(&other.0) {
            *ours |= theirs;
        }
    }

    pub fn remove(&mut self, other: &Self) {
        for (ours, theirs) in self.0.iter_mut().zip(&other.0) {
            *ours &= !theirs;
        }
    }

    pub fn keep(&mut self, other: &Self) {
        for (ours, theirs) in self.0.iter_mut().zip(&other.0) {
            *ours &= theirs;
        }
    }

    pub fn clear(&mut self) {
        self.0.fill(0);
    }

    pub fn is_empty(&self) -> bool {
        self.0 == [0; WORDS]
    }

    pub fn count(&self) -> u64 {
        self.0.iter().map(|word| u64::from(word.count_ones())).sum()
    }
}
