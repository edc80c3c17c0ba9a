//! A root disk while its machine boots: it reads ahead the image's boot set, and tells the server what this boot reads.
//!
//! The set only saves time. If anything about it fails, the reads go to the server as they otherwise would.

mod cache;
mod chunks;
mod trace;

use super::engine::Engine;
use super::queue::MAX_REQUESTS;
use crate::block_driver::place;
use cache::{Cache, Served};
use chunks::Chunks;
use nd_base::{Op, Progress, Request, SECTOR};
use nd_proto::boot_set::{Command, HEADER_BYTES, Header, Index};
use nd_sys::{random_u64, wait_readable};
use std::collections::VecDeque;
use std::time::{Duration, Instant};
use trace::Trace;

/// A boot is over when it has read nothing for this long, or after the longest time.
const QUIET: Duration = Duration::from_secs(10);
const LONGEST: Duration = Duration::from_secs(600);
const REPORT_INTERVAL: Duration = Duration::from_secs(2);

/// The caller's tags are below this. Above it, a tag says by how many sectors the start of its read has been trimmed.
const TRIMMED_AT: u32 = 48;
/// Tags of our own. The rest of the first is a chunk's number.
const CHUNK_TAG: u64 = 1 << 63;
const REPORT_TAG: u64 = u64::MAX;

/// It allocates nothing once it is made, and frees the set when the boot is over.
pub(super) struct Boot {
    cache: Option<Cache>,
    /// None once the boot is over, and all of it has been reported.
    trace: Option<Trace>,
    /// The reads that the set helps with, in order.
    waiting: VecDeque<(u64, Request)>,
    has_new_reads: bool,
    read_at: Instant,
    report_at: Instant,
    /// None once the boot is over.
    ends_by: Option<Instant>,
}

/// Carries out commands that read, all at once, on an engine that has nothing else to do. None if one fails.
fn ask<const N: usize>(engine: &mut Engine, reads: [(Command, usize); N]) -> Option<[Vec<u8>; N]> {
    let mut answers: [Vec<u8>; N] = reads.map(|(_, length)| vec![0; length]);
    let mut awaited: usize = 0;
    let mut successes: usize = 0;
    for (tag, (command, length)) in (0..).zip(reads) {
        let request: Request = Request::new(Op::Read, command.offset(), length as u32);
        awaited += usize::from(engine.submit_command(tag, request, &[]));
    }
    while awaited > 0 {
        let deadline: Instant = engine.prepare_to_sleep(Instant::now());
        wait_readable(engine.fds(), Some(deadline));
        engine.poll(Instant::now(), &mut |progress| match progress {
            Progress::Data { tag, at, bytes } => place(&mut answers[tag as usize], at, bytes),
            Progress::Done { result, .. } => {
                awaited -= 1;
                successes += usize::from(result.is_ok());
            }
        });
    }
    (successes == N).then_some(answers)
}

/// None if the image has no set yet, or it cannot be used.
fn load_index(engine: &mut Engine, memory: usize) -> Option<Cache> {
    let [header] = ask(engine, [(Command::Describe, HEADER_BYTES)])?;
    let header: Header = Header::parse(&header).ok()??;
    let index =
        (Command::File { id: header.id, offset: HEADER_BYTES as u32 }, header.index_bytes());
    let changed = (Command::Changed { id: header.id }, header.changed_bytes());
    let [index, changed] = ask(engine, [index, changed])?;
    let index: Index = Index::parse(&header, &index).ok()?;
    Cache::new(&index, changed, Chunks::new(&header, &index, memory).ok()??)
}

impl Boot {
    /// The engine must be idle, and be its unit's only writer. It waits for the set's index, which takes two round trips.
    pub fn begin(engine: &mut Engine, memory: usize) -> Self {
        let cache: Option<Cache> = load_index(engine, memory);
        let now: Instant = Instant::now();
        Self {
            cache,
            trace: Some(Trace::new(random_u64())),
            waiting: VecDeque::with_capacity(MAX_REQUESTS),
            has_new_reads: true,
            read_at: now,
            report_at: now + REPORT_INTERVAL,
            ends_by: Some(now + LONGEST),
        }
    }

    /// Call it before a change goes to the engine.
    pub fn note_change(&mut self, change: &Request) {
        if let Some(cache) = &mut self.cache {
            cache.note_change(change);
        }
    }

    /// Takes a read, as [`nd_base::BlockDevice::submit`] does.
    pub fn read(&mut self, engine: &mut Engine, tag: u64, read: Request) -> bool {
        let is_helped: bool = self.cache.as_ref().is_some_and(|cache| cache.helps_with(&read))
            && engine.check(&read).is_ok();
        if !is_helped {
            if !engine.submit(tag, read, &[]) {
                return false;
            }
        } else if self.waiting.len() < MAX_REQUESTS {
            self.waiting.push_back((tag, read));
            self.has_new_reads = true;
        } else {
            return false;
        }
        if let Some(trace) = self.trace.as_mut().filter(|_| self.ends_by.is_some()) {
            trace.note(&read);
            self.read_at = Instant::now();
        }
        true
    }

    pub fn is_idle(&self) -> bool {
        self.waiting.is_empty()
    }

    /// Polls the engine, and then answers the reads that can be answered.
    pub fn poll(
        &mut self,
        now: Instant,
        engine: &mut Engine,
        report: &mut dyn FnMut(Progress<'_>),
    ) {
        engine.poll(now, &mut |progress| self.on_progress(now, progress, report));
        self.has_new_reads = false;
        if engine.fault().is_some() {
            self.cache = None;
            self.trace = None;
        }
        self.watch_for_end(now, engine);
        self.serve(engine, report);
        if let Some(cache) = &mut self.cache {
            cache.fetch(|chunk, read| engine.submit_command(CHUNK_TAG | chunk as u64, read, &[]));
        }
        self.send_report(now, engine);
    }

    fn on_progress(
        &mut self,
        now: Instant,
        progress: Progress<'_>,
        report: &mut dyn FnMut(Progress<'_>),
    ) {
        let (Progress::Data { tag, .. } | Progress::Done { tag, .. }) = progress;
        let chunk: usize = (tag & !CHUNK_TAG) as usize;
        let callers_tag: u64 = tag % (1 << TRIMMED_AT);
        match (progress, &mut self.cache) {
            (Progress::Data { at, bytes, .. }, _) if tag < CHUNK_TAG => {
                self.read_at = now;
                let trimmed: usize = ((tag >> TRIMMED_AT) * SECTOR) as usize;
                report(Progress::Data { tag: callers_tag, at: trimmed + at, bytes });
            }
            (Progress::Done { result, .. }, _) if tag < CHUNK_TAG => {
                report(Progress::Done { tag: callers_tag, result });
            }
            _ if tag == REPORT_TAG => {}
            (_, None) => {}
            (Progress::Data { at, bytes, .. }, Some(cache)) => {
                // On a crowded link, a few writes can wait so long behind the set that the boot would seem to be over.
                self.read_at = now;
                cache.chunks.on_data(chunk, at, bytes);
            }
            (Progress::Done { result: Ok(()), .. }, Some(cache)) => cache.chunks.on_fetched(chunk),
            (Progress::Done { result: Err(_), .. }, cache) => *cache = None,
        }
    }

    fn serve(&mut self, engine: &mut Engine, report: &mut dyn FnMut(Progress<'_>)) {
        self.waiting.retain(|&(tag, read)| {
            let served = self.cache.as_mut().map(|cache| cache.serve(tag, &read, report));
            let rest: Request = match served {
                Some(Ok(Served::NotYet)) => return true,
                Some(Ok(Served::Wholly)) => {
                    report(Progress::Done { tag, result: Ok(()) });
                    return false;
                }
                Some(Ok(Served::Except(rest))) => rest,
                Some(Err(_)) | None => {
                    // The reads that were passed over must now go to the server too.
                    self.has_new_reads |= self.cache.take().is_some();
                    read
                }
            };
            let trimmed: u64 = (rest.offset - read.offset) / SECTOR;
            !engine.submit(trimmed << TRIMMED_AT | tag, rest, &[])
        });
    }

    fn watch_for_end(&mut self, now: Instant, engine: &Engine) {
        // A machine that waits for its server has not finished booting.
        if !self.waiting.is_empty() || engine.transport().is_none() {
            self.read_at = now;
        }
        if self.end_at().is_some_and(|at| at <= now) {
            self.ends_by = None;
            self.cache = None;
        }
    }

    fn end_at(&self) -> Option<Instant> {
        Some(self.ends_by?.min(self.read_at + QUIET))
    }

    fn send_report(&mut self, now: Instant, engine: &mut Engine) {
        // Even an empty report keeps the server from making a new set out of a boot that is only waiting.
        let is_busy: bool = self.ends_by.is_some() && now < self.read_at + REPORT_INTERVAL;
        if let Some(trace) = self.trace.as_mut().filter(|trace| is_busy || trace.has_news())
            && self.report_at <= now
        {
            self.report_at = now + REPORT_INTERVAL;
            trace.report(|bytes| {
                let write: Request =
                    Request::new(Op::Write, Command::Report.offset(), bytes.len() as u32);
                engine.submit_command(REPORT_TAG, write, bytes)
            });
        }
        if self.ends_by.is_none() {
            self.trace.take_if(|trace| !trace.has_news());
        }
    }

    /// When `poll` is due even if nothing arrives.
    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        let report_at =
            self.trace.as_ref().filter(|trace| trace.has_news()).map(|_| self.report_at);
        [self.has_new_reads.then_some(now), report_at, self.end_at()].into_iter().flatten().min()
    }
}
