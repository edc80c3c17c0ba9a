//! Answering reads from a boot set. A block that the clone has changed, before this boot or in it, never comes from it.

use super::chunks::Chunks;
use nd_base::{Errno, Progress, Request};
use nd_proto::boot_set::{BLOCK, CHUNK_BLOCKS, Index};
use std::ops::Range;

/// Blocks that lie together both in the image and in the set.
struct Run {
    blocks: Range<u64>,
    /// The place in the set of the first.
    position: usize,
}

/// What has become of a read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Served {
    /// It waits for a chunk.
    NotYet,
    /// All of its data has been reported.
    Wholly,
    /// The server must be asked for this part of it. The rest has been reported.
    Except(Request),
}

/// It allocates nothing once it is made.
pub(super) struct Cache {
    /// In the order of the image. No two overlap.
    runs: Vec<Run>,
    /// A bit for each place in the set.
    changed: Vec<u8>,
    pub chunks: Chunks,
}

fn blocks_of(request: &Request) -> Range<u64> {
    request.offset / BLOCK..request.end().div_ceil(BLOCK)
}

fn is_set(bits: &[u8], position: usize) -> bool {
    bits.get(position / 8).is_none_or(|byte| byte >> (position % 8) & 1 != 0)
}

impl Cache {
    /// None if the set has a block twice, since a change would then be noted for only one.
    pub fn new(index: &Index, changed: Vec<u8>, chunks: Chunks) -> Option<Self> {
        let mut runs: Vec<Run> = Vec::with_capacity(index.extents.len());
        let mut position: usize = 0;
        for extent in index.extents.iter().filter(|extent| extent.count() > 0) {
            runs.push(Run { blocks: extent.blocks(), position });
            position += extent.count();
        }
        runs.sort_by_key(|run| run.blocks.start);
        let are_apart: bool =
            runs.windows(2).all(|pair| pair[0].blocks.end <= pair[1].blocks.start);
        are_apart.then_some(Self { runs, changed, chunks })
    }

    /// The block's place in the set, if it may be read from there.
    fn position_of(&self, block: u64) -> Option<usize> {
        let run: &Run = self.runs.get(self.runs.partition_point(|run| run.blocks.end <= block))?;
        let position: usize = run.position + block.checked_sub(run.blocks.start)? as usize;
        let is_held: bool = position / CHUNK_BLOCKS < self.chunks.count();
        (is_held && !is_set(&self.changed, position)).then_some(position)
    }

    /// Call it before a change goes to the server.
    pub fn note_change(&mut self, change: &Request) {
        let blocks: Range<u64> = blocks_of(change);
        let first: usize = self.runs.partition_point(|run| run.blocks.end <= blocks.start);
        for run in self.runs[first..].iter().take_while(|run| run.blocks.start < blocks.end) {
            for block in blocks.start.max(run.blocks.start)..blocks.end.min(run.blocks.end) {
                let position: usize = run.position + (block - run.blocks.start) as usize;
                if let Some(byte) = self.changed.get_mut(position / 8) {
                    *byte |= 1 << (position % 8);
                }
            }
        }
    }

    /// Whether the read begins or ends with a block that the set can give.
    pub fn helps_with(&self, read: &Request) -> bool {
        let blocks: Range<u64> = blocks_of(read);
        !blocks.is_empty()
            && [blocks.start, blocks.end - 1].iter().any(|block| self.position_of(*block).is_some())
    }

    /// Asks for the chunks that are due. See [`Chunks::fetch`].
    pub fn fetch(&mut self, submit: impl FnMut(usize, Request) -> bool) {
        let has_unchanged_block = |chunk: usize| {
            let mut bytes =
                self.changed.iter().skip(chunk * CHUNK_BLOCKS / 8).take(CHUNK_BLOCKS / 8);
            bytes.any(|byte| *byte != u8::MAX)
        };
        self.chunks.fetch(has_unchanged_block, submit);
    }

    /// Reports the blocks of a read that come before the first that the set lacks, and after the last.
    /// It fails if the set is damaged.
    pub fn serve(
        &mut self,
        tag: u64,
        read: &Request,
        report: &mut dyn FnMut(Progress<'_>),
    ) -> Result<Served, Errno> {
        let blocks: Range<u64> = blocks_of(read);
        let is_missing = |block: &u64| self.position_of(*block).is_none();
        let head_end: u64 = blocks.clone().find(is_missing).unwrap_or(blocks.end);
        let tail_start: u64 =
            (head_end..blocks.end).rfind(is_missing).map_or(blocks.end, |last| last + 1);
        let parts: [Range<u64>; 2] = [blocks.start..head_end, tail_start..blocks.end];
        let mut is_ready: bool = true;
        for block in parts.clone().into_iter().flatten() {
            let position: usize = self.position_of(block).ok_or(Errno::EIO)?;
            is_ready &= self.chunks.need(position / CHUNK_BLOCKS);
        }
        if !is_ready {
            return Ok(Served::NotYet);
        }
        for part in parts {
            self.report_blocks(tag, read, part, report).ok_or(Errno::EIO)?;
        }
        let offset: u64 = read.offset.max(head_end * BLOCK);
        let end: u64 = read.end().min(tail_start * BLOCK);
        if offset >= end {
            return Ok(Served::Wholly);
        }
        Ok(Served::Except(Request { offset, length: (end - offset) as u32, ..*read }))
    }

    fn report_blocks(
        &mut self,
        tag: u64,
        read: &Request,
        mut blocks: Range<u64>,
        report: &mut dyn FnMut(Progress<'_>),
    ) -> Option<()> {
        while !blocks.is_empty() {
            let position: usize = self.position_of(blocks.start)?;
            let rest_of_chunk = position..(position + 1).next_multiple_of(CHUNK_BLOCKS);
            let pairs = blocks.clone().zip(rest_of_chunk);
            let count: usize =
                pairs.take_while(|(block, place)| self.position_of(*block) == Some(*place)).count();
            let first_byte: u64 = blocks.start * BLOCK;
            blocks.start += count as u64;
            let wanted: Range<u64> =
                read.offset.max(first_byte)..read.end().min(blocks.start * BLOCK);
            let start: usize =
                position % CHUNK_BLOCKS * BLOCK as usize + (wanted.start - first_byte) as usize;
            let chunk: &[u8] = self.chunks.expand(position / CHUNK_BLOCKS)?;
            let bytes: &[u8] = chunk.get(start..start + (wanted.end - wanted.start) as usize)?;
            report(Progress::Data { tag, at: (wanted.start - read.offset) as usize, bytes });
        }
        Some(())
    }
}
