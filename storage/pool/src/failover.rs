//! A Ceph image that several servers are gateways to. One carries it at a time, and the others are kept connected.

use crate::member::{Answer, Change, Member, OpenMode};
use crate::words::{Reader, Writer};
use crate::{Command, Context, Description, MAX_GATEWAYS, Scheme};
use nd_base::{Access, Errno, Geometry, LinkEvent, Refusal, Request, RequestId, Role, SECTOR};
use std::time::{Duration, Instant};

/// The request id of our own commands to a gateway.
const CONTROL_ID: RequestId = RequestId(RequestId::COUNT as u16 - 1);
/// How often the list of gateways is asked for.
const REFRESH: Duration = Duration::from_secs(10);
/// A gateway that has refused is not tried again for this long.
const REFUSAL_BACKOFF: Duration = Duration::from_millis(300);
/// A gateway that has not opened the unit in this time is passed over.
const OPEN_TIMEOUT: Duration = Duration::from_secs(5);

/// Asks a gateway to become the one that writes. EBUSY says that another is alive, and EOWNERDEAD that the unit has had
/// another writer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Take {
    /// The open id of the client's disk.
    pub writer: u64,
    /// Whether that disk has had the unit open before, and so needs it unchanged.
    pub resume: bool,
}

impl Take {
    /// Reads the data of a `Take` command.
    pub fn parse(bytes: &[u8]) -> Self {
        let mut fields = Reader::new(bytes);
        Self { writer: fields.word(), resume: fields.flag() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    Opening { since: Instant },
    Describing,
    Taking,
    Serving,
}

/// The [`Scheme`] that sends every request to one gateway, and moves to the next when that fails.
pub struct Failover {
    identity: u64,
    access: Access,
    members: [Option<Member>; MAX_GATEWAYS],
    chosen: Option<(usize, Stage)>,
    /// Where the search for the next one begins.
    search_from: usize,
    last_served: Option<usize>,
    /// The caller's ids, by ours.
    requests: [Option<RequestId>; CONTROL_ID.0 as usize],
    /// When to send our own next command. None while one is under way.
    ask_at: Option<Instant>,
    reply: [u8; SECTOR as usize],
}

impl Failover {
    /// Makes links to the gateways in `description`. The first is tried first.
    pub fn new(context: &mut Context, description: &Description, access: Access) -> Self {
        Self {
            identity: description.identity,
            access,
            members: description.servers.map(|server| Some(Member::new(context, server?))),
            chosen: None,
            search_from: 0,
            last_served: None,
            requests: [None; _],
            ask_at: None,
            reply: [0; _],
        }
    }

    fn abandon_gateway(&mut self, context: &mut Context, backoff: Duration) {
        if let Some((index, stage)) = self.chosen.take() {
            if let Some(member) = &mut self.members[index] {
                member.close(context.now, context.now + backoff);
            }
            self.search_from = index + 1;
            self.requests = [None; _];
            context.must_replay |= stage == Stage::Serving;
        }
    }

    fn add_gateways(&mut self, context: &mut Context, description: &Description) {
        for server in description.servers() {
            if self.members.iter().flatten().all(|member| member.address != server)
                && let Some(free) = self.members.iter_mut().find(|member| member.is_none())
            {
                *free = Some(Member::new(context, server));
            }
        }
    }

    fn on_control_reply(
        &mut self,
        context: &mut Context,
        index: usize,
        stage: Stage,
        result: Result<(), Errno>,
    ) {
        let description = Description::parse(&self.reply)
            .filter(|found| result.is_ok() && found.identity == self.identity);
        if let Some(description) = &description
            && stage != Stage::Taking
        {
            self.add_gateways(context, description);
        }
        let next = match (stage, result) {
            (Stage::Describing, _) if description.is_none() => {
                return self.abandon_gateway(context, REFRESH);
            }
            (Stage::Describing, _) if self.access.writes() => Stage::Taking,
            (Stage::Taking, Err(Errno::EOWNERDEAD)) => {
                context.refusal = Some(Refusal::Superseded);
                return;
            }
            (Stage::Taking, Err(_)) => return self.abandon_gateway(context, REFUSAL_BACKOFF),
            _ => Stage::Serving,
        };
        self.chosen = Some((index, next));
        let delay: Duration = if next == Stage::Serving { REFRESH } else { Duration::ZERO };
        self.ask_at = Some(context.now + delay);
        if let Some(member) = &self.members[index]
            && next == Stage::Serving
            && self.last_served.replace(index).is_some_and(|last| last != index)
        {
            context.say(format_args!("moved to {}", member.address.ip()));
        }
    }
}

impl Scheme for Failover {
    fn members(&mut self) -> &mut [Option<Member>] {
        &mut self.members
    }

    fn poll(&mut self, context: &mut Context, report: &mut dyn FnMut(LinkEvent<'_>)) {
        let now = context.now;
        for index in 0..MAX_GATEWAYS {
            let Some(member) = &mut self.members[index] else { continue };
            let stage = self.chosen.filter(|(chosen, _)| *chosen == index).map(|(_, stage)| stage);
            // A gateway knows only of its own writers. `Take` asks the unit itself.
            let resume = context.resumes() && member.refusal != Some(Refusal::Superseded);
            let flushes: Option<u64> = member.state.map(|state| state.public_flushes);
            let mut control_result: Option<Result<(), Errno>> = None;
            // While Ceph is away, I/O waits.
            member.ignores_stalls = true;
            let change = member.poll(
                context,
                stage.map(|_| OpenMode { role: Role::Pooled, resume }),
                &mut |answer| match answer {
                    Answer::Data { id: CONTROL_ID, at, bytes } => {
                        for (to, from) in self.reply.iter_mut().skip(at).zip(bytes) {
                            *to = *from;
                        }
                    }
                    Answer::Done { id: CONTROL_ID, result } => control_result = Some(result),
                    Answer::Data { id, at, bytes } => {
                        if let Some(id) = self.requests[usize::from(id.0)] {
                            report(LinkEvent::Data { id, at, bytes });
                        }
                    }
                    Answer::Done { id, result } => {
                        if let Some(id) = self.requests[usize::from(id.0)].take() {
                            report(LinkEvent::Done { id, result });
                        }
                    }
                },
            );
            let Some(stage) = stage else { continue };
            if let Some(state) = member
                .state
                .filter(|state| control_result.is_some() || Some(state.public_flushes) != flushes)
            {
                report(LinkEvent::State(state));
            }
            match (change, stage, control_result) {
                (Some(Change::Opened), ..) => {
                    self.chosen = Some((index, Stage::Describing));
                    self.ask_at = Some(now);
                }
                (Some(Change::Refused(refusal @ Refusal::VersionChanged)), ..) => {
                    context.refusal = Some(refusal)
                }
                (Some(Change::Refused(refusal @ Refusal::Busy)), ..) if !context.resumes() => {
                    context.refusal = Some(refusal)
                }
                (Some(Change::Refused(Refusal::Superseded)), ..) => {}
                (Some(Change::Refused(_)), ..) => self.abandon_gateway(context, REFUSAL_BACKOFF),
                (Some(Change::Lost), ..) => self.abandon_gateway(context, Duration::ZERO),
                (None, Stage::Opening { since }, _) if now >= since + OPEN_TIMEOUT => {
                    self.abandon_gateway(context, REFUSAL_BACKOFF)
                }
                (None, _, Some(result)) => self.on_control_reply(context, index, stage, result),
                (None, _, None) => {}
            }
        }
    }

    fn advance(&mut self, context: &mut Context) {
        let now = context.now;
        let Some((index, stage)) = self.chosen else {
            let answers = |index: &usize| {
                self.members[*index].as_ref().is_some_and(|member| {
                    member.state.is_some_and(|state| state.serving) && !member.is_backing_off(now)
                })
            };
            let next = (0..MAX_GATEWAYS)
                .map(|step| (self.search_from + step) % MAX_GATEWAYS)
                .find(answers);
            self.chosen = next.map(|index| (index, Stage::Opening { since: now }));
            return;
        };
        let Some((member, claim)) = self.members[index].as_mut().zip(context.claim()) else {
            return;
        };
        if member.is_open() && self.ask_at.is_some_and(|at| at <= now) {
            let mut take = [0; SECTOR as usize];
            Writer::new(&mut take).word(claim.lineage).word(claim.resume);
            let (command, data) = if stage == Stage::Taking {
                (Command::Take, &take[..])
            } else {
                (Command::Describe, &[][..])
            };
            if member.submit(now, CONTROL_ID, command.request(), data) {
                self.ask_at = None;
            }
        }
    }

    fn geometry(&self, _: &Context) -> Option<Geometry> {
        let (index, Stage::Serving) = self.chosen? else { return None };
        self.members[index].as_ref()?.limits()
    }

    fn submit(
        &mut self,
        context: &mut Context,
        id: RequestId,
        request: Request,
        data: &[u8],
    ) -> bool {
        let member = self.chosen.and_then(|(index, _)| self.members[index].as_mut());
        let Some((member, free)) = member.zip(self.requests.iter().position(Option::is_none))
        else {
            return false;
        };
        let is_taken: bool = member.submit(context.now, RequestId(free as u16), request, data);
        if is_taken {
            self.requests[free] = Some(id);
        }
        is_taken
    }

    fn forget_requests(&mut self, context: &mut Context) {
        if self.geometry(context).is_some() {
            self.abandon_gateway(context, Duration::ZERO);
        }
    }

    fn deadline(&self, now: Instant) -> Option<Instant> {
        (!matches!(self.chosen, Some((_, Stage::Serving)))).then(|| now + Duration::from_millis(10))
    }
}
