//! A unit behind a real `nd-client export`, for tests that need to time each request, and a verified load on one.

use crate::{client, client_in_boot, random_bytes};
use nd_lab::{Host, PATIENCE, Process, Run, Scratch, wait_until};
use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

const READ: u16 = 0;
const WRITE: u16 = 1;
const FLUSH: u16 = 3;
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// A request for [`Exported::try_request`]. Offsets and lengths are in bytes.
#[derive(Clone, Copy)]
#[allow(missing_docs, reason = "the fields are NBD's own")]
pub enum NbdRequest<'a> {
    Read { offset: usize, length: usize },
    Write { offset: usize, data: &'a [u8] },
    Flush,
}

/// An error is NBD's, which are Linux's numbers.
type Outcome<T = ()> = Result<T, u32>;

/// An `nd-client export`, and a connection to it.
pub struct Exported {
    /// The nd-client, for signals and for its output.
    pub process: Process,
    stream: UnixStream,
    size: usize,
    _folder: Scratch,
}

impl Exported {
    /// Exports `unit` from `host`, and connects to it. `flags` are split at blanks.
    pub fn new(host: &Host, flags: &str, unit: &str) -> Self {
        Self::of(client(host, flags), unit)
    }

    /// `client` is any nd-client, with its flags.
    pub fn of(mut client: std::process::Command, unit: &str) -> Self {
        let folder = Scratch::new();
        let mut process = client
            .arg("export")
            .args(unit.split_whitespace())
            .arg("--socket")
            .arg(folder.join("nbd"))
            .start();
        process.wait_for_output("is served as NBD");
        Self::connect(process, folder).expect("an NBD handshake")
    }

    /// As `new`, in one boot of the machine. `None` if nd-client ends first, or `gives_up` comes to hold.
    pub fn try_in_boot(
        host: &Host,
        boot: u8,
        flags: &str,
        unit: &str,
        gives_up: &dyn Fn() -> bool,
    ) -> Option<Self> {
        let folder = Scratch::new();
        let mut command =
            client_in_boot(host, &folder, boot, &format!("{flags} export {unit} --socket"));
        let mut process: Process = command.arg(folder.join("nbd")).start();
        while !process.output().contains("is served as NBD") {
            if !process.is_running() || gives_up() {
                return None;
            }
            std::thread::sleep(POLL_INTERVAL);
        }
        Self::connect(process, folder).ok()
    }

    fn connect(process: Process, folder: Scratch) -> io::Result<Self> {
        let mut stream = UnixStream::connect(folder.join("nbd"))?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.write_all(b"\0\0\0\x03IHAVEOPT\0\0\0\x01\0\0\0\0")?;
        let mut greeting = [0; 28];
        stream.read_exact(&mut greeting)?;
        let size = u64::from_be_bytes(greeting[18..26].try_into().unwrap()) as usize;
        Ok(Self { process, stream, size, _folder: folder })
    }

    fn try_send(&mut self, kind: u16, offset: usize, length: usize, data: &[u8]) -> io::Result<()> {
        let offset = (offset as u64).to_be_bytes();
        let length = (length as u32).to_be_bytes();
        let header =
            [&[0x25, 0x60, 0x95, 0x13, 0, 0][..], &kind.to_be_bytes(), &[0; 8], &offset, &length];
        self.stream.write_all(&[&header.concat(), data].concat())
    }

    fn send(&mut self, kind: u16, offset: usize, length: usize, data: &[u8]) {
        self.try_send(kind, offset, length, data).unwrap();
    }

    /// Returns a read's data. `None` if nd-client ends before it answers, or `gives_up` comes to hold.
    pub fn try_request(
        &mut self,
        request: NbdRequest<'_>,
        gives_up: &dyn Fn() -> bool,
    ) -> Option<Outcome<Vec<u8>>> {
        let (sent, length) = match request {
            NbdRequest::Read { offset, length } => {
                (self.try_send(READ, offset, length, &[]), length)
            }
            NbdRequest::Write { offset, data } => {
                (self.try_send(WRITE, offset, data.len(), data), 0)
            }
            NbdRequest::Flush => (self.try_send(FLUSH, 0, 0, &[]), 0),
        };
        sent.ok()?;
        while !self.answers_by(Instant::now() + POLL_INTERVAL) {
            if gives_up() {
                return None;
            }
        }
        let mut data: Vec<u8> = vec![0; length];
        match self.try_finish().ok()? {
            Ok(()) => self.stream.read_exact(&mut data).ok().map(|()| Ok(data)),
            Err(error) => Some(Err(error)),
        }
    }

    /// Follow each with `finish`.
    pub fn start_write(&mut self, offset: usize, data: &[u8]) {
        self.send(WRITE, offset, data.len(), data);
    }

    /// Waits for the answer to one write that was started.
    pub fn finish(&mut self) -> Outcome {
        self.try_finish().expect("an answer")
    }

    fn try_finish(&mut self) -> io::Result<Outcome> {
        let mut reply = [0; 16];
        self.stream.read_exact(&mut reply)?;
        Ok(match u32::from_be_bytes(reply[4..8].try_into().unwrap()) {
            0 => Ok(()),
            error => Err(error),
        })
    }

    /// Whether an answer is there to be taken. It does not wait.
    pub fn has_answered(&self) -> bool {
        self.answers_by(Instant::now())
    }

    fn answers_by(&self, deadline: Instant) -> bool {
        nd_sys::wait_readable([Some(std::os::fd::AsFd::as_fd(&self.stream))], Some(deadline)) != 0
    }

    /// Writes, and waits for the answer.
    pub fn write(&mut self, offset: usize, data: &[u8]) -> Outcome {
        self.start_write(offset, data);
        self.finish()
    }

    /// Reads, and waits for the data.
    pub fn read(&mut self, offset: usize, length: usize) -> Outcome<Vec<u8>> {
        self.start_read(offset, length);
        self.finish_read(length)
    }

    /// Follow each with `finish_read`.
    pub fn start_read(&mut self, offset: usize, length: usize) {
        self.send(READ, offset, length, &[]);
    }

    /// Waits for the data of one read that was started.
    pub fn finish_read(&mut self, length: usize) -> Outcome<Vec<u8>> {
        self.finish()?;
        let mut data: Vec<u8> = vec![0; length];
        self.stream.read_exact(&mut data).unwrap();
        Ok(data)
    }

    /// Flushes, and waits for the answer.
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
    /// Starts the load on a thread of its own.
    pub fn start(mut unit: Exported) -> Self {
        const DEPTH: usize = 8;
        let rounds = Arc::new(AtomicU64::new(0));
        let should_stop = Arc::new(AtomicBool::new(false));
        let counted = rounds.clone();
        let stop = should_stop.clone();
        let thread = std::thread::spawn(move || {
            let mut expected = vec![0; unit.size];
            let mut random = fastrand::Rng::with_seed(1);
            let lane = unit.size / DEPTH;
            while !stop.load(Relaxed) {
                for start in (0..DEPTH).map(|index| index * lane) {
                    let data = random_bytes(random.u64(..), random.usize(1..=64) * 512);
                    let offset = start + random.usize(..=(lane - data.len()) / 512) * 512;
                    unit.start_write(offset, &data);
                    expected[offset..][..data.len()].copy_from_slice(&data);
                }
                for _ in 0..DEPTH {
                    unit.finish().unwrap();
                }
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

    /// Waits until it has made `more` further rounds of writes and a read.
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
