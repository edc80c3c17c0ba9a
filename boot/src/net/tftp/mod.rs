//! Boot files by TFTP, with a thread and a port for each transfer.

mod packet;
mod sender;
#[cfg(test)]
mod tests;

pub use packet::{Packet, ReadRequest};
pub use sender::{End, Sender};

use std::io;
use std::net::{SocketAddrV4, UdpSocket};
use std::os::fd::AsFd;
use std::{sync::Arc, time::Instant};

use nd_sys::wait_readable;

use super::files::{Asker, BootFile, Files};
use super::limits::{LONGEST_TRANSFER, Transfers, complain};
use super::sockets::{Interfaces, Port, connect, path_mtu};
use packet::Fault;

pub(super) const PORT: u16 = 69;

pub(super) fn serve(port: &Port, interfaces: &Interfaces, files: &Arc<Files>) {
    let (transfers, mut buffer) = (Transfers::default(), [0; 1024]);
    loop {
        wait_readable([Some(port.as_fd())], None);
        let Some(datagram) = port.receive(&mut buffer) else { continue };
        let (peer, Some(server)) = (datagram.source, datagram.local) else { continue };
        if interfaces.subnets_of(datagram.interface).is_empty() || !files.are_for(*peer.ip()) {
            continue;
        }
        let refuse = |text| {
            let _ = port.send(&packet::error(Fault::Forbidden, text), server, peer, 0);
        };
        match Packet::parse(datagram.bytes) {
            Some(Packet::Write) => refuse("boot files cannot be written"),
            Some(Packet::Read(request)) if !request.is_octet => refuse("use binary (octet) mode"),
            Some(Packet::Read(request)) => {
                // Firmware gives up at an error, but asks again after silence.
                let Some(place) = transfers.admit(*peer.ip()) else { continue };
                let asker = Asker { client: *peer.ip(), server, is_looking: false };
                let files = files.clone();
                let started = super::spawn("tftp", move || {
                    if let Err(error) = answer(&request, peer, &files, asker) {
                        complain(format!(
                            "TFTP of {:?} to {}: {error}",
                            request.name, asker.client
                        ));
                    }
                    drop(place);
                });
                started.unwrap_or_else(|error| complain(format!("{error:#}")));
            }
            _ => {}
        }
    }
}

fn answer(
    request: &ReadRequest,
    peer: SocketAddrV4,
    files: &Files,
    asker: Asker,
) -> io::Result<()> {
    let socket = connect(asker.server, peer)?;
    let fail = |fault, text: &str| socket.send(&packet::error(fault, text)).map(drop);
    let mut file = match files.open(&request.name, asker) {
        Ok(Some(file)) => file,
        Ok(None) => return fail(Fault::NotFound, "no such boot file"),
        Err(error) => return fail(Fault::Other, &format!("{error:#}")),
    };
    match transfer(&socket, request, &mut file) {
        Ok(End::Delivered) => files.delivered(&file, asker.client),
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
