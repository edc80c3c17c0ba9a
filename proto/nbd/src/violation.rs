//! Breaches of the protocol.

/// The client has broken the protocol in a way that has no answer. Close the connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Violation {
    /// The client's handshake flags have a bit that we do not know.
    #[error("the client does not speak fixed newstyle NBD: its flags are {0:#x}")]
    ClientFlags(u32),
    /// An option did not start with `IHAVEOPT`.
    #[error("the client sent something that is not an NBD option")]
    OptionMagic,
    /// An option's length, in bytes, is over the limit.
    #[error("the client sent an option of {0} bytes, which is more than any option needs")]
    OptionTooLong(u32),
    /// The handshake went on past the limit on options.
    #[error("the client sent too many options without choosing an export")]
    TooManyOptions,
    /// More input followed `STARTTLS` before TLS had started.
    #[error("the client went on in plain text after asking for TLS")]
    PlainTextAfterTls,
    /// A request did not start with the request magic, so the stream is out of step.
    #[error("the client sent something that is not an NBD request")]
    RequestMagic,
}
