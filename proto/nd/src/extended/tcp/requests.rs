//! What a client sends on TCP, and the server's parser for it.

use super::{ControlBytes, HeaderBytes, greeting, next_header, whole_payload};
use crate::WireError;
use crate::extended::message::{CLOSE, Control, HEADER_SIZE, HELLO, Header, PING};
use nd_base::{Access, Claim, Errno, Request, RequestId, UnitName};

/// The header of the first message. [`PADDING`](super::PADDING) follows it.
pub fn hello() -> HeaderBytes {
    greeting(HELLO)
}

/// Asks for a heartbeat, and keeps the session alive.
pub fn ping() -> HeaderBytes {
    Header::of_kind(PING).emit()
}

/// Says that the connection is about to end on purpose.
pub fn close() -> HeaderBytes {
    Header::of_kind(CLOSE).emit()
}

/// Asks for a unit, for a client that decides for itself what to do when the server's disk is full.
pub fn open(unit: UnitName, access: Access, claim: Claim) -> ControlBytes {
    ControlBytes::new(&Control::Open { unit, access, claim }, |header| header.with_can_wait(true))
}

/// The header of a block request. A write's data follows it.
pub fn request(id: RequestId, request: &Request) -> HeaderBytes {
    Header::of_request(id, request).emit()
}

/// A message from a client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FromClient {
    /// Answer with a welcome, and then the state.
    Hello,
    /// Answer with a heartbeat.
    Ping,
    /// The client is leaving on purpose.
    Close,
    /// Answer with `opened`.
    Open {
        /// The unit to open.
        unit: UnitName,
        /// Whether it is to be written.
        access: Access,
        /// Who asks, and what it had open before.
        claim: Claim,
        /// The client decides for itself what to do when the disk is full.
        can_wait_for_room: bool,
    },
    /// Answer with `done`. A write's data is the next `request.length` bytes of the stream.
    Io {
        /// The client's name for the request.
        id: RequestId,
        /// What to do. It has not been checked against the unit.
        request: Request,
    },
    /// Answer with `done`, and this error.
    Invalid {
        /// The client's name for the request.
        id: RequestId,
        /// What is wrong with it.
        errno: Errno,
    },
}

/// The message at the start of `input`, and how many bytes it takes. None until enough has come.
/// An error ends the session.
pub fn parse_request(
    input: &[u8],
    has_greeted: bool,
) -> Result<Option<(FromClient, usize)>, WireError> {
    let Some(header) = next_header(input, (!has_greeted).then_some(HELLO))? else {
        return Ok(None);
    };
    let id = RequestId(header.id);
    let checked: Option<Result<Request, Errno>> = header.checked_request();
    if let Some(Ok(request)) = checked {
        return Ok(Some((FromClient::Io { id, request }, HEADER_SIZE)));
    }
    let Some(payload) = whole_payload(&header, input)? else { return Ok(None) };
    let message: FromClient = match (checked, header.kind) {
        (Some(Err(errno)), _) => FromClient::Invalid { id, errno },
        (_, HELLO) if !has_greeted => FromClient::Hello,
        (_, PING) => FromClient::Ping,
        (_, CLOSE) => FromClient::Close,
        _ => match Control::parse(&header, payload)? {
            Some(Control::Open { unit, access, claim }) => {
                FromClient::Open { unit, access, claim, can_wait_for_room: header.can_wait() }
            }
            _ => FromClient::Invalid { id, errno: Errno::EOPNOTSUPP },
        },
    };
    Ok(Some((message, HEADER_SIZE + payload.len())))
}
