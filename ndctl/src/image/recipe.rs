//! What the operator asks of an image, checked before any of the slow work.

use anyhow::{Context, Result, ensure};
use partition_table::read_text;
use std::path::{Path, PathBuf};
use std::{env, fs::File};

const DEFAULT_KERNEL: &str = "linux-image-amd64";
/// Where the system's tools are, whatever root's shell was given.
pub const PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
/// They conflict with each other. The first is the default.
pub const TIME_CLIENTS: [&str; 5] = ["systemd-timesyncd", "chrony", "ntp", "ntpsec", "openntpd"];
const MAX_PACKAGES: usize = 4000;

#[derive(clap::Args)]
pub struct Flags {
    /// The file to write. A name that ends in .tar gets the system's files instead, for a later --from
    pub output: PathBuf,
    /// Start from this Debian system, which is left as it is [default: a new one, from this machine's apt sources]
    #[arg(long, value_name = "FOLDER|TAR")]
    pub from: Option<PathBuf>,
    /// The Debian release, which the apt sources must offer [default: this machine's]
    #[arg(long, value_name = "NAME", conflicts_with = "from", value_parser = name)]
    pub suite: Option<String>,
    /// Install a package (may be repeated)
    #[arg(long, value_name = "NAME", value_parser = name)]
    package: Vec<String>,
    /// Install the packages that a file lists; # starts a comment
    #[arg(long, value_name = "FILE")]
    packages: Option<PathBuf>,
    /// The kernel to install and boot [default: the one that --from has, else linux-image-amd64]
    #[arg(long, value_name = "PACKAGE", value_parser = name)]
    pub kernel: Option<String>,
    /// Options for the kernel's command line, which the server reads from the image
    #[arg(long, value_name = "TEXT", value_parser = kernel_options)]
    pub kernel_options: Option<String>,
    /// The file system's size [default: its files, and 4 GiB more]
    #[arg(long, value_parser = nd_base::parse_size)]
    pub size: Option<u64>,
    /// Lay a folder's contents over the system, owned by root (may be repeated)
    #[arg(long, value_name = "FOLDER")]
    pub copy: Vec<PathBuf>,
    /// Give root the password that is this file's first line
    #[arg(long, value_name = "FILE")]
    root_password_file: Option<PathBuf>,
    /// Install an SSH server, and let root in with the public keys in this file
    #[arg(long, value_name = "FILE")]
    ssh_key: Option<PathBuf>,
    /// Log root in on the consoles, with no password
    #[arg(long)]
    pub autologin: bool,
    /// Let the initramfs use RDMA
    #[arg(long)]
    pub rdma: bool,
    /// Leave every network driver but virtio out of the initramfs
    #[arg(long)]
    pub minimal: bool,
    /// Add a kernel module to the initramfs, and load it (may be repeated)
    #[arg(long, value_name = "NAME", value_parser = name)]
    pub module: Vec<String>,
}

/// The flags, and what their files hold.
pub struct Recipe<'a> {
    pub flags: &'a Flags,
    pub password: Option<String>,
    pub ssh_keys: Option<String>,
    /// `nd-init` and `nd-client`.
    pub programs: [PathBuf; 2],
    output: PathBuf,
    listed_packages: Vec<String>,
}

impl<'a> Recipe<'a> {
    pub fn check(flags: &'a Flags) -> Result<Self> {
        let output = std::path::absolute(&flags.output)?;
        ensure!(output.is_file() || !output.exists(), "{output:?} is not a plain file: name one");
        for folder in &flags.copy {
            ensure!(folder.is_dir(), "--copy takes a folder, and {folder:?} is none");
        }
        let recipe = Self {
            flags,
            password: parse_file(&flags.root_password_file, password)?,
            ssh_keys: parse_file(&flags.ssh_key, public_keys)?,
            listed_packages: parse_file(&flags.packages, package_list)?.unwrap_or_default(),
            programs: [program("nd-init")?, program("nd-client")?],
            output,
        };
        let folder = recipe.folder().canonicalize();
        let folder = folder.with_context(|| format!("cannot write in {:?}", recipe.folder()))?;
        for source in flags.from.iter().chain(&flags.copy) {
            let real = source.canonicalize().with_context(|| format!("cannot read {source:?}"))?;
            ensure!(
                !folder.starts_with(real),
                "the image would be inside {source:?}: put it elsewhere"
            );
        }
        ensure!(nix::unistd::geteuid().is_root(), "building an image needs root: run it with sudo");
        for (tool, package) in [("mke2fs", "e2fsprogs"), ("mmdebstrap", "mmdebstrap")] {
            let is_needed = tool != "mmdebstrap" || flags.from.is_none();
            let is_there = env::split_paths(PATH).any(|folder| folder.join(tool).is_file());
            ensure!(is_there || !is_needed, "{tool} is missing: run `apt-get install {package}`");
        }
        Ok(recipe)
    }

    /// The one that the output goes in.
    pub fn folder(&self) -> &Path {
        self.output.parent().unwrap_or(&self.output)
    }

    pub fn wants_tar(&self) -> bool {
        self.output.extension().is_some_and(|extension| extension == "tar")
    }

    pub fn has_login(&self) -> bool {
        self.password.is_some() || self.ssh_keys.is_some() || self.flags.autologin
    }

    /// The package of the kernel to boot, unless the system's own choice stands.
    pub fn kernel(&self, has_one: bool) -> Option<&str> {
        self.flags.kernel.as_deref().or((!has_one).then_some(DEFAULT_KERNEL))
    }

    /// The one to add, unless the operator has named one.
    pub fn time_client(&self) -> Option<&'static str> {
        let mut named = self.flags.package.iter().chain(&self.listed_packages);
        let has_one: bool = named.any(|package| TIME_CLIENTS.contains(&package.as_str()));
        (!has_one).then_some(TIME_CLIENTS[0])
    }

    /// All that the system must have.
    pub fn packages(&self, has_kernel: bool) -> Vec<&str> {
        let groups = [
            (true, "initramfs-tools systemd-sysv udev e2fsprogs"),
            (self.flags.from.is_none(), "dbus systemd-resolved iproute2 ca-certificates zstd"),
            (self.ssh_keys.is_some(), "openssh-server"),
            (self.flags.rdma, "librdmacm1 ibverbs-providers"),
        ];
        let groups = groups.into_iter().filter(|(is_wanted, _)| *is_wanted);
        let named = self.flags.package.iter().chain(&self.listed_packages).map(String::as_str);
        groups
            .flat_map(|(_, names)| names.split(' '))
            .chain(named)
            .chain(self.kernel(has_kernel))
            .collect()
    }
}

fn parse_file<T>(file: &Option<PathBuf>, parse: fn(&str) -> Result<T>) -> Result<Option<T>> {
    let Some(file) = file else { return Ok(None) };
    let read = || parse(&read_text(File::open(file)?).map_err(|error| anyhow::anyhow!("{error}"))?);
    read().map(Some).with_context(|| format!("cannot use {file:?}"))
}

/// One that no tool can take for an option, a pattern or a path. apt would read a last `-` as "remove".
fn name(text: &str) -> Result<String> {
    ensure!(
        text.starts_with(|first: char| first.is_ascii_alphanumeric())
            && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+-._".contains(&byte))
            && !text.ends_with('-')
            && text.len() <= 200,
        "{text:?} is not a name: use letters, digits and + - . _"
    );
    Ok(text.into())
}

fn package_list(text: &str) -> Result<Vec<String>> {
    let lines = text.lines().filter_map(|line| line.split('#').next());
    let names = lines.flat_map(str::split_whitespace).map(name).collect::<Result<Vec<_>>>()?;
    ensure!(
        names.len() <= MAX_PACKAGES,
        "it lists over {MAX_PACKAGES} packages: list fewer, or use a metapackage"
    );
    Ok(names)
}

fn kernel_options(text: &str) -> Result<String> {
    nd_boot::net::script::check_options(text)?;
    Ok(text.into())
}

fn password(text: &str) -> Result<String> {
    let line = text.lines().next().unwrap_or_default();
    ensure!(
        (1..=256).contains(&line.len()) && !line.contains(char::is_control),
        "its first line must be a password of 1 to 256 printable bytes"
    );
    Ok(line.into())
}

fn public_keys(text: &str) -> Result<String> {
    ensure!(!text.contains("PRIVATE KEY"), "it is a private key: give the .pub file");
    let is_key_type =
        |word: &str| ["ssh-", "ecdsa-", "sk-"].iter().any(|kind| word.starts_with(kind));
    ensure!(
        text.split_whitespace().any(is_key_type),
        "it holds no SSH public key: name a file such as ~/.ssh/id_ed25519.pub"
    );
    Ok(format!("{}\n", text.trim_end()))
}

fn program(name: &str) -> Result<PathBuf> {
    let this = env::current_exe().unwrap_or_default();
    // The packages and the tarball keep ndctl apart from the other programs.
    let prefix = this.ancestors().nth(4).filter(|_| this.ends_with("lib/nd/bin/ndctl"));
    let own = [this.parent().map(Path::to_owned), prefix.map(|prefix| prefix.join("bin"))];
    let path = env::var_os("PATH").unwrap_or_default();
    let folders = own.into_iter().flatten().chain(env::split_paths(&path));
    folders
        .map(|folder| folder.join(name))
        .find(|place| place.is_file())
        .with_context(|| format!("{name} is neither beside ndctl nor on the PATH: install it"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_package_list_holds_names_and_nothing_else() {
        let names = package_list("# editors\nvim g++ # both\n\nlibc6\r\n").unwrap();
        assert_eq!(names, ["vim", "g++", "libc6"]);
        for text in ["--force", "a,b", "./a.deb", "?essential", "$(id)", "udev-"] {
            assert!(package_list(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_password_is_one_line_and_so_sets_only_roots() {
        assert_eq!(password("a b:c\nnobody:x\n").unwrap(), "a b:c");
        assert!(password("\nsecond").is_err());
    }
}
