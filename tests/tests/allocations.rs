//! Neither the server nor the client allocates for a request. The count is of the whole process, so this test is alone.

use nd_base::{Access, BlockDevice, Op, Progress, Request, Sectors, TableVersion, UnitName};
use nd_client::disk::{Disk, DiskOptions};
use nd_client::target::{Choice, Named, Target};
use nd_lab::{Host, Scratch, address};
use nd_server::layout::{Client, DiskId, Layout, Place, Unit};
use nd_server::{Listen, Options, Server};
use nd_tests::raw::{RawNbd, RawNvme};
use std::alloc::{GlobalAlloc, System};
use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

static ALLOCATIONS: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static IS_COUNTED: Cell<bool> = const { Cell::new(true) };
}

struct Counting;

// SAFETY: it passes every call on to the system's allocator. Growing a block goes through `alloc`.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: std::alloc::Layout) -> *mut u8 {
        ALLOCATIONS.fetch_add(IS_COUNTED.get().into(), Relaxed);
        // SAFETY: the caller's promises are the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: std::alloc::Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(block, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

const SIZE: u64 = 8 << 20;

/// Queues grow until they have held their longest, so the first passes may allocate. An allocation for any kind of
/// request would show in every pass.
#[track_caller]
fn assert_none_once_warm(mut pass: impl FnMut()) {
    let mut counts = Vec::with_capacity(10);
    while counts.last() != Some(&0) {
        assert!(counts.len() < 10, "allocations in each pass: {counts:?}");
        let before = ALLOCATIONS.load(Relaxed);
        pass();
        counts.push(ALLOCATIONS.load(Relaxed) - before);
    }
}

fn serve(folder: &Scratch) -> Server {
    let unit = |number: u8| {
        let store = store::FileStore::open(&folder.disk(&number.to_string(), SIZE), true).unwrap();
        let place = Place {
            disk: DiskId { device: 1, inode: number.into() },
            start: Sectors(0),
            size: Sectors::within(SIZE),
        };
        (
            UnitName::private(number).unwrap(),
            Unit { place, store: Some(Arc::new(store)), ..Unit::default() },
        )
    };
    let client = Client {
        name: "machine".into(),
        addresses: vec![address(2).into()],
        units: (0..4).map(unit).collect(),
        ..Client::default()
    };
    let options = Options {
        state_dir: folder.path().into(),
        threads: Some(1),
        nbd: Some(Listen::On),
        nvme_tcp: Some(Listen::On),
        ..Options::default()
    };
    Server::start(
        options,
        Layout::new(TableVersion::default(), true, vec![client], Default::default()),
    )
    .unwrap()
}

/// 1,000 requests of every size and kind that a file system sends in a steady load, 16 at a time.
fn load(disk: &mut Disk, data: &[u8]) {
    let mut random = fastrand::Rng::with_seed(1);
    let mut sent = 0;
    let mut done = 0;
    while done < 1000 {
        let length = [512, 4096, 4096, 65_536, 1 << 20][random.usize(..5)];
        let request = match random.u8(..50) {
            0 => Request::FLUSH,
            1 => Request { fua: true, ..Request::new(Op::Write, 0, length) },
            kind => Request::new(
                if kind % 2 == 0 { Op::Read } else { Op::Write },
                random.u64(..7) << 20,
                length,
            ),
        };
        if sent < 1000.min(done + 16) && disk.submit(0, request, &data[..length as usize]) {
            sent += 1;
            continue;
        }
        disk.wait(None);
        disk.poll(&mut |progress| {
            if let Progress::Done { result, .. } = progress {
                done += result.map(|()| 1).unwrap();
            }
        });
    }
}

#[test]
fn a_warm_request_allocates_nothing() {
    let ([host, machine], folder, data) = (Host::pair(1500), Scratch::new(), vec![1; 1 << 20]);
    let _server = host.enter(|| serve(&folder));
    assert!(ALLOCATIONS.load(Relaxed) > 0);
    for (transport, unit) in [(Choice::Tcp, "nd0"), (Choice::Udp, "nd0"), (Choice::Ip, "nd1")] {
        let servers = vec![Named { address: address(1).into(), port: None, rdma_port: None }];
        let target = Target { servers, transport, ..Target::default() };
        let spec: nd_client::unit_spec::UnitSpec = unit.parse().unwrap();
        let options = DiskOptions { access: Access::ReadWrite, ..DiskOptions::default() };
        let mut disk =
            machine.enter(|| Disk::open(&spec.locate(&target).unwrap(), &spec, options).unwrap());
        assert_none_once_warm(|| load(&mut disk, &data));
    }

    // These clients are the test's own.
    IS_COUNTED.set(false);
    let (mut nbd, (_admin, mut nvme)) =
        (RawNbd::open(&machine, "nd2"), RawNvme::attach(&machine, "nqn.2026-01.example:a"));
    assert_none_once_warm(|| {
        for length in [4096, 300 << 10].repeat(100) {
            assert_eq!(
                (nbd.write(0, &data[..length]), nbd.read(0, length as u32).unwrap().len()),
                (0, length)
            );
            assert_eq!(nvme.ask(1, 4, &[0, 0, 7], 4096, &data[..4096]).status, 0);
            assert_eq!(nvme.ask(2, 4, &[0, 0, 7], 4096, &[]).data.len(), 4096);
        }
    });
}
