//! The calls on Linux's loop devices.

use nd_base::{Errno, Sectors};
use nix::libc;
use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;

const SET_STATUS: u32 = 0x4c04;
const GET_STATUS: u32 = 0x4c05;
const CONFIGURE: u32 = 0x4c0a;
const CLEAR: u32 = 0x4c01;
const GET_FREE: u32 = 0x4c82;
const SET_READ_ONLY: u32 = 0x125d;
const GET_READ_ONLY: u32 = 0x125e;
/// In place of a file's name, which the kernel keeps for us and does not use.
const MARK: &[u8] = b"nd-server local unit\0";

/// `struct loop_info64`.
#[repr(C)]
#[derive(Clone, Copy, PartialEq, Eq)]
struct Status {
    device: u64,
    inode: u64,
    _backing_device: u64,
    offset: u64,
    size: u64,
    _numbers: [u32; 4],
    name: [u8; 64],
    _rest: [u64; 14],
}

const BLANK: Status = Status {
    device: 0,
    inode: 0,
    _backing_device: 0,
    offset: 0,
    size: 0,
    _numbers: [0; 4],
    name: [0; 64],
    _rest: [0; 14],
};

/// `struct loop_config`.
#[repr(C)]
struct Config {
    fd: u32,
    _block_size: u32,
    status: Status,
    _reserved: [u64; 8],
}

const _: () = assert!(size_of::<Status>() == 232 && size_of::<Config>() == 304);

/// Each caller passes the plain structure that its request takes, or `()` where it takes none.
fn call<T>(file: &File, request: u32, argument: &mut T) -> io::Result<i32> {
    // SAFETY: `argument` is live, and is as large as `request` expects. Any bytes are a valid value of it.
    Ok(Errno::result(unsafe {
        libc::ioctl(file.as_raw_fd(), request as _, std::ptr::from_mut(argument))
    })?)
}

/// Makes a loop device on a slice of `backing`. It lasts until `detach`, even if this process dies.
pub fn attach(backing: &File, offset: Sectors, size: Sectors) -> io::Result<File> {
    let mut status = Status { offset: offset.bytes(), size: size.bytes(), ..BLANK };
    status.name[..MARK.len()].copy_from_slice(MARK);
    let control = File::open("/dev/loop-control")?;
    for _ in 0..100 {
        let device = File::options()
            .read(true)
            .write(true)
            .open(format!("/dev/loop{}", call(&control, GET_FREE, &mut ())?))?;
        match call(
            &device,
            CONFIGURE,
            &mut Config {
                fd: backing.as_raw_fd() as u32,
                _block_size: 0,
                status,
                _reserved: [0; 8],
            },
        ) {
            // Another program took it first.
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {}
            outcome => return outcome.map(|_| device),
        }
    }
    Err(io::ErrorKind::ResourceBusy.into())
}

fn status_if_ours(device: &File) -> Option<Status> {
    let mut status = BLANK;
    call(device, GET_STATUS, &mut status)
        .ok()
        .map(|_| status)
        .filter(|status| status.name.starts_with(MARK))
}

/// Whether `attach` made it, on `backing` at `offset`.
pub fn is_on(device: &File, backing: &File, offset: Sectors) -> bool {
    let place = backing.metadata().map(|file| (file.dev(), file.ino(), offset.bytes()));
    status_if_ours(device).is_some_and(|status| {
        place.is_ok_and(|place| place == (status.device, status.inode, status.offset))
    })
}

pub fn resize(device: &File, size: Sectors) -> io::Result<()> {
    let status = status_if_ours(device).ok_or(io::ErrorKind::NotFound)?;
    if status.size == size.bytes() {
        Ok(())
    } else {
        call(device, SET_STATUS, &mut Status { size: size.bytes(), ..status }).map(drop)
    }
}

/// Leaves alone a device that `attach` did not make. The read-only flag would outlast it and meet the next user.
pub fn detach(device: &File) {
    if status_if_ours(device).is_some() {
        let _ = set_read_only(device, false).and(call(device, CLEAR, &mut ()));
    }
}

/// Also writes out and drops what the kernel has cached of it.
pub fn set_read_only(device: &File, is_read_only: bool) -> io::Result<()> {
    call(device, SET_READ_ONLY, &mut libc::c_int::from(is_read_only))?;
    nd_sys::caches::drop_buffers(device)
}

pub fn is_read_only(device: &File) -> bool {
    let mut flag: libc::c_int = 0;
    call(device, GET_READ_ONLY, &mut flag).is_ok() && flag != 0
}

/// How many sectors have been written to, or discarded from, the device that has this `number`.
pub fn sectors_changed(number: u64) -> Option<u64> {
    let counts = fs::read_to_string(format!(
        "/sys/dev/block/{}:{}/stat",
        libc::major(number),
        libc::minor(number)
    ))
    .ok()?;
    let count = |index: usize| counts.split_whitespace().nth(index)?.parse::<u64>().ok();
    Some(count(6)?.wrapping_add(count(13)?))
}
