//! How much memory the queues and buffers of attached units may take on this machine.

use std::fs;

/// A machine with less than this available gets the smallest of everything.
const SMALL: usize = 512 << 20;
/// One with less than this gets no boot set either.
const TINY: usize = 256 << 20;
const LARGEST_WRITE_BUFFER: usize = 64 << 20;
const LARGEST_BOOT_SET: usize = 256 << 20;

/// Sizes that follow from the memory that a machine has to spare.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MemoryBudget {
    available: usize,
}

impl MemoryBudget {
    /// For a machine that has `available` bytes to spare.
    pub const fn new(available: usize) -> Self {
        Self { available }
    }

    /// By what Linux says is available now. Where it does not say, the machine counts as small.
    pub fn of_this_machine() -> Self {
        let text: String = fs::read_to_string("/proc/meminfo").unwrap_or_default();
        let line: Option<&str> = text.lines().find_map(|line| line.strip_prefix("MemAvailable:"));
        let kib: Option<usize> = line.and_then(|line| line.split_whitespace().next()?.parse().ok());
        Self::new(kib.unwrap_or(0).saturating_mul(1024))
    }

    pub(crate) const fn is_small(self) -> bool {
        self.available < SMALL
    }

    /// The bytes that each of so many writable units may keep until a flush. A root and its swap count as the least.
    pub(crate) fn write_buffer(self, writers: usize) -> usize {
        let for_all: usize = self.available.saturating_sub(SMALL) / 6;
        (for_all / writers.max(2)).min(LARGEST_WRITE_BUFFER) >> 20 << 20
    }

    /// The bytes that a boot set may take while the machine boots.
    pub(crate) fn boot_set(self) -> usize {
        (self.available.saturating_sub(TINY) / 4).min(LARGEST_BOOT_SET)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_small_machine_gets_nothing_more_and_a_large_one_a_bounded_share() {
        let sizes = |mib: usize, writers: usize| {
            let budget = MemoryBudget::new(mib << 20);
            [budget.write_buffer(writers) >> 20, budget.boot_set() >> 20]
        };
        assert_eq!(sizes(256, 2), [0, 0]);
        assert_eq!(sizes(896, 1), [32, 160]);
        assert_eq!(sizes(1 << 20, 2), [64, 256]);
        assert_eq!(sizes(4096, 64), [9, 256]);
    }
}
