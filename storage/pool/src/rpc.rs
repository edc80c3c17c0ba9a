//! A blocking client for commands, which a server uses to call the others.

use crate::Command;
use crate::context::{Context, REVIEW};
use crate::member::{Change, Member, OpenMode};
use crate::round::{LegSet, MAX_LEGS, Members, Round};
use nd_base::{Claim, Refusal, Request};
use std::time::{Duration, Instant};
use std::{net::SocketAddr, os::fd::AsFd};

/// Holds a unit open on up to four servers, and sends them commands. It does I/O only during its methods.
pub struct RpcClient {
    context: Context,
    members: Members,
    round: Round,
}

impl RpcClient {
    /// Prepares to open the unit with `claim` on each of `servers`. A server's index there is its slot in the
    /// [`Round`].
    pub fn new(
        mut context: Context,
        claim: Claim,
        servers: [Option<SocketAddr>; MAX_LEGS],
    ) -> Self {
        context.set_claim(claim);
        let mut members = servers.map(|server| Some(Member::new(&mut context, server?)));
        for member in members.iter_mut().flatten() {
            member.ignores_stalls = true;
        }
        Self { context, members, round: Round::new(Command::LONGEST) }
    }

    /// As [`Self::new`], for one server, whose slot is 0.
    pub fn to(context: Context, claim: Claim, server: SocketAddr) -> Self {
        Self::new(context, claim, [Some(server), None, None, None])
    }

    /// Does I/O until `is_over` holds, for at most `limit`. Returns whether it holds.
    pub fn run(&mut self, limit: Duration, is_over: impl Fn(&Self) -> bool) -> bool {
        let started: Instant = Instant::now();
        let mode = self.context.claim().map(|claim| OpenMode { role: claim.role, resume: false });
        loop {
            let now = Instant::now();
            self.context.tick(now);
            for (leg, member) in self.members.iter_mut().enumerate() {
                let Some(member) = member else { continue };
                let change = member.poll(&mut self.context, mode, &mut |answer| {
                    self.round.on_answer(leg, &answer)
                });
                if change == Some(Change::Lost) {
                    self.round.on_lost(leg);
                }
            }
            self.round.send(now, &mut self.members);
            for member in self.members.iter_mut().flatten() {
                member.transmit(now);
            }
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
        self.run(limit, |rpc| {
            rpc.members.iter().flatten().all(|member| member.is_open() || member.refusal.is_some())
        });
        self.is_connected()
    }

    /// Whether every server has the unit open.
    pub fn is_connected(&self) -> bool {
        self.members.iter().flatten().all(Member::is_open)
    }

    /// Why the unit was not opened, from the first server that refused.
    pub fn refusal(&self) -> Option<Refusal> {
        self.members.iter().flatten().find_map(|member| member.refusal)
    }

    /// Begins to send `request` to every server that has the unit open. The last request must have its outcome. A
    /// write's data is `payload`, padded with zeros.
    pub fn start(&mut self, request: Request, payload: &[u8]) {
        let padded = payload.iter().chain(std::iter::repeat(&0));
        for (to, from) in self.round.payload().iter_mut().take(request.length as usize).zip(padded)
        {
            *to = *from;
        }
        self.round.start(
            Request { length: request.length.min(Command::LONGEST as u32), ..request },
            LegSet::open_among(&self.members),
        );
    }

    /// The state of the last request, with its replies.
    pub fn round(&self) -> &Round {
        &self.round
    }

    /// Sends a command, and returns once each server has answered or been lost.
    pub fn call(&mut self, command: Command, payload: &[u8]) -> &Round {
        self.start(command.request(), payload);
        self.run(Duration::MAX, |rpc| rpc.round.outcome().is_some());
        &self.round
    }
}
