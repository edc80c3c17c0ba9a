//! A disk that can fail, with a cache that a power cut empties.

use nd_base::{Errno, Op, Request};
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::{fmt, io};
use store::Store;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Reads,
    /// Each is done in part.
    Writes,
    /// As on Linux, what was to be written then counts as clean: it can still be read, but no later flush saves it.
    Flushes,
    Everything,
}

#[derive(Clone)]
struct Block {
    /// What was last flushed, then each value written since.
    values: Vec<Vec<u8>>,
    is_dirty: bool,
}

#[derive(Default)]
pub struct State {
    /// A missing block is zeros.
    blocks: BTreeMap<u64, Block>,
    pub fault: Option<Fault>,
    pub errors: u64,
    /// A flush has failed, or what it did not save has left the cache, since the world last looked.
    pub has_lost_writes: bool,
}

pub struct Disk {
    size: u64,
    /// Bytes that a power cut keeps or loses as one.
    block: u64,
    state: Mutex<State>,
}

impl Disk {
    pub fn new(size: u64, block: u64) -> Arc<Self> {
        Arc::new(Self { size, block, state: Mutex::default() })
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// Another disk, which holds what this one reads as.
    pub fn copy(&self) -> Arc<Self> {
        let copy = Self::new(self.size, self.block);
        for (number, block) in &self.state().blocks {
            let values = vec![block.values.last().unwrap().clone()];
            copy.state().blocks.insert(*number, Block { values, is_dirty: false });
        }
        copy
    }

    /// Returns how many blocks went back to an older value.
    pub fn lose_power(&self, random: &mut fastrand::Rng) -> u64 {
        let forget = |Block { values, .. }: &mut Block| {
            let newest = values.last().cloned();
            *values = vec![values.swap_remove(random.usize(..values.len()))];
            u64::from(newest.as_ref() != values.last())
        };
        self.state().blocks.values_mut().map(forget).sum()
    }

    pub fn contents(&self) -> Vec<u8> {
        let mut bytes = vec![0; self.size as usize];
        self.perform(&Request::new(Op::Read, 0, self.size as u32), &mut bytes).unwrap();
        bytes
    }
}

impl fmt::Debug for Disk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a simulated disk")
    }
}

impl Store for Disk {
    fn size(&self) -> u64 {
        self.size
    }

    fn perform(&self, request: &Request, data: &mut [u8]) -> Result<(), Errno> {
        assert!(request.end() <= self.size && request.op != Op::Discard);
        let state = &mut *self.state();
        let size = self.block as usize;
        let fails = match state.fault {
            None => false,
            Some(Fault::Reads) => request.op == Op::Read,
            Some(Fault::Writes) => request.op.changes_data(),
            Some(Fault::Flushes) => request.op == Op::Flush,
            Some(Fault::Everything) => true,
        };
        state.errors += u64::from(fails);
        if request.op == Op::Flush {
            state.has_lost_writes |= fails;
            for block in state.blocks.values_mut() {
                if std::mem::take(&mut block.is_dirty) && !fails {
                    block.values.drain(..block.values.len() - 1);
                }
            }
        }
        let count = request.length as usize / size / if fails { 2 } else { 1 };
        for (index, number) in (request.offset / self.block..).take(count).enumerate() {
            let bytes = data.get_mut(index * size..(index + 1) * size);
            match (request.op, state.blocks.get(&number)) {
                (Op::Read, Some(block)) => {
                    bytes.unwrap().copy_from_slice(block.values.last().unwrap())
                }
                (Op::Read, None) => bytes.unwrap().fill(0),
                _ => {
                    let zeros = || Block { values: vec![vec![0; size]], is_dirty: false };
                    let block = state.blocks.entry(number).or_insert_with(zeros);
                    block.values.push(bytes.map_or_else(|| vec![0; size], |bytes| bytes.to_vec()));
                    block.is_dirty = true;
                }
            }
        }
        if fails { Err(Errno::EIO) } else { Ok(()) }
    }

    fn forget_cache(&self) {
        let state = &mut *self.state();
        for block in state.blocks.values_mut().filter(|block| !block.is_dirty) {
            state.has_lost_writes |= block.values.len() > 1;
            block.values.truncate(1);
        }
    }

    fn for_writer(self: Arc<Self>) -> io::Result<Arc<dyn Store>> {
        Ok(self)
    }
}
