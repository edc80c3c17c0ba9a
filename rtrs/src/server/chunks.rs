//! A session's chunks, and the rule that each runs one request at a time.

use super::{Incoming, RequestKey, SessionId};
use crate::wire::{Header, MAX_HEADER, Message, Terms};
use crate::{Direction, Error};
use nd_sys::keyed::Key;
use nd_sys::{Buffer, SharedRegion};

/// Where and how a request is to be answered.
#[derive(Clone, Copy)]
pub struct Sender {
    pub connection: Key,
    /// The completion queue that it came by.
    pub queue: usize,
    pub header: Header,
    pub length: u32,
}

/// A request, copied out of its chunk and checked.
pub struct Arrival {
    pub sender: Sender,
    pub message: Message,
}

impl Arrival {
    pub fn read(
        memory: &SharedRegion,
        terms: &Terms,
        (chunk, offset): (u32, u32),
        (connection, queue): (Key, usize),
    ) -> Option<Self> {
        if chunk >= terms.queue_depth.into() {
            return None;
        }
        let start: usize = chunk as usize * terms.chunk_size();
        let mut header = [0; MAX_HEADER];
        let header =
            &mut header[..terms.chunk_size().checked_sub(offset as usize)?.min(MAX_HEADER)];
        if !memory.copy_out(start + offset as usize, header) {
            return None;
        }
        let header = Header::parse(header)?;
        let length = offset
            .checked_sub(header.message_length.into())
            .filter(|&length| length <= terms.max_io_size)?;
        let message = Message::filled(header.message_length.into(), |copy| {
            memory.copy_out(start + length as usize, copy).then_some(())
        })?;
        Some(Self { sender: Sender { connection, queue, header, length }, message })
    }
}

#[derive(Default)]
struct Chunk {
    /// Here while no request is running.
    buffer: Option<Buffer>,
    /// The running request's number in the session, and its sender.
    running: Option<(u64, Sender)>,
    /// A failed-over copy of the running request.
    waiting: Option<Arrival>,
    /// The sender of a copy that may in truth be the later one, since separate queues have no order between them.
    duplicate: Option<Sender>,
}

#[expect(clippy::large_enum_variant, reason = "a box would be an allocation for each request")]
pub enum Outcome {
    Answer(Sender, Option<Sender>),
    /// The answer is dropped, and the copy that was waiting runs now.
    Again(Incoming),
}

pub struct Chunks {
    pub region: SharedRegion,
    session: SessionId,
    chunks: Vec<Chunk>,
    /// How many requests have started.
    pub started: u64,
}

impl Chunks {
    pub fn new(session: SessionId, terms: &Terms) -> Result<Self, Error> {
        let (region, buffers) =
            SharedRegion::with_buffers(terms.queue_depth.into(), terms.chunk_size())
                .map_err(Error::io("mmap"))?;
        let chunks = buffers
            .into_iter()
            .map(|buffer| Chunk { buffer: Some(buffer), ..Chunk::default() })
            .collect();
        Ok(Self { region, session, chunks, started: 0 })
    }

    /// The request to run, or None if it has to wait for its first copy.
    pub fn arrive(&mut self, index: u16, arrival: Arrival) -> Option<Incoming> {
        let chunk = self.chunks.get_mut(usize::from(index))?;
        let Some(buffer) = chunk.buffer.take() else {
            let earlier = chunk
                .waiting
                .as_ref()
                .map(|copy| copy.sender)
                .or(chunk.running.map(|(_, sender)| sender));
            chunk.duplicate = earlier.filter(|earlier| earlier.queue != arrival.sender.queue);
            chunk.waiting = Some(arrival);
            return None;
        };
        let Arrival { sender, message } = arrival;
        chunk.running = Some((self.started, sender));
        self.started += 1;
        let key = RequestKey { session: self.session, chunk: index };
        Some(Incoming {
            key,
            direction: sender.header.direction,
            length: sender.length,
            message,
            buffer,
        })
    }

    pub fn finish(&mut self, index: u16, mut buffer: Buffer) -> Option<Outcome> {
        let chunk = self.chunks.get_mut(usize::from(index))?;
        let (_, sender) = chunk.running.take()?;
        let is_read: bool = sender.header.direction == Direction::Read;
        buffer.publish(if is_read { sender.length as usize } else { 0 });
        chunk.buffer = Some(buffer);
        match chunk.waiting.take() {
            Some(copy) => self.arrive(index, copy).map(Outcome::Again),
            None => Some(Outcome::Answer(sender, chunk.duplicate.take())),
        }
    }

    pub fn forget_waiting(&mut self) {
        for chunk in &mut self.chunks {
            chunk.waiting = None;
        }
    }

    /// Whether the first `count` requests have all finished.
    pub fn have_finished(&self, count: u64) -> bool {
        self.chunks.iter().all(|chunk| chunk.running.is_none_or(|(number, _)| number >= count))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ServerConfig;

    fn copy_from(connection: u64, queue: usize) -> Arrival {
        let header = Header {
            direction: Direction::Write,
            message_length: 0,
            reply_to: None,
            invalidate: false,
        };
        let sender = Sender { connection: Key(connection), queue, header, length: 512 };
        Arrival { sender, message: Message::filled(0, |_| Some(())).unwrap() }
    }

    #[test]
    fn a_read_that_was_filled_through_a_slice_reaches_the_shared_memory() {
        let mut chunks =
            Chunks::new(SessionId(Key(0)), &ServerConfig::default().terms().unwrap()).unwrap();
        let mut arrival: Arrival = copy_from(1, 0);
        arrival.sender.header.direction = Direction::Read;
        let mut request: Incoming = chunks.arrive(0, arrival).unwrap();
        assert!(request.buffer.is_shared());
        request.buffer.bytes_mut().fill(7);
        assert!(chunks.finish(0, request.buffer).is_some());
        let mut around_the_end: [u8; 2] = [0; 2];
        assert!(chunks.region.copy_out(511, &mut around_the_end));
        assert_eq!(around_the_end, [7, 0]);
    }

    #[test]
    fn a_failed_over_request_starts_only_when_its_first_copy_has_ended() {
        for (second_queue, also_answered) in [(0, None), (1, Some(Key(1)))] {
            let mut chunks =
                Chunks::new(SessionId(Key(0)), &ServerConfig::default().terms().unwrap()).unwrap();
            let first = chunks.arrive(3, copy_from(1, 0)).unwrap();
            assert!(chunks.arrive(3, copy_from(2, second_queue)).is_none());
            assert!(!chunks.have_finished(1));
            let Some(Outcome::Again(second)) = chunks.finish(3, first.buffer) else {
                panic!("not run again")
            };
            assert!(chunks.have_finished(1) && !chunks.have_finished(2));
            let Some(Outcome::Answer(to, duplicate)) = chunks.finish(3, second.buffer) else {
                panic!("no answer")
            };
            assert_eq!(
                (to.connection, duplicate.map(|duplicate| duplicate.connection)),
                (Key(2), also_answered)
            );
            assert!(chunks.arrive(3, copy_from(2, 0)).is_some());
        }
    }
}
