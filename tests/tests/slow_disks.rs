//! A disk whose queue is full and does not move, beside a healthy unit on a server that has one thread.

use nd_lab::{Host, Network, Process, Run, Server, wait_until};
use nd_tests::raw::RawNbd;
use nd_tests::{Exported, NbdRequest, random_bytes};
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

const READ: u16 = 0;
const TRIM: u16 = 4;
const WRITE_ZEROES: u16 = 6;
const MIB: u64 = 1 << 20;
/// More than the 128 places in a loop device's queue.
const COLD_READS: u64 = 160;
/// Only a failure takes so long.
const GIVE_UP: Duration = Duration::from_secs(40);

/// The slow disk is a loop device of 1 GiB. Its file is on a file system that can be frozen.
struct Site {
    server: Server,
    network: Network,
    host: Host,
    client: Host,
    device: String,
    opened: File,
    mount: PathBuf,
    _mounter: Process,
}

impl Site {
    fn new() -> Self {
        const SETUP: &str = "mkdir mnt; truncate -s 64M fs; mkfs.ext4 -q fs; mount -o loop fs mnt
            truncate -s 1G mnt/disk; echo mounted; exec sleep 3000";
        let network = Network::new();
        let host: Host = network.host(1);
        let client: Host = network.host(2);
        let server = Server::new(&host);
        let mut mounter: Process =
            host.command("sh").args(["-ec", SETUP]).current_dir(server.folder().path()).start();
        mounter.wait_for_output("mounted");
        let mount: PathBuf = format!("/proc/{}/cwd/mnt", mounter.id()).into();
        let (device, opened) = host.loop_device(&mount.join("disk"));
        Self { server, network, host, client, device, opened, mount, _mounter: mounter }
    }

    /// Serves the slow disk, and returns the healthy unit.
    fn serve(&mut self, who_and_unit: &str) -> Exported {
        self.server.disk("healthy.img", MIB);
        self.server.args(&["--threads", "1", "--nbd", "on"]).start(&format!(
            "user {who_and_unit} {} 0 -1 -1\nuser 192.0.2.2 1 healthy.img 0 -1 -1\nson\n",
            self.device
        ));
        Exported::new(&self.client, "", "nd1")
    }

    /// A number from the device's `stat`.
    fn statistic(&self, field: usize) -> u64 {
        let name: &str = self.device.trim_start_matches("/dev/");
        let text: String = fs::read_to_string(format!("/sys/block/{name}/stat")).unwrap();
        text.split_whitespace().nth(field).unwrap().parse().unwrap()
    }

    fn wait_for_in_flight(&self, count: u64) {
        wait_until("requests to reach the disk", || self.statistic(8) >= count);
    }

    fn discarded_bytes(&self) -> u64 {
        self.statistic(13) * 512
    }
}

/// The device serves its queue in order, and is stuck on one write until this is dropped.
struct Held<'a> {
    site: &'a Site,
    /// They cannot end before the device moves again.
    waiters: Vec<Process>,
}

impl<'a> Held<'a> {
    fn new(site: &'a Site) -> Self {
        site.host.command("fsfreeze").arg("--freeze").arg(&site.mount).check();
        let mut dd = site.host.command("dd");
        dd.args(["if=/dev/zero", "bs=1M", "seek=1023", "count=1", "oflag=direct"]);
        let held = Self { site, waiters: vec![dd.arg(format!("of={}", site.device)).start()] };
        site.wait_for_in_flight(1);
        held
    }
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        self.site.host.command("fsfreeze").arg("--unfreeze").arg(&self.site.mount).run();
    }
}

#[track_caller]
fn assert_goes_on(healthy: &mut Exported) {
    for round in 0..50 {
        let deadline: Instant = Instant::now() + GIVE_UP;
        let gives_up = || Instant::now() > deadline;
        let data: Vec<u8> = random_bytes(round, 4096);
        let written = healthy.try_request(NbdRequest::Write { offset: 0, data: &data }, &gives_up);
        assert!(written.is_some(), "the healthy unit stopped after {round} rounds");
        let read = healthy.try_request(NbdRequest::Read { offset: 0, length: 4096 }, &gives_up);
        assert!(read == Some(Ok(data)), "the healthy unit stopped after {round} rounds");
    }
}

/// They are too far apart to be merged or read ahead.
fn start_cold_reads(unit: &mut RawNbd) {
    let read = |index: u64| RawNbd::request(READ, index, (index + 16) * 4 * MIB, 4096);
    unit.0.send(&[&(0..COLD_READS).flat_map(read).collect::<Vec<u8>>()]);
}

fn finish_cold_reads(unit: &mut RawNbd) {
    for _ in 0..COLD_READS {
        assert_eq!(unit.reply().0, 0);
        assert_eq!(unit.0.take(4096), [0; 4096]);
    }
}

#[test]
fn cold_reads_that_fill_a_disks_queue_hold_up_no_other_unit() {
    let mut site = Site::new();
    let mut healthy: Exported = site.serve("0 0");
    let mut slow = RawNbd::open(&site.client, "ndp0");
    let mut cached = RawNbd::open(&site.client, "ndp0");
    assert_eq!(cached.read(0, 4096), Ok(vec![0; 4096]));
    let held = Held::new(&site);
    start_cold_reads(&mut slow);
    site.wait_for_in_flight(32);
    assert_goes_on(&mut healthy);
    assert_eq!(cached.read(0, 4096), Ok(vec![0; 4096]), "what is cached overtakes the cold reads");
    drop(held);
    finish_cold_reads(&mut slow);
}

/// Linux marks one page of each readahead, and whoever reads that page starts the next.
#[test]
fn a_cached_read_starts_no_readahead_into_a_queue_that_another_program_has_filled() {
    let mut site = Site::new();
    let mut healthy: Exported = site.serve("192.0.2.2 0");
    let mut slow = RawNbd::open(&site.client, "nd0");
    assert_eq!(slow.read(0, 4096), Ok(vec![0; 4096]));
    let mut held = Held::new(&site);
    let mut fio = site.host.command("fio");
    fio.args(["--name=fill", "--rw=randread", "--direct=1", "--ioengine=libaio", "--thread"]);
    fio.args(["--iodepth=256", "--number_ios=256", "--filename", &site.device]);
    held.waiters.push(fio.start());
    site.wait_for_in_flight(128);
    slow.0.send(&[&RawNbd::request(READ, 0, 4096, 12_288)]);
    assert_goes_on(&mut healthy);
    drop(held);
    assert_eq!(slow.reply().0, 0);
}

/// Zeroing holds a lock that every read of an uncached page needs.
#[test]
fn a_long_zeroing_holds_up_no_other_unit() {
    let mut site = Site::new();
    let mut healthy: Exported = site.serve("192.0.2.2 0");
    let mut slow = RawNbd::open(&site.client, "nd0");
    assert_eq!(slow.write(0, &[1; 4096]), 0);
    let held = Held::new(&site);
    let before: u64 = site.statistic(8);
    slow.0.send(&[&RawNbd::request(WRITE_ZEROES, 0, 0, 8 << 20)]);
    site.wait_for_in_flight(before + 1);
    slow.0.send(&[&RawNbd::request(READ, 1, 64 * MIB, 4096)]);
    assert_goes_on(&mut healthy);
    drop(held);
    for _ in 0..2 {
        let (error, cookie) = slow.reply();
        assert_eq!(error, 0);
        slow.0.take(cookie as usize * 4096);
    }
    assert_eq!(slow.read(0, 4096), Ok(vec![0; 4096]));
}

#[test]
fn a_discard_reaches_a_block_device_as_a_discard() {
    let mut site = Site::new();
    let _healthy: Exported = site.serve("192.0.2.2 0");
    let mut unit = RawNbd::open(&site.client, "nd0");
    let data: Vec<u8> = random_bytes(1, 4 << 20);
    let mut ask = |kind: u16, offset: u64, length: u64| {
        unit.0.send(&[&RawNbd::request(kind, 0, offset, length as u32)]);
        assert_eq!(unit.reply().0, 0);
    };
    let device: File = File::options().write(true).open(&site.device).unwrap();
    device.write_all_at(&data, 0).unwrap();
    let before: u64 = site.discarded_bytes();
    // The parts of pages at its ends are dirty, and must reach the disk all the same.
    ask(TRIM, MIB - 512, MIB + 1024);
    assert_eq!(site.discarded_bytes() - before, MIB);
    ask(TRIM, 512, 512);
    ask(WRITE_ZEROES, 3 * MIB, 1536);
    assert_eq!(site.discarded_bytes() - before, MIB, "zeroing must not rely on a discard");
    device.sync_all().unwrap();

    let mut expected: Vec<u8> = data;
    expected[1 << 20..2 << 20].fill(0);
    expected[3 << 20..][..1536].fill(0);
    let stored: File = File::open(site.mount.join("disk")).unwrap();
    for file in [&site.opened, &stored] {
        let mut found: Vec<u8> = vec![0; expected.len()];
        file.read_exact_at(&mut found, 0).unwrap();
        assert!(found == expected);
    }
}

/// Together they ask for more buffers than a poll group has.
#[test]
fn a_room_that_waits_for_one_disk_leaves_buffers_for_other_units() {
    let mut site = Site::new();
    let mut healthy: Exported = site.serve("0 0");
    let room: Vec<Host> = (10..16).map(|number| site.network.host(number)).collect();
    let mut readers: Vec<RawNbd> = Vec::new();
    for host in &room {
        readers.extend((0..30).map(|_| RawNbd::open(host, "ndp0")));
    }
    let held = Held::new(&site);
    readers.iter_mut().for_each(start_cold_reads);
    site.wait_for_in_flight(32);
    assert_goes_on(&mut healthy);
    drop(held);
    readers.iter_mut().for_each(finish_cold_reads);
}
