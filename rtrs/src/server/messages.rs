//! What the listener's thread and other groups send to a group.

use super::SessionId;
use crate::Error;
use crate::verbs::CmId;
use crate::wire::Hello;
use nix::errno::Errno;
use std::net::IpAddr;
use std::sync::Arc;

/// The code for the client, and the error for the application.
pub(super) type Rejection = (Errno, Error);

pub(super) const NO_SESSION: Rejection = (Errno::ENXIO, Error::NoSession);

/// A session's place in a group, and its share of the limits. It lasts while the session or a request of it does.
pub(super) struct Placement {
    pub group: usize,
    pub peer: IpAddr,
}

pub(super) struct ConnectRequest {
    pub hello: Hello,
    pub local: IpAddr,
    pub peer: IpAddr,
    pub placement: Arc<Placement>,
}

pub(super) enum GroupMessage {
    Connect(CmId, ConnectRequest),
    /// For the application's log.
    Refused {
        peer: IpAddr,
        error: Error,
    },
    /// Its client has started another session under the same name.
    Retire(SessionId),
}
