//! All that a leg knows of its pool, in the one form that it is stored and sent in.

use super::history::{History, Seen};
use super::map::{Map, REGIONS, Regions, WORDS};
use crate::MAX_LEGS;
use crate::words::{Reader, Writer};
use nd_base::{Request, SECTOR};
use std::net::SocketAddr;

const MAGIC: u64 = u64::from_be_bytes(*b"nd leg\0\0");
const FORMAT: u64 = 1;
const HEADER_SIZE: usize = 1024;
pub const RECORD_SIZE: usize = HEADER_SIZE + 2 * WORDS * 8;
/// The magic, the format and the checksum of the rest.
const PREAMBLE: usize = 24;
/// Bytes that are compared and copied as one, in a new pool.
pub const CHUNK: u32 = 32 << 10;
/// One command digests so many chunks.
pub const WINDOW_CHUNKS: usize = 128;

pub(super) const SAMPLES: usize = 8;

pub type Digest = [u8; 16];
pub const DIGESTS_SIZE: usize = WINDOW_CHUNKS * size_of::<Digest>();
pub const UNREADABLE: Digest = [0xff; 16];

pub fn digests(reply: &[u8]) -> &[Digest] {
    reply.as_chunks().0
}

/// Orders views. Each coordinator has a term of its own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Epoch {
    pub term: u64,
    pub step: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Seat {
    pub address: SocketAddr,
    pub leg: u64,
    /// It has every write that was acknowledged.
    pub is_current: bool,
}

/// Who belongs to the pool.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct View {
    /// 0 for a leg that has not joined one.
    pub pool: u64,
    pub epoch: Epoch,
    /// The lineage of the last client to open it for writing.
    pub writer: u64,
    /// Bytes.
    pub size: u64,
    pub chunk: u32,
    pub seats: [Option<Seat>; MAX_LEGS],
}

impl View {
    pub fn seats(&self) -> impl Iterator<Item = Seat> + use<> {
        self.seats.into_iter().flatten()
    }

    pub fn current(&self) -> impl Iterator<Item = Seat> + use<> {
        self.seats().filter(|seat| seat.is_current)
    }

    pub fn is_current(&self, leg: u64) -> bool {
        self.current().any(|seat| seat.leg == leg)
    }

    pub fn has_same_current(&self, other: &Self) -> bool {
        self.current().count() == other.current().count()
            && self.current().all(|seat| other.is_current(seat.leg))
    }

    pub fn window_size(&self) -> u64 {
        u64::from(self.chunk) * WINDOW_CHUNKS as u64
    }

    /// Bytes: whole windows, and a power of two.
    pub fn region_size(&self) -> u64 {
        self.size.div_ceil(REGIONS).next_power_of_two().max(self.window_size())
    }

    pub(super) fn regions(&self, request: &Request) -> Regions {
        regions_of(request, self.region_size())
    }

    pub(super) fn all_regions(&self) -> Regions {
        0..=(self.size.saturating_sub(1) / self.region_size()) as usize
    }
}

pub(super) fn regions_of(request: &Request, region_size: u64) -> Regions {
    let region =
        |offset: u64| (offset >> region_size.trailing_zeros().min(63)).min(REGIONS - 1) as usize;
    region(request.offset)..=region(request.end().saturating_sub(1).max(request.offset))
}

/// The leg that a new one has taken the place of, as its record last was. All zeros for none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Predecessor {
    pub leg: u64,
    pub pool: u64,
    pub epoch: Epoch,
}

/// Where a leg's bytes are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Location {
    /// A number for the identity of the drive or file. 0 in a record of the first release.
    pub disk: u64,
    /// Bytes.
    pub start: u64,
    /// For a disk that has no id of its own: it changes when another is accepted in that one's place.
    pub accepted: u64,
}

impl Location {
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

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Header {
    /// Rises with each write to the leg's file.
    pub sequence: u64,
    /// Drawn when the leg was made, and never 0.
    pub leg: u64,
    /// Of the bytes that it is kept in.
    pub fingerprint: u64,
    /// It took an earlier leg's place, so its bytes are not those of a new pool.
    pub is_replacement: bool,
    pub promised: u64,
    /// A coordinator has not closed the pool, and so may have gone on without this leg.
    pub is_attached: bool,
    pub view: View,
    /// Bytes that remain to be compared, while a leg heals.
    pub left: u64,
    /// This and the next are as its server's table has them now. Bytes, or 0 while its disk is offline.
    pub capacity: u64,
    pub listed: [Option<SocketAddr>; MAX_LEGS],
    pub history: History,
    pub seen: Seen,
    pub predecessor: Predecessor,
    pub location: Location,
    /// Its server has loaded it since a coordinator last settled which legs are current.
    pub has_restarted: bool,
    /// Its line has left the table.
    pub is_retired: bool,
}

impl Header {
    pub fn is_blank(&self) -> bool {
        self.view.pool == 0
    }

    /// See [`super::Leg::diverge`].
    pub fn is_diverged(&self) -> bool {
        !self.is_blank() && self.view.seats().next().is_none()
    }

    /// Whether it has gone back in time, by what somebody has `seen` of it.
    pub fn is_behind(&self, seen: &Seen) -> bool {
        self.history.lacks(seen.of(self.leg))
    }

    /// Whether the client of `lineage` may resume on it, whomever its server has for the unit's last writer. A new leg
    /// leaves that to the others, since its server's records may be as old as its predecessor's were.
    pub fn admits(&self, lineage: u64) -> bool {
        let is_new = self.is_blank() && self.predecessor.leg != 0;
        lineage != 0 && (is_new || self.view.writer == lineage)
    }

    pub fn lists(&self, address: SocketAddr) -> bool {
        self.listed.contains(&Some(address))
    }

    /// Whether it could hold `view`'s pool.
    pub fn suits(&self, view: &View) -> bool {
        self.capacity >= view.size.max(1) && (self.is_blank() || self.view.pool == view.pool)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Record {
    pub header: Header,
    /// The regions that a leg which is not current may lack.
    pub(super) missed: Map,
    /// The regions that were written lately, in which any two legs may differ.
    pub(super) recent: Map,
    pub(super) samples: [Sample; SAMPLES],
}

impl Record {
    /// `bytes` has [`RECORD_SIZE`].
    pub fn emit(&self, bytes: &mut [u8]) {
        let (Header { view, .. }, header) = (self.header, self.header);
        let (front, maps) = bytes.split_at_mut(HEADER_SIZE);
        let mut fields = Writer::new(&mut front[PREAMBLE..]);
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
        for seat in view.seats {
            fields
                .address(seat.map(|seat| seat.address))
                .word(seat.map_or(0, |seat| seat.leg))
                .word(seat.is_some_and(|seat| seat.is_current));
        }
        header.listed.iter().for_each(|address| _ = fields.address(*address));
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
        maps.as_chunks_mut()
            .0
            .iter_mut()
            .zip(words)
            .for_each(|(to, word)| *to = word.to_be_bytes());
        let sum = nd_sys::crc32c(&bytes[PREAMBLE..]);
        Writer::new(&mut bytes[..PREAMBLE]).word(MAGIC).word(FORMAT).word(sum);
    }

    pub fn is_of_later_release(bytes: &[u8]) -> bool {
        let mut fields = Reader::new(bytes);
        fields.word() == MAGIC && fields.word() > FORMAT
    }

    /// Takes the contents of `bytes`. False, with no change, if they are no whole record.
    pub fn read(&mut self, bytes: &[u8]) -> bool {
        let mut fields = Reader::new(bytes);
        if bytes.len() != RECORD_SIZE
            || [MAGIC, FORMAT, nd_sys::crc32c(&bytes[PREAMBLE..]).into()]
                .iter()
                .any(|word| *word != fields.word())
        {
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
                    let (address, leg, is_current) =
                        (fields.address(), fields.word(), fields.flag());
                    Some(Seat { address: address?, leg, is_current })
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
            words
                .zip(bytes[HEADER_SIZE..].as_chunks().0)
                .for_each(|(word, from)| *word = u64::from_be_bytes(*from));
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
        let seats = [None, Some(Seat { address, leg: 9, is_current: true }), None, None];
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
        let (mut record, mut copy, mut bytes) =
            (Record { header, ..Record::default() }, Record::default(), [0; RECORD_SIZE]);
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
