//! The server side of the NBD protocol, after the NetworkBlockDevice project's `doc/proto.md`.
//!
//! Nothing here owns a socket, a clock or a data buffer. A connection starts as a [`Handshake`], which ends in a
//! [`Transmission`]. Linux's driver has no handshake, so it starts from [`Transmission::new`].
#![forbid(unsafe_code)]

mod handshake;
mod transmission;
mod wire;

pub use handshake::{Handshake, Offer, RefusedOption, Step, Tls};
pub use transmission::{
    Command, Inquiry, MAX_PAYLOAD, Message, Objection, REQUEST_SIZE, Transmission, extent,
};
pub use wire::Header;

/// The client has broken the protocol in a way that has no answer. Close the connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Violation {
    #[error("the client does not speak fixed newstyle NBD: its flags are {0:#x}")]
    ClientFlags(u32),
    #[error("the client sent something that is not an NBD option")]
    OptionMagic,
    #[error("the client sent an option of {0} bytes, which is more than any option needs")]
    OptionTooLong(u32),
    #[error("the client sent too many options without choosing an export")]
    TooManyOptions,
    #[error("the client went on in plain text after asking for TLS")]
    PlainTextAfterTls,
    #[error("the client sent something that is not an NBD request")]
    RequestMagic,
}
