//! What stock clients do not send, on the smaller of the two budgets.

use super::*;
use crate::block_driver::memory_disk::{GEOMETRY, MemoryDisk};
use std::io::{Read, Write};

const READ: u16 = 0;
const WRITE: u16 = 1;
const FLUSH: u16 = 3;
const ZERO: u16 = 6;
const MIB: usize = 1 << 20;

struct Client(UnixStream);

impl Client {
    fn send(&mut self, kind: u16, cookie: u64, offset: usize, length: usize, data: &[u8]) {
        let start = [0x2560_9513, kind.into()].map(u32::to_be_bytes).concat();
        let middle = [cookie, offset as u64].map(u64::to_be_bytes).concat();
        self.0
            .write_all(&[&start, &middle, &(length as u32).to_be_bytes()[..], data].concat())
            .unwrap();
    }

    fn take(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.0.read_exact(&mut bytes).unwrap();
        bytes
    }

    /// The next reply's cookie and error.
    fn reply(&mut self) -> (u64, u8) {
        let header = self.take(16);
        assert_eq!(header[..4], [0x67, 0x44, 0x66, 0x98]);
        (u64::from_be_bytes(header[8..].try_into().unwrap()), header[7])
    }
}

/// Serves `disk` until `client` has hung up.
fn serve_to(disk: &mut MemoryDisk, client: impl FnOnce(Client) + Send) {
    let (ours, theirs) = UnixStream::pair().unwrap();
    let mut driver = NbdDriver::for_kernel(
        UnitName::ROOT,
        ours,
        Transmission::new(GEOMETRY),
        MemoryBudget::new(0),
    )
    .unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| client(Client(theirs)));
        crate::block_driver::serve(&mut driver, disk, |_| {});
    });
}

fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(2).fill(&mut bytes);
    bytes
}

#[test]
fn the_longest_commands_pass_through_small_buffers_among_others() {
    let data = noise(32 * MIB);
    let mut disk = MemoryDisk::new();
    serve_to(&mut disk, |mut client| {
        client.send(WRITE, 1, 512, data.len(), &data);
        assert_eq!(client.reply(), (1, 0));
        let lengths = [512, 0, 32 * MIB, 0, 2 * MIB, 2 * MIB + 512, 4096, MIB];
        for (cookie, length) in lengths.into_iter().enumerate() {
            client.send(if length == 0 { FLUSH } else { READ }, cookie as u64, 512, length, &[]);
        }
        for _ in lengths {
            let (cookie, 0) = client.reply() else { panic!("a command failed") };
            assert!(client.take(lengths[cookie as usize]) == data[..lengths[cookie as usize]]);
        }
        client.send(ZERO, 9, 1024, 20 * MIB, &[]);
        assert_eq!(client.reply(), (9, 0));
    });
    let mut expected = data;
    expected[512..512 + 20 * MIB].fill(0);
    assert!(disk.bytes[512..][..32 * MIB] == expected);
}

#[test]
fn refused_and_failed_commands_leave_the_stream_in_step() {
    let mut disk = MemoryDisk::new();
    disk.bad_byte = 300_000;
    serve_to(&mut disk, |mut client| {
        for (kind, offset, length, error) in [
            (WRITE, 8 * MIB, 33 * MIB, 28),
            (WRITE, 1, 512, 22),
            (WRITE, 0, MIB, 5),
            (READ, 0, MIB, 5),
        ] {
            client.send(kind, 7, offset, length, &vec![1; if kind == WRITE { length } else { 0 }]);
            assert_eq!(client.reply(), (7, error));
        }
        client.send(READ, 8, MIB - 512, 1024, &[]);
        assert_eq!((client.reply(), client.take(1024)), ((8, 0), [[1; 512], [0; 512]].concat()));
    });
}

#[test]
fn a_simple_reply_that_fails_midway_ends_the_connection() {
    let mut disk = MemoryDisk::new();
    disk.bad_byte = 10 << 20;
    serve_to(&mut disk, |mut client| {
        client.send(READ, 1, 0, 32 * MIB, &[]);
        assert_eq!(client.reply(), (1, 0));
        assert!(client.0.read_to_end(&mut Vec::new()).unwrap() <= 10 * MIB);
    });
}

#[test]
fn a_client_that_vanishes_has_its_writes_done_and_flushed() {
    let data = noise(200 * 512);
    let mut disk = MemoryDisk::new();
    serve_to(&mut disk, |mut client| {
        for (index, sector) in data.chunks(512).enumerate() {
            client.send(WRITE, 1, index * 512, 512, sector);
        }
        client.send(WRITE, 2, MIB, 4096, b"cut short");
    });
    assert!(disk.bytes[..data.len()] == data);
    assert_eq!((disk.bytes[MIB], disk.unflushed), (0, 0));
}
