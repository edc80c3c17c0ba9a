//! All that a leg knows of its pool, in the one form that it is stored and sent in.

use super::history::{History, Seen};
use super::map::{Map, WORDS};
use super::view::{CHUNK, Epoch, View, ViewEntry, WINDOW_CHUNKS};
use crate::MAX_LEGS;
use crate::command::{DIGESTS_SIZE, RECORD_SIZE};
use crate::words::{Reader, Writer};
use nd_base::{Request, SECTOR};
use std::net::SocketAddr;

const MAGIC: u64 = u64::from_be_bytes(*b"nd leg\0\0");
const FORMAT: u64 = 1;
const HEADER_SIZE: usize = 1024;
const _: () = assert!(RECORD_SIZE == HEADER_SIZE + 2 * WORDS * 8);
/// The magic, the format and the checksum of the rest.
const PREAMBLE: usize = 24;
pub(super) const SAMPLES: usize = 8;

/// The checksum of one chunk. It is all zeros for a chunk of zeros.
pub type Digest = [u8; 16];
const _: () = assert!(DIGESTS_SIZE == WINDOW_CHUNKS * size_of::<Digest>());
/// The digest of a chunk that the leg cannot read.
pub const UNREADABLE: Digest = [0xff; 16];

/// Splits the reply to [`crate::Command::Digest`] into its chunks' digests.
pub fn digests(reply: &[u8]) -> &[Digest] {
    reply.as_chunks().0
}

/// The leg that a new one has taken the place of, as its record last was. All zeros for none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Predecessor {
    /// Its id.
    pub leg: u64,
    /// The pool that it belonged to.
    pub pool: u64,
    /// The latest view of that pool that its server had.
    pub epoch: Epoch,
}

/// Where a leg's bytes are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Location {
    /// A number for the identity of the drive or file. 0 in a record of the first release.
    pub disk: u64,
    /// The offset of its first byte on that disk.
    pub start: u64,
    /// For a disk that has no id of its own: it changes when another is accepted in that one's place.
    pub accepted: u64,
}

impl Location {
    /// Makes a location from its fields, in their order.
    pub const fn new(disk: u64, start: u64, accepted: u64) -> Self {
        Self { disk, start, accepted }
    }
}

/// The checksum of the block at byte `offset`. A `sum` of 0 means none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Sample {
    pub offset: u64,
    pub sum: u64,
}

/// A leg's record without its dirty maps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Header {
    /// Rises with each write to the leg's file.
    pub sequence: u64,
    /// The leg's id. It is drawn at random when the leg is made, and is never 0.
    pub leg: u64,
    /// A hash of the name and offset of the disk that has its bytes.
    pub fingerprint: u64,
    /// It took an earlier leg's place, so its bytes are not those of a new pool.
    pub is_replacement: bool,
    /// The highest term that a coordinator has claimed on this leg.
    pub promised: u64,
    /// A coordinator has not closed the pool, and so may have gone on without this leg.
    pub is_attached: bool,
    /// The last view that was stored on this leg.
    pub view: View,
    /// Bytes that remain to be compared, while a leg heals.
    pub left: u64,
    /// The bytes that its server's table now gives it, or 0 while its disk is offline.
    pub capacity: u64,
    /// The servers that `mirror=` now lists in its server's table.
    pub listed: [Option<SocketAddr>; MAX_LEGS],
    /// The revisions that this record has had.
    pub history: History,
    /// The latest revisions that are known of the pool's legs.
    pub seen: Seen,
    /// The leg whose place it took.
    pub predecessor: Predecessor,
    /// Where its bytes are.
    pub location: Location,
    /// Whether its server has restarted since a coordinator last decided which legs are current.
    pub has_restarted: bool,
    /// Its line has left the table.
    pub is_retired: bool,
}

impl Header {
    /// Whether the leg has yet to join a pool.
    pub fn is_blank(&self) -> bool {
        self.view.pool == 0
    }

    /// Whether it was written outside its pool. See [`super::Leg::diverge`].
    pub fn is_diverged(&self) -> bool {
        !self.is_blank() && self.view.entries().next().is_none()
    }

    /// Whether it has gone back in time, by what somebody has `seen` of it.
    pub fn is_behind(&self, seen: &Seen) -> bool {
        self.history.lacks(seen.of(self.leg))
    }

    /// Whether the client with this open id may resume on the leg, whatever the server's own record of the unit's last
    /// writer says. A new leg leaves the decision to the others, since its server may have been restored.
    pub fn admits(&self, open_id: u64) -> bool {
        let is_new = self.is_blank() && self.predecessor.leg != 0;
        open_id != 0 && (is_new || self.view.writer == open_id)
    }

    /// Whether `mirror=` lists `address`.
    pub fn lists(&self, address: SocketAddr) -> bool {
        self.listed.contains(&Some(address))
    }

    /// Whether it could hold `view`'s pool.
    pub fn suits(&self, view: &View) -> bool {
        self.capacity >= view.size.max(1) && (self.is_blank() || self.view.pool == view.pool)
    }
}

/// All that a leg stores about its pool.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Record {
    /// Everything but the dirty maps and the samples.
    pub header: Header,
    /// The regions that a leg which is not current may lack.
    pub(super) missed: Map,
    /// The regions that were written lately, in which any two legs may differ.
    pub(super) recent: Map,
    pub(super) samples: [Sample; SAMPLES],
}

impl Record {
    /// Encodes it into `bytes`, which must be [`RECORD_SIZE`] long.
    pub fn emit(&self, bytes: &mut [u8]) {
        let header: &Header = &self.header;
        let view: &View = &header.view;
        let (head, maps) = bytes.split_at_mut(HEADER_SIZE);
        let mut fields = Writer::new(&mut head[PREAMBLE..]);
        fields
            .word(header.sequence)
            .word(header.leg)
            .word(header.fingerprint)
            .word(header.is_replacement);
        fields
            .word(header.promised)
            .word(header.is_attached)
            .word(header.left)
            .word(header.capacity);
        fields
            .word(view.pool)
            .word(view.epoch.term)
            .word(view.epoch.step)
            .word(view.writer)
            .word(view.size)
            .word(view.chunk);
        for entry in view.seats {
            fields
                .address(entry.map(|entry| entry.address))
                .word(entry.map_or(0, |entry| entry.leg))
                .word(entry.is_some_and(|entry| entry.is_current));
        }
        for address in header.listed {
            fields.address(address);
        }
        // The first release neither reads nor keeps the fields from here on.
        header.history.emit(&mut fields);
        header.seen.emit(&mut fields);
        let Predecessor { leg, pool, epoch } = header.predecessor;
        fields.word(leg).word(pool).word(epoch.term).word(epoch.step);
        fields
            .word(header.location.disk)
            .word(header.location.start)
            .word(header.location.accepted);
        fields.word(header.has_restarted).word(header.is_retired);
        for sample in self.samples {
            fields.word(sample.offset).word(sample.sum);
        }
        let words = self.missed.0.iter().chain(&self.recent.0);
        for (to, word) in maps.as_chunks_mut().0.iter_mut().zip(words) {
            *to = word.to_be_bytes();
        }
        let sum = nd_sys::crc32c(&bytes[PREAMBLE..]);
        Writer::new(&mut bytes[..PREAMBLE]).word(MAGIC).word(FORMAT).word(sum);
    }

    /// Whether `bytes` are a record in a format that this release does not know.
    pub fn is_of_later_release(bytes: &[u8]) -> bool {
        let mut fields = Reader::new(bytes);
        fields.word() == MAGIC && fields.word() > FORMAT
    }

    /// Decodes `bytes` into it. Returns false, and changes nothing, unless they are a whole and valid record.
    pub fn read(&mut self, bytes: &[u8]) -> bool {
        let mut fields = Reader::new(bytes);
        if bytes.len() != RECORD_SIZE {
            return false;
        }
        let preamble: [u64; 3] = [fields.word(), fields.word(), fields.word()];
        if preamble != [MAGIC, FORMAT, nd_sys::crc32c(&bytes[PREAMBLE..]).into()] {
            return false;
        }
        let sequence = fields.word();
        let header = Header {
            sequence,
            leg: fields.word(),
            fingerprint: fields.word(),
            is_replacement: fields.flag(),
            promised: fields.word(),
            is_attached: fields.flag(),
            left: fields.word(),
            capacity: fields.word(),
            view: View {
                pool: fields.word(),
                epoch: Epoch { term: fields.word(), step: fields.word() },
                writer: fields.word(),
                size: fields.word(),
                chunk: fields.word() as u32,
                seats: std::array::from_fn(|_| {
                    let address = fields.address();
                    let leg = fields.word();
                    let is_current = fields.flag();
                    Some(ViewEntry { address: address?, leg, is_current })
                }),
            },
            listed: std::array::from_fn(|_| fields.address()),
            history: History::read(&mut fields, sequence),
            seen: Seen::read(&mut fields),
            predecessor: Predecessor {
                leg: fields.word(),
                pool: fields.word(),
                epoch: Epoch { term: fields.word(), step: fields.word() },
            },
            location: Location {
                disk: fields.word(),
                start: fields.word(),
                accepted: fields.word(),
            },
            has_restarted: fields.flag(),
            is_retired: fields.flag(),
        };
        let samples: [Sample; SAMPLES] =
            std::array::from_fn(|_| Sample { offset: fields.word(), sum: fields.word() });
        let View { chunk, size, epoch, .. } = header.view;
        let is_sound = chunk.is_power_of_two()
            && (SECTOR as u32..=CHUNK).contains(&chunk)
            && size.is_multiple_of(SECTOR)
            && [size, header.capacity, header.sequence, header.promised, epoch.term, epoch.step]
                .iter()
                .chain([&header.predecessor.epoch.term, &header.location.start])
                .chain(samples.iter().map(|sample| &sample.offset))
                .all(|number| *number < Request::COMMANDS);
        if is_sound {
            self.header = header;
            self.samples = samples;
            let words = self.missed.0.iter_mut().chain(&mut self.recent.0);
            for (word, from) in words.zip(bytes[HEADER_SIZE..].as_chunks().0) {
                *word = u64::from_be_bytes(*from);
            }
        }
        is_sound
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mirror::history::Revision;

    #[test]
    fn a_record_reads_back_unless_it_is_damaged() {
        let address = "[2001:db8::1]:7077".parse().unwrap();
        let seats = [None, Some(ViewEntry { address, leg: 9, is_current: true }), None, None];
        let view = View {
            pool: 1,
            epoch: Epoch { term: 2, step: 3 },
            writer: 4,
            size: 1 << 50,
            chunk: CHUNK,
            seats,
        };
        let listed = ["192.0.2.1:5".parse().ok(), None, None, None];
        let mut history = History::beginning_at(2);
        history.add(Revision { run: 12, sequence: 5 });
        let mut seen = Seen::default();
        seen.note(&view, 9, Revision { run: 13, sequence: 14 });
        let header = Header {
            sequence: 5,
            leg: 6,
            fingerprint: 7,
            is_replacement: true,
            promised: 8,
            is_attached: true,
            view,
            left: 10,
            capacity: 11,
            listed,
            history,
            seen,
            predecessor: Predecessor { leg: 15, pool: 16, epoch: Epoch { term: 17, step: 18 } },
            location: Location::new(19, 20, 23),
            has_restarted: true,
            is_retired: true,
        };
        let mut record = Record { header, ..Record::default() };
        let mut copy = Record::default();
        let mut bytes = [0; RECORD_SIZE];
        record.missed.mark(view.all_regions());
        record.recent.mark(70..=70);
        record.samples[SAMPLES - 1] = Sample { offset: 21, sum: 22 };
        record.emit(&mut bytes);
        assert!(copy.read(&bytes) && copy == record);
        assert_eq!(bytes[..16], *b"nd leg\0\0\0\0\0\0\0\0\0\x01");
        for at in [0, 15, 23, 24, RECORD_SIZE - 1] {
            let mut damaged = bytes;
            damaged[at] ^= 2;
            assert!(!copy.read(&damaged) && Record::is_of_later_release(&damaged) == (at == 15));
        }
    }
}
