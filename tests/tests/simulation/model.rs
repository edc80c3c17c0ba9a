//! What each sector may hold, judged only by what the client's user has asked and been told.

use nd_base::{Errno, Op, Request};
use std::ops::Range;

pub const SECTORS: usize = 48;

/// What a sector holds: the number of the request that wrote it, or 0 for zeros.
pub type Value = u64;

pub fn sectors_of(request: &Request) -> Range<usize> {
    (request.offset / 512) as usize..(request.end() / 512) as usize
}

/// Every word names both the write and the sector, so misplaced data is caught too.
pub fn encode(value: Value, sector: usize, bytes: &mut [u8]) {
    let word = if value == 0 { 0 } else { value << 8 | sector as u64 };
    bytes.as_chunks_mut::<8>().0.fill(word.to_le_bytes());
}

pub fn decode(bytes: &[u8], sector: usize) -> Value {
    let value = u64::from_le_bytes(*bytes.first_chunk().unwrap()) >> 8;
    let mut expected = [0; 512];
    encode(value, sector, &mut expected);
    assert!(bytes == expected, "sector {sector} is damaged or misplaced");
    value
}

#[derive(Debug)]
struct Asked {
    request: Request,
    boot: u64,
    is_acknowledged: bool,
    is_durable: bool,
    /// The server lost power before it was durable, so only its own client can still vouch for it.
    is_exposed: bool,
    /// The disk failed before it was durable. It may be lost, but then no flush may succeed.
    is_endangered: bool,
    /// A restore may have undone it. This boot must still find it, or be refused.
    is_rolled_back: bool,
    /// For a read, each sector's oldest allowed change. For a flush, the changes that it covers.
    before: Vec<usize>,
}

pub struct Model {
    /// By number. Number 0 is the zeros that the disk began with.
    asked: Vec<Asked>,
    /// By sector: the numbers of its changes, in order.
    changes: Vec<Vec<usize>>,
    pub boot: u64,
    /// A want of room is never an error to the client.
    pub waits_when_full: bool,
    /// What the client has to pass on, in this boot.
    failures: Vec<(Op, Errno)>,
}

/// By number, whether each change was durable when a backup was made.
pub struct Durable(Vec<bool>);

impl Model {
    pub fn new() -> Self {
        let request = Request::new(Op::Zero, 0, SECTORS as u32 * 512);
        let blank = Asked {
            request,
            boot: 0,
            is_acknowledged: true,
            is_durable: true,
            is_exposed: false,
            is_endangered: false,
            is_rolled_back: false,
            before: Vec::new(),
        };
        Self {
            asked: vec![blank],
            changes: vec![vec![0]; SECTORS],
            boot: 0,
            waits_when_full: false,
            failures: Vec::new(),
        }
    }

    pub fn next_number(&self) -> u64 {
        self.asked.len() as u64
    }

    pub fn boot_of(&self, write: Value) -> u64 {
        self.asked[write as usize].boot
    }

    /// Whether the user may count on a change.
    fn is_owed(&self, number: usize) -> bool {
        let asked = &self.asked[number];
        asked.is_durable || asked.is_acknowledged && (asked.boot == self.boot || !asked.is_exposed)
    }

    fn is_readable(&self, number: usize) -> bool {
        self.is_owed(number) && (self.asked[number].is_durable || !self.asked[number].is_endangered)
    }

    fn is_on_disk(&self, number: usize) -> bool {
        self.asked[number].is_durable && !self.asked[number].is_rolled_back
    }

    fn newest(&self, sector: usize, is_sure: impl Fn(usize) -> bool) -> usize {
        let counts =
            |number: &usize| self.asked[*number].request.op != Op::Discard && is_sure(*number);
        self.changes[sector].iter().copied().rfind(counts).unwrap()
    }

    pub fn on_submitted(&mut self, request: Request) {
        let before = match request.op {
            Op::Read => sectors_of(&request)
                .map(|sector| self.newest(sector, |number| self.is_readable(number)))
                .collect(),
            Op::Flush => (0..self.asked.len()).filter(|number| self.is_owed(*number)).collect(),
            _ => Vec::new(),
        };
        if request.op.changes_data() {
            for sector in sectors_of(&request) {
                self.changes[sector].push(self.asked.len());
            }
        }
        self.asked.push(Asked {
            request,
            boot: self.boot,
            is_acknowledged: false,
            is_durable: false,
            is_exposed: false,
            is_endangered: false,
            is_rolled_back: false,
            before,
        });
    }

    pub fn on_acknowledged(&mut self, number: u64, data: &[u8]) {
        let asked = &mut self.asked[number as usize];
        assert!(!asked.is_acknowledged, "request {number} was answered twice");
        asked.is_acknowledged = true;
        asked.is_durable = asked.request.fua;
        let request = asked.request;
        let before = std::mem::take(&mut asked.before);
        let predates_restore: bool = asked.is_rolled_back;
        for (index, earlier) in before.into_iter().enumerate() {
            // A change that a dead client made can be lost while the read or flush is under way.
            let is_still_owed = self.is_owed(earlier);
            if request.op == Op::Flush {
                self.asked[earlier].is_durable |= is_still_owed;
                self.asked[earlier].is_rolled_back &= predates_restore || !is_still_owed;
            } else {
                let sector = sectors_of(&request).start + index;
                let oldest =
                    self.newest(sector, |number| number <= earlier && self.is_readable(number));
                self.check("a read", sector, decode(&data[index * 512..][..512], sector), oldest);
            }
        }
    }

    pub fn on_power_cut(&mut self) {
        for asked in self.asked.iter_mut() {
            asked.is_exposed = true;
        }
    }

    pub fn on_disk_failure(&mut self, op: Op, errno: Errno) {
        let is_passed_on: bool = !(self.waits_when_full && errno == Errno::ENOSPC);
        // Once a flush has failed, each later one reports that first error, and so is not held for room.
        let repeats_error: bool =
            op == Op::Flush && self.failures.iter().any(|(op, _)| *op == Op::Flush);
        if is_passed_on {
            self.failures.push((op, errno));
        }
        for asked in &mut self.asked {
            asked.is_exposed |= op == Op::Flush;
            // Even a write that fails may be the replay of an acknowledged one.
            asked.is_endangered |= is_passed_on && op != Op::Read || repeats_error;
        }
    }

    /// Only the disk's own errors reach the user.
    pub fn on_failed(&self, number: u64, errno: Errno) {
        let is_read: bool = self.asked[number as usize].request.op == Op::Read;
        let is_cause = |(op, cause): &(Op, Errno)| *cause == errno && (*op == Op::Read) == is_read;
        assert!(self.failures.iter().any(is_cause), "request {number} failed with {errno}");
    }

    pub fn durable(&self) -> Durable {
        Durable((0..self.asked.len()).map(|number| self.is_on_disk(number)).collect())
    }

    pub fn on_restore(&mut self, Durable(kept): &Durable, is_unit_open: bool) {
        self.on_power_cut();
        for (number, asked) in self.asked.iter_mut().enumerate() {
            asked.is_rolled_back = kept.get(number) != Some(&true);
        }
        if !is_unit_open {
            self.give_up_rolled_back();
        }
    }

    pub fn on_reboot(&mut self) {
        self.boot += 1;
        self.failures.clear();
        self.give_up_rolled_back();
    }

    fn give_up_rolled_back(&mut self) {
        for asked in &mut self.asked {
            asked.is_durable &= !std::mem::take(&mut asked.is_rolled_back);
        }
    }

    /// For whatever a power cut might leave in a sector.
    pub fn check_survivor(&self, sector: usize, value: Value) {
        self.check(
            "a power cut",
            sector,
            value,
            self.newest(sector, |number| self.is_on_disk(number)),
        );
    }

    fn history(&self, sector: usize) -> String {
        self.changes[sector]
            .iter()
            .map(|number| format!("{number}: {:?}\n", self.asked[*number]))
            .collect()
    }

    fn check(&self, what: &str, sector: usize, value: Value, oldest: usize) {
        let value_of = |number: usize| {
            if self.asked[number].request.op == Op::Write { number as Value } else { 0 }
        };
        let allowed = || {
            self.changes[sector]
                .iter()
                .filter(|number| **number >= oldest)
                .map(|number| value_of(*number))
        };
        assert!(
            allowed().any(|allowed| allowed == value),
            "in boot {}, {what} finds write {value} in sector {sector}, which must be {oldest} or later of:\n{}",
            self.boot,
            self.history(sector)
        );
    }
}
