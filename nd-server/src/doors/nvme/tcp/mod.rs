//! NVMe/TCP.

mod queue;

use super::target::Target;
use crate::doors::Listening;
use crate::doors::stream::{Connection, Ending, Steering, Streams, accept_at};
use crate::io::door::{Door, Event};
use crate::io::group::Units;
use nd_base::Transport;
use nd_control::status::SessionStatus;
use nd_sys::keyed::Key;
use nvmf::Fabric;
use queue::{Queue, Turn};
use std::{io, net::TcpListener, os::fd::BorrowedFd, time::Instant};

const _: () = assert!(
    nvmf::MAX_TRANSFER <= nd_proto::extended::MAX_TRANSFER,
    "a command fits a group's buffer"
);

pub fn listen(listener: TcpListener, groups: usize, interfaces: &[u32]) -> io::Result<Listening> {
    let (address, arrivals) =
        accept_at(Transport::NvmeTcp, listener, groups, interfaces, Steering::ByAddress)?;
    let doors = arrivals.into_iter().map(|arrivals| -> io::Result<Box<dyn Door>> {
        let streams = Streams::new(Transport::NvmeTcp, arrivals)?;
        Ok(Box::new(TcpDoor { streams, target: Target::new(Instant::now(), Fabric::Tcp) }))
    });
    Ok(Listening::in_every_group(Transport::NvmeTcp, address, doors.collect::<io::Result<_>>()?))
}

struct TcpDoor {
    streams: Streams<Queue>,
    target: Target,
}

impl TcpDoor {
    fn serve(&mut self, now: Instant, units: &mut Units) {
        self.target.poll(now, units);
        while let Some(answer) = self.target.answers.pop_front() {
            let key = answer.exchange.queue;
            let Some(Connection { wire, state, .. }) = self.streams.attend_to(key) else {
                answer.exchange.buffer.into_iter().for_each(|buffer| units.return_buffer(buffer));
                continue;
            };
            if state.send(answer, wire, units) {
                self.streams.establish(key).unwrap_or_else(|why| self.close(key, &why, units));
            }
        }
        while let Some((key, why)) =
            self.streams.next_doomed().or_else(|| Some((self.target.dropped.pop()?, Ending::Lost)))
        {
            self.close(key, &why, units);
        }
        for _ in 0..self.streams.active_count() {
            let Some((key, Connection { wire, state, .. })) = self.streams.next_active(now) else {
                continue;
            };
            let outcome =
                state.advance(&mut Turn { now, key, wire, target: &mut self.target, units });
            outcome
                .and_then(|()| self.streams.end_turn(key, units))
                .unwrap_or_else(|why| self.close(key, &why, units));
        }
    }

    fn close(&mut self, key: Key, why: &Ending, units: &mut Units) {
        self.streams.remove(key, why, units).into_iter().for_each(|queue| queue.end(units));
        self.target.remove_queue(key, units);
    }
}

impl Door for TcpDoor {
    fn fd(&self) -> Option<BorrowedFd<'_>> {
        self.streams.fd()
    }

    fn receive(&mut self, now: Instant, is_readable: bool, units: &mut Units) -> bool {
        self.streams.poll(now, is_readable, Queue::new);
        self.serve(now, units);
        self.streams.is_busy()
    }

    fn on_event(&mut self, now: Instant, event: Event, units: &mut Units) {
        self.target.on_event(now, event, units);
    }

    fn transmit(&mut self, now: Instant, units: &mut Units) {
        self.serve(now, units);
    }

    fn prepare_to_sleep(&mut self, now: Instant) -> Option<Instant> {
        self.streams.deadline(now).into_iter().chain(self.target.deadline(now)).min()
    }

    fn sessions(&self) -> Vec<SessionStatus> {
        self.target.sessions()
    }
}
