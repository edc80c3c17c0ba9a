//! A connection's buffers for read data, and its queue of replies.

use super::stream::Stream;
use nbd::Header;
use nd_sys::Buffer;
use std::collections::VecDeque;
use std::io::IoSlice;

/// Most segments in one system call.
const BATCH: usize = 128;

/// A buffer that has been taken from an [`Outbox`].
#[derive(Clone, Copy, Debug)]
pub struct Piece {
    pub index: u16,
    pub length: u32,
}

enum Segment {
    Header(Header),
    Data(Piece),
}

pub struct Outbox {
    buffers: Vec<Buffer>,
    /// The last freed is the first used, so a light load touches little memory.
    free: Vec<u16>,
    queue: VecDeque<Segment>,
    /// Bytes of the first segment that have gone.
    sent: usize,
}

impl Outbox {
    /// It never grows while it holds at most `replies` headers that have no data.
    pub fn new(buffers: Vec<Buffer>, replies: usize) -> Self {
        Self {
            free: (0..buffers.len() as u16).rev().collect(),
            queue: VecDeque::with_capacity(replies + 2 * buffers.len()),
            buffers,
            sent: 0,
        }
    }

    pub fn backlog(&self) -> usize {
        self.queue.len()
    }

    pub fn take_buffer(&mut self, length: u32) -> Option<Piece> {
        self.free.pop().map(|index| Piece { index, length })
    }

    pub fn give_back(&mut self, piece: Piece) {
        self.free.push(piece.index);
    }

    pub fn buffer(&mut self, index: u16) -> &mut [u8] {
        self.buffers.get_mut(usize::from(index)).map(Buffer::bytes_mut).unwrap_or_default()
    }

    pub fn push_header(&mut self, header: Header) {
        if !header.as_bytes().is_empty() {
            self.queue.push_back(Segment::Header(header));
        }
    }

    /// The buffer is given back once it has been sent.
    pub fn push_data(&mut self, piece: Piece) {
        self.queue.push_back(Segment::Data(piece));
    }

    fn bytes<'a>(&'a self, segment: &'a Segment) -> &'a [u8] {
        match segment {
            Segment::Header(header) => header.as_bytes(),
            Segment::Data(piece) => {
                &self.buffers[usize::from(piece.index)].bytes()[..piece.length as usize]
            }
        }
    }

    /// Sends all that the socket will take.
    pub fn send(&mut self, stream: &mut Stream) {
        while !self.queue.is_empty() {
            let mut parts = [IoSlice::new(&[]); BATCH];
            for (part, segment) in parts.iter_mut().zip(&self.queue) {
                *part = IoSlice::new(self.bytes(segment));
            }
            parts[0].advance(self.sent);
            match stream.send(&parts[..self.queue.len().min(BATCH)]) {
                0 => return,
                count => self.sent += count,
            }
            while let Some(first) = self.queue.front()
                && let Some(beyond) = self.sent.checked_sub(self.bytes(first).len())
            {
                self.sent = beyond;
                if let Some(Segment::Data(piece)) = self.queue.pop_front() {
                    self.give_back(piece);
                }
            }
        }
    }
}
