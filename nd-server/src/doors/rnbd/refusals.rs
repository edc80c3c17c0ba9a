//! What this door refuses by itself. The core reports the opens that it refuses, and the units the I/O.

use crate::model::message::Target;
use crate::model::refused::{CHECK_CLIENT, Machine};
use nd_base::{Errno, Refusal, Transport};
use rtrs::Error;

pub(super) enum ClientError {
    Unreadable(Errno),
    WrongLength,
    NotOpen,
    /// The name in an open, escaped.
    Name(String, Errno),
    SameId(Target),
}

impl ClientError {
    pub fn errno(&self) -> Errno {
        match self {
            Self::Unreadable(errno) | Self::Name(_, errno) => *errno,
            Self::WrongLength => Errno::EINVAL,
            Self::NotOpen => Refusal::REVOKED,
            Self::SameId(_) => Errno::EEXIST,
        }
    }

    pub fn report(&self, machine: &Machine) {
        match self {
            Self::Unreadable(_) => machine.refused(
                Transport::Rdma,
                "refused a malformed or unknown request",
                CHECK_CLIENT,
            ),
            Self::WrongLength => machine.refused(
                Transport::Rdma,
                "refused a request whose data has the wrong length",
                CHECK_CLIENT,
            ),
            Self::NotOpen => machine.refused(
                Transport::Rdma,
                "refused I/O on a device that is not open",
                "unmap the device and map it again",
            ),
            Self::Name(name, _) => machine.refused(
                Transport::Rdma,
                format_args!("refused to open \"{name}\""),
                "name a unit, such as nd0 or ndp0, or a device in --dev-search-path with no `..`",
            ),
            Self::SameId(target) => machine.refused(
                Transport::Rdma,
                format_args!("refused {target}, whose id another device of the session has"),
                "write ./ before its name",
            ),
        }
    }
}

/// Reports a path that the server has refused or cut off. Returns false for one that the network or the client lost.
pub(super) fn report_path(machine: &Machine, error: Error) -> bool {
    let remedy: &str = match error {
        Error::TooManySessions => "close some, or raise --rdma-sessions",
        Error::NotServed(_) => "use another of the server's addresses, or add that --interface",
        Error::NoSession => "after a restart this passes; otherwise give all paths the same server",
        Error::Protocol(_) => CHECK_CLIENT,
        Error::Memlock { .. } | Error::Invalid(_) | Error::Call { .. } => "run `ndctl doctor`",
        _ => return false,
    };
    machine.refused(Transport::Rdma, format_args!("refused a path ({error})"), remedy);
    true
}
