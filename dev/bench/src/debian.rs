//! The default Debian image, a real boot of it with no nd in the way, and the requests of that boot.

use crate::other_servers::start_peer;
use nd_base::{Op, Request};
use nd_lab::{Dhcp, Firmware, Guest, Host, Kernel, Network, Process, Run, Scratch, Server};
use nd_lab::{cached, debian_system, image_build, kernel_arguments, quote, wait_for};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;
use std::time::{Duration, Instant};
use std::{fs, thread};

pub const WEB_PORT: u16 = 8080;
const PATIENCE: Duration = Duration::from_secs(1200);
/// After the login prompt, systemd has finished within this time.
const SETTLING: Duration = Duration::from_secs(3);

/// A folder that has the image, its kernel and initramfs, and once a machine has booted it, that boot's requests.
pub struct Debian {
    folder: PathBuf,
    requests: OnceLock<Vec<Request>>,
}

/// What a boot took, from power-on.
#[derive(Clone, Copy)]
pub struct Boot {
    /// Until the login prompt.
    pub seconds: f64,
    /// What the machine has received when systemd has finished, with the headers of every frame.
    pub bytes: u64,
}

impl Debian {
    /// Uses what is in `folder`, or else builds it there.
    pub fn in_folder(folder: &Path) -> Self {
        fs::create_dir_all(folder).unwrap();
        let debian = Self { folder: folder.canonicalize().unwrap(), requests: OnceLock::new() };
        if !debian.image().exists() {
            let mut build: Command = image_build(&debian.image());
            build.arg("--from").arg(debian_system(&[]));
            build.arg(format!("--kernel-options={}", kernel_arguments()));
            build.start().wait_within(PATIENCE).success();
            for name in ["vmlinuz", "initrd.img"] {
                let dump: String = format!("dump /boot/{name}-{} {name}", Kernel::V6_1.release());
                Command::new("/sbin/debugfs")
                    .args(["-R", &dump, "debian.img"])
                    .current_dir(folder)
                    .check();
            }
        }
        debian
    }

    pub fn image(&self) -> PathBuf {
        self.folder.join("debian.img")
    }

    /// A server that boots every machine of the network from a clone of the image.
    pub fn serve(&self, host: &Host) -> Server {
        let mut server = Server::new(host);
        server
            .args(&["--dhcp", "serve"])
            .start(&format!("ether 192.0.2.2 {}\nson\n", nd_lab::mac(2)));
        self.publish(&server);
        server.ndctl(&["clone", "192.0.2.0/24", "0", "ndp0", "keep", "swap=256M"]);
        server
    }

    /// Makes a new generation, which has no boot set. Returns its file.
    pub fn publish(&self, server: &Server) -> PathBuf {
        server.ndctl(&["publish", "ndp0", self.image().to_str().unwrap()]);
        current_generation(server)
    }

    /// Serves the image's kernel and initramfs by HTTP.
    pub fn start_web_server(&self, host: &Host) -> Process {
        start_peer(
            host,
            WEB_PORT,
            &format!("busybox httpd -f -p {WEB_PORT} -h {}", quote(&self.folder)),
        )
    }

    /// Boots the image as machine 2, on the kernel's NBD driver and nbdkit, with Debian's own initramfs for that.
    pub fn boot_on_nbd(&self, network: &Network, host: &Host, rate: &str) -> Boot {
        fs::copy(stock_initramfs(), self.folder.join("stock.img")).unwrap();
        let url: String = format!("http://192.0.2.1:{WEB_PORT}");
        let script: String = format!(
            "#!ipxe\nkernel {url}/vmlinuz root=/dev/nbd0 rw nbdroot=192.0.2.1:/nd0 {}\ninitrd {url}/stock.img\nboot\n",
            kernel_arguments()
        );
        fs::write(self.folder.join("boot.ipxe"), script).unwrap();
        let _web: Process = self.start_web_server(host);
        let dhcp = Dhcp::start_with(network, &[2], &[&format!("--dhcp-boot={url}/boot.ipxe")]);
        let scratch = Scratch::new();
        let log: PathBuf = scratch.join("log");
        let command: String = format!(
            "nbdkit -f --filter=log --filter=cow file {} logfile={}",
            quote(self.image()),
            quote(&log)
        );
        let _nbdkit: Process = start_peer(host, 10809, &command);
        let boot: Boot = boot_machine(network, rate);
        fs::copy(log, self.folder.join("boot.log")).unwrap();
        dhcp.stop(network);
        boot
    }

    /// What a machine asked of its disk from power-on until systemd had finished.
    pub fn recorded_boot(&self) -> &[Request] {
        self.requests.get_or_init(|| {
            let log: PathBuf = self.folder.join("boot.log");
            if !log.exists() {
                let network = Network::new();
                self.boot_on_nbd(&network, &network.host(1), "1gbit");
            }
            fs::read_to_string(log).unwrap().lines().flat_map(requests_in).collect()
        })
    }
}

/// Of one line of nbdkit's log. A write with FUA is a write and a flush.
fn requests_in(line: &str) -> Vec<Request> {
    let number = |name: &str| {
        let digits: &str = line.split(' ').find_map(|word| word.strip_prefix(name)).expect(line);
        u64::from_str_radix(digits, 16).expect(line)
    };
    let transfer = |op: Op| Request::new(op, number("offset=0x"), number("count=0x") as u32);
    match line.split(' ').nth(3) {
        Some("Read") => vec![transfer(Op::Read)],
        Some("Write") if line.contains("fua=1") => vec![transfer(Op::Write), Request::FLUSH],
        Some("Write") => vec![transfer(Op::Write)],
        Some("Flush") => vec![Request::FLUSH],
        _ => Vec::new(),
    }
}

pub fn current_generation(server: &Server) -> PathBuf {
    let status: serde_json::Value = server.status();
    let mut generations = status["generations"].as_array().unwrap().iter();
    generations.find(|one| one["is_current"] == true).unwrap()["file"].as_str().unwrap().into()
}

/// Returns the file of the current generation's boot set, once the server has made one.
pub fn wait_for_boot_set(server: &Server) -> PathBuf {
    let file: PathBuf = current_generation(server).with_extension("boot");
    wait_for("a boot set", nd_lab::PATIENCE, || file.exists().then_some(()));
    file
}

/// Switches machine 2 on behind a link of `rate`, and off again once it has booted.
pub fn boot_machine(network: &Network, rate: &str) -> Boot {
    let started: Instant = Instant::now();
    let guest: Guest =
        Guest::builder().firmware(Firmware::Bios).nic(network, 2).memory_mib(1024).start();
    shape(network.command("tc"), "port2", rate);
    wait_for("a login prompt", nd_lab::PATIENCE, || {
        let console: String = guest.console();
        let has_failed: bool =
            ["No bootable device", "(initramfs)"].iter().any(|text| console.contains(text));
        assert!(!has_failed, "{console}");
        console.contains(" login: ").then_some(())
    });
    let seconds: f64 = started.elapsed().as_secs_f64();
    thread::sleep(SETTLING);
    let report: String =
        network.command("tc").args("-s -j qdisc show dev port2".split(' ')).check();
    let report: serde_json::Value = serde_json::from_str(&report).unwrap();
    guest.pull_power();
    Boot { seconds, bytes: report[0]["bytes"].as_u64().unwrap() }
}

/// Limits what leaves `interface`. `tc` is that program, in the interface's namespace.
pub fn shape(mut tc: Command, interface: &str, rate: &str) {
    tc.args(
        format!("qdisc add dev {interface} root tbf rate {rate} burst 256k latency 50ms")
            .split(' '),
    )
    .check();
}

/// What `MODULES=netboot` and the package nbd-client make, with nothing of nd in it.
fn stock_initramfs() -> PathBuf {
    let release: &str = Kernel::V6_1.release();
    let folder: PathBuf = cached(&format!("nbd-initramfs-{release}"), |folder| {
        let files = Scratch::new();
        files.script("etc/initramfs-tools/hooks/nd", "#!/bin/sh\n");
        files.write(
            "etc/initramfs-tools/conf.d/zz-nd",
            "MODULES=netboot\nexport FSTYPE=ext4\nRESUME=none\n",
        );
        let system: PathBuf = folder.join("system.tar");
        let mut build: Command = image_build(&system);
        build
            .args(["--package", "nbd-client", "--from"])
            .arg(debian_system(&[]))
            .arg("--copy")
            .arg(files.path());
        build.start().wait_within(PATIENCE).success();
        Command::new("tar")
            .arg("-xf")
            .arg(&system)
            .arg(format!("./boot/initrd.img-{release}"))
            .current_dir(folder)
            .check();
        fs::remove_file(system).unwrap();
    });
    folder.join(format!("boot/initrd.img-{release}"))
}
