//! One NVMe/RDMA connection. A command waits in turn for a slot, a buffer and an RDMA READ, and never fails for want of one.

use super::listener::ConnectRequest;
use crate::doors::nvme::exchange::{Answer, Exchange};
use crate::doors::nvme::target::Target;
use crate::io::group::Units;
use nd_sys::keyed::Key;
use nd_sys::{Buffer, SharedRegion};
use nvmf::rdma::{Keyed, Rejection, acceptance};
use nvmf::{COMMAND_SIZE, COMPLETION_SIZE, Command, Direction};
use rtrs::Error;
use rtrs::verbs::{
    Completion, CompletionQueue, Depths, Health, QueuePair, Registration, Remote, Work,
};
use std::collections::VecDeque;
use std::{net::IpAddr, sync::Arc, time::Instant};

/// So that one queue cannot take the group's buffers from the others.
const MOST_BUFFERS: usize = 64;

const NO_MEMORY: Error = Error::Invalid("there is no memory");

enum Slot {
    Free,
    /// It waits for a buffer, or the target has it.
    Taken,
    /// Its data is being read from the host, or waits to be.
    Fetching(Exchange, Keyed),
    /// Its response is being sent, perhaps after its data.
    Responding(Option<Buffer>),
}

pub struct Queue {
    /// The first field, so that it is dropped before the memory that the adapter uses.
    pub pair: QueuePair,
    key: Key,
    pub peer: IpAddr,
    /// None once it has a controller.
    pub born_at: Option<Instant>,
    capsules_registration: Registration,
    /// A command for each receive, and then a response for each slot. The adapter writes a command whenever one comes.
    capsules: Buffer,
    pool: Arc<Registration>,
    slots: Vec<Slot>,
    free: Vec<u16>,
    /// Receives that came before an earlier response's send had completed, and so found no slot.
    arrived: VecDeque<u16>,
    needs_buffer: VecDeque<(u16, Command, Keyed)>,
    needs_read: VecDeque<u16>,
    reads_left: u8,
    buffers: usize,
    pub is_scheduled: bool,
}

pub const fn depths(depth: u16) -> Depths {
    Depths { receives: depth, backlog: 2 * depth as usize }
}

const fn remote(keyed: Keyed) -> Remote {
    Remote { address: keyed.address, key: keyed.key }
}

impl Queue {
    /// Accepts or rejects the connection.
    pub fn accept(
        now: Instant,
        key: Key,
        request: ConnectRequest,
        pool: Arc<Registration>,
        completions: &mut CompletionQueue,
    ) -> Result<Self, Error> {
        let ConnectRequest { id, peer, depth, reads_allowed, .. } = request;
        let reads = reads_allowed.min(pool.domain.adapter.max_reads);
        if reads == 0 {
            id.reject(&Rejection::ReadDepth.emit());
            return Err(Error::Protocol("it allows no RDMA READ"));
        }
        let size: usize = usize::from(depth) * (COMMAND_SIZE + COMPLETION_SIZE);
        let (region, mut buffers) = SharedRegion::with_buffers(1, size).map_err(|_| NO_MEMORY)?;
        let capsules: Buffer = buffers.pop().ok_or(NO_MEMORY)?;
        let capsules_registration = Registration::local(&pool.domain, region.region())?;
        let pair = QueuePair::new(id, &pool.domain, completions, depths(depth), key.0).map_err(
            |(id, error)| {
                id.reject(&Rejection::NoResources.emit());
                error
            },
        )?;
        let mut queue = Self {
            pair,
            key,
            peer,
            born_at: Some(now),
            capsules_registration,
            capsules,
            pool,
            slots: (0..depth).map(|_| Slot::Free).collect(),
            free: (0..depth).collect(),
            arrived: VecDeque::with_capacity(depth.into()),
            needs_buffer: VecDeque::with_capacity(depth.into()),
            needs_read: VecDeque::with_capacity(depth.into()),
            reads_left: reads,
            buffers: 0,
            is_scheduled: false,
        };
        for receive in 0..depth {
            queue.post_receive(receive)?;
        }
        queue.pair.id.accept_with_reads(&acceptance(depth), reads)?;
        Ok(queue)
    }

    fn post_receive(&mut self, receive: u16) -> Result<(), Error> {
        self.pair.receive(
            receive,
            self.capsules_registration
                .span(usize::from(receive) * COMMAND_SIZE, COMMAND_SIZE as u32),
        )
    }

    pub fn on_completion(
        &mut self,
        now: Instant,
        completion: Completion,
        pool: &mut Vec<Buffer>,
        target: &mut Target,
        units: &mut Units,
    ) -> Result<(), Error> {
        match completion {
            Completion::Failed(error) => return Err(error),
            Completion::Received { slot, length, .. } if length == Some(COMMAND_SIZE as u32) => {
                self.arrived.push_back(slot)
            }
            Completion::Received { .. } => {
                return Err(Error::Protocol("a capsule that is not one command"));
            }
            Completion::Sent => self.pair.sent(),
            Completion::Finished { slot } => {
                self.pair.sent();
                match self
                    .slots
                    .get_mut(usize::from(slot))
                    .map(|state| std::mem::replace(state, Slot::Taken))
                {
                    Some(Slot::Fetching(exchange, _)) => {
                        self.reads_left += 1;
                        target.execute(now, exchange, units);
                    }
                    Some(Slot::Responding(buffer)) => {
                        self.buffers -= usize::from(buffer.is_some());
                        pool.extend(buffer);
                        self.slots[usize::from(slot)] = Slot::Free;
                        self.free.push(slot);
                    }
                    _ => {}
                }
            }
        }
        Ok(())
    }

    /// Moves each command on as far as it can go. Returns whether one waits for a buffer of the group's.
    pub fn advance(
        &mut self,
        now: Instant,
        pool: &mut Vec<Buffer>,
        target: &mut Target,
        units: &mut Units,
        health: &Health,
    ) -> Result<bool, Error> {
        while let Some((&receive, &slot)) = self.arrived.front().zip(self.free.last()) {
            let mut command = Command([0; COMMAND_SIZE]);
            if !self.capsules.copy_out(usize::from(receive) * COMMAND_SIZE, &mut command.0) {
                return Err(Error::Invalid("a command is outside its queue"));
            }
            self.arrived.pop_front();
            self.free.pop();
            self.slots[usize::from(slot)] = Slot::Taken;
            self.post_receive(receive)?;
            let bare = Exchange { queue: self.key, slot, command, length: 0, buffer: None };
            match Keyed::of(&command) {
                Ok(Keyed { length: 0, .. }) => target.execute(now, bare, units),
                Ok(keyed) => self.needs_buffer.push_back((slot, command, keyed)),
                Err(status) => target.reject(bare, status.into()),
            }
        }
        let most = if self.born_at.is_some() { 1 } else { MOST_BUFFERS };
        while self.buffers < most
            && !pool.is_empty()
            && let Some(index) = self.next_for_buffer(target, units)
            && let Some((slot, command, keyed)) = self.needs_buffer.remove(index)
        {
            let exchange = Exchange {
                queue: self.key,
                slot,
                command,
                length: keyed.length,
                buffer: pool.pop(),
            };
            self.buffers += 1;
            if command.direction() == Direction::ToHost {
                target.execute(now, exchange, units);
            } else {
                self.slots[usize::from(slot)] = Slot::Fetching(exchange, keyed);
                self.needs_read.push_back(slot);
            }
        }
        while self.reads_left > 0
            && let Some(slot) = self.needs_read.pop_front()
        {
            if let Slot::Fetching(Exchange { buffer: Some(buffer), length, .. }, keyed) =
                &self.slots[usize::from(slot)]
            {
                self.pair.push_watched(
                    Work::Read(self.pool.span_of(buffer, *length), remote(*keyed)),
                    slot,
                )?;
                self.reads_left -= 1;
            }
        }
        self.pair.transmit_and_report(health)?;
        Ok(self.buffers < most && self.next_for_buffer(target, units).is_some())
    }

    /// The waiting command that may have a buffer. A queue may always have one, whose answer then gives it another turn.
    fn next_for_buffer(&self, target: &Target, units: &Units) -> Option<usize> {
        self.needs_buffer.iter().position(|(_, command, _)| {
            self.buffers == 0 || target.has_room_for(self.key, command, self.buffers, units)
        })
    }

    pub fn send(
        &mut self,
        Answer { exchange, completion, has_data, is_connected }: Answer,
    ) -> Result<(), Error> {
        let Exchange { slot, command, length, buffer, .. } = exchange;
        let keyed: Keyed = Keyed::of(&command).unwrap_or_default();
        let at: usize = self.slots.len() * COMMAND_SIZE + usize::from(slot) * COMPLETION_SIZE;
        if is_connected {
            self.born_at = None;
        }
        if !self.capsules.copy_in(at, &completion) {
            return Err(Error::Invalid("a response is outside its queue"));
        }
        let data =
            buffer.as_ref().filter(|_| has_data).map(|buffer| self.pool.span_of(buffer, length));
        self.slots[usize::from(slot)] = Slot::Responding(buffer);
        if let Some(data) = data {
            self.pair.push(Work::Write(data, remote(keyed)))?;
        }
        let response = self.capsules_registration.span(at, COMPLETION_SIZE as u32);
        self.pair.push_watched(
            if keyed.invalidates {
                Work::SendAndInvalidate(response, keyed.key)
            } else {
                Work::Send(response)
            },
            slot,
        )
    }

    /// Disconnects, and only then gives back the buffers that the adapter was using.
    pub fn end(self, pool: &mut Vec<Buffer>) {
        drop(self.pair);
        pool.extend(self.slots.into_iter().filter_map(|slot| match slot {
            Slot::Fetching(exchange, _) => exchange.buffer,
            Slot::Responding(buffer) => buffer,
            Slot::Free | Slot::Taken => None,
        }));
    }
}
