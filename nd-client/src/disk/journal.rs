//! Every change that no flush has yet covered, in order, with its data.
//!
//! The server may have lost these in a power cut, so after any reconnect the acknowledged ones are sent again.

use super::journal_index::{Index, Row};
use nd_base::{Errno, Op, Request};
use nd_sys::Buffer;
use std::collections::VecDeque;

/// One entry is allowed for each of this many bytes of room.
const BYTES_PER_ENTRY: usize = 4096;
/// Planning a replay compares every entry with every later one.
const MAX_ENTRIES: usize = 16_384;

/// An entry's place in the order of all changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Serial(u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Outcome {
    Unknown,
    Acknowledged,
    /// It failed, or for another reason must not be sent again.
    NotReplayable,
}

#[derive(Debug)]
struct Entry {
    request: Request,
    /// Where its data starts, counting on through each lap of the buffer.
    position: u64,
    outcome: Outcome,
}

/// For [`Journal::push`], where the data is at hand.
pub fn copy_of(data: &[u8]) -> impl FnMut(&mut [u8]) -> bool {
    move |place: &mut [u8]| {
        let fits: bool = place.len() == data.len();
        if fits {
            place.copy_from_slice(data);
        }
        fits
    }
}

/// How far a replay has got.
#[derive(Clone, Copy, Debug, Default)]
pub struct Replay {
    serial: Serial,
    /// The unit's bytes before this one are done with, in that entry.
    offset: u64,
}

#[derive(Debug)]
pub struct Journal {
    /// The data, and then the index.
    buffer: Buffer,
    /// Bytes for data.
    size: u64,
    entries: VecDeque<Entry>,
    first: Serial,
    /// Every entry before this one has its outcome.
    completed: Serial,
    end: u64,
}

impl Journal {
    /// `buffer` should hold two of the longest writes. It is all zeros, or as a journal of a killed process left it,
    /// whose acknowledged entries this one then has.
    pub fn new(mut buffer: Buffer) -> Self {
        let most = (buffer.size() / BYTES_PER_ENTRY).clamp(1, MAX_ENTRIES);
        let size = buffer.size() - Index::size_for(most);
        let index = Index::new(&mut buffer.bytes_mut()[size..]);
        let first: u64 = index.first();
        let mut entries: VecDeque<Entry> = VecDeque::with_capacity(most);
        let mut end: u64 = 0;
        for serial in first..first + most as u64 {
            let Some(Row { position, request, .. }) = index.row(serial) else { continue };
            entries.resize_with((serial - first) as usize, || Entry {
                request,
                position,
                outcome: Outcome::NotReplayable,
            });
            entries.push_back(Entry { request, position, outcome: Outcome::Acknowledged });
            end = position + if request.op == Op::Write { request.length.into() } else { 0 };
        }
        Self {
            buffer,
            size: size as u64,
            first: Serial(first),
            completed: Serial(first + entries.len() as u64),
            entries,
            end,
        }
    }

    fn index(&mut self) -> Index<'_> {
        Index::new(&mut self.buffer.bytes_mut()[self.size as usize..])
    }

    /// Notes the result of a flush or replay, and returns the first failure: once acknowledged data may have been
    /// lost, no later flush may succeed.
    pub fn note_result(&mut self, result: Result<(), Errno>) -> Result<(), Errno> {
        let mut index = self.index();
        if let Some(errno) = index.loss() {
            return Err(errno);
        }
        if let Err(errno) = result {
            index.set_loss(errno);
        }
        result
    }

    /// Notes the server's count of flushes. False if it told a higher one before, and so has lost what was flushed.
    pub fn note_flush_count(&mut self, count: u64) -> bool {
        let mut index: Index<'_> = self.index();
        let has_kept_up: bool = count >= index.flush_count();
        if has_kept_up {
            index.set_flush_count(count);
        }
        has_kept_up
    }

    fn entry(&self, serial: Serial) -> Option<&Entry> {
        self.entries.get(serial.0.checked_sub(self.first.0)? as usize)
    }

    fn position_of(&self, serial: Serial) -> u64 {
        self.entry(serial).map_or(self.end, |entry| entry.position)
    }

    /// Adds a change, whose data, if it is a write, `fill` puts in place. None if there is no room until a flush, or if
    /// `fill` returns false.
    pub fn push(
        &mut self,
        request: Request,
        fill: &mut dyn FnMut(&mut [u8]) -> bool,
    ) -> Option<Serial> {
        let size: u64 = self.size;
        let length: u64 = if request.op == Op::Write { request.length.into() } else { 0 };
        let position = match self.end {
            _ if self.entries.is_empty() => 0,
            end if end % size + length > size => end.next_multiple_of(size),
            end => end,
        };
        let start = self.entries.front().map_or(0, |entry| entry.position);
        if position + length - start > size || self.entries.len() == self.entries.capacity() {
            return None;
        }
        let place: &mut [u8] =
            &mut self.buffer.bytes_mut()[(position % size) as usize..][..length as usize];
        if !place.is_empty() && !fill(place) {
            return None;
        }
        self.end = position + length;
        self.entries.push_back(Entry { request, position, outcome: Outcome::Unknown });
        Some(Serial(self.first.0 + self.entries.len() as u64 - 1))
    }

    /// The data of `piece`, which lies within entry `serial`.
    pub fn data(&self, serial: Serial, piece: &Request) -> &[u8] {
        let Some(entry) = self.entry(serial).filter(|_| piece.op == Op::Write) else { return &[] };
        let start = entry.position % self.size + (piece.offset - entry.request.offset);
        &self.buffer.bytes()[start as usize..][..piece.length as usize]
    }

    /// Notes a change's outcome. Only one that was acknowledged `may_be_replayed`.
    pub fn complete(&mut self, serial: Serial, may_be_replayed: bool) {
        if let Some(entry) = serial
            .0
            .checked_sub(self.first.0)
            .and_then(|place| self.entries.get_mut(place as usize))
        {
            entry.outcome =
                if may_be_replayed { Outcome::Acknowledged } else { Outcome::NotReplayable };
            let row = Row { serial: serial.0, position: entry.position, request: entry.request };
            if may_be_replayed {
                self.index().record(row);
            }
        }
        while self.entry(self.completed).is_some_and(|entry| entry.outcome != Outcome::Unknown) {
            self.completed.0 += 1;
        }
    }

    /// A flush that is sent now covers every entry before this one.
    pub fn completed(&self) -> Serial {
        self.completed
    }

    pub fn forget_before(&mut self, covered: Serial) {
        while self.first < covered && self.entries.pop_front().is_some() {
            self.first.0 += 1;
        }
        let first = self.first.0;
        self.index().set_first(first);
    }

    /// Whether a flush would free any room.
    pub fn has_completed_entries(&self) -> bool {
        self.completed > self.first
    }

    /// Whether a flush would free half of the room, so that one sent now overlaps the writes that fill the rest.
    pub fn is_worth_flushing(&self) -> bool {
        let bytes = self.position_of(self.completed) - self.position_of(self.first);
        self.has_completed_entries()
            && (bytes >= self.size / 2
                || self.completed.0 - self.first.0 >= self.entries.capacity() as u64 / 2)
    }

    /// The next run of acknowledged bytes to send again, or None at the end. Pass what is sent of it to [`Replay::pass`].
    ///
    /// Bytes that a later acknowledged change has replaced are left out, or the disk would for a while hold old data.
    pub fn next_to_replay(&self, replay: &mut Replay) -> Option<(Serial, Request)> {
        if replay.serial < self.first {
            *replay = Replay { serial: self.first, offset: 0 };
        }
        loop {
            let entry = self.entry(replay.serial)?;
            let start: u64 = replay.offset.max(entry.request.offset);
            let mut end: u64 = entry.request.end();
            if entry.outcome != Outcome::Acknowledged || start >= end {
                *replay = Replay { serial: Serial(replay.serial.0 + 1), offset: 0 };
                continue;
            }
            replay.offset = start;
            let later = self.entries.range((replay.serial.0 - self.first.0) as usize + 1..);
            // A discard may leave the bytes as they were, so it replaces nothing.
            for newer in later.filter(|newer| {
                newer.outcome == Outcome::Acknowledged && newer.request.op != Op::Discard
            }) {
                if newer.request.offset > start {
                    end = end.min(newer.request.offset);
                } else {
                    replay.offset = replay.offset.max(newer.request.end());
                }
            }
            if replay.offset == start {
                return Some((
                    replay.serial,
                    Request {
                        offset: start,
                        length: (end - start) as u32,
                        fua: false,
                        ..entry.request
                    },
                ));
            }
        }
    }
}

impl Replay {
    pub fn pass(&mut self, sent: &Request) {
        self.offset = sent.end();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use nd_sys::Region;

    fn journal() -> Journal {
        Journal::new(Region::with_buffers(1, 32_768).unwrap().1.remove(0))
    }

    fn write(journal: &mut Journal, offset: u64, data: &[u8]) -> Option<Serial> {
        journal.push(Request::new(Op::Write, offset, data.len() as u32), &mut copy_of(data))
    }

    fn replayed(journal: &Journal) -> Vec<(u64, Vec<u8>)> {
        let mut replay = Replay::default();
        std::iter::from_fn(|| {
            let (serial, piece) = journal.next_to_replay(&mut replay)?;
            replay.pass(&piece);
            Some((piece.offset, journal.data(serial, &piece).to_vec()))
        })
        .collect()
    }

    #[test]
    fn a_replay_sends_only_the_newest_acknowledged_bytes() {
        let mut journal = journal();
        for (offset, data, outcome) in [
            (0, "abcdefgh", Some(true)),
            (2, "XY", Some(true)),
            (3, "ZZ", Some(true)),
            (0, "!", Some(false)),
            (7, "?", None),
        ] {
            let serial = write(&mut journal, offset, data.as_bytes()).unwrap();
            if let Some(outcome) = outcome {
                journal.complete(serial, outcome);
            }
        }
        assert_eq!(
            replayed(&journal),
            [(0, "ab"), (5, "fgh"), (2, "X"), (3, "ZZ")]
                .map(|(offset, data)| (offset, data.into()))
        );
        journal.forget_before(journal.completed());
        assert_eq!(replayed(&journal), []);
    }

    #[test]
    fn room_comes_back_only_with_a_flush_and_data_survives_each_lap() {
        let mut journal = journal();
        let mut previous = write(&mut journal, 0, &[0; 12_000]).unwrap();
        for lap in 1..20 {
            let serial = write(&mut journal, 0, &[lap; 12_000]).unwrap();
            journal.complete(previous, true);
            assert_eq!(write(&mut journal, 0, &[0xff; 12_000]), None);
            assert_eq!(replayed(&journal), [(0, vec![lap - 1; 12_000])]);
            journal.forget_before(journal.completed());
            previous = serial;
        }
    }
}
