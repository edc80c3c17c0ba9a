//! A set of blocks that is read with no lock, and costs memory only where it has members.

use super::format::{BLOCK, PAGE_BLOCKS};
use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};

const PAGE_WORDS: u64 = PAGE_BLOCKS / 64;

#[derive(Debug)]
pub struct BlockSet {
    pages: Vec<OnceLock<Box<[AtomicU64]>>>,
}

impl BlockSet {
    pub fn new(pages: u64) -> Self {
        Self { pages: (0..pages).map(|_| OnceLock::new()).collect() }
    }

    fn word(&self, index: u64) -> u64 {
        let page = self.pages.get((index / PAGE_WORDS) as usize).and_then(OnceLock::get);
        page.map_or(0, |words| words[(index % PAGE_WORDS) as usize].load(Ordering::Acquire))
    }

    fn add_to_word(&self, index: u64, bits: u64) {
        if let Some(page) = self.pages.get((index / PAGE_WORDS) as usize).filter(|_| bits != 0) {
            let words = page.get_or_init(|| (0..PAGE_WORDS).map(|_| AtomicU64::new(0)).collect());
            words[(index % PAGE_WORDS) as usize].fetch_or(bits, Ordering::Release);
        }
    }

    pub fn contains(&self, block: u64) -> bool {
        self.word(block / 64) & (1 << (block % 64)) != 0
    }

    /// Whether it holds the first of `blocks`, and where the run ends that is like the first.
    pub fn run(&self, blocks: Range<u64>) -> (bool, u64) {
        let is_in: bool = self.contains(blocks.start);
        let mut at: u64 = blocks.start;
        while at < blocks.end {
            let word = self.word(at / 64);
            let differing: u64 = if is_in { !word } else { word };
            match differing >> (at % 64) {
                0 => at = (at / 64 + 1) * 64,
                unlike => return (is_in, blocks.end.min(at + u64::from(unlike.trailing_zeros()))),
            }
        }
        (is_in, blocks.end)
    }

    pub fn contains_all(&self, blocks: Range<u64>) -> bool {
        self.run(blocks.clone()) == (true, blocks.end)
    }

    pub fn insert(&self, blocks: Range<u64>) {
        for block in blocks {
            self.add_to_word(block / 64, 1 << (block % 64));
        }
    }

    pub fn has_page(&self, page: u64) -> bool {
        self.pages.get(page as usize).is_some_and(|words| words.get().is_some())
    }

    /// As it is stored.
    pub fn page(&self, page: u64) -> [u8; BLOCK as usize] {
        let mut bytes = [0; BLOCK as usize];
        for (index, word) in (page * PAGE_WORDS..).zip(bytes.as_chunks_mut().0) {
            *word = self.word(index).to_le_bytes();
        }
        bytes
    }

    pub fn insert_page(&self, page: u64, bytes: &[u8]) {
        for (index, word) in (page * PAGE_WORDS..).zip(bytes.as_chunks().0) {
            self.add_to_word(index, u64::from_le_bytes(*word));
        }
    }
}
