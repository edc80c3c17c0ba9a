//! A disk with a cache that a power cut empties.

use nd_base::{Errno, Op, Request};
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::{fmt, io};
use store::Store;

pub struct Disk {
    size: u64,
    /// Bytes that a power cut keeps or loses as one.
    block: u64,
    /// By block: what was last flushed, then each value written since. A missing block is zeros.
    blocks: Mutex<BTreeMap<u64, Vec<Vec<u8>>>>,
}

impl Disk {
    pub fn new(size: u64, block: u64) -> Arc<Self> {
        Arc::new(Self { size, block, blocks: Mutex::default() })
    }

    /// Returns how many blocks went back to an older value.
    pub fn lose_power(&self, random: &mut fastrand::Rng) -> u64 {
        let forget = |values: &mut Vec<Vec<u8>>| {
            let (newest, survivor) =
                (values.last().cloned(), values.swap_remove(random.usize(..values.len())));
            *values = vec![survivor];
            u64::from(newest.as_ref() != values.last())
        };
        self.blocks.lock().unwrap().values_mut().map(forget).sum()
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
        let (mut blocks, size) = (self.blocks.lock().unwrap(), self.block as usize);
        assert!(request.end() <= self.size && request.op != Op::Discard);
        if request.op == Op::Flush {
            blocks.values_mut().for_each(|values| drop(values.drain(..values.len() - 1)));
        }
        for (index, block) in (request.offset / self.block..request.end() / self.block).enumerate()
        {
            let bytes = data.get_mut(index * size..(index + 1) * size);
            match (request.op, blocks.get(&block)) {
                (Op::Read, Some(values)) => bytes.unwrap().copy_from_slice(values.last().unwrap()),
                (Op::Read, None) => bytes.unwrap().fill(0),
                _ => blocks
                    .entry(block)
                    .or_insert_with(|| vec![vec![0; size]])
                    .push(bytes.map_or(vec![0; size], |bytes| bytes.to_vec())),
            }
        }
        Ok(())
    }

    fn for_writer(self: Arc<Self>) -> io::Result<Arc<dyn Store>> {
        Ok(self)
    }
}
