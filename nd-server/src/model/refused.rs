//! The words in which the doors and the core record what they refuse. See [`nd_sys::refusals`].

use crate::model::layout::Layout;
use nd_base::{Refusal, Transport};
use std::fmt::{self, Display};
use std::net::IpAddr;
use std::sync::Arc;

pub(crate) const ADD_MACHINE: &str = "if it is this server's, give it a `user` or `clone` line";
pub(crate) const REATTACH: &str = "reboot the machine, or attach the unit again";
pub(crate) const TURN_ON: &str = "run `ndctl son`";
pub(crate) const CLOSE_SOME: &str = "find the program that opens so many, and stop it";
pub(crate) const CHECK_CLIENT: &str =
    "check that its client is meant for this port and is up to date, and see that client's log";

/// A machine's address, with the table's name for it if that is another.
pub(crate) struct Machine {
    pub address: IpAddr,
    pub name: Option<Arc<str>>,
}

impl Machine {
    pub(crate) fn at(address: IpAddr, layout: &Layout) -> Self {
        Self { address, name: Some(layout.name_of(address)) }
    }

    pub(crate) fn refused(&self, transport: Transport, what: impl Display, remedy: impl Display) {
        nd_sys::refusals::refused(transport.name(), self, what, remedy);
    }

    pub(crate) fn refused_open(&self, transport: Transport, unit: impl Display, refusal: Refusal) {
        let (cause, remedy) = explain_open(refusal);
        self.refused(transport, format_args!("cannot open {unit}, since {cause}"), remedy);
    }

    pub(crate) fn refused_path(&self, transport: Transport, path: impl Display, reason: &str) {
        self.refused(
            transport,
            format_args!("cannot open {path}: {reason}"),
            "name a unit, or a device that is in the search path and that the server may open",
        );
    }

    pub(crate) fn refused_request(
        &self,
        transport: Transport,
        unit: impl Display,
        why: BadRequest,
    ) {
        match why {
            BadRequest::ReadOnly => self.refused(
                transport,
                format_args!("tried to change {unit}, which it has read-only"),
                "mount it read-only, or give the machine a clone or a private unit",
            ),
            BadRequest::OutOfRange => self.refused(
                transport,
                format_args!("asked for bytes past the end of {unit}"),
                "make the unit as large as the image or file system that is on it",
            ),
            BadRequest::Revoked => self.refused(
                transport,
                format_args!("still uses {unit}, which a new table, version or writer has taken"),
                REATTACH,
            ),
            BadRequest::Invalid => self.refused(
                transport,
                format_args!("sent a request for {unit} that is not valid"),
                CHECK_CLIENT,
            ),
        }
    }
}

impl Display for Machine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let address: String = self.address.to_canonical().to_string();
        match self.name.as_deref().filter(|name| *name != address) {
            Some(name) => write!(f, "{address} ({name})"),
            None => f.write_str(&address),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum BadRequest {
    ReadOnly,
    OutOfRange,
    Revoked,
    Invalid,
}

/// The cause and the remedy. A refusal's own text is for the client's user, and this is for the server's.
fn explain_open(refusal: Refusal) -> (&'static str, &'static str) {
    match refusal {
        Refusal::NoSuchUnit => {
            ("the table gives it no such unit", "add a `user` or `clone` line for it")
        }
        Refusal::ReadOnly => {
            ("it asked to write a public unit", "open it read-only, or give the machine a clone")
        }
        Refusal::Busy => {
            ("the unit has another writer", "stop that one, which `ndctl status` lists")
        }
        Refusal::VersionChanged => ("the server's version changed", REATTACH),
        Refusal::Superseded => ("another writer has had the unit meanwhile", REATTACH),
        Refusal::Offline => {
            ("the unit is offline", "bring its disk back; `ndctl status` says what is missing")
        }
        Refusal::TooMany => ("it has too many units open", CLOSE_SOME),
        Refusal::Invalid => ("its name or access mode is not valid", CHECK_CLIENT),
        Refusal::NeedsKey => (
            "it did not prove the machine's key",
            "use nd-client with --key, or remove the key with `ndctl key CLIENT --remove`",
        ),
        Refusal::Pooled => ("the unit lives on several servers", "attach it anew with nd-client"),
        Refusal::Restored => ("the server's copy is older than the one that it has used", REATTACH),
    }
}
