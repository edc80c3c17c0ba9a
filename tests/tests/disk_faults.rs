//! Disks that fill up, fail and hang, under one unit of a server that has one thread.

use nd_base::{Op, Request};
use nd_lab::{Host, Network, PATIENCE, Process, Run, Scratch, Server, wait_until};
use nd_server::disks::{Disks, Ring, Task};
use nd_sys::{Region, wait_readable};
use nd_tests::{Exported, Load, client};
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};
use store::FileStore;

const EIO: u32 = 5;
const ENOSPC: u32 = 28;

struct Site {
    server: Server,
    host: Host,
    client: Host,
    /// Where the server finds what `setup` mounted on `mnt`.
    mount: PathBuf,
    _mounter: Process,
}

impl Site {
    fn new(setup: &str) -> Self {
        let network = Network::new();
        let host = network.host(1);
        let client = network.host(2);
        let server = Server::new(&host);
        let script = format!("mkdir mnt; {setup}; echo mounted; exec sleep 3000");
        let mut mounter =
            host.command("sh").args(["-ec", &script]).current_dir(server.folder().path()).start();
        mounter.wait_for_output("mounted");
        Self {
            mount: format!("/proc/{}/cwd/mnt", mounter.id()).into(),
            _mounter: mounter,
            server,
            host,
            client,
        }
    }

    /// Serves `device` as nd0, and starts a load on a healthy nd1.
    fn serve(&mut self, device: &str) -> Load {
        self.server.disk("healthy.img", 1 << 20);
        self.server.args(&["--threads", "1"]).start(&format!(
            "user 192.0.2.2 0 {device} 0 -1 -1\nuser 192.0.2.2 1 healthy.img 0 -1 -1\nson\n"
        ));
        Load::start(Exported::new(&self.client, "", "nd1"))
    }

    fn assert_unharmed(&self, load: Load) {
        load.wait_for_rounds(20);
        assert!(load.finish() == fs::read(self.server.folder().join("healthy.img")).unwrap());
    }
}

const SMALL: &str = "mount -t tmpfs -o size=1M none mnt; truncate -s 8M mnt/disk";

#[test]
fn a_full_or_broken_disk_fails_its_requests_at_once_and_no_others() {
    for transport in ["--transport tcp", "--transport udp", "--transport ip"] {
        let mut site = Site::new(SMALL);
        let disk = site.mount.join("disk");
        let load = site.serve(disk.to_str().unwrap());
        let mut unit = Exported::new(&site.client, transport, "nd0");
        assert_eq!(
            (unit.write(0, &[1; 1 << 20]), unit.write(2 << 20, &[2; 4096])),
            (Ok(()), Err(ENOSPC))
        );
        assert_eq!((unit.write(0, &[3; 512]), unit.flush()), (Ok(()), Ok(())));
        assert_eq!(unit.read(0, 1024).unwrap(), [[3; 512], [1; 512]].concat());
        File::options().write(true).open(disk).unwrap().set_len(4096).unwrap();
        assert_eq!(unit.read(8192, 512), Err(EIO));
        assert_eq!(site.server.status()["open_units"][0]["errors"], 2, "each was tried just once");
        assert!(
            site.server
                .log()
                .contains("192.0.2.2's nd0 failed: Write at byte 2097152: No space left")
        );
        site.assert_unharmed(load);
    }
}

#[test]
fn a_failed_flush_is_never_hidden_by_a_later_one() {
    let mut site = Site::new(SMALL);
    let (device, held) = site.host.loop_device(&site.mount.join("disk"));
    let load = site.serve(&device);
    let mut unit = Exported::new(&site.client, "", "nd0");
    assert_eq!(unit.write(0, &[1; 2 << 20]), Ok(()));
    assert!(unit.flush().is_err());
    // Linux itself now calls the device clean.
    let _ = held.sync_all();
    assert!(held.sync_all().is_ok() && unit.flush().is_err());
    site.server.restart();
    assert!(unit.flush().is_err());
    site.assert_unharmed(load);
}

/// The device takes a write into its cache, and finds only at the flush that there is no room.
#[test]
fn a_write_to_a_sync_unit_is_answered_only_after_its_flush() {
    let mut site = Site::new(SMALL);
    let (device, _held) = site.host.loop_device(&site.mount.join("disk"));
    site.server.start(&format!("user 192.0.2.2 0 {device} 0 -1 -1 sync\nson\n"));
    let mut unit = Exported::new(&site.client, "", "nd0");
    assert_eq!(unit.write(0, &[1; 4096]), Ok(()));
    assert_eq!(fs::read(site.mount.join("disk")).unwrap()[..4096], [1; 4096]);
    assert!(unit.write(0, &[2; 2 << 20]).is_err());
}

const FREEZABLE: &str =
    "truncate -s 32M fs; mkfs.ext4 -q fs; mount -o loop fs mnt; truncate -s 8M mnt/disk";

/// A file system whose writers hang until this is dropped.
struct Frozen<'a>(&'a Site);

impl<'a> Frozen<'a> {
    fn new(site: &'a Site) -> Self {
        site.host.command("fsfreeze").arg("--freeze").arg(&site.mount).check();
        Self(site)
    }
}

impl Drop for Frozen<'_> {
    fn drop(&mut self) {
        self.0.host.command("fsfreeze").arg("--unfreeze").arg(&self.0.mount).run();
    }
}

#[test]
fn a_disk_that_hangs_holds_up_no_other() {
    let mut site = Site::new(FREEZABLE);
    let load = site.serve(&site.mount.join("disk").display().to_string());
    site.assert_unharmed(load);
    let rate =
        || client(&site.client, "bench nd1 --rw randwrite --destroy-data --seconds 1").check();
    let mut unit = Exported::new(&site.client, "", "nd0");
    let usual = rate();

    let frozen = Frozen::new(&site);
    for index in 0..64 {
        unit.start_write(index << 16, &[7; 4096]);
    }
    println!("beside a healthy disk: {usual}beside one that hangs: {}", rate());
    assert!(!unit.has_answered() && !unit.process.output().contains("not responding"));
    drop(frozen);
    for _ in 0..64 {
        unit.finish().unwrap();
    }
    wait_until("the writes to land", || fs::read(site.mount.join("disk")).unwrap()[63 << 16] == 7);
}

/// The kernel has 64 queues for writes to files, so some of these files share the stuck one's.
#[test]
fn a_write_that_hangs_in_io_uring_holds_up_no_other_file() {
    const HEALTHY: usize = 500;
    let site = Site::new(FREEZABLE);
    let folder = Scratch::new();
    let (_region, mut buffers) = Region::with_buffers(HEALTHY + 1, 4096).unwrap();
    let mut write = |key: usize, file: &Path| Task {
        key,
        store: Arc::new(FileStore::open(file, true).unwrap()),
        request: Request::new(Op::Write, 0, 4096),
        inquiry: None,
        buffer: buffers.pop(),
    };
    let mut ring = Ring::new().unwrap();
    let stuck = write(HEALTHY, &site.mount.join("disk"));
    let finish = |ring: &mut Ring, count: usize| {
        let mut finished = Vec::new();
        let deadline = Instant::now() + PATIENCE;
        ring.poll(&mut finished);
        while finished.len() < count {
            assert!(Instant::now() < deadline, "only {} writes have ended", finished.len());
            wait_readable(ring.fds(), Some(deadline));
            ring.poll(&mut finished);
        }
        assert!(finished.iter().all(|(_, result)| result.is_ok()));
        finished.iter().map(|(task, _)| task.key).max()
    };
    let frozen = Frozen::new(&site);
    ring.start(stuck);
    for key in 0..HEALTHY {
        ring.start(write(key, &folder.disk(&key.to_string(), 4096)));
    }
    assert_eq!(finish(&mut ring, HEALTHY), Some(HEALTHY - 1));
    drop(frozen);
    assert_eq!(finish(&mut ring, 1), Some(HEALTHY));
}

#[test]
fn a_server_is_not_ready_while_its_state_folder_hangs() {
    let network = Network::new();
    let mut server = Server::new(&network.host(1));
    let records = server.folder().join("state/writers.json.new");
    fs::create_dir(server.folder().join("state")).unwrap();
    Command::new("mkfifo").arg(&records).check();
    let is_released = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            // Time enough for a server that did not wait to say that it is ready.
            std::thread::sleep(Duration::from_secs(1));
            is_released.store(true, SeqCst);
            fs::read(&records).unwrap();
        });
        server.start("son\n");
        assert!(is_released.load(SeqCst));
    });
}
