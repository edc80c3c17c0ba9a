//! A unit that several servers front. One carries it at a time, and the others are kept connected.

use crate::member::{Answer, Change, Member, Wish};
use crate::words::{Reader, Writer};
use crate::{Command, Context, Description, MAX_FRONTS, Scheme};
use nd_base::{Access, Errno, Geometry, LinkEvent, Refusal, Request, RequestId, Role, SECTOR};
use std::time::{Duration, Instant};

const OWN: RequestId = RequestId(RequestId::COUNT as u16 - 1);
/// Between asks for the list of fronts.
const REFRESH: Duration = Duration::from_secs(10);
/// A front that has said no is left alone for this long.
const REST: Duration = Duration::from_millis(300);
/// A front that has not opened the unit in this time is passed over.
const OPENING: Duration = Duration::from_secs(5);

/// Asks a front to become the one that writes. EBUSY says that another is alive, and EOWNERDEAD that the unit has had
/// another writer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Take {
    pub writer: u64,
    pub resume: bool,
}

impl Take {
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

pub struct Failover {
    identity: u64,
    access: Access,
    members: [Option<Member>; MAX_FRONTS],
    chosen: Option<(usize, Stage)>,
    /// Where the search for the next one begins.
    turn: usize,
    last_served: Option<usize>,
    /// The caller's ids, by ours.
    requests: [Option<RequestId>; OWN.0 as usize],
    /// When to send our own next command. None while one is under way.
    ask_at: Option<Instant>,
    reply: [u8; SECTOR as usize],
}

impl Failover {
    pub fn new(context: &mut Context, description: &Description, access: Access) -> Self {
        Self {
            identity: description.identity,
            access,
            members: description.servers.map(|server| Some(Member::new(context, server?))),
            chosen: None,
            turn: 0,
            last_served: None,
            requests: [None; _],
            ask_at: None,
            reply: [0; _],
        }
    }

    fn pass_over(&mut self, context: &mut Context, rest: Duration) {
        if let Some((index, stage)) = self.chosen.take() {
            self.members[index]
                .iter_mut()
                .for_each(|member| member.close(context.now, context.now + rest));
            (self.turn, self.requests) = (index + 1, [None; _]);
            context.must_replay |= stage == Stage::Serving;
        }
    }

    fn on_own_answer(
        &mut self,
        context: &mut Context,
        index: usize,
        stage: Stage,
        result: Result<(), Errno>,
    ) {
        let description = Description::parse(&self.reply)
            .filter(|found| result.is_ok() && found.identity == self.identity);
        for server in
            description.iter().flat_map(Description::servers).filter(|_| stage != Stage::Taking)
        {
            if self.members.iter().flatten().all(|member| member.address != server)
                && let Some(free) = self.members.iter_mut().find(|member| member.is_none())
            {
                *free = Some(Member::new(context, server));
            }
        }
        let next = match (stage, result) {
            (Stage::Describing, _) if description.is_none() => {
                return self.pass_over(context, REFRESH);
            }
            (Stage::Describing, _) if self.access.writes() => Stage::Taking,
            (Stage::Taking, Err(Errno::EOWNERDEAD)) => {
                return context.refusal = Some(Refusal::Superseded);
            }
            (Stage::Taking, Err(_)) => return self.pass_over(context, REST),
            _ => Stage::Serving,
        };
        (self.chosen, self.ask_at) = (
            Some((index, next)),
            Some(context.now + if next == Stage::Serving { REFRESH } else { Duration::ZERO }),
        );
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
        for index in 0..MAX_FRONTS {
            let Some(member) = &mut self.members[index] else { continue };
            let stage = self.chosen.filter(|(chosen, _)| *chosen == index).map(|(_, stage)| stage);
            // A front knows only of its own writers. `Take` asks the unit itself.
            let resume = context.resumes() && member.refusal != Some(Refusal::Superseded);
            let (mut own, flushes) = (None, member.state.map(|state| state.public_flushes));
            // While Ceph is away, I/O waits.
            member.is_patient = true;
            let change = member.poll(
                context,
                stage.map(|_| Wish { role: Role::Pooled, resume }),
                &mut |answer| match answer {
                    Answer::Data { id: OWN, at, bytes } => {
                        self.reply.iter_mut().skip(at).zip(bytes).for_each(|(to, from)| *to = *from)
                    }
                    Answer::Done { id: OWN, result } => own = Some(result),
                    Answer::Data { id, at, bytes } => self.requests[usize::from(id.0)]
                        .into_iter()
                        .for_each(|id| report(LinkEvent::Data { id, at, bytes })),
                    Answer::Done { id, result } => self.requests[usize::from(id.0)]
                        .take()
                        .into_iter()
                        .for_each(|id| report(LinkEvent::Done { id, result })),
                },
            );
            let Some(stage) = stage else { continue };
            if let Some(state) =
                member.state.filter(|state| own.is_some() || Some(state.public_flushes) != flushes)
            {
                report(LinkEvent::State(state));
            }
            match (change, stage, own) {
                (Some(Change::Opened), ..) => {
                    (self.chosen, self.ask_at) = (Some((index, Stage::Describing)), Some(now))
                }
                (Some(Change::Refused(refusal @ Refusal::VersionChanged)), ..) => {
                    context.refusal = Some(refusal)
                }
                (Some(Change::Refused(refusal @ Refusal::Busy)), ..) if !context.resumes() => {
                    context.refusal = Some(refusal)
                }
                (Some(Change::Refused(Refusal::Superseded)), ..) => {}
                (Some(Change::Refused(_)), ..) => self.pass_over(context, REST),
                (Some(Change::Lost), ..) => self.pass_over(context, Duration::ZERO),
                (None, Stage::Opening { since }, _) if now >= since + OPENING => {
                    self.pass_over(context, REST)
                }
                (None, _, Some(result)) => self.on_own_answer(context, index, stage, result),
                (None, _, None) => {}
            }
        }
    }

    fn advance(&mut self, context: &mut Context) {
        let now = context.now;
        let Some((index, stage)) = self.chosen else {
            let answers = |index: &usize| {
                self.members[*index].as_ref().is_some_and(|member| {
                    member.state.is_some_and(|state| state.serving) && !member.is_resting(now)
                })
            };
            let next = (0..MAX_FRONTS).map(|step| (self.turn + step) % MAX_FRONTS).find(answers);
            return self.chosen = next.map(|index| (index, Stage::Opening { since: now }));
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
            self.ask_at.take_if(|_| member.submit(now, OWN, command.request(), data));
        }
    }

    fn geometry(&self, _: &Context) -> Option<Geometry> {
        self.members[self.chosen.filter(|(_, stage)| *stage == Stage::Serving)?.0]
            .as_ref()?
            .limits()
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
        self.requests[free] =
            member.submit(context.now, RequestId(free as u16), request, data).then_some(id);
        self.requests[free].is_some()
    }

    fn forget_requests(&mut self, context: &mut Context) {
        if self.geometry(context).is_some() {
            self.pass_over(context, Duration::ZERO);
        }
    }

    fn deadline(&self, now: Instant) -> Option<Instant> {
        (!matches!(self.chosen, Some((_, Stage::Serving)))).then(|| now + Duration::from_millis(10))
    }
}
