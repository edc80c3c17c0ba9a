//! Disks that fill up, fail and hang, under one unit of a server that has one thread.

use nd_lab::{Host, Network, Process, Run, Server, wait_until};
use nd_tests::{Exported, Load, client};
use std::fs::{self, File};
use std::path::PathBuf;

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
        let (host, client) = (network.host(1), network.host(2));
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
    for transport in ["--transport udp", "--transport ip"] {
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

/// A file system whose writers hang until this is dropped.
struct Frozen<'a>(&'a Site);

impl Drop for Frozen<'_> {
    fn drop(&mut self) {
        self.0.host.command("fsfreeze").arg("--unfreeze").arg(&self.0.mount).run();
    }
}

#[test]
fn a_disk_that_hangs_holds_up_no_other() {
    let mut site = Site::new(
        "truncate -s 32M fs; mkfs.ext4 -q fs; mount -o loop fs mnt; truncate -s 8M mnt/disk",
    );
    let load = site.serve(&site.mount.join("disk").display().to_string());
    site.assert_unharmed(load);
    let rate =
        || client(&site.client, "bench nd1 --rw randwrite --destroy-data --seconds 1").check();
    let mut unit = Exported::new(&site.client, "", "nd0");
    let usual = rate();

    site.host.command("fsfreeze").arg("--freeze").arg(&site.mount).check();
    let frozen = Frozen(&site);
    (0..64).for_each(|index| unit.start_write(index << 16, &[7; 4096]));
    println!("beside a healthy disk: {usual}beside one that hangs: {}", rate());
    assert!(!unit.has_answered() && !unit.process.output().contains("not responding"));
    drop(frozen);
    (0..64).for_each(|_| unit.finish().unwrap());
    wait_until("the writes to land", || fs::read(site.mount.join("disk")).unwrap()[63 << 16] == 7);
}
