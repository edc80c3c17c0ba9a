//! Clients that are threads, so that hundreds fit this machine. Each has one request under way.

use nd_base::{Access, BlockDevice, Op, Progress, Request};
use nd_client::disk::{Disk, DiskOptions};
use nd_client::target::{Choice, Named, Target};
use nd_lab::{Host, Network, address};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::thread;

pub trait Client {
    /// A read's or write's data is at the start of `data`.
    fn perform(&mut self, request: Request, data: &mut [u8]);
}

/// With the buffers of an attached unit, from this thread's namespace.
pub fn open_disk(unit: &str, access: Access) -> Disk {
    let target = Target {
        servers: vec![Named { address: address(1).into(), port: None, rdma_port: None }],
        transport: Choice::Udp,
        timeout: Some(nd_lab::PATIENCE),
        ..Target::default()
    };
    let spec: nd_client::unit_spec::UnitSpec = unit.parse().unwrap();
    let options = DiskOptions { access, say: |_| {}, ..DiskOptions::default() };
    Disk::open(&spec.locate(&target).unwrap(), &spec, options).unwrap()
}

impl Client for Disk {
    fn perform(&mut self, request: Request, data: &mut [u8]) {
        let length: usize = if request.op == Op::Write { request.length as usize } else { 0 };
        let mut is_taken: bool = false;
        let mut is_done: bool = false;
        while !is_done {
            if !is_taken {
                is_taken = self.submit(0, request, &data[..length]);
            }
            self.wait(None);
            self.poll(&mut |progress| match progress {
                Progress::Data { at, bytes, .. } => {
                    data[at..][..bytes.len()].copy_from_slice(bytes)
                }
                Progress::Done { result, .. } => {
                    result.unwrap();
                    is_done = true;
                }
            });
        }
    }
}

pub struct Nbd(TcpStream);

impl Nbd {
    pub fn open(port: u16) -> Self {
        let mut stream = TcpStream::connect((address(1), port)).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.write_all(b"\0\0\0\x03IHAVEOPT\0\0\0\x01\0\0\0\0").unwrap();
        stream.read_exact(&mut [0; 28]).unwrap();
        Self(stream)
    }
}

impl Client for Nbd {
    fn perform(&mut self, Request { op, offset, length, .. }: Request, data: &mut [u8]) {
        let (kind, data) = match op {
            Op::Read => (0, &mut data[..length as usize]),
            Op::Write => (1, &mut data[..length as usize]),
            _ => (3, &mut data[..0]),
        };
        let start = [0x25, 0x60, 0x95, 0x13, 0, 0, 0, kind, 0, 0, 0, 0, 0, 0, 0, 0];
        let sent: &[u8] = if op == Op::Write { data } else { &[] };
        self.0
            .write_all(&[&start[..], &offset.to_be_bytes(), &length.to_be_bytes(), sent].concat())
            .unwrap();
        let mut reply = [0; 16];
        self.0.read_exact(&mut reply).unwrap();
        assert_eq!(reply[4..8], [0; 4]);
        if op == Op::Read {
            self.0.read_exact(data).unwrap();
        }
    }
}

/// Machines 2 and up.
pub fn machines(network: &Network, count: u8) -> Vec<Host> {
    let numbers: Vec<u8> = (2..2 + count).collect();
    numbers
        .chunks(25)
        .flat_map(|batch| at_once(batch.len(), |index| network.host(batch[index])))
        .collect()
}

/// Runs `work` on `count` threads.
pub fn at_once<T: Send>(count: usize, work: impl Fn(usize) -> T + Sync) -> Vec<T> {
    thread::scope(|scope| {
        let work = &work;
        let threads: Vec<_> = (0..count).map(|index| scope.spawn(move || work(index))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}
