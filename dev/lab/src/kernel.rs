//! Debian's kernels, unpacked into the cache and never installed.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;
use std::time::Duration;

use crate::{Run, cached};

/// A kernel for guests. It is downloaded on first use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kernel {
    /// Linux 6.12, which has ublk.
    #[default]
    V6_12,
    /// Linux 6.1, which has no ublk.
    V6_1,
}

struct Unpacked {
    release: String,
    folder: PathBuf,
}

impl Kernel {
    /// What `uname -r` prints.
    pub fn release(self) -> &'static str {
        &self.unpacked().release
    }

    /// The kernel as Debian ships it, for boot loaders.
    pub fn image(self) -> PathBuf {
        self.unpacked().folder.join(format!("boot/vmlinuz-{}", self.release()))
    }

    /// The equal of `/lib/modules/RELEASE`, with its modules uncompressed.
    pub fn modules(self) -> PathBuf {
        self.unpacked().folder.join("lib/modules").join(self.release())
    }

    /// The kernel uncompressed, which QEMU starts seconds sooner.
    pub(crate) fn elf(self) -> PathBuf {
        self.unpacked().folder.join("vmlinux")
    }

    /// The files of `modules` and of all that they need, in the order of loading.
    pub(crate) fn module_files(self, modules: &[&str]) -> Vec<PathBuf> {
        let mut modprobe = Command::new("modprobe");
        modprobe.args([
            "--config=/dev/null",
            "--show-depends",
            "--set-version",
            self.release(),
            "--dirname",
        ]);
        let plan = modprobe.arg(&self.unpacked().folder).arg("--all").args(modules).check();
        let mut files = Vec::new();
        for file in plan
            .lines()
            .filter_map(|line| line.strip_prefix("insmod "))
            .map(|file| file.trim().into())
        {
            if !files.contains(&file) {
                files.push(file);
            }
        }
        files
    }

    /// A folder with `rtrs-core.ko`, `rtrs-client.ko`, `rtrs-server.ko`, `rnbd-client.ko` and `rnbd-server.ko`.
    ///
    /// Debian leaves them out, so they are built from its source on first use.
    pub fn rnbd_modules(self) -> PathBuf {
        cached(&format!("rnbd-{}", self.release()), |folder| {
            eprintln!("Building the RTRS and RNBD modules of Linux {}", self.release());
            let headers = format!("linux-headers-{}", self.release());
            let variables = [
                ("HEADERS", headers.as_str()),
                ("COMMON", &dependency(&headers, "linux-headers-")),
                ("KBUILD", &dependency(&headers, "linux-kbuild-")),
                ("SOURCE", &format!("linux-source-{}", self.series())),
            ];
            run_script(include_str!("scripts/build-rnbd.sh"), folder, &variables);
        })
    }

    fn series(self) -> &'static str {
        match self {
            Self::V6_12 => "6.12",
            Self::V6_1 => "6.1",
        }
    }

    fn unpacked(self) -> &'static Unpacked {
        static KERNELS: [OnceLock<Unpacked>; 2] = [const { OnceLock::new() }; 2];
        KERNELS[self as usize].get_or_init(|| {
            let release = self.newest_release();
            let folder = cached(&format!("linux-{release}"), |folder| {
                eprintln!("Downloading Linux {release} for the guests");
                run_script(
                    include_str!("scripts/unpack-kernel.sh"),
                    folder,
                    &[("RELEASE", &release)],
                );
            });
            Unpacked { release, folder }
        })
    }

    /// Asking apt takes seconds, so the answer is kept until apt's lists change.
    fn newest_release(self) -> String {
        use std::os::unix::fs::MetadataExt;
        let updated = fs::metadata("/var/lib/apt/lists").map_or(0, |lists| lists.mtime());
        let answer = cached(&format!("newest-{}-{updated}", self.series()), |folder| {
            let pattern = format!(
                r"^linux-image-{}\.[0-9]+(-[0-9]+|\+deb[0-9]+)-amd64$",
                self.series().replace('.', r"\.")
            );
            let found =
                Command::new("apt-cache").args(["search", "--names-only", &pattern]).check();
            let releases = found
                .lines()
                .filter_map(|line| line.split(' ').next()?.strip_prefix("linux-image-"));
            let numbers = |release: &&str| {
                release.split(['.', '-', '+']).map(|n| n.parse().ok()).collect::<Vec<Option<u32>>>()
            };
            let newest = releases.max_by_key(numbers).unwrap_or_else(|| {
                panic!("apt offers no Linux {}: the lab needs Debian 12's sources, and `apt-get update`", self.series())
            });
            fs::write(folder.join("release"), newest).expect("writing to the cache");
        });
        fs::read_to_string(answer.join("release")).expect("reading the cache")
    }
}

/// The dependency of `package` whose name starts with `prefix`.
fn dependency(package: &str, prefix: &str) -> String {
    let listing = Command::new("apt-cache").args(["depends", package]).check();
    let mut names = listing.lines().filter_map(|line| line.trim().strip_prefix("Depends: "));
    names
        .find(|name| name.starts_with(prefix))
        .unwrap_or_else(|| panic!("{package} needs no {prefix}*"))
        .to_owned()
}

fn run_script(script: &str, folder: &Path, variables: &[(&str, &str)]) {
    let mut bash = Command::new("bash");
    bash.args(["-eu", "-o", "pipefail", "-c", script])
        .current_dir(folder)
        .envs(variables.iter().copied());
    bash.start().wait_within(Duration::from_secs(3600)).success();
}
