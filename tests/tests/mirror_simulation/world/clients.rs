//! The requests of the writer, of its frozen predecessor and of a reader, and the checks of their answers.

use super::{Event, World};
use crate::model::{SECTORS, decode, sectors_of};
use crate::user::{CLUSTER, User};
use nd_base::{Access, Op, Refusal, Request};
use nd_client::disk::Fault as ClientFault;
use std::time::Instant;

/// What a zombie writes, which nobody may ever see.
const POISON: u64 = 1 << 40;

impl World {
    fn draw_request(&mut self, ops: &[Op]) -> Request {
        let op: Op = *self.random.choice(ops).unwrap();
        let first: u64 = self.random.u64(..SECTORS as u64);
        let length = self.random.u64(1..=CLUSTER - first % CLUSTER) as u32 * 512;
        if op == Op::Flush {
            Request::FLUSH
        } else {
            Request {
                fua: op == Op::Write && self.random.u8(..8) == 0,
                ..Request::new(op, first * 512, length)
            }
        }
    }

    pub(super) fn submit(&mut self, request: Request) {
        if self.user.as_mut().is_some_and(|user| user.submit(self.model.next_number(), request)) {
            self.model.on_submitted(request);
            if request.op.changes_data() {
                self.disturb(sectors_of(&request));
            }
        }
    }

    pub(super) fn work(&mut self, now: Instant) {
        while self.is_working
            && self.exits_by.is_none()
            && self.random.u8(..3) == 0
            && self.user.as_ref().is_some_and(|user| user.in_flight.len() < 30)
        {
            let request = self.draw_request(&[
                Op::Read,
                Op::Read,
                Op::Read,
                Op::Write,
                Op::Write,
                Op::Flush,
                Op::Zero,
                Op::Discard,
            ]);
            self.submit(request);
        }
        let Some(user) = &mut self.user else { return };
        let ended = user.poll(now);
        let fault = user.engine.fault();
        if fault.is_some() || ended.iter().any(|(_, _, result)| result.is_err()) {
            let is_displaced =
                self.is_forgotten && fault == Some(ClientFault::Refused(Refusal::Superseded));
            assert!(
                self.may_fail || is_displaced,
                "the client fails, although it had a good leg: {fault:?}"
            );
            self.tally.clients_failed += 1;
            self.live_through(Event::Crash, 0);
            return;
        }
        let has_left = self.exits_by.is_some_and(|by| {
            now >= by || (user.in_flight.is_empty() && !user.link.0.lock().unwrap().close(now))
        });
        let changing: Vec<Request> = user
            .in_flight
            .values()
            .map(|(request, _)| *request)
            .chain(ended.iter().map(|(_, request, _)| *request))
            .filter(|request| request.op.changes_data())
            .collect();
        for (number, request, result) in ended {
            let data = result.unwrap();
            self.model.on_acknowledged(number, &data);
            self.tally.requests += 1;

            self.tally.degraded_writes += u64::from(request.op == Op::Write && !self.is_whole());
            self.promises += u64::from(request.op == Op::Flush || request.fua);
            if request.op.changes_data() {
                self.disturb(sectors_of(&request));
            }
            // Whatever a crash has left, it must not change from one read to the next.
            for (sector, bytes) in
                sectors_of(&request).zip(data.chunks(512)).filter(|_| request.op == Op::Read)
            {
                let (disturbed_at, last) = &mut self.last_read[sector];
                let value = decode(bytes, sector);
                if number >= *disturbed_at
                    && changing.iter().all(|change| !sectors_of(change).contains(&sector))
                {
                    assert_eq!(
                        *last.get_or_insert(value),
                        value,
                        "read {number} finds that sector {sector} has changed by itself"
                    );
                }
            }
        }
        if has_left {
            self.user = None;
            self.exits_by = None;
        }
    }

    pub(super) fn run_zombie(&mut self, now: Instant) {
        let has_successor = self.is_open_by_client();
        let request = self.draw_request(&[Op::Write]);
        let Some(zombie) = self.zombie.as_mut().filter(|_| has_successor) else { return };
        if !zombie.in_flight.contains_key(&POISON) {
            zombie.submit(POISON, request);
        }
        assert!(
            zombie.poll(now).iter().all(|(number, _, result)| *number != POISON || result.is_err()),
            "a fenced client has written"
        );
        self.tally.zombies_stopped +=
            u64::from(self.zombie.take_if(|zombie| zombie.engine.fault().is_some()).is_some());
    }

    pub(super) fn read_beside(&mut self, now: Instant) {
        if self.reader.0.in_flight.is_empty() && self.random.u8(..40) == 0 {
            let request = self.draw_request(&[Op::Read]);
            self.reader.0.submit(0, request);
            self.reader.1 = self.promises;
        }
        if let Some(fault) = self.reader.0.engine.fault() {
            assert!(self.tally.rolled_back > 0, "the reader stops: {fault:?}");
            self.reader.0 = User::new(&self.network, 0, Access::ReadOnly);
        }
        for (_, request, result) in self.reader.0.poll(now) {
            // Its view may be one in which the failing disk is the only one.
            let Some(data) = result.ok().filter(|_| self.reader.1 == self.promises) else {
                continue;
            };
            for (sector, bytes) in sectors_of(&request).zip(data.chunks(512)) {
                self.model.check_survivor(sector, decode(bytes, sector))
            }
            self.tally.reads_beside += 1;
        }
    }
}
