//! An NBD client behind the trait of nd's own, so that one load generator drives both.

use nd_base::{BlockDevice, Geometry, Op, Progress, Request};
use nd_lab::address;
use std::collections::HashMap;
use std::io::{BufRead, BufReader, BufWriter, Read, Write};
use std::net::TcpStream;
use std::os::fd::BorrowedFd;

pub const REQUEST_MAGIC: u32 = 0x2560_9513;

/// Like nd's client on TCP, it sends small requests together and a long write with no copy.
pub struct Nbd {
    input: BufReader<TcpStream>,
    output: BufWriter<TcpStream>,
    size: u64,
    /// By cookie: the tag, and the bytes that follow the reply.
    in_flight: HashMap<u64, (u64, usize)>,
    last_cookie: u64,
}

impl Nbd {
    /// Opens `nd0` on machine 1, from this thread's namespace.
    pub fn open(port: u16) -> Self {
        let mut stream: TcpStream = TcpStream::connect((address(1), port)).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.write_all(b"\0\0\0\x03IHAVEOPT\0\0\0\x01\0\0\0\x03nd0").unwrap();
        let mut answer: [u8; 28] = [0; 28];
        stream.read_exact(&mut answer).unwrap();
        Self {
            input: BufReader::with_capacity(256 << 10, stream.try_clone().unwrap()),
            output: BufWriter::with_capacity(128 << 10, stream),
            size: u64::from_be_bytes(answer[18..26].try_into().unwrap()),
            in_flight: HashMap::new(),
            last_cookie: 0,
        }
    }
}

impl BlockDevice for Nbd {
    fn geometry(&self) -> Geometry {
        Geometry { size: self.size, ..Geometry::default() }
    }

    fn submit(&mut self, tag: u64, request: Request, data: &[u8]) -> bool {
        let (kind, answer): (u32, u32) = match request.op {
            Op::Read => (0, request.length),
            Op::Write => (1, 0),
            _ => (3, 0),
        };
        self.last_cookie += 1;
        self.in_flight.insert(self.last_cookie, (tag, answer as usize));
        for field in [
            &REQUEST_MAGIC.to_be_bytes()[..],
            &kind.to_be_bytes(),
            &self.last_cookie.to_be_bytes(),
            &request.offset.to_be_bytes(),
            &request.length.to_be_bytes(),
            data,
        ] {
            self.output.write_all(field).unwrap();
        }
        true
    }

    fn poll(&mut self, report: &mut dyn FnMut(Progress<'_>)) {
        while !self.input.buffer().is_empty() {
            let mut reply: [u8; 16] = [0; 16];
            self.input.read_exact(&mut reply).unwrap();
            assert_eq!(reply[4..8], [0; 4], "an NBD request failed");
            let cookie: u64 = u64::from_be_bytes(reply[8..].try_into().unwrap());
            let (tag, length) = self.in_flight.remove(&cookie).unwrap();
            let mut at: usize = 0;
            while at < length {
                let come: &[u8] = self.input.fill_buf().unwrap();
                let count: usize = come.len().min(length - at);
                assert!(count > 0, "the NBD server has gone");
                report(Progress::Data { tag, at, bytes: &come[..count] });
                self.input.consume(count);
                at += count;
            }
            report(Progress::Done { tag, result: Ok(()) });
            // Its caller can then keep the server busy.
            if length >= self.input.capacity() {
                return;
            }
        }
    }

    fn wait(&mut self, _: Option<BorrowedFd<'_>>) {
        self.output.flush().unwrap();
        assert!(!self.input.fill_buf().unwrap().is_empty(), "the NBD server has gone");
    }
}
