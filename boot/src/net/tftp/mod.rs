//! Boot files by TFTP, with a thread and a port for each transfer.

mod packet;
mod sender;
#[cfg(test)]
mod tests;

pub use packet::{Packet, ReadRequest};
pub use sender::{End, Sender};

use std::io;
use std::net::{SocketAddrV4, UdpSocket};
use std::{sync::Arc, time::Instant};

use super::binding::{Binding, readable};
use super::files::{BootFile, Files, Protocol, Requester};
use super::limits::{LONGEST_TRANSFER, Transfers, warn_limited};
use super::sockets::{Datagram, Interfaces, Port, connect, path_mtu};
use packet::Fault;

pub(super) const PORT: u16 = 69;

pub(super) fn serve(binding: Binding<Port>, interfaces: &Interfaces, files: &Arc<Files>) {
    let transfers = Transfers::default();
    let mut bindings: [Binding<Port>; 1] = [binding];
    let mut buffer = [0u8; 1024];
    loop {
        for port in readable(&mut bindings) {
            if let Some(datagram) = port.receive(&mut buffer) {
                admit(port, &datagram, interfaces, files, &transfers);
            }
        }
    }
}

fn admit(
    port: &Port,
    datagram: &Datagram,
    interfaces: &Interfaces,
    files: &Arc<Files>,
    transfers: &Transfers,
) {
    let peer: SocketAddrV4 = datagram.source;
    let client = *peer.ip();
    let packet: Option<Packet> = Packet::parse(datagram.bytes);
    let subnets = interfaces.subnets_of(datagram.interface);
    let server = match (datagram.local, &packet) {
        (Some(local), _) => Some(local).filter(|_| !subnets.is_empty()),
        // A Sun broadcasts for whichever server has its file.
        (None, Some(Packet::Read(request))) if files.folder_has(&request.name) => {
            subnets.iter().find(|own| own.contains(client)).map(|own| own.address)
        }
        (None, _) => None,
    };
    let Some(server) = server else { return };
    let requester = Requester { client, server, protocol: Protocol::Tftp, wants_only_size: false };
    if !files.may_serve(requester) {
        return;
    }
    let forbid = |what: &str, remedy: &str| {
        Protocol::Tftp.refuse(client, what, remedy);
        let _ = port.send(
            &packet::error(Fault::Forbidden, &format!("{what}: {remedy}")),
            server,
            peer,
            0,
        );
    };
    match packet {
        Some(Packet::Write) => forbid("boot files cannot be written", "copy it on the server"),
        Some(Packet::Read(request)) if !request.is_octet => {
            forbid("files are not sent as text", "use binary (octet) mode");
        }
        Some(Packet::Read(request)) => {
            // Firmware gives up at an error, but asks again after silence.
            let Some(permit) = transfers.admit(client) else {
                Protocol::Tftp.refuse_as_busy(client);
                return;
            };
            let files = files.clone();
            let started = super::spawn("tftp", move || {
                if let Err(error) = answer(&request, peer, &files, requester) {
                    let what: String =
                        format!("its transfer of {:?} was given up ({error})", request.name);
                    Protocol::Tftp.refuse(
                        client,
                        what,
                        "check its link, and that no firewall drops TFTP's other ports",
                    );
                }
                drop(permit);
            });
            if let Err(error) = started {
                warn_limited(format!("{error:#}"));
            }
        }
        Some(Packet::Ack(_) | Packet::Error) => {}
        None => Protocol::Tftp.refuse(client, "its packet is no TFTP request", "check its loader"),
    }
}

fn answer(
    request: &ReadRequest,
    peer: SocketAddrV4,
    files: &Files,
    requester: Requester,
) -> io::Result<()> {
    let socket = connect(requester.server, peer)?;
    let fail = |fault, text: &str| socket.send(&packet::error(fault, text)).map(drop);
    let mut file = match files.open(&request.name, requester) {
        Ok(Some(file)) => file,
        Ok(None) => return fail(Fault::NotFound, "no such boot file"),
        Err(error) => return fail(Fault::Other, &format!("{error:#}")),
    };
    match transfer(&socket, request, &mut file) {
        Ok(End::Delivered) => files.delivered(&file, requester.client),
        Ok(End::Aborted) => {}
        Ok(End::TimedOut) => return Err(io::Error::other("it has stopped answering")),
        Err(error) => return fail(Fault::Other, &error.to_string()).and(Err(error)),
    }
    Ok(())
}

fn transfer(socket: &UdpSocket, request: &ReadRequest, file: &mut BootFile) -> io::Result<End> {
    let start = Instant::now();
    let mut sender = Sender::new(request, file.size, path_mtu(socket)?, start);
    let mut buffer = [0; 16];
    loop {
        // A packet that cannot be sent is as one that is lost.
        let send = |packet: &[u8]| drop(socket.send(packet));
        if let Some(end) = sender.poll(Instant::now(), &mut file.contents, send)? {
            return Ok(end);
        }
        if start.elapsed() > LONGEST_TRANSFER {
            return Err(io::Error::other("it is too slow"));
        }
        let left = sender.deadline().saturating_duration_since(Instant::now());
        socket.set_read_timeout(Some(left.max(std::time::Duration::from_millis(1))))?;
        match socket.recv(&mut buffer) {
            Ok(length) => sender.receive(&buffer[..length]),
            Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
                return Ok(End::Aborted);
            }
            Err(_) => {}
        }
    }
}
