//! A client that runs from its units waits while the server has no room, and loses nothing.

use nd_base::{TableVersion, UnitName};
use nd_control::images::Stage;
use nd_lab::{Guest, Host, Kernel, Network, Process, Run, Server, address, wait_until};
use nd_server::layout::{Client, Layout, Unit};
use nd_server::{Options, progress::Sighting};
use nd_tests::Exported;
use std::{fs, path::PathBuf, sync::Arc};

const ENOSPC: u32 = 28;
const MIB: usize = 1 << 20;
const WAITS: &str = "nd0: the server has no room for more";

/// A sparse disk of 8 MiB on a file system that has room for just 1 MiB of it, until `filler` goes.
struct Site {
    server: Server,
    mount: PathBuf,
    network: Network,
    _mounter: Process,
}

impl Site {
    fn new() -> Self {
        let network = Network::new();
        let host: Host = network.host(1);
        let server = Server::new(&host);
        let script: &str = "mkdir mnt; mount -t tmpfs -o size=9M none mnt; truncate -s 8M mnt/disk
            fallocate -l 8M mnt/filler; echo mounted; exec sleep 600";
        let mut mounter: Process =
            host.command("sh").args(["-ec", script]).current_dir(server.folder().path()).start();
        mounter.wait_for_output("mounted");
        let mount: PathBuf = format!("/proc/{}/cwd/mnt", mounter.id()).into();
        Self { server, mount, network, _mounter: mounter }
    }

    fn serve_file(&mut self) {
        let disk: PathBuf = self.mount.join("disk");
        self.server.start(&format!("user 192.0.2.2 0 {} 0 -1 -1\nson\n", disk.display()));
    }

    fn make_room(&self) {
        fs::remove_file(self.mount.join("filler")).unwrap();
    }

    fn disk(&self) -> Vec<u8> {
        fs::read(self.mount.join("disk")).unwrap()
    }
}

#[test]
fn writes_wait_in_order_while_reads_and_rewrites_go_on() {
    let mut site: Site = Site::new();
    site.serve_file();
    let machine: Host = site.network.host(2);
    let mut unit: Exported = Exported::new(&machine, "", "nd0 --when-full wait");
    unit.write(0, &[1; MIB]).unwrap();
    unit.start_write(MIB - 4096, &[2; 8192]);
    // There is room for this one, but it must not pass the other.
    unit.start_write(MIB - 4096, &[3; 4096]);
    unit.process.wait_for_output(WAITS);
    unit.write(0, &[4; 512]).and(unit.flush()).unwrap();
    site.server.restart();
    assert_eq!(unit.read(0, 1024), Ok([[4; 512], [1; 512]].concat()));
    assert!(!unit.has_answered());

    site.make_room();
    unit.finish().and(unit.finish()).and(unit.flush()).unwrap();
    assert!(site.disk()[MIB - 4096..MIB + 4096] == [[3; 4096], [2; 4096]].concat());
    unit.process.wait_for_output("nd0: the server has room again");
}

#[test]
fn a_diskless_machine_waits_unasked() {
    let program: PathBuf = nd_lab::program("nd-client");
    let mut site: Site = Site::new();
    site.serve_file();
    let guest: Guest = Guest::builder().kernel(Kernel::V6_12).nic(&site.network, 2).start();
    let data: Vec<u8> = nd_tests::random_bytes(1, 2 * MIB);
    fs::write(guest.shared().join("data"), &data).unwrap();
    // As nd-init does, from either kind of initramfs.
    guest.check(&format!("{program:?} attach --on-version-change reboot nd0"));
    let writer = guest.spawn("dd if=data of=/dev/nd0 bs=256K oflag=direct conv=fsync");
    wait_until("the writer to wait", || {
        assert!(writer.is_running(), "{}", writer.output());
        guest.console().contains(WAITS)
    });
    guest.check("dd if=/dev/nd0 bs=4K count=1 iflag=direct | cmp -n 4K - data");
    site.make_room();
    assert_eq!(writer.wait().0, 0, "{}", writer.output());
    assert!(site.disk()[..2 * MIB] == data);
}

/// The simulation has the older clients, for which the server does the waiting.
#[test]
fn a_client_that_asks_for_errors_gets_them_even_on_a_machine_that_booted_from_the_server() {
    let site: Site = Site::new();
    let store = store::FileStore::open(&site.mount.join("disk"), true).unwrap();
    let root: Unit = Unit { store: Some(Arc::new(store)), ..Unit::default() };
    let client: Client = Client {
        name: "pc".into(),
        addresses: vec![address(2).into()],
        units: [(UnitName::ROOT, root)].into(),
        ..Client::default()
    };
    let layout: Layout =
        Layout::new(TableVersion::default(), true, vec![client], Default::default());
    layout.progress.note(0, Sighting { name: Some("pc"), ..Sighting::default() }, Stage::Kernel);
    let options: Options =
        Options { state_dir: site.server.folder().path().into(), ..Options::default() };
    let [host, machine] = Host::pair(1500);
    let _server = host.enter(|| nd_server::Server::start(options, layout).unwrap());
    let mut unit: Exported = Exported::new(&machine, "", "nd0");
    assert_eq!(unit.write(0, &[1; 2 * MIB]), Err(ENOSPC));
}
