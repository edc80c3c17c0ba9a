//! What the latest boots of one generation have read, and which blocks belong in its set. No file and no clock.

use nd_proto::boot_set::{BLOCK, Extent, MOST_BLOCKS, MOST_EXTENTS, Report};
use std::collections::HashSet;
use std::time::{Duration, Instant};

/// A boot that has reported nothing for this long is over.
const QUIET: Duration = Duration::from_secs(10);
/// The boots that are followed at once. The rest of a room reads the same blocks.
const MOST_TRACES: usize = 8;
/// A block belongs in the set if most of so many boots have read it. So one odd boot does not stay in it.
const VOTERS: usize = 3;

#[derive(Debug)]
struct Trace {
    boot: u64,
    extents: Vec<Extent>,
    /// When it last grew. None once the boot is over.
    reported_at: Option<Instant>,
}

/// The blocks that a set should have, in order.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Proposal {
    pub blocks: Vec<u64>,
    /// It rests on a vote, and not on one boot alone.
    pub is_voted: bool,
}

/// The oldest is first.
#[derive(Debug, Default)]
pub(super) struct Traces(Vec<Trace>);

impl Trace {
    /// Each block that it has read of an image of `image_bytes`, once, in order.
    fn blocks(&self, image_bytes: u64) -> Vec<u64> {
        let all = self.extents.iter().flat_map(|extent| extent.blocks()).take(4 * MOST_BLOCKS);
        let mut seen: HashSet<u64> = HashSet::new();
        let new = all.filter(|block| *block < image_bytes / BLOCK && seen.insert(*block));
        new.take(MOST_BLOCKS).collect()
    }
}

impl Traces {
    pub fn add(&mut self, now: Instant, report: Report) {
        if let Some(place) = self.0.iter().position(|trace| trace.boot == report.boot) {
            let trace: &mut Trace = &mut self.0[place];
            if report.earlier == trace.extents.len() {
                trace.extents.extend(report.extents);
                trace.reported_at = Some(now);
            } else if report.earlier > trace.extents.len() {
                // A report has been lost.
                self.0.remove(place);
            }
        } else if report.earlier == 0 && self.make_room() {
            let Report { boot, extents, .. } = report;
            self.0.push(Trace { boot, extents, reported_at: Some(now) });
        }
    }

    fn make_room(&mut self) -> bool {
        if self.0.len() == MOST_TRACES
            && let Some(oldest) = self.0.iter().position(|trace| trace.reported_at.is_none())
        {
            self.0.remove(oldest);
        }
        self.0.len() < MOST_TRACES
    }

    /// When a boot will next be over, unless it reports more.
    pub fn deadline(&self) -> Option<Instant> {
        self.0.iter().filter_map(|trace| Some(trace.reported_at? + QUIET)).min()
    }

    /// Some if a boot has ended since the last call.
    pub fn propose(&mut self, now: Instant, image_bytes: u64) -> Option<Proposal> {
        if self.deadline()? > now {
            return None;
        }
        for trace in &mut self.0 {
            trace.reported_at.take_if(|at| *at + QUIET <= now);
        }
        let ended = self.0.iter().rev().filter(|trace| trace.reported_at.is_none());
        let boots: Vec<Vec<u64>> =
            ended.take(VOTERS).map(|trace| trace.blocks(image_bytes)).collect();
        if boots.len() < VOTERS {
            return Some(Proposal {
                blocks: boots.into_iter().max_by_key(Vec::len)?,
                is_voted: false,
            });
        }
        let sets: Vec<HashSet<u64>> =
            boots.iter().map(|one| one.iter().copied().collect()).collect();
        let has_majority =
            |block: &u64| sets.iter().filter(|set| set.contains(block)).count() > VOTERS / 2;
        let mut seen: HashSet<u64> = HashSet::new();
        let all = boots.into_iter().flatten();
        let blocks = all.filter(|block| has_majority(block) && seen.insert(*block));
        Some(Proposal { blocks: blocks.take(MOST_BLOCKS).collect(), is_voted: true })
    }
}

impl Proposal {
    /// Whether more than a tenth of it would have to be added to `present`, or taken from that.
    pub fn differs_from(&self, present: impl Iterator<Item = u64>) -> bool {
        let present: HashSet<u64> = present.collect();
        let shared: usize = self.blocks.iter().filter(|block| present.contains(block)).count();
        self.blocks.len() + present.len() - 2 * shared > self.blocks.len() / 10
    }

    /// As many of its blocks as a set has extents for.
    pub fn extents(&self) -> Vec<Extent> {
        let runs = self.blocks.chunk_by(|block, next| block + 1 == *next);
        let extents = runs.filter_map(|run| Extent::new(run[0]..run[0] + run.len() as u64));
        extents.take(MOST_EXTENTS).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use nd_proto::boot_set::REPORT_BYTES;

    const IMAGE_BYTES: u64 = 100 * BLOCK;

    fn report(boot: u64, earlier: usize, blocks: &[u64]) -> Report {
        let extents: Vec<Extent> =
            blocks.iter().filter_map(|at| Extent::new(*at..at + 1)).collect();
        let mut bytes: [u8; REPORT_BYTES] = [0; REPORT_BYTES];
        Report::emit(boot, earlier, &extents, &mut bytes);
        Report::parse(&bytes).unwrap()
    }

    #[test]
    fn the_first_boot_makes_the_set_and_a_vote_corrects_it() {
        let mut traces = Traces::default();
        let mut now: Instant = Instant::now();
        traces.add(now, report(1, 0, &[7, 3, 7]));
        traces.add(now + QUIET / 2, report(1, 3, &[90, 100, 4]));
        assert_eq!(traces.propose(now + QUIET, IMAGE_BYTES), None, "it is still booting");
        now += QUIET * 2;
        let first = Proposal { blocks: vec![7, 3, 90, 4], is_voted: false };
        assert_eq!(traces.propose(now, IMAGE_BYTES), Some(first));
        assert_eq!(traces.propose(now, IMAGE_BYTES), None);

        traces.add(now, report(2, 0, &[7, 3, 5, 4]));
        traces.add(now, report(3, 0, &[3, 5, 8, 4]));
        let voted: Proposal = traces.propose(now + QUIET, IMAGE_BYTES).unwrap();
        assert_eq!(voted, Proposal { blocks: vec![3, 5, 4, 7], is_voted: true });
        assert!(
            voted.differs_from([7, 3, 90, 4].into_iter())
                && !voted.differs_from([7, 5, 4, 3].into_iter())
        );
    }

    #[test]
    fn a_room_is_bounded_and_a_boot_with_a_lost_report_does_not_count() {
        let mut traces = Traces::default();
        let now: Instant = Instant::now();
        traces.add(now, report(1, 0, &[1]));
        traces.add(now, report(1, 0, &[1]));
        assert_eq!(traces.0[0].extents.len(), 1, "a repeat adds nothing");
        traces.add(now, report(1, 2, &[3]));
        traces.add(now, report(1, 3, &[4]));
        assert_eq!(traces.deadline(), None);
        for boot in 0..200 {
            traces.add(now, report(boot, 0, &[1]));
        }
        assert_eq!(traces.0.len(), MOST_TRACES);
    }
}
