//! The command interface: one command to several legs, with a fixed slot for each one's answer.

use crate::member::{Answer, Member};
use nd_base::{Errno, Op, Request, RequestId};
use std::time::Instant;

/// The most legs that a mirror can have.
pub const MAX_LEGS: usize = 4;
pub(crate) type Members = [Option<Member>; MAX_LEGS];

/// A set of indexes into [`Members`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct LegSet(u8);

impl LegSet {
    pub const NONE: Self = Self(0);

    pub const fn only(leg: usize) -> Self {
        Self(1 << leg)
    }

    pub fn of(test: impl Fn(usize) -> bool) -> Self {
        Self((0..MAX_LEGS).fold(0, |set, leg| set | u8::from(test(leg)) << leg))
    }

    pub fn open_among(members: &Members) -> Self {
        Self::of(|leg| members[leg].as_ref().is_some_and(Member::is_open))
    }

    pub const fn has(self, leg: usize) -> bool {
        self.0 >> leg & 1 != 0
    }

    pub const fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub const fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    pub const fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub const fn count(self) -> usize {
        self.0.count_ones() as usize
    }

    /// The set of only its first leg, or the empty set.
    pub fn first_alone(self) -> Self {
        self.iter().next().map_or(self, Self::only)
    }

    pub fn iter(self) -> impl Iterator<Item = usize> {
        (0..MAX_LEGS).filter(move |leg| self.has(*leg))
    }
}

/// What has become of a command on one leg.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Slot {
    /// The command was not sent there.
    Untouched,
    /// The leg has yet to answer.
    Awaited,
    /// The leg has carried the command out.
    Done,
    /// Its handler's error, or ENOTCONN for a leg that was lost meanwhile.
    Error(Errno),
}

/// What has become of a command on all the legs that it was sent to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// Every leg has carried it out.
    AllSucceeded,
    /// This many legs failed, and the others succeeded.
    SomeFailed(usize),
    /// Every leg failed. The error is the first one's, or ENOTCONN if there was no leg to ask.
    AllFailed(Errno),
}

/// One command that is sent to several legs, with their answers. It carries one command at a time.
pub struct Round {
    request: Request,
    slots: [Slot; MAX_LEGS],
    unsent: LegSet,
    /// What is written, and then what each leg has read.
    buffers: [Vec<u8>; 1 + MAX_LEGS],
}

impl Round {
    pub(crate) const ID: RequestId = RequestId(RequestId::COUNT as u16 - 1);

    pub(crate) fn new(longest: usize) -> Self {
        Self {
            request: Request::FLUSH,
            slots: [Slot::Untouched; _],
            unsent: LegSet::NONE,
            buffers: std::array::from_fn(|_| vec![0; longest]),
        }
    }

    /// What the next command will write.
    pub(crate) fn payload(&mut self) -> &mut [u8] {
        &mut self.buffers[0]
    }

    /// `request` is no longer than the round was made for.
    pub(crate) fn start(&mut self, request: Request, legs: LegSet) {
        self.request = request;
        self.unsent = legs;
        self.slots =
            std::array::from_fn(|leg| if legs.has(leg) { Slot::Awaited } else { Slot::Untouched });
    }

    /// Sends it wherever there is room.
    pub(crate) fn send(&mut self, now: Instant, members: &mut Members) {
        let length: u32 = if self.request.op == Op::Write { self.request.length } else { 0 };
        let data: &[u8] = &self.buffers[0][..length as usize];
        for leg in self.unsent.iter() {
            if let Some(member) = &mut members[leg]
                && member.submit(now, Self::ID, self.request, data)
            {
                self.unsent = self.unsent.without(LegSet::only(leg));
            }
        }
    }

    pub(crate) fn on_answer(&mut self, leg: usize, answer: &Answer<'_>) {
        match *answer {
            _ if self.slots[leg] != Slot::Awaited => {}
            Answer::Data { at, bytes, .. } => {
                if let Some(part) =
                    self.buffers[1 + leg].get_mut(at..at.saturating_add(bytes.len()))
                {
                    part.copy_from_slice(bytes);
                }
            }
            Answer::Done { result, .. } => {
                self.slots[leg] = result.map_or_else(Slot::Error, |()| Slot::Done)
            }
        }
    }

    pub(crate) fn on_lost(&mut self, leg: usize) {
        self.on_answer(leg, &Answer::Done { id: Self::ID, result: Err(Errno::ENOTCONN) });
        self.unsent = self.unsent.without(LegSet::only(leg));
    }

    /// The state of the command on each leg.
    pub fn slots(&self) -> [Slot; MAX_LEGS] {
        self.slots
    }

    pub(crate) fn failed(&self) -> LegSet {
        LegSet::of(|leg| matches!(self.slots[leg], Slot::Error(_)))
    }

    /// What `leg` has read. None unless its slot is done.
    pub fn reply(&self, leg: usize) -> Option<&[u8]> {
        (*self.slots.get(leg)? == Slot::Done)
            .then(|| &self.buffers[1 + leg][..self.request.length as usize])
    }

    /// How the command ended. None while an answer is awaited.
    pub fn outcome(&self) -> Option<Outcome> {
        if self.slots.contains(&Slot::Awaited) {
            return None;
        }
        let first_error = self.slots.iter().find_map(|slot| match slot {
            Slot::Error(errno) => Some(*errno),
            _ => None,
        });
        Some(match (self.slots.contains(&Slot::Done), first_error) {
            (false, errno) => Outcome::AllFailed(errno.unwrap_or(Errno::ENOTCONN)),
            (true, None) => Outcome::AllSucceeded,
            (true, Some(_)) => Outcome::SomeFailed(self.failed().count()),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Command;

    #[test]
    fn each_leg_has_its_slot_and_the_outcome_sums_them_up() {
        let mut round = Round::new(512);
        let id = Round::ID;
        round.start(Command::Sync.request(), LegSet::NONE);
        assert_eq!(round.outcome(), Some(Outcome::AllFailed(Errno::ENOTCONN)));
        for (results, outcome) in [
            ([Ok(()), Ok(())], Outcome::AllSucceeded),
            ([Err(Errno::EIO), Ok(())], Outcome::SomeFailed(1)),
            ([Err(Errno::ENOSPC), Err(Errno::EIO)], Outcome::AllFailed(Errno::ENOSPC)),
        ] {
            round.start(Command::Sync.request(), LegSet::of(|leg| leg % 2 == 1));
            for (leg, result) in [1, 3].into_iter().zip(results) {
                assert_eq!(round.outcome(), None);
                round.on_answer(leg, &Answer::Data { id, at: 0, bytes: &[leg as u8; 512] });
                round.on_answer(leg, &Answer::Done { id, result });
                assert_eq!(
                    round.reply(leg).map(|reply| reply[511]),
                    result.ok().map(|()| leg as u8)
                );
            }
            let [first, second] =
                results.map(|result| result.map_or_else(Slot::Error, |()| Slot::Done));
            assert_eq!(
                (round.slots(), round.outcome()),
                ([Slot::Untouched, first, Slot::Untouched, second], Some(outcome))
            );
        }
    }
}
