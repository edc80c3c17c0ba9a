//! Boot files by HTTP, with a thread for each connection.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use super::binding::{Binding, readable};
use super::files::{Files, Protocol, Requester};
use super::limits::{Transfers, warn_limited};
use super::sockets::Interfaces;
use crate::http::{Connection, Policy, Status};

#[doc(hidden)]
pub use crate::http::Request;

const CONTENT_TYPE: &str = "application/octet-stream";

/// [`Policy::parse`] for the boot files, with the status as text.
#[doc(hidden)]
pub fn parse(bytes: &[u8]) -> Option<Result<Request, &'static str>> {
    Some(Policy::FILES.parse(bytes, false)?.map_err(Status::as_str))
}

pub(super) fn serve(binding: Binding<TcpListener>, interfaces: &Interfaces, files: &Arc<Files>) {
    let transfers = Transfers::default();
    let mut bindings: [Binding<TcpListener>; 1] = [binding];
    loop {
        for listener in readable(&mut bindings) {
            match Connection::accept(listener, &Policy::FILES) {
                Ok(connection) => admit(connection, interfaces, files, &transfers),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                Err(error) => warn_limited(format!("cannot accept an HTTP connection: {error}")),
            }
        }
    }
}

fn admit(
    mut connection: Connection,
    interfaces: &Interfaces,
    files: &Arc<Files>,
    transfers: &Transfers,
) {
    let (Ok(SocketAddr::V4(peer)), Ok(SocketAddr::V4(local))) =
        (connection.stream().peer_addr(), connection.stream().local_addr())
    else {
        return;
    };
    let requester = Requester {
        client: *peer.ip(),
        server: *local.ip(),
        protocol: Protocol::Http,
        wants_only_size: false,
    };
    if !interfaces.have(requester.server) {
        let what: String = format!("it asks at {}, which is not served", requester.server);
        Protocol::Http.refuse(requester.client, what, "use an address of an --interface");
        return;
    }
    if !files.may_serve(requester) {
        return;
    }
    let Some(permit) = transfers.admit(requester.client) else {
        Protocol::Http.refuse_as_busy(requester.client);
        // The empty send buffer takes this without waiting.
        let _ = connection.respond(Status::Unavailable, CONTENT_TYPE, &[]);
        return;
    };
    let files = files.clone();
    let started = super::spawn("http", move || {
        if let Err(error) = answer(connection, &files, requester) {
            let what: String = format!("its transfer was given up ({error})");
            Protocol::Http.refuse(requester.client, what, "check the machine and its link");
        }
        drop(permit);
    });
    if let Err(error) = started {
        warn_limited(format!("{error:#}"));
    }
}

fn answer(mut connection: Connection, files: &Files, requester: Requester) -> io::Result<()> {
    let Request { path, is_head } = match connection.read_request()? {
        Ok(request) => request,
        Err(status) => {
            let what: String = format!("its request got {status}");
            Protocol::Http.refuse(requester.client, what, "send one plain GET or HEAD");
            return connection.respond(status, CONTENT_TYPE, &[]);
        }
    };
    match files.open(&path, Requester { wants_only_size: is_head, ..requester }) {
        Ok(Some(mut file)) => {
            connection.respond_from(Status::Ok, CONTENT_TYPE, file.size, &mut file.contents)?;
            if !is_head {
                files.delivered(&file, requester.client);
            }
            Ok(())
        }
        Ok(None) => connection.respond(Status::NotFound, CONTENT_TYPE, &[]),
        Err(error) => {
            let body: String = format!("{error:#}\n");
            connection.respond(Status::InternalError, CONTENT_TYPE, body.as_bytes())
        }
    }
}
