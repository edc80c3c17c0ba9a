//! Extended nd on TCP. The connection is the session, and carries the same messages as a stream of packets does.
//!
//! Each end begins with a greeting that is longer than any Ethernet frame. A path that drops large packets therefore
//! never gives a session, and the client stays on UDP, which finds out what size a path carries.

mod answers;
mod requests;

pub use answers::{AnswerReader, done, heartbeat, opened, state, welcome};
pub use requests::{FromClient, close, hello, open, parse_request, ping, request};

use super::message::{Control, HEADER_SIZE, Header, MAX_DETAILS};
use crate::WireError;
use std::time::Duration;

/// A server that owes an answer is never silent for longer than this.
pub const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(200);
/// What follows the header of a [`hello`] or a [`welcome`].
pub static PADDING: [u8; 9216] = [0; 9216];
/// No message but a write or a read's answer is longer than this many bytes.
pub const LONGEST_CONTROL: usize = 16 << 10;
/// The offset in a greeting's header, which ends in the protocol's version.
const MAGIC: u64 = u64::from_be_bytes(*b"nd/tcp\0\x01");

/// A message's header, as it is sent.
pub type HeaderBytes = [u8; HEADER_SIZE];

/// A whole message that is no block request or answer, as it is sent.
#[derive(Debug)]
pub struct ControlBytes {
    bytes: [u8; HEADER_SIZE + MAX_DETAILS],
    length: usize,
}

impl ControlBytes {
    fn new(message: &Control, amend: impl FnOnce(Header) -> Header) -> Self {
        let mut details: [u8; MAX_DETAILS] = [0; MAX_DETAILS];
        let header: Header = amend(message.emit(&mut details));
        let mut bytes: [u8; HEADER_SIZE + MAX_DETAILS] = [0; _];
        bytes[..HEADER_SIZE].copy_from_slice(&header.emit());
        bytes[HEADER_SIZE..].copy_from_slice(&details);
        Self { bytes, length: HEADER_SIZE + header.payload as usize }
    }

    /// The header and the payload.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.length]
    }
}

fn greeting(kind: u8) -> HeaderBytes {
    Header { offset: MAGIC, payload: PADDING.len() as u32, ..Header::of_kind(kind) }.emit()
}

/// The header at the start of `input`, once it is whole. Only a greeting of this `kind` may come first.
fn next_header(input: &[u8], greeting: Option<u8>) -> Result<Option<Header>, WireError> {
    let Ok(header) = Header::parse(input) else { return Ok(None) };
    if greeting.is_some_and(|kind| header.kind != kind || header.offset != MAGIC) {
        return Err(WireError::NotExtended);
    }
    Ok(Some(header))
}

/// The payload of the control message at the start of `input`, once it is whole.
fn whole_payload<'a>(header: &Header, input: &'a [u8]) -> Result<Option<&'a [u8]>, WireError> {
    let length: usize = HEADER_SIZE.saturating_add(header.payload as usize);
    if length > LONGEST_CONTROL {
        return Err(WireError::Field("payload"));
    }
    Ok(input.get(HEADER_SIZE..length))
}

#[cfg(test)]
mod tests {
    use super::*;
    use nd_base::{Errno, LinkEvent, Op, Request, RequestId, ServerState};

    #[test]
    fn answers_may_arrive_in_any_pieces() {
        let stream: Vec<u8> = [
            &welcome()[..],
            &PADDING,
            state(ServerState::default()).as_bytes(),
            &done(RequestId(3), Ok(5), Some(7)),
            b"hello",
            &heartbeat(),
            &done(RequestId(4), Err(Errno::ENOSPC), None),
        ]
        .concat();
        for step in [1, 7, 24, 25, stream.len()] {
            let mut reader = AnswerReader::default();
            let mut unread: Vec<u8> = Vec::new();
            let mut data: Vec<u8> = Vec::new();
            let mut others: Vec<String> = Vec::new();
            for piece in stream.chunks(step) {
                unread.extend(piece);
                let used = reader.read(&unread, &mut |event| match event {
                    LinkEvent::Data { at, bytes, .. } => {
                        assert_eq!(at, data.len());
                        data.extend(bytes);
                    }
                    LinkEvent::State(_) => others.push("state".into()),
                    event => others.push(format!("{event:?}")),
                });
                unread.drain(..used.unwrap());
            }
            assert_eq!((&data[..], unread.len()), (&b"hello"[..], 0));
            assert_eq!(
                others.join(", "),
                "state, FlushCount(7), Done { id: RequestId(3), result: Ok(()) }, \
                 Done { id: RequestId(4), result: Err(ENOSPC) }"
            );
        }
    }

    #[test]
    fn each_end_refuses_another_protocol() {
        let foreign: &[u8] = b"GET / HTTP/1.1\r\nHost: a\r\n\r\n";
        assert_eq!(parse_request(foreign, false), Err(WireError::NotExtended));
        assert_eq!(parse_request(&ping(), false), Err(WireError::NotExtended));
        assert_eq!(AnswerReader::default().read(foreign, &mut |_| {}), Err(WireError::NotExtended));
    }

    #[test]
    fn a_greeting_counts_only_when_whole_and_a_write_as_soon_as_its_header_is() {
        let greeting: Vec<u8> = [&hello()[..], &PADDING].concat();
        assert_eq!(parse_request(&greeting[..greeting.len() - 1], false), Ok(None));
        assert_eq!(parse_request(&greeting, false), Ok(Some((FromClient::Hello, greeting.len()))));

        let id = RequestId(1);
        let write: Request = Request::new(Op::Write, 512, 4096);
        let expected = (FromClient::Io { id, request: write }, HEADER_SIZE);
        assert_eq!(parse_request(&request(id, &write), true), Ok(Some(expected)));
        let too_long = |op: Op| parse_request(&request(id, &Request::new(op, 0, 1 << 20)), true);
        assert_eq!(too_long(Op::Write), Err(WireError::Field("payload")));
        let refusal = FromClient::Invalid { id, errno: Errno::EINVAL };
        assert_eq!(too_long(Op::Read), Ok(Some((refusal, HEADER_SIZE))));
    }
}
