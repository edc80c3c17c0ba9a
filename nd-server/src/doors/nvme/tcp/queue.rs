//! One NVMe/TCP connection: PDUs in, commands to the target, and their answers out.

use crate::doors::nvme::exchange::{Answer, Exchange};
use crate::doors::nvme::target::Target;
use crate::doors::stream::{CloseReason, Wire};
use crate::io::group::Units;
use nd_sys::keyed::Key;
use nvmf::tcp::{self, DIGEST_SIZE, Framing, Parsed, Pdu, Violation};
use nvmf::{Command, Direction, QUEUE_DEPTH, Status};
use slab::Slab;
use std::collections::VecDeque;
use std::ops::Range;
use std::time::Instant;

/// The data of a Connect. A longer command gets no buffer until the queue has a controller.
const CONNECT_DATA: u32 = 1024;

/// A command whose data is on its way.
struct Filling {
    exchange: Exchange,
    received: u32,
    is_damaged: bool,
}

enum Intake {
    Header,
    /// A command that brings its data waits for a buffer.
    Room(Command, u32),
    /// These bytes of a command's data come next, and then perhaps their digest.
    Data {
        tag: usize,
        range: Range<u32>,
        at: u32,
    },
    Skip(u32),
}

pub struct Queue {
    is_known_to_target: bool,
    framing: Framing,
    intake: Intake,
    /// Commands that bring no data and wait for a buffer, each with its length. They must not hold up the stream.
    waiting: VecDeque<(Command, u32)>,
    filling: Slab<Filling>,
    /// Commands that have come and not been answered.
    outstanding: u16,
    is_connected: bool,
}

/// What a turn works with.
pub struct Turn<'a> {
    pub now: Instant,
    pub key: Key,
    pub wire: &'a mut Wire,
    pub target: &'a mut Target,
    pub units: &'a mut Units,
}

impl Turn<'_> {
    fn exchange(&self, command: Command, length: u32, buffer: Option<nd_sys::Buffer>) -> Exchange {
        Exchange { queue: self.key, slot: 0, command, length, buffer }
    }

    fn has_room_for(&mut self, command: &Command, filling: usize) -> bool {
        let has_room: bool = self.target.has_room_for(self.key, command, filling, self.units);
        self.wire.awaits_disk |= !has_room;
        has_room
    }

    /// The PDU at fault is still at the front of the input.
    fn terminate(&mut self, violation: Violation) -> CloseReason {
        let termination: Vec<u8> = violation.termination(self.wire.input());
        self.wire.send(&termination);
        CloseReason::fault(violation)
    }
}

impl Queue {
    pub fn new() -> Self {
        Self {
            is_known_to_target: false,
            framing: Framing::default(),
            intake: Intake::Header,
            waiting: VecDeque::new(),
            filling: Slab::new(),
            outstanding: 0,
            is_connected: false,
        }
    }

    pub fn advance(&mut self, turn: &mut Turn<'_>) -> Result<(), CloseReason> {
        if !self.is_known_to_target {
            self.is_known_to_target = true;
            turn.target.add_queue(turn.key, turn.wire.peer.ip(), turn.wire.local);
        }
        while self.step(turn)? {}
        while let Some(index) = self
            .waiting
            .iter()
            .position(|(command, _)| turn.has_room_for(command, self.filling.len()))
            && let Some(&(command, length)) = self.waiting.get(index)
            && let Some(buffer) = turn.wire.take_buffer(turn.units, false)
        {
            self.waiting.remove(index);
            let exchange = turn.exchange(command, length, Some(buffer));
            if command.direction() == Direction::ToHost {
                turn.target.execute(turn.now, exchange, turn.units);
            } else {
                let tag = self.filling.insert(Filling { exchange, received: 0, is_damaged: false });
                turn.wire.send(self.framing.ready(&command, tag as u16, length).as_bytes());
            }
        }
        Ok(())
    }

    /// Returns whether it got any further.
    fn step(&mut self, turn: &mut Turn<'_>) -> Result<bool, CloseReason> {
        match self.intake {
            Intake::Header if turn.wire.is_congested() => Ok(false),
            Intake::Header => match self.framing.parse(turn.wire.input()) {
                Ok(Parsed::Needs(count)) => Ok(turn.wire.gather(count)?),
                Ok(Parsed::Pdu(Pdu::Terminate, _)) => Err(CloseReason::Left),
                Ok(Parsed::Pdu(pdu, size)) => {
                    self.take(pdu, turn).map_err(|violation| turn.terminate(violation))?;
                    turn.wire.consume(size);
                    Ok(true)
                }
                Err(violation) => Err(turn.terminate(violation)),
            },
            Intake::Room(command, length) => {
                // One that has no controller holds a buffer only while its command is carried out.
                if !self.is_connected && !turn.wire.gather(length as usize + self.trailer())? {
                    return Ok(false);
                }
                // Those that are filling do not count, since their data is behind this command's.
                if !turn.has_room_for(&command, 0) {
                    return Ok(false);
                }
                // The data that would free its other buffers is behind this command's.
                let is_needed = turn.wire.buffers_held() == self.filling.len();
                let Some(buffer) = turn.wire.take_buffer(turn.units, is_needed) else {
                    return Ok(false);
                };
                let exchange = turn.exchange(command, length, Some(buffer));
                let tag = self.filling.insert(Filling { exchange, received: 0, is_damaged: false });
                self.intake = Intake::Data { tag, range: 0..length, at: 0 };
                Ok(true)
            }
            Intake::Data { .. } => self.take_data(turn),
            Intake::Skip(0) => {
                self.intake = Intake::Header;
                Ok(true)
            }
            Intake::Skip(bytes) => {
                let count = turn.wire.input().len().min(bytes as usize);
                turn.wire.consume(count);
                self.intake = Intake::Skip(bytes - count as u32);
                Ok(count > 0 || turn.wire.fill()?)
            }
        }
    }

    /// How many commands it may have outstanding.
    fn depth(&self) -> u16 {
        if self.is_connected { QUEUE_DEPTH } else { 1 }
    }

    /// The bytes that follow the data of a PDU.
    fn trailer(&self) -> usize {
        if self.framing.digests_data() { DIGEST_SIZE } else { 0 }
    }

    fn take(&mut self, pdu: Pdu, turn: &mut Turn<'_>) -> Result<(), Violation> {
        match pdu {
            Pdu::Greeting => turn.wire.send(self.framing.ic_response().as_bytes()),
            Pdu::Command { .. } if self.outstanding == self.depth() => {
                return Err(Violation::Sequence);
            }
            Pdu::Command { command, carried } => {
                self.outstanding += 1;
                turn.wire.requests += 1;
                let length = tcp::data_length(&command, carried).and_then(|length| {
                    let could_be_connect: bool = length == carried && length <= CONNECT_DATA;
                    if self.is_connected || could_be_connect {
                        Ok(length)
                    } else {
                        Err(Status::SEQUENCE_ERROR)
                    }
                });
                match length {
                    Ok(0) => {
                        turn.target.execute(turn.now, turn.exchange(command, 0, None), turn.units)
                    }
                    Ok(length) if carried == 0 => self.waiting.push_back((command, length)),
                    Ok(length) => self.intake = Intake::Room(command, length),
                    Err(status) => {
                        turn.target.reject(turn.exchange(command, 0, None), status.into());
                        self.intake = Intake::Skip(if carried == 0 {
                            0
                        } else {
                            carried + self.trailer() as u32
                        });
                    }
                }
            }
            Pdu::Data { command, tag, offset, length } => {
                let filling = self
                    .filling
                    .get(tag.into())
                    .filter(|filling| filling.exchange.command.id() == command);
                let Filling { exchange, received, .. } = filling.ok_or(Violation::Sequence)?;
                if offset != *received || length > exchange.length - received {
                    return Err(Violation::OutOfRange);
                }
                self.intake =
                    Intake::Data { tag: tag.into(), range: offset..offset + length, at: offset };
            }
            Pdu::Terminate => {}
        }
        Ok(())
    }

    fn take_data(&mut self, turn: &mut Turn<'_>) -> Result<bool, CloseReason> {
        let trailer = self.trailer();
        let Intake::Data { tag, range, at } = &mut self.intake else { return Ok(false) };
        let filling = self.filling.get_mut(*tag).ok_or(CloseReason::Lost)?;
        let bytes = filling.exchange.buffer.as_mut().ok_or(CloseReason::Lost)?.bytes_mut();
        *at += turn.wire.read_into(&mut bytes[*at as usize..range.end as usize])? as u32;
        if *at < range.end || !turn.wire.gather(trailer)? {
            return Ok(false);
        }
        filling.is_damaged |= trailer > 0
            && turn.wire.input()[..trailer]
                != tcp::digest(&bytes[range.start as usize..range.end as usize]);
        turn.wire.consume(trailer);
        filling.received = range.end;
        if filling.received == filling.exchange.length {
            match self.filling.remove(*tag) {
                Filling { exchange, is_damaged: true, .. } => {
                    turn.target.reject(exchange, Status::TRANSIENT_TRANSPORT_ERROR.into())
                }
                Filling { exchange, .. } => turn.target.execute(turn.now, exchange, turn.units),
            }
        }
        self.intake = Intake::Header;
        Ok(true)
    }

    /// Returns whether this has ended its handshake.
    pub fn send(&mut self, answer: Answer, wire: &mut Wire, units: &mut Units) -> bool {
        let Answer {
            exchange: Exchange { command, length, buffer, .. },
            completion,
            has_data,
            is_connected,
        } = answer;
        match buffer {
            Some(buffer) if has_data => {
                let digest = self
                    .framing
                    .digests_data()
                    .then(|| tcp::digest(&buffer.bytes()[..length as usize]));
                wire.send(self.framing.before_data(&command, length).as_bytes());
                wire.send_buffer(buffer, length as usize);
                if let Some(digest) = digest {
                    wire.send(&digest);
                }
            }
            Some(buffer) => wire.return_buffer(units, buffer),
            None => {}
        }
        wire.send(self.framing.response(&completion).as_bytes());
        self.outstanding -= 1;
        let has_just_connected: bool = is_connected && !self.is_connected;
        self.is_connected = is_connected;
        has_just_connected
    }

    pub fn end(self, units: &mut Units) {
        for (_, filling) in self.filling {
            if let Some(buffer) = filling.exchange.buffer {
                units.return_buffer(buffer);
            }
        }
    }
}
