//! The chunks of a boot set: fetching them in order, holding them compressed, and expanding a few at a time.

use crate::block_driver::place;
use nd_base::{Op, Request};
use nd_proto::boot_set::{CHUNK_BYTES, Command, Header, Index, padded};
use nd_sys::{Buffer, Region};
use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use zstd::bulk::Decompressor;

/// Chunks that may be on their way at once. That is some 1.3 MB, which fills 1 Gbit/s at a round trip of 10 ms.
const WINDOW: usize = 8;
/// Chunks that are kept expanded. Services start side by side, so no two boots read in quite the same order.
const EXPANDED: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Absent,
    /// A read waits for it, so it is fetched ahead of its turn.
    Needed,
    Fetching,
    Held,
}

struct Chunk {
    /// Where its frame is in the set's file.
    frame: Range<usize>,
    state: State,
}

struct Expanded {
    chunk: Option<usize>,
    length: usize,
    buffer: Buffer,
}

/// It allocates nothing once it is made.
pub(super) struct Chunks {
    set_id: u32,
    chunks: Vec<Chunk>,
    /// The start of the set's file, as far as the chunks go.
    file: Buffer,
    needed: VecDeque<usize>,
    /// Those before it have had their turn to be fetched.
    next: usize,
    fetching: usize,
    /// The last used is first.
    expanded: Vec<Expanded>,
    decompressor: Decompressor<'static>,
}

impl Chunks {
    /// For as many of the set's first chunks as fit in `memory` bytes. None if none does.
    pub fn new(header: &Header, index: &Index, memory: usize) -> io::Result<Option<Self>> {
        let room: usize = memory.saturating_sub(EXPANDED * CHUNK_BYTES);
        let frames = index.chunks().take_while(|frame| padded(frame.end) <= room);
        let chunks: Vec<Chunk> =
            frames.map(|frame| Chunk { frame, state: State::Absent }).collect();
        let Some(last) = chunks.last() else { return Ok(None) };
        let Some(file) = Region::with_buffers(1, padded(last.frame.end))?.1.pop() else {
            return Ok(None);
        };
        let buffers = Region::with_buffers(EXPANDED, CHUNK_BYTES)?.1.into_iter();
        Ok(Some(Self {
            set_id: header.id,
            file,
            needed: VecDeque::with_capacity(chunks.len()),
            chunks,
            next: 0,
            fetching: 0,
            expanded: buffers.map(|buffer| Expanded { chunk: None, length: 0, buffer }).collect(),
            decompressor: Decompressor::new()?,
        }))
    }

    pub fn count(&self) -> usize {
        self.chunks.len()
    }

    /// Whether the chunk is here. If not, it is fetched soon.
    pub fn need(&mut self, number: usize) -> bool {
        let chunk: &mut Chunk = &mut self.chunks[number];
        if chunk.state == State::Absent {
            chunk.state = State::Needed;
            self.needed.push_back(number);
        }
        chunk.state == State::Held
    }

    /// Gives `submit` the reads that are due, each with its chunk's number, until it returns false.
    /// A chunk that is not `is_useful` is left out unless it is needed.
    pub fn fetch(
        &mut self,
        is_useful: impl Fn(usize) -> bool,
        mut submit: impl FnMut(usize, Request) -> bool,
    ) {
        while self.fetching < WINDOW {
            while self
                .chunks
                .get(self.next)
                .is_some_and(|chunk| chunk.state != State::Absent || !is_useful(self.next))
            {
                self.next += 1;
            }
            let number: usize = self.needed.front().copied().unwrap_or(self.next);
            let Some(chunk) = self.chunks.get_mut(number) else { return };
            let command = Command::File { id: self.set_id, offset: chunk.frame.start as u32 };
            if !submit(
                number,
                Request::new(Op::Read, command.offset(), padded(chunk.frame.len()) as u32),
            ) {
                return;
            }
            chunk.state = State::Fetching;
            self.needed.pop_front();
            self.fetching += 1;
        }
    }

    pub fn on_data(&mut self, number: usize, at: usize, bytes: &[u8]) {
        if let Some(chunk) = self.chunks.get(number) {
            place(self.file.bytes_mut(), chunk.frame.start + at, bytes);
        }
    }

    pub fn on_fetched(&mut self, number: usize) {
        if let Some(chunk) = self.chunks.get_mut(number) {
            chunk.state = State::Held;
            self.fetching -= 1;
        }
    }

    /// The blocks of a chunk that is here. None if it does not match its checksum.
    pub fn expand(&mut self, number: usize) -> Option<&[u8]> {
        let known = self.expanded.iter().position(|slot| slot.chunk == Some(number));
        self.expanded[..=known.unwrap_or(EXPANDED - 1)].rotate_right(1);
        let slot: &mut Expanded = &mut self.expanded[0];
        if known.is_none() {
            slot.chunk = None;
            let frame: &[u8] = &self.file.bytes()[self.chunks[number].frame.clone()];
            slot.length =
                self.decompressor.decompress_to_buffer(frame, slot.buffer.bytes_mut()).ok()?;
            slot.chunk = Some(number);
        }
        Some(&slot.buffer.bytes()[..slot.length])
    }
}
