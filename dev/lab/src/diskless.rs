//! What a diskless machine boots from: an initramfs, an address, and a small root file system.

use std::fs::{self, File};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use nd_boot::Initramfs;

use crate::{AGENT, Host, Kernel, Network, Process, Run, Scratch, Server, address, mac, program};

const INITTAB: &str = "\
::once:/bin/sh -c 'exec /bin/sh /etc/agent 2> /dev/null'
::respawn:-/bin/cttyhack /bin/sh -l
::shutdown:/bin/sh /etc/stop
";
const STOP: &str = "swapoff /dev/nd1; umount /pub; mount -o remount,ro /\n";
/// Through init, these would kill nd-client, and the kernel would complain of the disk that it had finished with.
const PROFILE: &str = r"cat /etc/motd
PS1='diskless:\w# '
alias reboot='sh /etc/stop; reboot -f' poweroff='sh /etc/stop; poweroff -f'
";

/// A server's disk for one diskless client: nd0, nd1 and ndp0, each with a margin of other bytes on both sides.
pub struct BootDisk {
    /// Its file, in the folder of the server.
    pub path: PathBuf,
}

/// A part of a [`BootDisk`], in bytes.
pub type Slice = std::ops::Range<u64>;

impl BootDisk {
    /// ext4, with busybox, its init and the [`AGENT`].
    pub const ROOT: Slice = 1 << 20..65 << 20;
    /// Blank.
    pub const SWAP: Slice = 66 << 20..130 << 20;
    /// ext4, with a file `README`.
    pub const PUBLIC: Slice = 131 << 20..139 << 20;
    /// The size of the whole disk.
    pub const BYTES: u64 = 140 << 20;

    /// Makes `disk.img` in the server's folder. `motd` greets whoever is at the console.
    pub fn new(server: &Server, motd: &str) -> Self {
        let disk = Self { path: server.disk("disk.img", Self::BYTES) };
        let margins = [0, Self::ROOT.end, Self::SWAP.end, Self::PUBLIC.end];
        let file = File::options().write(true).open(&disk.path).expect("opening the disk");
        for offset in margins {
            std::os::unix::fs::FileExt::write_all_at(&file, &b"not nd's".repeat(1 << 17), offset)
                .expect("writing a margin");
        }

        let files = Scratch::new();
        files.script(
            "root/bin/busybox",
            fs::read("/bin/busybox").expect("reading busybox, of busybox-static"),
        );
        files.write("root/etc/agent", AGENT);
        files.write("root/etc/inittab", INITTAB);
        files.write("root/etc/motd", motd);
        files.write("root/etc/passwd", "root:x:0:0::/root:/bin/sh\n");
        files.write("root/etc/profile", PROFILE);
        files.write("root/etc/stop", STOP);
        let root = files.join("root");
        for folder in ["dev", "proc", "root", "run", "sbin", "sys", "tmp"] {
            fs::create_dir(root.join(folder)).expect("making a folder");
        }
        let applets = Command::new("/bin/busybox").arg("--list").check();
        let links = applets
            .lines()
            .filter(|&applet| applet != "busybox")
            .map(|applet| format!("bin/{applet}"));
        for link in links.chain(["sbin/init".into()]) {
            symlink("/bin/busybox", root.join(link)).expect("linking to busybox");
        }
        disk.format(Self::ROOT, &root);
        files.write("pub/README", "Every machine can read this unit, and none can write it.\n");
        disk.format(Self::PUBLIC, &files.join("pub"));
        disk
    }

    /// A table that gives the disk to machine `number`.
    pub fn table(number: u8) -> String {
        let client = address(number).to_string();
        let units =
            [(client.as_str(), 0, Self::ROOT), (&client, 1, Self::SWAP), ("0", 0, Self::PUBLIC)];
        let lines = units.map(|(client, unit, slice)| {
            format!(
                "user {client} {unit} disk.img {} {} -1\n",
                slice.start / 512,
                (slice.end - slice.start) / 512
            )
        });
        lines.concat() + "son\n"
    }

    /// Insists that e2fsck finds nd0 unmounted cleanly and without a fault.
    #[track_caller]
    pub fn assert_root_clean(&self) {
        let root = format!("{}?offset={}", self.path.display(), Self::ROOT.start);
        // Told to change nothing, e2fsck only warns of a journal that needs replaying.
        let report = Command::new("/sbin/e2fsck").args(["-f", "-n", &root]).check();
        assert!(
            !report.contains("journal") && !report.contains("? no"),
            "nd0 is not clean:\n{report}"
        );
    }

    fn format(&self, slice: Slice, files: &Path) {
        let mut mke2fs = Command::new("/sbin/mke2fs");
        mke2fs.args([
            "-q",
            "-F",
            "-t",
            "ext4",
            "-b",
            "4096",
            "-E",
            &format!("offset={},nodiscard", slice.start),
        ]);
        mke2fs
            .arg("-d")
            .arg(files)
            .arg(&self.path)
            .arg(format!("{}k", (slice.end - slice.start) >> 10))
            .check();
    }
}

/// Builds nd's initramfs for QEMU's devices, uncompressed, in `folder`.
pub fn initramfs(folder: &Scratch, kernel: Kernel, rdma: bool) -> PathBuf {
    let mut recipe = Initramfs::new(kernel.modules(), program("nd-init"), program("nd-client"));
    recipe.rdma = rdma;
    recipe.minimal = true;
    recipe.compress = false;
    let path = folder.join("initramfs");
    recipe.write(&path).expect("building the initramfs");
    path
}

/// dnsmasq, as machine 254 of a network.
pub struct Dhcp {
    dnsmasq: Process,
    _host: Host,
}

impl Dhcp {
    /// Gives each machine of `numbers` its [`address`] and the name `machineN`.
    pub fn start(network: &Network, numbers: &[u8]) -> Self {
        Self::start_with(network, numbers, &[])
    }

    /// The same, with more of dnsmasq's options.
    pub fn start_with(network: &Network, numbers: &[u8], options: &[&str]) -> Self {
        let host = network.host(254);
        let mut command = host.command("/usr/sbin/dnsmasq");
        command.args([
            "--no-daemon",
            "--conf-file=/dev/null",
            "--port=0",
            "--leasefile-ro",
            "--no-ping",
        ]);
        command.args(["--log-facility=-", "--dhcp-range=192.0.2.0,static"]);
        command.args(
            numbers.iter().map(|&n| format!("--dhcp-host={},{},machine{n}", mac(n), address(n))),
        );
        let mut dnsmasq = command.args(options).start();
        dnsmasq.wait_for_output("static leases only");
        Self { dnsmasq, _host: host }
    }

    /// Waits until another can take its place on `network`.
    pub fn stop(self, network: &Network) {
        drop(self);
        let port = || network.command("ip").args(["link", "show", "port254"]).run();
        crate::wait_until("dnsmasq's port to go", || port().status != 0);
    }

    /// What dnsmasq has logged, with a line for each DHCP message.
    pub fn log(&self) -> String {
        self.dnsmasq.output()
    }
}
