//! Finding the shared libraries that programs need.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail};

use crate::tool::output_of;

/// The dynamic loader and every library that `file` is linked to.
pub fn needed_by(file: &Path) -> Result<Vec<PathBuf>> {
    // ldd fails on a static program, which needs nothing.
    let listing =
        Command::new("ldd").env("LC_ALL", "C").env_remove("LD_LIBRARY_PATH").arg(file).output();
    let listing = listing.context("cannot run ldd; install libc-bin")?.stdout;
    let listing = String::from_utf8_lossy(&listing);
    if let Some(library) = listing.lines().find_map(|line| line.strip_suffix(" => not found")) {
        bail!(
            "{} needs {}, which is not installed: install the package that has it",
            file.display(),
            library.trim()
        );
    }
    Ok(listing.split_whitespace().filter(|word| word.starts_with('/')).map(PathBuf::from).collect())
}

/// What a program loads at run time to use RDMA: the two libraries, and the adapters' providers.
pub fn for_rdma() -> Result<Vec<PathBuf>> {
    let cache = output_of(Command::new("/sbin/ldconfig").arg("-p"))?;
    let cache = String::from_utf8_lossy(&cache);
    let find = |name: &str| {
        cache.split_whitespace().map(Path::new).find(|path| path.has_root() && path.ends_with(name))
    };
    let advice =
        "the RDMA libraries are missing; install libibverbs1, librdmacm1 and ibverbs-providers";
    let (verbs, connections) =
        find("libibverbs.so.1").zip(find("librdmacm.so.1")).context(advice)?;
    let providers = files_in(&verbs.with_file_name("libibverbs")).context(advice)?;
    Ok([vec![verbs.to_owned(), connections.to_owned()], providers].concat())
}

/// The files that tell libibverbs which providers to try.
pub fn provider_list() -> Result<Vec<PathBuf>> {
    files_in("/etc/libibverbs.d".as_ref())
        .context("cannot read /etc/libibverbs.d; install ibverbs-providers")
}

fn files_in(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut files =
        fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    files.sort();
    Ok(files)
}
