//! Configuring Linux's NBD driver by generic netlink, as `linux/nbd-netlink.h` defines it.
//!
//! The driver's older ioctls need a thread that sleeps in the kernel, and any signal to it, even SIGSTOP, ends the
//! device.

use nd_base::{Geometry, UnitName};
use nix::sys::socket::{AddressFamily, SockFlag, SockProtocol, SockType, socket};
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

const CONNECT: u8 = 1;
const DISCONNECT: u8 = 2;

mod attribute {
    pub const INDEX: u16 = 1;
    pub const SIZE: u16 = 2;
    pub const BLOCK_SIZE: u16 = 3;
    pub const TIMEOUT: u16 = 4;
    pub const SERVER_FLAGS: u16 = 5;
    pub const SOCKETS: u16 = 7 | NESTED;
    pub const BACKEND: u16 = 10;
    pub const SOCKET_ITEM: u16 = 1 | NESTED;
    pub const SOCKET_FD: u16 = 1;
    const NESTED: u16 = libc::NLA_F_NESTED as u16;
}

/// The netlink header and the generic one.
const HEADERS: usize = 20;

#[derive(Clone, Copy, Debug)]
pub struct Index(u32);

impl Index {
    pub fn block_path(self) -> PathBuf {
        format!("/dev/nbd{}", self.0).into()
    }
}

pub struct KernelNbd {
    socket: File,
    family: u16,
}

impl KernelNbd {
    /// Fails where the driver is not loaded.
    pub fn open() -> io::Result<Self> {
        let flags: SockFlag = SockFlag::SOCK_CLOEXEC;
        let socket =
            socket(AddressFamily::Netlink, SockType::Raw, flags, SockProtocol::NetlinkGeneric)?;
        let mut link = Self { socket: socket.into(), family: libc::GENL_ID_CTRL as u16 };
        let name = encode(libc::CTRL_ATTR_FAMILY_NAME as u16, b"nbd\0");
        let reply = link.call(libc::CTRL_CMD_GETFAMILY as u8, &name)?;
        link.family = u16::from_ne_bytes(find(&reply, libc::CTRL_ATTR_FAMILY_ID as u16)?);
        Ok(link)
    }

    /// Gives `socket` to a free device, whose requests never time out.
    pub fn connect(
        &mut self,
        unit: UnitName,
        geometry: Geometry,
        flags: u16,
        socket: BorrowedFd<'_>,
    ) -> io::Result<Index> {
        use attribute::*;
        let number = |kind: u16, value: u64| encode(kind, &value.to_ne_bytes());
        let socket = encode(SOCKET_FD, &socket.as_raw_fd().to_ne_bytes());
        let attributes = [
            number(SIZE, geometry.size),
            number(BLOCK_SIZE, geometry.block_size.into()),
            number(TIMEOUT, 0),
            number(SERVER_FLAGS, flags.into()),
            encode(SOCKETS, &encode(SOCKET_ITEM, &socket)),
            encode(BACKEND, (backend_name(unit) + "\0").as_bytes()),
        ];
        let reply = self.call(CONNECT, &attributes.concat())?;
        Ok(Index(u32::from_ne_bytes(find(&reply, INDEX)?)))
    }

    /// The kernel sends a disconnect request, and closes its socket.
    pub fn disconnect(&mut self, device: Index) -> io::Result<()> {
        self.call(DISCONNECT, &encode(attribute::INDEX, &device.0.to_ne_bytes()))?;
        Ok(())
    }

    /// Frees the devices that a killed daemon left for `unit`.
    pub fn remove_stale(&mut self, unit: UnitName) {
        for entry in fs::read_dir("/sys/block").into_iter().flatten().flatten() {
            if let Some(number) = entry.file_name().to_string_lossy().strip_prefix("nbd")
                && let Ok(device) = number.parse().map(Index)
                && fs::read_to_string(entry.path().join("backend"))
                    .is_ok_and(|name| name.trim_end() == backend_name(unit))
            {
                let _ = self.disconnect(device);
            }
        }
    }

    /// Gives the reply's attributes, if there are any.
    fn call(&mut self, command: u8, attributes: &[u8]) -> io::Result<Vec<u8>> {
        let length = ((HEADERS + attributes.len()) as u32).to_ne_bytes();
        let flags = ((libc::NLM_F_REQUEST | libc::NLM_F_ACK) as u16).to_ne_bytes();
        let sequence_and_port: [u8; 8] = [0; 8];
        let generic: [u8; 4] = [command, 1, 0, 0];
        let family = self.family.to_ne_bytes();
        self.socket.write_all(
            &[&length[..], &family, &flags, &sequence_and_port, &generic, attributes].concat(),
        )?;
        let mut message: Vec<u8> = vec![0; 4096];
        let mut reply: Vec<u8> = Vec::new();
        loop {
            let length = self.socket.read(&mut message)?;
            let (headers, rest) =
                message[..length].split_first_chunk::<HEADERS>().ok_or(ErrorKind::InvalidData)?;
            let [_, _, _, _, kind0, kind1, .., error0, error1, error2, error3] = *headers;
            if i32::from(u16::from_ne_bytes([kind0, kind1])) == libc::NLMSG_ERROR {
                return match i32::from_ne_bytes([error0, error1, error2, error3]) {
                    0 => Ok(reply),
                    error => Err(io::Error::from_raw_os_error(-error)),
                };
            }
            reply = rest.to_vec();
        }
    }
}

/// A container has a `/dev` and units of its own, so the name says whose unit it is.
fn backend_name(unit: UnitName) -> String {
    format!("nd-client {unit} {}", fs::metadata("/dev").map_or(0, |dev| dev.dev()))
}

fn encode(kind: u16, value: &[u8]) -> Vec<u8> {
    let mut bytes = [&(4 + value.len() as u16).to_ne_bytes(), &kind.to_ne_bytes(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

fn find<const N: usize>(mut attributes: &[u8], wanted: u16) -> io::Result<[u8; N]> {
    while let [length0, length1, kind0, kind1, value @ ..] = attributes {
        if u16::from_ne_bytes([*kind0, *kind1]) == wanted {
            return value.first_chunk().copied().ok_or(ErrorKind::InvalidData.into());
        }
        let length = usize::from(u16::from_ne_bytes([*length0, *length1]));
        attributes = attributes.get(length.max(4).next_multiple_of(4)..).unwrap_or_default();
    }
    Err(ErrorKind::InvalidData.into())
}
