//! The process that renews one interface's lease for as long as the machine runs.
//!
//! It opens no file and never changes the interface. Its socket is a raw one, which leaves port 68 and every answer
//! to a DHCP client in the root. That client renews the same lease, if it too goes by the Ethernet address.

use std::io::Read;
use std::net::SocketAddrV4;
use std::num::NonZero;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use nd_boot::init::{Answer, Lease, Message, Renewal};
use smoltcp::wire::{DHCP_CLIENT_PORT, DHCP_SERVER_PORT, Ipv4Packet, UdpPacket};
use socket2::{Domain, Protocol, SockFilter, Socket, Type};

use crate::clock::uptime;
use crate::daemon::{self, Level, log};
use crate::network::Link;

pub const COMMAND: &str = "renew";
/// dnsmasq takes three seconds to see that an address is free.
const LISTEN_FOR: Duration = Duration::from_secs(5);

pub fn start(link: &Link) -> Result<()> {
    let Some(lease) = link.lease else { return Ok(()) };
    daemon::start("nd-init", COMMAND, &(link.nic.index, lease)).map(drop)
}

pub fn run(argument: &str) -> ExitCode {
    let Ok((index, lease)) = serde_json::from_str::<(NonZero<u32>, Lease)>(argument) else {
        say!("{argument:?} is no lease; this is not a command for users");
        return ExitCode::from(2);
    };
    let _ = nix::sys::prctl::set_name(c"nd-renew");
    let address = lease.address;
    let mut renewal = Renewal::new(lease);
    let mut has_warned: bool = false;
    loop {
        std::thread::sleep(renewal.ask_at().saturating_sub(uptime()));
        let outcome = exchange(index, &mut renewal);
        if let Ok(true) = outcome {
            has_warned = false;
            log(Level::Info, &format!("renewed the lease of {address}"));
        } else if renewal.has_lapsed(uptime()) && !has_warned {
            has_warned = true;
            let cause = outcome.err().map(|error| format!(" ({error})")).unwrap_or_default();
            log(
                Level::Error,
                &format!("the lease of {address} has lapsed{cause}; keeping the address"),
            );
        }
    }
}

/// Returns whether the lease was renewed. The socket is closed between exchanges, because the kernel runs its filter on
/// each of the disks' packets.
fn exchange(index: NonZero<u32>, renewal: &mut Renewal) -> Result<bool> {
    let request = renewal.ask(uptime(), nd_sys::random_u64() as u32);
    let mut socket = open(index)?;
    send(&socket, &request)?;
    let give_up_at: Duration = uptime() + LISTEN_FOR;
    let mut buffer = [0u8; 1500];
    while let Some(left) = give_up_at.checked_sub(uptime()) {
        socket.set_read_timeout(Some(left.max(Duration::from_millis(1))))?;
        let Ok(length) = socket.read(&mut buffer) else { continue };
        match payload(&buffer[..length]).and_then(|bytes| renewal.receive(uptime(), bytes)) {
            Some(Answer::Renewed) => return Ok(true),
            Some(Answer::Offered(request)) => send(&socket, &request)?,
            Some(Answer::Refused) => break,
            _ => {}
        }
    }
    Ok(false)
}

fn open(index: NonZero<u32>) -> Result<Socket> {
    use libc::{BPF_B, BPF_H, BPF_IND, BPF_JEQ, BPF_JMP, BPF_LD, BPF_LDX, BPF_MSH, BPF_RET};
    let step = |code: u32, skip_if_not, value| SockFilter::new(code as u16, 0, skip_if_not, value);
    let socket = Socket::new(Domain::IPV4, Type::RAW, Some(Protocol::UDP))?;
    // Past the IP header, the destination port must be the client's.
    socket.attach_filter(&[
        step(BPF_LDX | BPF_B | BPF_MSH, 0, 0),
        step(BPF_LD | BPF_H | BPF_IND, 0, 2),
        step(BPF_JMP | BPF_JEQ, 1, DHCP_CLIENT_PORT.into()),
        step(BPF_RET, 0, u32::MAX),
        step(BPF_RET, 0, 0),
    ])?;
    socket.bind_device_by_index_v4(Some(index))?;
    socket.set_broadcast(true)?;
    Ok(socket)
}

fn send(socket: &Socket, message: &Message) -> Result<()> {
    let length = u16::try_from(8 + message.bytes.len())?;
    let no_checksum: u16 = 0;
    let header = [DHCP_CLIENT_PORT, DHCP_SERVER_PORT, length, no_checksum].map(u16::to_be_bytes);
    let datagram = [header.as_flattened(), &message.bytes].concat();
    socket.send_to(&datagram, &SocketAddrV4::new(message.to, 0).into())?;
    Ok(())
}

fn payload(packet: &[u8]) -> Option<&[u8]> {
    Some(UdpPacket::new_checked(Ipv4Packet::new_checked(packet).ok()?.payload()).ok()?.payload())
}
