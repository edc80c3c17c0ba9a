//! One poll group's connections. Each has at most one unit, and one command under way.

use nd_base::{Access, Op, Request, Transport, UnitName};
use nd_control::status::SessionStatus;
use nd_server::doors::stream::{CloseReason, Connection, Streams};
use nd_server::io::door::{Door, Event};
use nd_server::io::group::Units;
use nd_server::model::message::{HandleId, Identity, OpenRequest, Target};
use nd_sys::keyed::Key;
use std::{os::fd::BorrowedFd, time::Instant};

pub const LINE: Transport = Transport::Other("line");
const LONGEST_LINE: usize = 80;

enum Command {
    Open(UnitName),
    Read(Request),
}

impl Command {
    fn parse(line: &[u8]) -> Option<Self> {
        let mut words = str::from_utf8(line).ok()?.split_whitespace();
        match (words.next()?, words.next()?, words.next()) {
            ("open", unit, None) => unit.parse().ok().map(Self::Open),
            ("read", offset, Some(length)) => {
                Some(Self::Read(Request::new(Op::Read, offset.parse().ok()?, length.parse().ok()?)))
            }
            _ => None,
        }
    }
}

#[derive(Default)]
pub struct Client {
    handle: Option<HandleId>,
    /// An event is due, and the next line waits for it.
    is_waiting: bool,
}

/// Starts the commands that have come, until one has to wait.
fn take_commands(
    key: Key,
    connection: &mut Connection<Client>,
    units: &mut Units,
) -> Result<(), CloseReason> {
    let Connection { wire, state: client, born_at, .. } = connection;
    while !client.is_waiting && !wire.is_congested() {
        let Some(end) = wire.input().iter().position(|byte| *byte == b'\n') else {
            if wire.input().len() > LONGEST_LINE {
                return Err(CloseReason::fault("its line is too long"));
            }
            if wire.fill()? {
                continue;
            }
            break;
        };
        match (Command::parse(&wire.input()[..end]), client.handle) {
            (Some(Command::Open(unit)), None) => {
                let request = OpenRequest {
                    peer: wire.peer.ip(),
                    target: Target::Unit(unit),
                    access: Access::ReadOnly,
                    // Nothing in the protocol tells a reconnect from a new client.
                    identity: Identity::Program(nd_sys::random_u64()),
                    transport: LINE,
                    connected_at: *born_at,
                    key: None,
                };
                client.handle = Some(units.open(key.0, request));
                client.is_waiting = true;
            }
            (Some(Command::Read(request)), Some(handle)) => {
                // With no buffer to be had, the line stays in the input until the next turn.
                let Some(buffer) = wire.take_buffer(units, false) else { break };
                units.submit(handle, 0, request, Some(buffer));
                client.is_waiting = true;
            }
            _ => wire.send(b"error write `open UNIT` once, and then `read OFFSET LENGTH`\n"),
        }
        wire.consume(end + 1);
    }
    Ok(())
}

pub struct LineDoor {
    streams: Streams<Client>,
}

impl LineDoor {
    pub fn new(streams: Streams<Client>) -> Self {
        Self { streams }
    }

    /// Gives each connection that needs one a turn.
    fn serve(&mut self, now: Instant, units: &mut Units) {
        for _ in 0..self.streams.active_count() {
            let Some((key, connection)) = self.streams.next_active(now) else { continue };
            let turn = take_commands(key, connection, units);
            if let Err(why) = turn.and_then(|()| self.streams.end_turn(key, units)) {
                self.close(key, &why, units);
            }
        }
        while let Some((key, why)) = self.streams.next_to_close() {
            self.close(key, &why, units);
        }
    }

    fn close(&mut self, key: Key, why: &CloseReason, units: &mut Units) {
        if let Some(Client { handle: Some(handle), .. }) = self.streams.remove(key, why, units) {
            units.close(handle, true);
        }
    }

    /// Answers the command that a connection waits for. None if the connection has gone.
    fn answer(&mut self, token: u64, line: &str) -> Option<&mut Connection<Client>> {
        let connection = self.streams.schedule(Key(token))?;
        connection.wire.send(format!("{line}\n").as_bytes());
        connection.state.is_waiting = false;
        Some(connection)
    }
}

impl Door for LineDoor {
    fn fd(&self) -> Option<BorrowedFd<'_>> {
        self.streams.fd()
    }

    fn receive(&mut self, now: Instant, is_readable: bool, units: &mut Units) -> bool {
        self.streams.poll(now, is_readable, Client::default);
        self.serve(now, units);
        self.streams.is_busy()
    }

    fn on_event(&mut self, _: Instant, event: Event, units: &mut Units) {
        match event {
            Event::Opened { token, result: Ok(geometry) } => {
                self.answer(token, &format!("ok {}", geometry.size));
                if let Err(why) = self.streams.establish(Key(token)) {
                    self.close(Key(token), &why, units);
                }
            }
            Event::Opened { token, result: Err(refusal) } => {
                if let Some(connection) = self.answer(token, &format!("error {refusal}")) {
                    connection.state.handle = None;
                }
            }
            Event::Done { token, request, buffer: Some(buffer), result, .. } => {
                let line: String = match result {
                    Ok(()) => format!("ok {}", hex(&buffer.bytes()[..request.length as usize])),
                    Err(errno) => format!("error {}", errno.desc()),
                };
                match self.answer(token, &line) {
                    Some(connection) => connection.wire.return_buffer(units, buffer),
                    None => units.return_buffer(buffer),
                }
            }
            // After a revocation each read fails, which is how the client hears of it.
            _ => {}
        }
    }

    fn transmit(&mut self, now: Instant, units: &mut Units) {
        self.serve(now, units);
    }

    fn prepare_to_sleep(&mut self, now: Instant) -> Option<Instant> {
        self.streams.deadline(now)
    }

    fn sessions(&self) -> Vec<SessionStatus> {
        self.streams.sessions()
    }
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
