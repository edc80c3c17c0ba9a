//! Debian images for diskless guests, made by `ndctl image build`.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use crate::{AGENT, Kernel, Run, Scratch, cached, program};

const AGENT_UNIT: &str = "\
[Unit]
After=multi-user.target
[Service]
ExecStart=/usr/local/bin/busybox sh /etc/agent bash
";

/// They cost an emulated machine seconds, and nothing here needs them.
const MASKED: &[&str] = &[
    "apt-daily-upgrade.timer",
    "apt-daily.timer",
    "dev-hugepages.mount",
    "dev-mqueue.mount",
    "dpkg-db-backup.timer",
    "e2scrub_all.timer",
    "e2scrub_reap.service",
    "fstrim.timer",
    "getty-static.service",
    "getty@tty1.service",
    "ldconfig.service",
    "modprobe@.service",
    "ssh.service",
    "sys-kernel-debug.mount",
    "sys-kernel-tracing.mount",
    "systemd-binfmt.service",
    "systemd-hostnamed.service",
    "systemd-journal-flush.service",
    "systemd-update-utmp-runlevel.service",
    "systemd-update-utmp.service",
];

/// These too, except on a desktop.
const DESKTOP_SERVICES: &[&str] = &[
    "NetworkManager.service",
    "ifupdown-pre.service",
    "networking.service",
    "systemd-logind.service",
    "systemd-resolved.service",
    "systemd-timesyncd.service",
];

const BUILD_PATIENCE: Duration = Duration::from_secs(3600);

/// `ndctl image build`, with the programs that it installs brought up to date.
pub fn image_build(output: &Path) -> Command {
    program("nd-init");
    program("nd-client");
    let mut ndctl = Command::new(program("ndctl"));
    ndctl.args(["image", "build"]).arg(output);
    ndctl
}

/// Debian with its default kernel and `packages`, as a tar file for `--from`. It is installed on first use.
pub fn debian_system(packages: &[&str]) -> PathBuf {
    let mut hasher = DefaultHasher::new();
    packages.hash(&mut hasher);
    let key = format!("debian-{}-{:x}", Kernel::V6_1.release(), hasher.finish());
    let folder = cached(&key, |folder| {
        eprintln!("Installing Debian for the guests");
        let mut build = image_build(&folder.join("system.tar"));
        build.arg("--minimal").args(packages.iter().flat_map(|name| ["--package", name]));
        build.start().wait_within(BUILD_PATIENCE).success();
    });
    folder.join("system.tar")
}

/// Makes an image of `system` that runs the [`AGENT`] once it has booted. `files` are laid over it.
pub fn debian_image(output: &Path, system: &Path, files: &Scratch, arguments: &[&str]) {
    mask(files, DESKTOP_SERVICES);
    debian_desktop_image(output, system, files, arguments);
}

/// As [`debian_image`], but its network managers, logind, resolver and time client run.
pub fn debian_desktop_image(output: &Path, system: &Path, files: &Scratch, arguments: &[&str]) {
    let busybox = fs::read("/bin/busybox").expect("reading busybox, of busybox-static");
    files.script("usr/local/bin/busybox", busybox);
    files.write("etc/agent", AGENT);
    files.write("etc/systemd/system/agent.service", AGENT_UNIT);
    files.write(
        "etc/systemd/system/multi-user.target.d/agent.conf",
        "[Unit]\nWants=agent.service\n",
    );
    mask(files, MASKED);
    let mut build = image_build(output);
    build.args(["--minimal", "--from"]).arg(system).arg("--copy").arg(files.path()).args(arguments);
    build.start().wait_within(BUILD_PATIENCE).success();
}

fn mask(files: &Scratch, units: &[&str]) {
    let folder: PathBuf = files.join("etc/systemd/system");
    fs::create_dir_all(&folder).expect("making a folder");
    for unit in units {
        symlink("/dev/null", folder.join(unit)).expect("masking a unit");
    }
}

/// The file of one of Debian's packages. It is downloaded on first use.
pub fn debian_package(name: &str) -> PathBuf {
    let folder = cached(&format!("package-{name}"), |folder| {
        let download = r#"apt-get -qq download "$1" && mv ./*.deb package.deb"#;
        Command::new("sh").current_dir(folder).args(["-c", download, "sh", name]).check();
    });
    folder.join("package.deb")
}
