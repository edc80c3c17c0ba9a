//! Clients that are threads, so that hundreds fit this machine.

use nd_base::{Access, BlockDevice, Request};
use nd_client::budget::MemoryBudget;
use nd_client::disk::{Disk, DiskOptions};
use nd_client::target::{Named, Target};
use nd_lab::{Host, Network, address, perform};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::{thread, time::Duration};

/// Each stands for a PC that has 4 GiB to spare.
const BUDGET: MemoryBudget = MemoryBudget::new(4 << 30);

/// With the transport and the buffers of an attached unit, from this thread's namespace.
pub fn open_disk(unit: &str, access: Access) -> Disk {
    let target = Target {
        servers: vec![Named { address: address(1).into(), port: None, rdma_port: None }],
        timeout: Some(nd_lab::PATIENCE),
        ..Target::default()
    };
    let spec: nd_client::unit_spec::UnitSpec = unit.parse().unwrap();
    let options = DiskOptions { say: |_| {}, ..DiskOptions::within(BUDGET, access, 2) };
    Disk::open(&spec.locate(&target).unwrap(), &spec, options).unwrap()
}

/// The root of a machine that is booting.
pub fn boot_disk() -> Disk {
    let mut disk: Disk = open_disk("nd0", Access::ReadWrite);
    disk.begin_boot(BUDGET);
    disk
}

/// Carries out `requests`, one at a time.
pub fn replay(disk: &mut impl BlockDevice, requests: &[Request]) {
    let longest: u32 = requests.iter().map(|request| request.length).max().unwrap_or(0);
    let mut data: Vec<u8> = vec![1; longest as usize];
    for request in requests {
        perform(disk, *request, &mut data);
    }
}

/// Replays a boot, and then stays on for long enough to report it, from which the server makes a boot set.
pub fn teach(requests: &[Request]) {
    let mut disk: Disk = boot_disk();
    replay(&mut disk, requests);
    stay_on(&mut disk);
}

/// A real machine does not go off the moment that it has booted.
pub fn stay_on(disk: &mut impl BlockDevice) {
    for _ in 0..30 {
        thread::sleep(Duration::from_millis(100));
        disk.poll(&mut |_| {});
    }
}

/// Fetches a file from machine 1 by HTTP, as a boot loader does.
pub fn fetch(port: u16, name: &str) {
    let mut stream: TcpStream = TcpStream::connect((address(1), port)).unwrap();
    stream.write_all(format!("GET /{name} HTTP/1.0\r\n\r\n").as_bytes()).unwrap();
    let mut data: Vec<u8> = vec![0; 256 << 10];
    stream.read_exact(&mut data[..12]).unwrap();
    assert_eq!(&data[9..12], b"200", "{name}");
    while stream.read(&mut data).unwrap() > 0 {}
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
