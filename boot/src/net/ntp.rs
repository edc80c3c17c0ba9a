//! This machine's clock, by SNTP (RFC 4330), for rooms that have no other.

use std::io::{self, ErrorKind};
use std::time::{Duration, SystemTime};

use super::Site;
use super::binding::{Binding, Holder, holder_of, readable};
use super::sockets::{Interfaces, Port};

pub(super) const PORT: u16 = 123;
const PACKET_BYTES: usize = 48;
const MODE_CLIENT: u8 = 3;
const MODE_SERVER: u8 = 4;
/// The custom for a local clock, so that a client prefers any better source.
const STRATUM: u8 = 10;
/// About a millisecond, as a power of two.
const PRECISION: i8 = -10;
const FROM_1900_TO_1970: Duration = Duration::from_secs(2_208_988_800);

/// It leaves the port to a time server that has it already, and lets one that starts later bind it too.
pub(super) fn open(port: u16, interface: Option<&str>) -> io::Result<Port> {
    if interface.is_some_and(|name| holder_of(port, name) != Holder::NoneOrElsewhere) {
        return Err(ErrorKind::AddrInUse.into());
    }
    let socket: Port = Port::bind(port, interface)?;
    socket2::SockRef::from(&socket).set_reuse_address(true)?;
    Ok(socket)
}

pub(super) fn serve(binding: Binding<Port>, interfaces: &Interfaces, site: &dyn Site) {
    let mut bindings: [Binding<Port>; 1] = [binding];
    let mut buffer = [0u8; 512];
    loop {
        for port in readable(&mut bindings) {
            let Some(datagram) = port.receive(&mut buffer) else { continue };
            let Some(server) = datagram.local else { continue };
            let Some(reply) = answer(datagram.bytes, SystemTime::now()) else { continue };
            let client = *datagram.source.ip();
            let is_near: bool =
                interfaces.subnets_of(datagram.interface).iter().any(|own| own.contains(client));
            if is_near || site.machine_at(client).is_some() {
                // The client asks again.
                let _ = port.send(&reply, server, datagram.source, 0);
            } else {
                nd_sys::refusals::refused(
                    "NTP",
                    client,
                    "it asks the time from another network, and is not in the table",
                    "add it, or point it at another time server",
                );
            }
        }
    }
}

/// None for anything but a client's request.
fn answer(request: &[u8], now: SystemTime) -> Option<[u8; PACKET_BYTES]> {
    let request: &[u8; PACKET_BYTES] = request.first_chunk()?;
    let version: u8 = request[0] >> 3 & 7;
    if request[0] & 7 != MODE_CLIENT || !(1..=4).contains(&version) {
        return None;
    }
    let time: Duration = now.duration_since(SystemTime::UNIX_EPOCH).ok()? + FROM_1900_TO_1970;
    let fraction: u64 = (u64::from(time.subsec_nanos()) << 32) / 1_000_000_000;
    let timestamp: [u8; 8] = (time.as_secs() << 32 | fraction).to_be_bytes();
    let mut reply = [0u8; PACKET_BYTES];
    let poll_interval: u8 = request[2];
    reply[..4].copy_from_slice(&[
        version << 3 | MODE_SERVER,
        STRATUM,
        poll_interval,
        PRECISION.cast_unsigned(),
    ]);
    // The reference's id, and then the times: reference, originate, receive and transmit.
    reply[12..16].copy_from_slice(&[127, 127, 1, 1]);
    reply[16..].copy_from_slice(&[&timestamp[..], &request[40..], &timestamp, &timestamp].concat());
    Some(reply)
}
