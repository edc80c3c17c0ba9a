//! What one attempt of a path holds on its adapter, and the messages that cross it.

use super::{Pending, Session};
use crate::Error;
use crate::verbs::{
    CmId, Completion, CompletionQueue, Depths, QueuePair, Registration, Remote, Span, Work,
};
use crate::wire::{
    self, Descriptor, Direction, Header, INFO_REQUEST_SIZE, Immediate, KEY_MESSAGE_SIZE, Terms,
};
use nd_sys::{Buffer, Region};
use std::sync::Arc;

/// One for each [`super::Lane`]. The kernel's server does not size its first connection for data.
pub const CONNECTIONS: usize = 2;
/// Receives, and sends, beyond one for each request: for heartbeats and the info exchange.
const SPARE: u16 = 16;
/// The receive that takes the info response.
const INFO_SLOT: u16 = u16::MAX - 1;

/// Memory for sends and receives: the info request, a key message for each receive, then the info response.
struct Scratch {
    memory: Registration,
    buffer: Buffer,
    terms: Terms,
}

/// What a completion meant.
pub enum Arrival {
    Nothing,
    Ready(Terms),
    Immediate(Immediate),
}

pub struct Connections {
    /// Dropped first, since they use the rest.
    pairs: Vec<QueuePair>,
    pub completions: CompletionQueue,
    memory: Arc<Registration>,
    scratch: Option<Scratch>,
    depths: Depths,
    /// The server's chunks. Empty until the info response.
    chunks: Vec<Remote>,
}

impl Connections {
    pub fn new(session: &mut Session, first: &CmId, poller_token: u64) -> Result<Self, Error> {
        let adapter = first.adapter()?;
        let receives = session.config.queue_depth + SPARE;
        let depths = Depths { receives, backlog: receives.into() };
        let memory = session.memory_for(adapter)?;
        let completions = CompletionQueue::new(adapter, depths.completions() * CONNECTIONS as u32)?;
        session.poller.add(&completions, poller_token).map_err(Error::io("epoll_ctl"))?;
        Ok(Self {
            pairs: Vec::new(),
            completions,
            memory,
            scratch: None,
            depths,
            chunks: Vec::new(),
        })
    }

    pub const fn count(&self) -> usize {
        self.pairs.len()
    }

    /// Starts the next connection.
    pub fn connect(&mut self, id: CmId, hello: &[u8]) -> Result<(), Error> {
        let cid = self.pairs.len() as u64;
        let pair = QueuePair::new(id, &self.memory.domain, &mut self.completions, self.depths, cid)
            .map_err(|(_, error)| error)?;
        pair.id.connect(hello)?;
        self.pairs.push(pair);
        Ok(())
    }

    /// Where a receive puts its key message.
    fn key_at(&self, cid: usize, slot: u16) -> usize {
        INFO_REQUEST_SIZE
            + (cid * usize::from(self.depths.receives) + usize::from(slot)) * KEY_MESSAGE_SIZE
    }

    fn key_span(&self, scratch: &Scratch, cid: usize, slot: u16) -> Span {
        scratch.memory.span(self.key_at(cid, slot), KEY_MESSAGE_SIZE as u32)
    }

    /// Once every connection is established: posts the receives, and asks where the chunks are.
    pub fn request_info(&mut self, name: &str, terms: Terms) -> Result<(), Error> {
        let response_at = self.key_at(CONNECTIONS, 0);
        let response_size = wire::info_response_size(terms.queue_depth);
        let (region, mut buffers) =
            Region::with_buffers(1, response_at + response_size).map_err(Error::io("mmap"))?;
        let mut buffer = buffers.swap_remove(0);
        buffer.bytes_mut()[..INFO_REQUEST_SIZE].copy_from_slice(&wire::emit_info_request(name));
        let scratch =
            Scratch { memory: Registration::local(&self.memory.domain, &region)?, buffer, terms };
        self.pairs[0].receive(INFO_SLOT, scratch.memory.span(response_at, response_size as u32))?;
        for cid in 0..CONNECTIONS {
            for slot in 1..self.depths.receives {
                let span = self.key_span(&scratch, cid, slot);
                self.pairs[cid].receive(slot, span)?;
            }
        }
        self.pairs[0].push(Work::Send(scratch.memory.span(0, INFO_REQUEST_SIZE as u32)))?;
        self.scratch = Some(scratch);
        Ok(())
    }

    pub fn complete(&mut self, cid: usize, completion: Completion) -> Result<Arrival, Error> {
        let (slot, length, immediate) = match completion {
            Completion::Failed(error) => return Err(error),
            Completion::Sent | Completion::Finished { .. } => {
                self.pairs[cid].sent();
                return Ok(Arrival::Nothing);
            }
            Completion::Received { slot, length, immediate } => (slot, length, immediate),
        };
        let scratch = self
            .scratch
            .as_ref()
            .ok_or(Error::Protocol("it sent a message before the info request"))?;
        let received =
            |at: usize| scratch.buffer.bytes().get(at..at + length.unwrap_or(0) as usize);
        if slot == INFO_SLOT {
            let parsed = received(self.key_at(CONNECTIONS, 0)).and_then(|bytes| {
                wire::parse_info_response(bytes, &scratch.terms, &mut self.chunks)
            });
            return parsed
                .map(|()| Arrival::Ready(scratch.terms))
                .ok_or(Error::Protocol("a bad info response"));
        }
        let immediate = immediate
            .and_then(|value| Immediate::parse(value, &scratch.terms))
            .ok_or(Error::Protocol("an unknown message"))?;
        if let (Immediate::Answer { chunk, .. }, true) = (immediate, scratch.terms.new_keys) {
            let key = received(self.key_at(cid, slot))
                .and_then(wire::parse_key_message)
                .filter(|&(named, _)| u32::from(named) == chunk);
            let ((_, key), start) = key
                .zip(self.chunks.get_mut(chunk as usize))
                .ok_or(Error::Protocol("an answer without its key"))?;
            start.key = key;
        }
        let span = self.key_span(scratch, cid, slot);
        self.pairs[cid].receive(slot, span)?;
        Ok(Arrival::Immediate(immediate))
    }

    fn terms(&self) -> Result<Terms, Error> {
        self.scratch.as_ref().map(|scratch| scratch.terms).ok_or(Error::Disconnected)
    }

    /// Queues a heartbeat or its acknowledgement.
    pub fn signal(&mut self, immediate: Immediate) -> Result<(), Error> {
        let value = immediate.emit(&self.terms()?);
        self.pairs[0].push(Work::Immediate(value))
    }

    /// Queues the request whose data and message are in `buffer`. The header depends on the adapter, so is added here.
    pub fn send(
        &mut self,
        chunk: u16,
        request: &Pending,
        buffer: &mut Buffer,
    ) -> Result<(), Error> {
        let Pending { direction, length, message_length, lane, .. } = *request;
        let base = usize::from(chunk) * buffer.size();
        let offset = length + u32::from(message_length);
        let reads = direction == Direction::Read && length > 0;
        let reply_to = reads.then(|| Descriptor { start: self.memory.remote(base), length });
        // An ordinary registration cannot be invalidated.
        let (header, size) =
            Header { direction, message_length, reply_to, invalidate: false }.emit();
        buffer.bytes_mut()[offset as usize..][..size].copy_from_slice(&header[..size]);
        let skipped = if reads { length } else { 0 };
        let from = self.memory.span(base + skipped as usize, offset + size as u32 - skipped);
        let to =
            self.chunks.get(usize::from(chunk)).ok_or(Error::Disconnected)?.plus(skipped.into());
        let immediate = Immediate::Request { chunk: chunk.into(), offset }.emit(&self.terms()?);
        self.pairs[lane as usize].push(Work::WriteWithImmediate(from, to, immediate))
    }

    pub fn transmit(&mut self) -> Result<(), Error> {
        self.pairs.iter_mut().try_for_each(QueuePair::transmit)
    }
}
