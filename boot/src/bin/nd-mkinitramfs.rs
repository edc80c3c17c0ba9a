//! The command that builds an initramfs.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Parser;
use nd_boot::Initramfs;

/// Builds an initramfs that boots a machine from an nd server.
#[derive(Parser)]
#[command(name = "nd-mkinitramfs", version)]
struct Arguments {
    /// The file to write
    output: PathBuf,
    /// The installed kernel to build for [default: the running one]
    #[arg(long, value_name = "RELEASE")]
    kernel: Option<String>,
    /// The modules of a kernel that is not installed: the folder that holds its modules.dep
    #[arg(long, value_name = "DIR", conflicts_with = "kernel")]
    modules: Option<PathBuf>,
    /// Add the RDMA libraries and drivers
    #[arg(long)]
    rdma: bool,
    /// Leave out every driver but virtio, and every file system but ext4
    #[arg(long)]
    minimal: bool,
    /// Add a kernel module and what it needs (may be repeated)
    #[arg(long, value_name = "NAME")]
    module: Vec<String>,
    /// Add a machine's key. Keep the result on that machine, and never serve it over the network
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// Do not compress
    #[arg(long)]
    no_compress: bool,
    /// The folder that holds nd-init and nd-client [default: this program's]
    #[arg(long, value_name = "DIR")]
    programs: Option<PathBuf>,
}

fn build(arguments: Arguments) -> Result<()> {
    let running = nix::sys::utsname::uname()?;
    let release = arguments.kernel.as_ref().map_or(running.release(), AsRef::as_ref);
    let modules = arguments.modules.unwrap_or_else(|| Path::new("/lib/modules").join(release));
    let programs: PathBuf = match arguments.programs {
        Some(folder) => folder,
        None => std::env::current_exe()?.with_file_name(""),
    };
    let find = |name: &str| {
        let found = Some(programs.join(name)).filter(|program| program.is_file());
        found.with_context(|| {
            format!("{name} is not in {}; name its folder with --programs", programs.display())
        })
    };
    let mut initramfs = Initramfs::new(modules, find("nd-init")?, find("nd-client")?);
    initramfs.rdma = arguments.rdma;
    initramfs.key = arguments.key;
    initramfs.minimal = arguments.minimal;
    initramfs.extra_modules = arguments.module;
    initramfs.compress = !arguments.no_compress;
    initramfs.write(&arguments.output)
}

fn main() -> ExitCode {
    let Err(error) = build(Arguments::parse()) else { return ExitCode::SUCCESS };
    let _ = writeln!(std::io::stderr(), "nd-mkinitramfs: {}", nd_sys::explain(error.as_ref()));
    ExitCode::FAILURE
}
