//! A block device whose flush takes 20 ms, as a hard disk's does. It is otherwise quick, since it keeps nothing.

use crate::nbd::REQUEST_MAGIC;
use nd_lab::{Host, Process, Run, Scratch, wait_until};
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::{thread, time::Duration};

const FLUSH_TIME: Duration = Duration::from_millis(20);
const SIZE: u64 = 256 << 20;

/// A loop device, on nbdfuse, on an NBD server of our own.
pub struct SlowFlush {
    pub device: String,
    _opened: File,
    _fuse: Process,
    _folder: Scratch,
}

impl SlowFlush {
    pub fn new(host: &Host) -> Self {
        let folder = Scratch::new();
        let listener: UnixListener = UnixListener::bind(folder.join("socket")).unwrap();
        thread::spawn(move || serve(&listener.accept()?.0));
        let mount: &str = "mkdir mnt; exec nbdfuse -C 1 mnt/disk --unix socket";
        let fuse: Process =
            host.command("sh").args(["-ec", mount]).current_dir(folder.path()).start();
        let file: PathBuf = format!("/proc/{}/cwd/mnt/disk", fuse.id()).into();
        wait_until("the slow device's file", || file.exists());
        let (device, opened) = host.loop_device(&file);
        Self { device, _opened: opened, _fuse: fuse, _folder: folder }
    }
}

/// Speaks NBD's old handshake, and answers every read with zeros.
fn serve(mut stream: &UnixStream) -> io::Result<()> {
    const CAN_FLUSH: u32 = 0b101;
    let start: &[u8] = b"NBDMAGIC\0\0\x42\x02\x81\x86\x12\x53";
    stream
        .write_all(&[start, &SIZE.to_be_bytes(), &CAN_FLUSH.to_be_bytes(), &[0; 124]].concat())?;
    let mut data: Vec<u8> = Vec::new();
    loop {
        let mut request: [u8; 28] = [0; 28];
        stream.read_exact(&mut request)?;
        assert_eq!(request[..4], REQUEST_MAGIC.to_be_bytes());
        data.resize(u32::from_be_bytes(request[24..].try_into().unwrap()) as usize, 0);
        match request[7] {
            0 => data.fill(0),
            1 => stream.read_exact(&mut data)?,
            3 => thread::sleep(FLUSH_TIME),
            _ => return Ok(()),
        }
        let answer: &[u8] = if request[7] == 0 { &data } else { &[] };
        stream.write_all(&[b"\x67\x44\x66\x98\0\0\0\0", &request[8..16], answer].concat())?;
    }
}
