//! Sun's own protocol, for servers that speak nothing else.

mod link;
mod search;

pub use link::ClassicLink;
pub use search::{list, locate};

use crate::target::Target;
use anyhow::{Context, Result};
use nd_base::Transport;
use nd_sys::datagram::{Inbox, Outbox, Socket};
use std::net::Ipv4Addr;

/// Why a server may be silent about a unit.
const WHY_SILENT: &str = "a classic server says nothing while it is off, or of a unit that its table does not give this machine";

struct RawSocket {
    socket: Socket,
    inbox: Inbox,
    outbox: Outbox,
}

impl RawSocket {
    fn open(target: &Target) -> Result<Self> {
        let socket = target
            .socket(Transport::Ip, Ipv4Addr::UNSPECIFIED.into())
            .context("cannot use classic nd")?;
        Ok(Self { inbox: Inbox::new(&socket, 1 << 18)?, outbox: Outbox::new(&socket)?, socket })
    }
}
