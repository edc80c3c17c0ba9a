//! Brings the legs into step: compares the marked regions a window at a time, and copies the chunks that differ.
//!
//! Comparing needs no lock, since a write that runs beside it goes to every leg. Copying keeps writes out of its chunk.

use super::map::Map;
use super::record::{UNREADABLE, digests};
use super::traffic::Traffic;
use super::view::{CHUNK, View, WINDOW_CHUNKS};
use super::{COPIES, MAX_IN_FLIGHT};
use crate::member::Answer;
use crate::round::{LegSet, Members, Round};
use nd_base::{Op, Request, RequestId};
use std::{ops::Range, time::Instant};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    /// Earlier writes to the chunk have yet to end.
    Waiting,
    Reading,
    Writing {
        unsent: LegSet,
    },
}

#[derive(Clone, Copy, Debug)]
struct ChunkCopy {
    range: Request,
    source: usize,
    /// The legs that have yet to write it.
    targets: LegSet,
    stage: Stage,
}

pub(super) struct Resync {
    todo: Box<Map>,
    /// Regions with a chunk that no current leg could read.
    stuck: Box<Map>,
    has_todo: bool,
    /// The region in hand, and its bytes that have yet to be compared.
    region: Option<(usize, Range<u64>)>,
    /// The chunks of the last window that differ, and whose copies have yet to begin.
    differing: Vec<ChunkCopy>,
    copies: [Option<ChunkCopy>; COPIES],
    buffers: Vec<u8>,
}

impl Resync {
    pub fn new(writes: bool) -> Self {
        Self {
            todo: Box::default(),
            stuck: Box::default(),
            has_todo: false,
            region: None,
            differing: Vec::with_capacity(WINDOW_CHUNKS),
            copies: [None; _],
            buffers: vec![0; if writes { COPIES * CHUNK as usize } else { 0 }],
        }
    }

    pub fn owns(id: RequestId) -> bool {
        (MAX_IN_FLIGHT..MAX_IN_FLIGHT + COPIES).contains(&id.0.into())
    }

    /// Forgets everything.
    pub fn interrupt(&mut self) {
        self.todo.clear();
        self.stuck.clear();
        self.differing.clear();
        self.has_todo = false;
        self.region = None;
        self.copies = [None; _];
    }

    pub fn add(&mut self, mark: impl FnOnce(&mut Map)) {
        mark(&mut self.todo);
        self.has_todo = !self.todo.is_empty();
    }

    pub fn retry_stuck(&mut self) {
        self.todo.add(&self.stuck);
        self.stuck.clear();
        self.has_todo = !self.todo.is_empty();
    }

    pub fn has_work(&self) -> bool {
        self.has_todo || self.region.is_some()
    }

    pub fn is_finished(&self) -> bool {
        !self.has_work() && self.stuck.is_empty()
    }

    /// Adds the regions in which the legs may still differ.
    pub fn unfinished(&self, map: &mut Map) {
        map.add(&self.todo);
        map.add(&self.stuck);
        if let Some(region) = self.region() {
            map.mark(region..=region);
        }
    }

    pub fn is_between_windows(&self) -> bool {
        self.differing.is_empty() && self.copies.iter().all(Option::is_none)
    }

    /// The region that it is working on.
    pub fn region(&self) -> Option<usize> {
        self.region.as_ref().map(|(region, _)| *region)
    }

    pub fn is_copying(&self, change: &Request) -> bool {
        self.region.is_some()
            && self.copies.iter().flatten().any(|copy| copy.range.overlaps(change))
    }

    /// The number of the next window to digest. Call it between windows.
    pub fn next_window(&mut self, view: &View) -> Option<u64> {
        loop {
            if let Some((_, rest)) = self.region.as_ref().filter(|(_, rest)| !rest.is_empty()) {
                return Some(rest.start / view.window_size());
            }
            self.region = None;
            let region = self.todo.take_first().filter(|_| self.has_todo);
            self.has_todo = region.is_some();
            let region: usize = region?;
            let start: u64 = (region as u64).saturating_mul(view.region_size());
            let end: u64 = start.saturating_add(view.region_size()).min(view.size);
            self.region = Some((region, start..end));
        }
    }

    /// Plans the copies for a window, whose digests `round` has from every active leg.
    pub fn on_digests(&mut self, view: &View, round: &Round, active: LegSet, current: LegSet) {
        let Some((region, rest)) = &mut self.region else { return };
        let offsets = rest.clone().step_by(view.chunk as usize).take(WINDOW_CHUNKS);
        for (chunk, offset) in offsets.enumerate() {
            let digest = |leg: usize| {
                round
                    .reply(leg)
                    .and_then(|reply| digests(reply).get(chunk))
                    .filter(|digest| **digest != UNREADABLE)
            };
            let Some(source) = current.iter().find(|leg| digest(*leg).is_some()) else {
                self.stuck.mark(*region..=*region);
                continue;
            };
            let targets = LegSet::of(|leg| active.has(leg) && digest(leg) != digest(source));
            let range =
                Request::new(Op::Read, offset, (view.size - offset).min(view.chunk.into()) as u32);
            if !targets.is_empty() {
                self.differing.push(ChunkCopy { range, source, targets, stage: Stage::Waiting });
            }
        }
        self.differing.reverse();
        rest.start += view.window_size();
    }

    /// Sends all that can be sent.
    pub fn advance(&mut self, now: Instant, members: &mut Members, traffic: &Traffic) {
        if self.region.is_none() {
            return;
        }
        let buffers = self.buffers.chunks(CHUNK as usize);
        for ((index, place), buffer) in self.copies.iter_mut().enumerate().zip(buffers) {
            if place.is_none() {
                *place = self.differing.pop();
            }
            let Some(ChunkCopy { range, source, stage, .. }) = place else { continue };
            let mut send = |leg: usize, request: Request, data: &[u8]| {
                members[leg].as_mut().is_some_and(|member| {
                    member.submit(now, RequestId((MAX_IN_FLIGHT + index) as u16), request, data)
                })
            };
            match stage {
                Stage::Waiting
                    if !traffic.changes().any(|change| change.overlaps(range))
                        && send(*source, *range, &[]) =>
                {
                    *stage = Stage::Reading
                }
                Stage::Writing { unsent } if !unsent.is_empty() => {
                    let data = &buffer[..range.length as usize];
                    let (op, data) = if data.iter().all(|byte| *byte == 0) {
                        (Op::Zero, &[][..])
                    } else {
                        (Op::Write, data)
                    };
                    for leg in unsent.iter() {
                        if send(leg, Request { op, ..*range }, data) {
                            *unsent = unsent.without(LegSet::only(leg));
                        }
                    }
                }
                _ => {}
            }
        }
    }

    /// Returns the leg, if it has failed to take a copy.
    pub fn on_answer(&mut self, leg: usize, answer: Answer<'_>) -> LegSet {
        let (Answer::Data { id, .. } | Answer::Done { id, .. }) = answer;
        let index = usize::from(id.0) - MAX_IN_FLIGHT;
        let Some(copy) = &mut self.copies[index] else { return LegSet::NONE };
        match (answer, copy.stage) {
            (Answer::Data { at, bytes, .. }, _) => {
                let buffer = &mut self.buffers[index * CHUNK as usize..][..CHUNK as usize];
                if let Some(part) = buffer.get_mut(at..at.saturating_add(bytes.len())) {
                    part.copy_from_slice(bytes);
                }
            }
            (Answer::Done { result: Ok(()), .. }, Stage::Reading) => {
                copy.stage = Stage::Writing { unsent: copy.targets }
            }
            (Answer::Done { result: Err(_), .. }, Stage::Reading) => {
                if let Some(region) = self.region() {
                    self.stuck.mark(region..=region);
                }
                self.copies[index] = None;
            }
            (Answer::Done { result: Err(_), .. }, _) => return LegSet::only(leg),
            (Answer::Done { .. }, _) => {
                copy.targets = copy.targets.without(LegSet::only(leg));
                if copy.targets.is_empty() {
                    self.copies[index] = None;
                }
            }
        }
        LegSet::NONE
    }
}
