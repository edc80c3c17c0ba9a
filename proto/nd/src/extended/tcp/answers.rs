//! What a server sends on TCP, and the client's reader for it.

use super::{ControlBytes, HeaderBytes, greeting, next_header, whole_payload};
use crate::WireError;
use crate::extended::MAX_TRANSFER;
use crate::extended::message::{Control, HEADER_SIZE, HEARTBEAT, Header, WELCOME};
use nd_base::{Errno, Geometry, LinkEvent, Refusal, RequestId, ServerState};

/// The header of the first message. [`PADDING`](super::PADDING) follows it, and then the [`state`].
pub fn welcome() -> HeaderBytes {
    greeting(WELCOME)
}

/// Shows that the server is there.
pub fn heartbeat() -> HeaderBytes {
    Header::of_kind(HEARTBEAT).emit()
}

/// Tells the client the server's state.
pub fn state(state: ServerState) -> ControlBytes {
    ControlBytes::new(&Control::State(state), |header| header)
}

/// Answers an open.
pub fn opened(
    result: Result<Geometry, Refusal>,
    flush_count: Option<u64>,
    takes_commands: bool,
) -> ControlBytes {
    let amend = |header: Header| header.with_flush_count(flush_count).with_commands(takes_commands);
    ControlBytes::new(&Control::Opened(result), amend)
}

/// The header of the answer to a request. As many bytes of a read's data follow it as `result` says.
pub fn done(id: RequestId, result: Result<u32, Errno>, flush_count: Option<u64>) -> HeaderBytes {
    Header::done(id, result).with_flush_count(flush_count).emit()
}

/// Turns one connection's incoming bytes into events.
#[derive(Debug, Default)]
pub struct AnswerReader {
    is_welcomed: bool,
    takes_commands: bool,
    /// A read's answer, and how many bytes of its data have been passed on.
    arriving: Option<(Header, usize)>,
}

impl AnswerReader {
    /// Whether the unit that was opened takes [commands](nd_base::Request::is_command).
    pub fn takes_commands(&self) -> bool {
        self.takes_commands
    }

    /// Reports what `input` holds, and returns how many of its bytes are done with. An error ends the session.
    pub fn read(
        &mut self,
        input: &[u8],
        report: &mut dyn FnMut(LinkEvent<'_>),
    ) -> Result<usize, WireError> {
        let mut used: usize = 0;
        while let Some(count) = self.step(&input[used..], report)? {
            used += count;
        }
        Ok(used)
    }

    /// None if it needs more input.
    fn step(
        &mut self,
        input: &[u8],
        report: &mut dyn FnMut(LinkEvent<'_>),
    ) -> Result<Option<usize>, WireError> {
        if let Some((header, passed)) = self.arriving {
            return Ok(self.pass_data(header, passed, input, report));
        }
        let Some(header) = next_header(input, (!self.is_welcomed).then_some(WELCOME))? else {
            return Ok(None);
        };
        if header.is_done() && header.payload <= MAX_TRANSFER {
            header.report_flush_count(report);
            self.arriving = Some((header, 0));
            return Ok(Some(HEADER_SIZE));
        }
        let Some(payload) = whole_payload(&header, input)? else { return Ok(None) };
        self.is_welcomed = true;
        self.takes_commands |= header.takes_commands();
        header.report_flush_count(report);
        if let Some(event) = Control::parse(&header, payload)?.and_then(Control::into_event) {
            report(event);
        }
        Ok(Some(HEADER_SIZE + payload.len()))
    }

    fn pass_data(
        &mut self,
        header: Header,
        passed: usize,
        input: &[u8],
        report: &mut dyn FnMut(LinkEvent<'_>),
    ) -> Option<usize> {
        let id = RequestId(header.id);
        let left: usize = header.payload as usize - passed;
        if left == 0 {
            self.arriving = None;
            report(LinkEvent::Done { id, result: header.result() });
            return Some(0);
        }
        let bytes: &[u8] = &input[..input.len().min(left)];
        if bytes.is_empty() {
            return None;
        }
        report(LinkEvent::Data { id, at: passed, bytes });
        self.arriving = Some((header, passed + bytes.len()));
        Some(bytes.len())
    }
}
