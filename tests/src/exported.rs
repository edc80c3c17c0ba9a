//! A unit behind a real `nd-client export`, for tests that need to time each request, and a verified load on one.

use crate::{client, random_bytes};
use nd_lab::{Host, PATIENCE, Process, Run, Scratch, wait_until};
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::JoinHandle;

const READ: u16 = 0;
const WRITE: u16 = 1;
const FLUSH: u16 = 3;

/// An error is NBD's, which are Linux's numbers.
type Outcome<T = ()> = Result<T, u32>;

pub struct Exported {
    pub process: Process,
    stream: UnixStream,
    size: usize,
    _folder: Scratch,
}

impl Exported {
    pub fn new(host: &Host, flags: &str, unit: &str) -> Self {
        let folder = Scratch::new();
        let mut process = client(host, &format!("{flags} export {unit} --socket"))
            .arg(folder.join("nbd"))
            .start();
        process.wait_for_output("is served as NBD");
        let mut stream = UnixStream::connect(folder.join("nbd")).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(b"\0\0\0\x03IHAVEOPT\0\0\0\x01\0\0\0\0").unwrap();
        let mut greeting = [0; 28];
        stream.read_exact(&mut greeting).unwrap();
        Self {
            process,
            stream,
            size: u64::from_be_bytes(greeting[18..26].try_into().unwrap()) as usize,
            _folder: folder,
        }
    }

    fn send(&mut self, kind: u16, offset: usize, length: usize, data: &[u8]) {
        let (offset, length) = ((offset as u64).to_be_bytes(), (length as u32).to_be_bytes());
        self.stream
            .write_all(
                &[
                    &[0x25, 0x60, 0x95, 0x13, 0, 0][..],
                    &kind.to_be_bytes(),
                    &[0; 8],
                    &offset,
                    &length,
                    data,
                ]
                .concat(),
            )
            .unwrap();
    }

    /// Follow each with `finish`.
    pub fn start_write(&mut self, offset: usize, data: &[u8]) {
        self.send(WRITE, offset, data.len(), data);
    }

    pub fn finish(&mut self) -> Outcome {
        let mut reply = [0; 16];
        self.stream.read_exact(&mut reply).expect("an answer");
        Some(u32::from_be_bytes(reply[4..8].try_into().unwrap()))
            .filter(|error| *error != 0)
            .map_or(Ok(()), Err)
    }

    pub fn has_answered(&self) -> bool {
        nd_sys::wait_readable(
            [Some(std::os::fd::AsFd::as_fd(&self.stream))],
            Some(std::time::Instant::now()),
        ) != 0
    }

    pub fn write(&mut self, offset: usize, data: &[u8]) -> Outcome {
        self.start_write(offset, data);
        self.finish()
    }

    pub fn read(&mut self, offset: usize, length: usize) -> Outcome<Vec<u8>> {
        self.send(READ, offset, length, &[]);
        let mut data = vec![0; length];
        self.finish().map(|()| self.stream.read_exact(&mut data).unwrap()).map(|()| data)
    }

    pub fn flush(&mut self) -> Outcome {
        self.send(FLUSH, 0, 0, &[]);
        self.finish()
    }
}

/// Overwrites a unit of zeros at random, without a pause, and checks what it reads back.
pub struct Load {
    rounds: Arc<AtomicU64>,
    should_stop: Arc<AtomicBool>,
    thread: JoinHandle<Vec<u8>>,
}

impl Load {
    pub fn start(mut unit: Exported) -> Self {
        const DEPTH: usize = 8;
        let (rounds, should_stop) = (Arc::new(AtomicU64::new(0)), Arc::new(AtomicBool::new(false)));
        let (counted, stop) = (rounds.clone(), should_stop.clone());
        let thread = std::thread::spawn(move || {
            let (mut expected, mut random, lane) =
                (vec![0; unit.size], fastrand::Rng::with_seed(1), unit.size / DEPTH);
            while !stop.load(Relaxed) {
                for start in (0..DEPTH).map(|index| index * lane) {
                    let data = random_bytes(random.u64(..), random.usize(1..=64) * 512);
                    let offset = start + random.usize(..=(lane - data.len()) / 512) * 512;
                    unit.start_write(offset, &data);
                    expected[offset..][..data.len()].copy_from_slice(&data);
                }
                (0..DEPTH).for_each(|_| unit.finish().unwrap());
                let offset = random.usize(..DEPTH) * lane;
                assert!(unit.read(offset, lane).unwrap() == expected[offset..][..lane]);
                if random.u8(..8) == 0 {
                    unit.flush().unwrap();
                }
                counted.fetch_add(1, Relaxed);
            }
            unit.flush().unwrap();
            expected
        });
        Self { rounds, should_stop, thread }
    }

    #[track_caller]
    pub fn wait_for_rounds(&self, more: u64) {
        let goal = self.rounds.load(Relaxed) + more;
        wait_until("the load to go on", || {
            assert!(!self.thread.is_finished(), "the load has failed");
            self.rounds.load(Relaxed) >= goal
        });
    }

    /// Returns what the unit must hold.
    pub fn finish(self) -> Vec<u8> {
        self.should_stop.store(true, Relaxed);
        self.thread.join().expect("the load succeeds")
    }
}
