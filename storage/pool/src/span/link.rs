//! A client's end of a spanned unit. It asks the map server only for routes that it lacks, and keeps the answers.

use super::{GRANULE, MAX_PIECES, MAX_SERVERS, Route};
use crate::member::{Answer, Change, Member, OpenMode};
use crate::{Command, Context, Description, Scheme};
use nd_base::{Access, Errno, Geometry, LinkEvent, Op, Refusal, Request, RequestId, Role, SECTOR};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

/// The map server is the first member. If it has extents too, it is also another.
const MAP_SERVER: usize = 0;
const QUERY: RequestId = RequestId(0);
const RETRY: Duration = Duration::from_millis(100);
const MAX_TRANSFER: u32 = 128 << 10;

/// One request of the caller's, which has the same id on each server.
#[derive(Clone, Copy, Debug)]
struct Job {
    request: Request,
    /// The bytes that have been sent.
    sent: u32,
    /// Where the last piece that was sent begins, in bytes from the start of the request.
    piece_at: u32,
    /// The servers that have yet to answer. Only a write or a flush is at several at once.
    running: usize,
    result: Result<(), Errno>,
}

/// What one server has acknowledged and flushed.
#[derive(Clone, Debug)]
struct FlushState {
    /// The changes that it has acknowledged.
    changes: u64,
    /// How many of those a flush has covered.
    flushed: u64,
    /// By request id: the changes that a flush in flight covers.
    covering: [u64; RequestId::COUNT],
    /// By request id: whether a flush has yet to be sent here.
    owes_flush: u64,
    has_opened: bool,
}

/// The client of a spanned unit. It sends each request to the servers that have its range.
pub struct Span {
    description: Description,
    access: Access,
    members: Vec<Option<Member>>,
    flush_states: Vec<FlushState>,
    /// The known routes in the unit's order, each with the index of its member.
    routes: Vec<(Route, usize)>,
    /// The granule that is wanted, and whether the map server has been asked.
    query: Option<(u64, bool)>,
    query_at: Instant,
    has_stale_route: bool,
    reply: [u8; SECTOR as usize],
    jobs: [Option<Job>; RequestId::COUNT],
    has_waiting_jobs: bool,
    max_transfer: u32,
}

impl Span {
    /// Connects to the unit's map server. It connects to the other servers as their routes become known.
    pub fn new(
        context: &mut Context,
        description: &Description,
        map_server: SocketAddr,
        access: Access,
    ) -> Self {
        let mut span = Self {
            description: *description,
            access,
            members: Vec::with_capacity(1 + MAX_SERVERS),
            flush_states: Vec::with_capacity(1 + MAX_SERVERS),
            routes: Vec::with_capacity(MAX_PIECES),
            query: None,
            query_at: context.now,
            has_stale_route: false,
            reply: [0; _],
            jobs: [None; _],
            has_waiting_jobs: false,
            max_transfer: MAX_TRANSFER,
        };
        span.add_member(context, map_server);
        span
    }

    fn add_member(&mut self, context: &mut Context, server: SocketAddr) -> usize {
        let mut member = Member::new(context, server);
        // There is nowhere else to go.
        member.ignores_stalls = true;
        self.members.push(Some(member));
        self.flush_states.push(FlushState {
            changes: 0,
            flushed: 0,
            covering: [0; _],
            owes_flush: 0,
            has_opened: false,
        });
        self.members.len() - 1
    }

    /// The member that has `request` from byte `sent` on, and as much of the request as lies there. If the route is not
    /// known, it asks the map server and returns None.
    fn first_piece(&mut self, request: &Request, sent: u32) -> Option<(usize, Request)> {
        let offset = request.offset + u64::from(sent);
        let found = self
            .routes
            .get(self.routes.partition_point(|(route, _)| route.end * GRANULE <= offset));
        let Some((route, member)) = found.filter(|(route, _)| route.first * GRANULE <= offset)
        else {
            self.query.get_or_insert((offset / GRANULE, false));
            return None;
        };
        Some((
            *member,
            Request {
                offset,
                length: (request.end().min(route.end * GRANULE) - offset) as u32,
                ..*request
            },
        ))
    }

    fn on_route(&mut self, context: &mut Context, result: Result<(), Errno>) {
        let Some((granule, _)) = self.query.take() else { return };
        let Some(route) = Route::parse(&self.reply)
            .filter(|route| result.is_ok() && (route.first..route.end).contains(&granule))
        else {
            self.query_at = context.now + RETRY;
            return;
        };
        let known = self.members.iter().skip(1).position(|member| {
            member.as_ref().is_some_and(|member| member.address == route.server)
        });
        if route.unit != self.description.identity {
            context.refusal = Some(Refusal::Superseded);
            return;
        }
        let member: usize = match known {
            Some(index) => index + 1,
            None if self.members.len() > 2 * MAX_SERVERS => {
                context.refusal = Some(Refusal::TooMany);
                return;
            }
            None => self.add_member(context, route.server),
        };
        // A route of the same server that adjoins this one is joined to it, so that no write goes there twice.
        let mut joined = route;
        self.routes.retain(|(other, owner)| {
            let is_joined =
                *owner == member && other.first <= route.end && route.first <= other.end;
            if is_joined {
                joined.first = joined.first.min(other.first);
                joined.end = joined.end.max(other.end);
            }
            !is_joined && (other.end <= route.first || route.end <= other.first)
        });
        self.routes.insert(
            self.routes.partition_point(|(other, _)| other.first < joined.first),
            (joined, member),
        );
        self.has_stale_route = false;
    }

    fn on_lost(&mut self, context: &mut Context, index: usize) {
        let state = &mut self.flush_states[index];
        let has_unflushed = state.flushed < state.changes;
        state.flushed = state.changes;
        // Which jobs were there is not kept, so any job at all starts again.
        if has_unflushed || self.jobs.iter().any(Option::is_some) {
            self.forget_requests(context);
            context.must_replay = true;
        }
    }

    fn on_stale(&mut self, context: &mut Context, index: usize) {
        let before = self.routes.len();
        self.routes.retain(|(_, member)| *member != index);
        if self.routes.len() < before {
            self.has_stale_route = true;
            self.query_at = context.now + RETRY;
        }
    }

    /// Sends the next piece of each job that has none under way.
    fn start_jobs(&mut self, now: Instant) {
        for id in 0..RequestId::COUNT {
            let Some(job) = self.jobs[id] else { continue };
            let is_sent = if job.request.op == Op::Flush {
                self.send_flushes(now, id, job.request)
            } else if job.running == 0 && job.sent < job.request.length {
                self.send_next_piece(now, id, job)
            } else {
                true
            };
            self.has_waiting_jobs |= !is_sent;
        }
    }

    /// Returns whether every server that needs this flush now has it.
    fn send_flushes(&mut self, now: Instant, id: usize, flush: Request) -> bool {
        let mut is_sent = true;
        for (member, state) in self.members.iter_mut().zip(&mut self.flush_states) {
            if state.owes_flush >> id & 1 == 0 {
                continue;
            }
            if let Some(member) = member
                && member.submit(now, RequestId(id as u16), flush, &[])
            {
                state.owes_flush &= !(1 << id);
                state.covering[id] = state.changes;
            } else {
                is_sent = false;
            }
        }
        is_sent
    }

    /// Returns false if the piece must wait for a route or for its server.
    fn send_next_piece(&mut self, now: Instant, id: usize, job: Job) -> bool {
        let Some((index, piece)) = self.first_piece(&job.request, job.sent) else { return false };
        let Some(member) = &mut self.members[index] else { return false };
        let Some(limits) = member.limits() else { return false };
        let fits = piece.op != Op::Read || piece.length <= limits.max_transfer;
        if !fits || !member.submit(now, RequestId(id as u16), piece, &[]) {
            return false;
        }
        self.jobs[id] =
            Some(Job { piece_at: job.sent, sent: job.sent + piece.length, running: 1, ..job });
        true
    }

    /// Sends a write to the one or two servers that it touches, and returns how many. It sends both halves or neither,
    /// since the data is not kept.
    fn start_write(
        &mut self,
        now: Instant,
        id: RequestId,
        request: &Request,
        data: &[u8],
    ) -> Option<usize> {
        let first = self.first_piece(request, 0)?;
        let second = if first.1.length < request.length {
            Some(self.first_piece(request, first.1.length)?)
        } else {
            None
        };
        let (head, tail) = data.split_at_checked(first.1.length as usize)?;
        let halves = || [Some((first, head)), second.zip(Some(tail))].into_iter().flatten();
        for ((index, _), data) in halves() {
            if !self.members[index].as_ref()?.has_room(data.len()) {
                return None;
            }
        }
        for ((index, piece), data) in halves() {
            if let Some(member) = &mut self.members[index] {
                member.submit(now, id, piece, data);
            }
        }
        Some(halves().count())
    }
}

impl Scheme for Span {
    fn members(&mut self) -> &mut [Option<Member>] {
        &mut self.members
    }

    fn poll(&mut self, context: &mut Context, report: &mut dyn FnMut(LinkEvent<'_>)) {
        for index in 0..self.members.len() {
            let Some(member) = &mut self.members[index] else { continue };
            let state: &mut FlushState = &mut self.flush_states[index];
            let mode = match index {
                MAP_SERVER => OpenMode { role: Role::Pooled, resume: context.resumes() },
                _ => OpenMode {
                    role: Role::Part(self.description.identity),
                    resume: state.has_opened,
                },
            };
            let is_wanted =
                index == MAP_SERVER || self.routes.iter().any(|(_, member)| *member == index);
            let mut routed: Option<Result<(), Errno>> = None;
            let mut is_stale = false;
            let change =
                member.poll(context, is_wanted.then_some(mode), &mut |answer| match answer {
                    Answer::Data { at, bytes, .. } if index == MAP_SERVER => {
                        for (to, from) in self.reply.iter_mut().skip(at).zip(bytes) {
                            *to = *from;
                        }
                    }
                    Answer::Done { result, .. } if index == MAP_SERVER => routed = Some(result),
                    Answer::Data { id, at, bytes } => {
                        if let Some(job) = &self.jobs[usize::from(id.0)] {
                            report(LinkEvent::Data { id, at: job.piece_at as usize + at, bytes });
                        }
                    }
                    Answer::Done { result: Err(Errno::EREMOTE), .. } => is_stale = true,
                    Answer::Done { id, result } => {
                        let place = &mut self.jobs[usize::from(id.0)];
                        let Some(job) = place else { return };
                        job.running -= 1;
                        job.result = job.result.and(result);
                        state.changes += u64::from(job.request.op.changes_data());
                        if job.request.op == Op::Flush && result.is_ok() {
                            state.flushed = state.flushed.max(state.covering[usize::from(id.0)]);
                        }
                        self.has_waiting_jobs |= job.sent < job.request.length;
                        let has_no_more = job.sent == job.request.length || job.result.is_err();
                        if job.running == 0 && has_no_more {
                            report(LinkEvent::Done { id, result: job.result });
                            *place = None;
                        }
                    }
                });
            if is_stale {
                // It may have gained a group since this open.
                member.close(context.now, context.now);
                self.on_stale(context, index);
            }
            match change.or(is_stale.then_some(Change::Lost)) {
                Some(Change::Opened) => {
                    let most = self.members[index]
                        .as_ref()
                        .and_then(Member::limits)
                        .map_or(MAX_TRANSFER, |limits| limits.max_transfer);
                    self.flush_states[index].has_opened = true;
                    if most < self.max_transfer {
                        self.max_transfer = most;
                        self.forget_requests(context);
                        context.must_replay = true;
                    }
                }
                Some(Change::Lost) if index == MAP_SERVER => self.query = None,
                Some(Change::Lost) => self.on_lost(context, index),
                Some(Change::Refused(
                    refusal @ (Refusal::VersionChanged | Refusal::Superseded),
                )) => context.refusal = Some(refusal),
                Some(Change::Refused(Refusal::NoSuchUnit)) if index != MAP_SERVER => {
                    self.on_stale(context, index)
                }
                Some(Change::Refused(refusal)) if !context.resumes() => {
                    context.refusal = Some(refusal)
                }
                Some(Change::Refused(_)) | None => {}
            }
            if let Some(result) = routed {
                self.on_route(context, result);
            }
        }
        // With nothing unflushed anywhere, a flush is over.
        for id in 0..RequestId::COUNT {
            if self.jobs[id]
                .take_if(|job| job.request.op == Op::Flush && job.running == 0)
                .is_some()
            {
                report(LinkEvent::Done { id: RequestId(id as u16), result: Ok(()) });
            }
        }
    }

    fn advance(&mut self, context: &mut Context) {
        if std::mem::take(&mut self.has_waiting_jobs) {
            self.start_jobs(context.now);
        }
        if let (Some((granule, is_asked @ false)), Some(map_server)) =
            (&mut self.query, &mut self.members[MAP_SERVER])
        {
            let request =
                Command::Route { granule: *granule, is_stale: self.has_stale_route }.request();
            *is_asked =
                context.now >= self.query_at && map_server.submit(context.now, QUERY, request, &[]);
        }
    }

    fn geometry(&self, context: &Context) -> Option<Geometry> {
        let has_drained =
            self.members.iter().skip(1).flatten().all(|member| member.in_flight() == 0);
        (has_drained && (self.flush_states[MAP_SERVER].has_opened || context.resumes())).then_some(
            Geometry {
                size: self.description.size,
                block_size: SECTOR as u32,
                read_only: !self.access.writes(),
                max_transfer: self.max_transfer,
                max_discard: 256 << 20,
                max_zero: 256 << 20,
            },
        )
    }

    fn submit(
        &mut self,
        context: &mut Context,
        id: RequestId,
        request: Request,
        data: &[u8],
    ) -> bool {
        let mut job = Job { request, sent: 0, piece_at: 0, running: 0, result: Ok(()) };
        if request.op == Op::Write {
            let Some(running) = self.start_write(context.now, id, &request, data) else {
                return false;
            };
            job.sent = request.length;
            job.running = running;
        } else if request.op == Op::Flush {
            for state in self.flush_states.iter_mut().filter(|state| state.flushed < state.changes)
            {
                state.owes_flush |= 1 << id.0;
                job.running += 1;
            }
        }
        self.has_waiting_jobs |= request.op != Op::Write;
        self.jobs[usize::from(id.0)] = Some(job);
        true
    }

    fn forget_requests(&mut self, _: &mut Context) {
        self.jobs = [None; _];
        for state in &mut self.flush_states {
            state.owes_flush = 0;
        }
    }

    fn deadline(&self, now: Instant) -> Option<Instant> {
        let has_ended =
            self.jobs.iter().flatten().any(|job| job.request.op == Op::Flush && job.running == 0);
        has_ended.then_some(now).or(self.query.map(|_| now + RETRY / 4))
    }
}
