//! What a door says when it asks the core to open something: who asks, and for what.

use super::credentials::HostId;
use nd_base::{Access, Claim, Refusal, Role, Transport, UnitName};
use nd_proto::extended::Key;
use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

/// How much a protocol tells about a client, beyond its address. A door picks the variant whose promise it can keep.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Identity {
    /// The client states its boot, its attempt and whether it resumes, as nd-client does.
    Claim(Claim),
    /// A number that lasts across the client's reconnects, but not across its reboots.
    Session(u128),
    /// Nothing but the address. The client has no connection, so its door closes its units whenever it is idle.
    Address,
    /// A number that the connections of one program share. A reconnect may look like a new program.
    /// All of a machine's programs on one transport count as one writer.
    Program(u64),
    /// A number that lasts across the client's reconnects and reboots. All of a machine's hosts count as one writer.
    Host(HostId),
}

/// What a client asks to open.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    /// A unit, by its name.
    Unit(UnitName),
    /// Something that has a path, unless the core takes that path for a unit's name.
    Device(Arc<DeviceName>),
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unit(unit) => unit.fmt(f),
            Self::Device(name) => name.fmt(f),
        }
    }
}

/// A device that a client has asked for by path. The client chooses both names, so neither can be trusted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DeviceName {
    /// What the client calls its session.
    pub session: String,
    /// From the folder, with no slash at the start and none repeated.
    pub path: Vec<u8>,
    /// The unit that has the same name.
    pub unit: Option<UnitName>,
}

impl DeviceName {
    /// Removes leading and repeated slashes from `name`.
    pub fn new(session: &str, name: &[u8], unit: Option<UnitName>) -> Self {
        let mut path = name.to_vec();
        path.dedup_by(|next, last| (*last, *next) == (b'/', b'/'));
        let path = path.strip_prefix(b"/").unwrap_or(&path).to_vec();
        Self { session: session.into(), path, unit }
    }
}

/// Escaped, and with a slash first, so that it cannot pass for a unit.
impl fmt::Display for DeviceName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "/{}", self.path.escape_ascii())
    }
}

/// One request to open a unit or a device.
#[derive(Clone, Debug)]
pub struct OpenRequest {
    /// The client's address, by which the table knows it.
    pub peer: IpAddr,
    /// What it asks for.
    pub target: Target,
    /// Whether it is to write, and whether it would share with another writer.
    pub access: Access,
    /// How its reconnects and reboots can be told from other clients.
    pub identity: Identity,
    /// The way by which the request came.
    pub transport: Transport,
    /// When its connection was made. This shows up a late open from a boot that is over.
    pub connected_at: Instant,
    /// The key that its connection has proven.
    pub key: Option<Key>,
}

impl OpenRequest {
    /// Which side of a unit that lives on several servers it asks for.
    pub const fn role(&self) -> Role {
        if let Identity::Claim(claim) = self.identity { claim.role } else { Role::Plain }
    }

    pub(crate) const fn claim(&self) -> Option<Claim> {
        if let Identity::Claim(claim) = self.identity { Some(claim) } else { None }
    }

    /// Whether the client says that it had the unit open before, and remembers its contents.
    pub fn resumes(&self) -> bool {
        self.claim().is_some_and(|claim| claim.resume)
    }

    /// Whether the client expects this one server to have the whole unit.
    pub fn uses_one_server(&self) -> bool {
        self.role() == Role::Plain
    }

    /// Whether it asks for a unit of its own machine or a public one, and not for something that a backend must find.
    pub(crate) fn is_for_own_unit(&self) -> bool {
        matches!(self.role(), Role::Plain | Role::Pooled)
    }

    /// Whether it is another server, which writes a unit only while no client wants it. It changes nothing that the
    /// client could see, so it never counts as the unit's last writer.
    pub(crate) const fn is_standby(&self) -> bool {
        matches!(self.role(), Role::Peer(_))
    }

    /// Whether it only asks where a unit lives. Such an open has no open id, and never resumes.
    pub(crate) fn is_inquiry(&self) -> bool {
        !self.uses_one_server() && self.claim().is_some_and(|claim| claim.lineage == 0)
    }

    /// Whether its protocol gets this refusal in the ordinary course of things, so that nobody need hear of it.
    pub(crate) fn expects(&self, refusal: Refusal) -> bool {
        match refusal {
            // That is how nd-client learns that a unit lives on several servers.
            Refusal::Pooled => self.claim().is_some_and(|claim| !claim.resume),
            // That is how a standby learns that the client is back.
            Refusal::Busy => self.is_standby(),
            _ => false,
        }
    }

    /// The name under which the server remembers which version this client began under. None if the client remembers
    /// that itself, or if its reboots cannot be seen. The records store these names.
    pub(crate) fn session_name(&self) -> Option<String> {
        match self.identity {
            Identity::Claim(Claim { stamp: Some(_), .. }) => None,
            Identity::Claim(Claim { role: Role::Pooled, lineage: open_id, .. }) => {
                Some(format!("{open_id:016x}/{}", self.target))
            }
            Identity::Claim(Claim { holder, .. }) => {
                Some(format!("{:016x}{:016x}/{}", holder.boot, holder.scope, self.target))
            }
            Identity::Session(session) => Some(format!("{session:032x}")),
            Identity::Address | Identity::Program(_) | Identity::Host(_) => None,
        }
    }
}

impl Identity {
    #[doc(hidden)]
    #[allow(non_upper_case_globals)]
    pub const Classic: Self = Self::Address;

    #[doc(hidden)]
    #[allow(non_snake_case)]
    pub const fn Nbd(program: u64) -> Self {
        Self::Program(program)
    }

    #[doc(hidden)]
    #[allow(non_snake_case)]
    pub const fn Nvme(host: u64) -> Self {
        Self::Host(HostId::unnamed(host))
    }
}
