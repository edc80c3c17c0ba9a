//! Commands for those who can wait for the answer.

use crate::Command;
use crate::context::{Context, REVIEW};
use crate::legs::{LegSet, MAX_LEGS, Members, Round};
use crate::member::{Change, Member, Wish};
use nd_base::{Claim, Refusal, Request};
use std::time::{Duration, Instant};
use std::{net::SocketAddr, os::fd::AsFd};

/// Has the unit open on up to four servers. It keeps in touch with them only while it is being called.
pub struct Caller {
    context: Context,
    members: Members,
    round: Round,
}

impl Caller {
    pub fn new(
        mut context: Context,
        claim: Claim,
        servers: [Option<SocketAddr>; MAX_LEGS],
    ) -> Self {
        context.set_claim(claim);
        let mut members = servers.map(|server| Some(Member::new(&mut context, server?)));
        members.iter_mut().flatten().for_each(|member| member.is_patient = true);
        Self { context, members, round: Round::new(Command::LONGEST) }
    }

    pub fn to(context: Context, claim: Claim, server: SocketAddr) -> Self {
        Self::new(context, claim, [Some(server), None, None, None])
    }

    /// Returns whether `is_over` came to hold within `limit`.
    pub fn run(&mut self, limit: Duration, is_over: impl Fn(&Self) -> bool) -> bool {
        let (started, wish) = (
            Instant::now(),
            self.context.claim().map(|claim| Wish { role: claim.role, resume: false }),
        );
        loop {
            let now = Instant::now();
            self.context.tick(now);
            for (leg, member) in self.members.iter_mut().enumerate() {
                let change = member.as_mut().and_then(|member| {
                    member.poll(&mut self.context, wish, &mut |answer| {
                        self.round.on_answer(leg, &answer)
                    })
                });
                if change == Some(Change::Lost) {
                    self.round.on_lost(leg);
                }
            }
            self.round.send(now, &mut self.members);
            self.members.iter_mut().flatten().for_each(|member| member.transmit(now));
            let left = limit.saturating_sub(now - started);
            if is_over(self) || left.is_zero() {
                return is_over(self);
            }
            let deadlines =
                self.members.iter_mut().flatten().filter_map(|member| member.prepare_to_sleep(now));
            let deadline = deadlines.fold(now + left.min(REVIEW), Instant::min);
            nd_sys::wait_readable([Some(self.context.poller.as_fd())], Some(deadline));
        }
    }

    /// Waits until each server has opened the unit or refused, and returns whether all have opened it.
    pub fn connect(&mut self, limit: Duration) -> bool {
        self.run(limit, |caller| {
            caller
                .members
                .iter()
                .flatten()
                .all(|member| member.is_open() || member.refusal.is_some())
        });
        self.is_connected()
    }

    pub fn is_connected(&self) -> bool {
        self.members.iter().flatten().all(Member::is_open)
    }

    /// The first server's that has one.
    pub fn refusal(&self) -> Option<Refusal> {
        self.members.iter().flatten().find_map(|member| member.refusal)
    }

    /// Sends `request` to every server that has the unit open, once the last has its outcome. A write's data is
    /// `payload` and then zeros.
    pub fn start(&mut self, request: Request, payload: &[u8]) {
        let padded = payload.iter().chain(std::iter::repeat(&0));
        self.round
            .payload()
            .iter_mut()
            .take(request.length as usize)
            .zip(padded)
            .for_each(|(to, from)| *to = *from);
        self.round.start(
            Request { length: request.length.min(Command::LONGEST as u32), ..request },
            LegSet::open_among(&self.members),
        );
    }

    pub fn round(&self) -> &Round {
        &self.round
    }

    /// Returns once each has answered or been lost.
    pub fn call(&mut self, command: Command, payload: &[u8]) -> &Round {
        self.start(command.request(), payload);
        self.run(Duration::MAX, |caller| caller.round.outcome().is_some());
        &self.round
    }
}
