//! One message: a line of JSON that carries its protocol's number.

use serde::{Deserialize, Serialize, de::DeserializeOwned};
use std::io::{self, BufRead, BufReader, Read, Write};

const PROTOCOL: u32 = 1;
/// Room for the longest table, and for the status of as many units.
pub(crate) const MAX_BYTES: u64 = 256 << 20;

/// Why a message could not be sent or received.
#[derive(Debug, thiserror::Error)]
pub enum WireError {
    /// The socket failed or timed out.
    #[error("{0}")]
    Io(#[from] io::Error),
    /// The stream ended before the end of a line.
    #[error("the connection was closed before a whole message came")]
    Closed,
    /// The message is longer than this many bytes.
    #[error("the message is longer than {0} bytes: send the change in parts")]
    TooLong(u64),
    /// The peer speaks the control protocol with this number.
    #[error(
        "control protocol {0} was sent where {PROTOCOL} is spoken: use the ndctl that came with this nd-server"
    )]
    Protocol(u32),
    /// The line is not the JSON of a message.
    #[error("the message is not understood ({0}): use the ndctl that came with this nd-server")]
    Malformed(#[from] serde_json::Error),
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Envelope<T> {
    protocol: u32,
    pub body: T,
    /// The sender reads the name of any transport. The first release's ndctl fails on one that it does not know.
    #[serde(default)]
    pub any_transport: bool,
}

pub(crate) fn send(mut stream: impl Write, body: &impl Serialize) -> Result<(), WireError> {
    let mut line = serde_json::to_vec(&Envelope { protocol: PROTOCOL, body, any_transport: true })?;
    line.push(b'\n');
    if line.len() as u64 > MAX_BYTES {
        return Err(WireError::TooLong(MAX_BYTES));
    }
    Ok(stream.write_all(&line)?)
}

/// Reads one message of at most `limit` bytes from `stream`. It may read past the message's end.
pub fn receive<T: DeserializeOwned>(stream: impl Read, limit: u64) -> Result<T, WireError> {
    Ok(receive_envelope(stream, limit)?.body)
}

pub(crate) fn receive_envelope<T: DeserializeOwned>(
    stream: impl Read,
    limit: u64,
) -> Result<Envelope<T>, WireError> {
    #[derive(Deserialize)]
    struct Header {
        protocol: u32,
    }
    let mut line = Vec::new();
    let length = BufReader::new(stream.take(limit)).read_until(b'\n', &mut line)? as u64;
    if !line.ends_with(b"\n") {
        return Err(if length == limit { WireError::TooLong(limit) } else { WireError::Closed });
    }
    // Another protocol's body may have any shape, so the number is read first.
    match serde_json::from_slice::<Header>(&line)?.protocol {
        PROTOCOL => Ok(serde_json::from_slice(&line)?),
        other => Err(WireError::Protocol(other)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Request;

    #[test]
    fn a_request_is_one_line_in_both_directions() {
        let line = b"{\"protocol\":1,\"body\":{\"script\":{\"text\":\"soff\\nson\",\"folder\":\"/srv\"}}}\n";
        let request = Request::Script { text: "soff\nson".into(), folder: "/srv".into() };
        let mut sent = Vec::new();
        send(&mut sent, &request).unwrap();
        assert_eq!(sent, [&line[..line.len() - 2], b",\"any_transport\":true}\n"].concat());
        assert_eq!(receive::<Request>(&line[..], line.len() as u64).unwrap(), request);
    }

    #[test]
    fn bad_messages_are_told_apart() {
        let error = |text: &str| receive::<Request>(text.as_bytes(), 40).unwrap_err();
        assert!(matches!(error("{\"protocol\":2,\"other\":[]}\n"), WireError::Protocol(2)));
        assert!(matches!(error("{\"protocol\":1,\"body\":\"dance\"}\n"), WireError::Malformed(_)));
        assert!(matches!(error("{\"protocol\":1,\"body\":\"dump\"}"), WireError::Closed));
        assert!(matches!(receive::<Request>(io::repeat(b' '), 40), Err(WireError::TooLong(40))));
    }
}
