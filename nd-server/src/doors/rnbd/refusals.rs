//! What this door refuses by itself. The core reports the opens that it refuses, and the units the I/O.

use crate::message::Target;
use nd_base::{Errno, Refusal, Transport};
use nd_sys::refusals::refused;
use rtrs::Error;
use std::net::IpAddr;

const SERVICE: &str = Transport::Rdma.name();
const CHECK_THE_CLIENT: &str = "use nd-client, or Linux's rnbd_client";

pub(super) enum Mistake {
    Unreadable(Errno),
    WrongLength,
    NotOpen,
    /// The name in an open, escaped.
    Name(String, Errno),
    SameId(Target),
}

impl Mistake {
    pub fn errno(&self) -> Errno {
        match self {
            Self::Unreadable(errno) | Self::Name(_, errno) => *errno,
            Self::WrongLength => Errno::EINVAL,
            Self::NotOpen => Refusal::REVOKED,
            Self::SameId(_) => Errno::EEXIST,
        }
    }

    pub fn report(&self, peer: IpAddr) {
        match self {
            Self::Unreadable(_) => {
                refused(SERVICE, peer, "refused a malformed or unknown request", CHECK_THE_CLIENT)
            }
            Self::WrongLength => refused(
                SERVICE,
                peer,
                "refused a request whose data has the wrong length",
                CHECK_THE_CLIENT,
            ),
            Self::NotOpen => refused(
                SERVICE,
                peer,
                "refused I/O on a device that is not open",
                "unmap the device and map it again",
            ),
            Self::Name(name, _) => refused(
                SERVICE,
                peer,
                format_args!("refused to open \"{name}\""),
                "name a unit, such as nd0 or ndp0, or a device in --dev-search-path with no `..`",
            ),
            Self::SameId(target) => refused(
                SERVICE,
                peer,
                format_args!("refused {target}, whose id another device of the session has"),
                "write ./ before its name",
            ),
        }
    }
}

/// Reports a path that the server has refused or cut off. Returns false for one that the network or the client lost.
pub(super) fn report_path(peer: IpAddr, error: Error) -> bool {
    let remedy: &str = match error {
        Error::TooManySessions => "close some, or raise --rdma-sessions",
        Error::NotServed(_) => "use another of the server's addresses, or add that --interface",
        Error::NoSession => "after a restart this passes; otherwise give all paths the same server",
        Error::Protocol(_) => CHECK_THE_CLIENT,
        Error::Memlock { .. } | Error::Invalid(_) | Error::Call { .. } => "run `ndctl doctor`",
        _ => return false,
    };
    refused(SERVICE, peer, format_args!("refused a path ({error})"), remedy);
    true
}
