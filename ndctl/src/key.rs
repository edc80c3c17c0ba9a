//! `ndctl key`.

use crate::output;
use anyhow::{Context, Result, bail};
use nd_control::{KeyChange, Reply, Request};
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
pub struct KeyFlags {
    /// An address, host name or MAC
    client: String,
    /// Write the key to this new file, which only its owner can read, and not to standard output
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Take the key in this file, which another server has made, and print nothing
    #[arg(long, value_name = "FILE", conflicts_with_all = ["output", "remove"])]
    from: Option<PathBuf>,
    /// Make a new one though it has one, which cuts off whatever uses the old
    #[arg(long)]
    replace: bool,
    /// Take its key away, so that its address alone opens its units again
    #[arg(long, conflicts_with_all = ["output", "replace"])]
    remove: bool,
}

pub fn run(
    control: &Path,
    KeyFlags { client, output, from, replace, remove }: &KeyFlags,
) -> Result<()> {
    let change = match (remove, replace) {
        (true, _) => KeyChange::Remove,
        (_, true) => KeyChange::Replace,
        _ => KeyChange::Make,
    };
    let read = |path: &PathBuf| {
        File::open(path)
            .and_then(|file| std::io::read_to_string(std::io::Read::take(file, 1024)))
            .with_context(|| format!("cannot read {path:?}"))
    };
    let given = from.as_ref().map(read).transpose()?;
    // The file is made before the key, since the server shows a key only once.
    let create = |path: &PathBuf| {
        File::options()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(path)
            .map_err(|error| anyhow::anyhow!("cannot make {path:?} ({error}): give --output a new file, in a folder that you may write"))
    };
    let file = output.as_ref().map(create).transpose()?;
    let reply = nd_control::ask(control, &Request::Key { client: client.clone(), change, given });
    if let Some(path) = output
        && !matches!(reply, Ok(Reply::Said(_)))
    {
        fs::remove_file(path)?;
    }
    match (reply?, file) {
        (Reply::Said(key), Some(mut file)) => writeln!(file, "{key}")
            .and_then(|()| file.sync_all())
            .context("cannot write the key: make another with --replace"),
        (Reply::Said(key), None) => output::print(&(key + "\n")),
        (Reply::Refused { errors, .. }, _) => bail!(errors.join("; ")),
        _ => Ok(()),
    }
}
