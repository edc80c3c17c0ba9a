//! A client's end of a spanned unit. It asks the holder only for routes that it lacks, and keeps the answers.

use super::{GRANULE, MAX_PIECES, MAX_SERVERS, Route};
use crate::member::{Answer, Change, Member, Wish};
use crate::{Command, Context, Description, Scheme};
use nd_base::{Access, Errno, Geometry, LinkEvent, Op, Refusal, Request, RequestId, Role, SECTOR};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

/// The holder is the first member. If it has extents too, it is also another.
const HOLDER: usize = 0;
const QUERY: RequestId = RequestId(0);
const RETRY: Duration = Duration::from_millis(100);
const MAX_TRANSFER: u32 = 128 << 10;

/// One request of the caller's, which has the same id on each server.
#[derive(Clone, Copy, Debug)]
struct Job {
    request: Request,
    /// Bytes that have been sent, and where the last piece began. Only a write is at two servers at once.
    sent: u32,
    piece_at: u32,
    running: usize,
    result: Result<(), Errno>,
}

/// What has been done on one server.
#[derive(Clone, Debug)]
struct Tally {
    /// Changes that it has acknowledged, and how many of them a flush has covered.
    changes: u64,
    flushed: u64,
    /// By request id: the changes that a flush in flight covers.
    covering: [u64; RequestId::COUNT],
    /// By request id: whether a flush has yet to be sent here.
    owes_flush: u64,
    has_opened: bool,
}

pub struct Span {
    description: Description,
    access: Access,
    members: Vec<Option<Member>>,
    tallies: Vec<Tally>,
    /// In order, each with its member.
    routes: Vec<(Route, usize)>,
    /// The granule that is wanted, and whether the holder has been asked.
    query: Option<(u64, bool)>,
    query_at: Instant,
    has_stale_route: bool,
    reply: [u8; SECTOR as usize],
    jobs: [Option<Job>; RequestId::COUNT],
    has_waiting_jobs: bool,
    max_transfer: u32,
}

impl Span {
    pub fn new(
        context: &mut Context,
        description: &Description,
        holder: SocketAddr,
        access: Access,
    ) -> Self {
        let mut span = Self {
            description: *description,
            access,
            members: Vec::with_capacity(1 + MAX_SERVERS),
            tallies: Vec::with_capacity(1 + MAX_SERVERS),
            routes: Vec::with_capacity(MAX_PIECES),
            query: None,
            query_at: context.now,
            has_stale_route: false,
            reply: [0; _],
            jobs: [None; _],
            has_waiting_jobs: false,
            max_transfer: MAX_TRANSFER,
        };
        span.add_member(context, holder);
        span
    }

    fn add_member(&mut self, context: &mut Context, server: SocketAddr) -> usize {
        let mut member = Member::new(context, server);
        // There is nowhere else to go.
        member.is_patient = true;
        self.members.push(Some(member));
        self.tallies.push(Tally {
            changes: 0,
            flushed: 0,
            covering: [0; _],
            owes_flush: 0,
            has_opened: false,
        });
        self.members.len() - 1
    }

    /// The member that has the start of `request`, and as much of it as lies there. None asks the holder.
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
            return self.query_at = context.now + RETRY;
        };
        let known = self.members.iter().skip(1).position(|member| {
            member.as_ref().is_some_and(|member| member.address == route.server)
        });
        if route.unit != self.description.identity {
            return context.refusal = Some(Refusal::Superseded);
        } else if known.is_none() && self.members.len() > 2 * MAX_SERVERS {
            return context.refusal = Some(Refusal::TooMany);
        }
        let member =
            known.map_or_else(|| self.add_member(context, route.server), |index| index + 1);
        // A route of the same server that adjoins this one is joined to it, so that no write goes there twice.
        let mut joined = route;
        self.routes.retain(|(other, owner)| {
            let is_joined =
                *owner == member && other.first <= route.end && route.first <= other.end;
            if is_joined {
                (joined.first, joined.end) =
                    (joined.first.min(other.first), joined.end.max(other.end));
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
        let tally = &mut self.tallies[index];
        // Which jobs were there is not kept, so any job at all starts again.
        if std::mem::replace(&mut tally.flushed, tally.changes) < tally.changes
            || self.jobs.iter().any(Option::is_some)
        {
            self.forget_requests(context);
            context.must_replay = true;
        }
    }

    fn on_stale(&mut self, context: &mut Context, index: usize) {
        let before = self.routes.len();
        self.routes.retain(|(_, member)| *member != index);
        if self.routes.len() < before {
            (self.has_stale_route, self.query_at) = (true, context.now + RETRY);
        }
    }

    /// Sends the next piece of each job that has none under way.
    fn start_jobs(&mut self, now: Instant) {
        for id in 0..RequestId::COUNT {
            let Some(mut job) = self.jobs[id] else { continue };
            let request_id = RequestId(id as u16);
            if job.request.op == Op::Flush {
                for (member, tally) in self
                    .members
                    .iter_mut()
                    .zip(&mut self.tallies)
                    .filter(|(_, tally)| tally.owes_flush >> id & 1 != 0)
                {
                    if member
                        .as_mut()
                        .is_some_and(|member| member.submit(now, request_id, job.request, &[]))
                    {
                        (tally.owes_flush, tally.covering[id]) =
                            (tally.owes_flush & !(1 << id), tally.changes);
                    } else {
                        self.has_waiting_jobs = true;
                    }
                }
            } else if job.running == 0 && job.sent < job.request.length {
                let piece = self.first_piece(&job.request, job.sent);
                let fits = |member: &Member, piece: &Request| {
                    member.limits().is_some_and(|limits| {
                        piece.op != Op::Read || piece.length <= limits.max_transfer
                    })
                };
                match piece.filter(|(index, piece)| {
                    self.members[*index].as_mut().is_some_and(|member| {
                        fits(member, piece) && member.submit(now, request_id, *piece, &[])
                    })
                }) {
                    Some((_, piece)) => {
                        (job.piece_at, job.sent, job.running) =
                            (job.sent, job.sent + piece.length, 1)
                    }
                    None => self.has_waiting_jobs = true,
                }
                self.jobs[id] = Some(job);
            }
        }
    }

    /// Both halves or neither, since the data is not kept.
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
        halves()
            .all(|((index, _), data)| {
                self.members[index].as_ref().is_some_and(|member| member.has_room(data.len()))
            })
            .then(|| {
                halves().for_each(|((index, piece), data)| {
                    _ = self.members[index]
                        .as_mut()
                        .map(|member| member.submit(now, id, piece, data))
                });
                halves().count()
            })
    }
}

impl Scheme for Span {
    fn members(&mut self) -> &mut [Option<Member>] {
        &mut self.members
    }

    fn poll(&mut self, context: &mut Context, report: &mut dyn FnMut(LinkEvent<'_>)) {
        for index in 0..self.members.len() {
            let (Some(member), tally) = (&mut self.members[index], &mut self.tallies[index]) else {
                continue;
            };
            let wish = match index {
                HOLDER => Wish { role: Role::Pooled, resume: context.resumes() },
                _ => Wish { role: Role::Part(self.description.identity), resume: tally.has_opened },
            };
            let is_wanted =
                index == HOLDER || self.routes.iter().any(|(_, member)| *member == index);
            let (mut routed, mut is_stale) = (None, false);
            let change =
                member.poll(context, is_wanted.then_some(wish), &mut |answer| match answer {
                    Answer::Data { at, bytes, .. } if index == HOLDER => {
                        self.reply.iter_mut().skip(at).zip(bytes).for_each(|(to, from)| *to = *from)
                    }
                    Answer::Done { result, .. } if index == HOLDER => routed = Some(result),
                    Answer::Data { id, at, bytes } => {
                        self.jobs[usize::from(id.0)].inspect(|job| {
                            report(LinkEvent::Data { id, at: job.piece_at as usize + at, bytes })
                        });
                    }
                    Answer::Done { result: Err(Errno::EREMOTE), .. } => is_stale = true,
                    Answer::Done { id, result } => {
                        let place = &mut self.jobs[usize::from(id.0)];
                        let Some(job) = place else { return };
                        (job.running, job.result) = (job.running - 1, job.result.and(result));
                        tally.changes += u64::from(job.request.op.changes_data());
                        if job.request.op == Op::Flush && result.is_ok() {
                            tally.flushed = tally.flushed.max(tally.covering[usize::from(id.0)]);
                        }
                        self.has_waiting_jobs |= job.sent < job.request.length;
                        let ended = place.take_if(|job| {
                            job.running == 0
                                && (job.sent == job.request.length || job.result.is_err())
                        });
                        ended.inspect(|job| report(LinkEvent::Done { id, result: job.result }));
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
                    self.tallies[index].has_opened = true;
                    if most < self.max_transfer {
                        self.max_transfer = most;
                        self.forget_requests(context);
                        context.must_replay = true;
                    }
                }
                Some(Change::Lost) if index == HOLDER => self.query = None,
                Some(Change::Lost) => self.on_lost(context, index),
                Some(Change::Refused(
                    refusal @ (Refusal::VersionChanged | Refusal::Superseded),
                )) => context.refusal = Some(refusal),
                Some(Change::Refused(Refusal::NoSuchUnit)) if index != HOLDER => {
                    self.on_stale(context, index)
                }
                Some(Change::Refused(refusal)) if !context.resumes() => {
                    context.refusal = Some(refusal)
                }
                Some(Change::Refused(_)) | None => {}
            }
            routed.into_iter().for_each(|result| self.on_route(context, result));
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
        if let (Some((granule, is_asked @ false)), Some(holder)) =
            (&mut self.query, &mut self.members[HOLDER])
        {
            let request =
                Command::Route { granule: *granule, is_stale: self.has_stale_route }.request();
            *is_asked =
                context.now >= self.query_at && holder.submit(context.now, QUERY, request, &[]);
        }
    }

    fn geometry(&self, context: &Context) -> Option<Geometry> {
        let has_drained =
            self.members.iter().skip(1).flatten().all(|member| member.in_flight() == 0);
        (has_drained && (self.tallies[HOLDER].has_opened || context.resumes())).then_some(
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
            (job.sent, job.running) = (request.length, running);
        } else if request.op == Op::Flush {
            for tally in self.tallies.iter_mut().filter(|tally| tally.flushed < tally.changes) {
                (tally.owes_flush, job.running) = (tally.owes_flush | 1 << id.0, job.running + 1);
            }
        }
        self.has_waiting_jobs |= request.op != Op::Write;
        self.jobs[usize::from(id.0)] = Some(job);
        true
    }

    fn forget_requests(&mut self, _: &mut Context) {
        self.jobs = [None; _];
        self.tallies.iter_mut().for_each(|tally| tally.owes_flush = 0);
    }

    fn deadline(&self, now: Instant) -> Option<Instant> {
        let has_ended =
            self.jobs.iter().flatten().any(|job| job.request.op == Op::Flush && job.running == 0);
        has_ended.then_some(now).or(self.query.map(|_| now + RETRY / 4))
    }
}
