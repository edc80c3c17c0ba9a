//! `ndctl init`: a first table.

use crate::output;
use anyhow::{Context, Result, bail, ensure};
use nd_base::{human_size, parse_size};
use nd_control::Defaults;
use nix::unistd::{User, geteuid};
use partition_table::{
    ClientName, Findings, History, Script, Standing, Subnet, Table, ThisMachine, quote, resolve,
};
use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

const MIB: u64 = 1 << 20;
const FILE_ROOT: u64 = 20 << 30;
const SWAP: u64 = 2 << 30;

#[derive(clap::Args)]
pub struct InitFlags {
    /// A disk or file to divide among the clients, or a folder to hold a sparse file for each
    #[arg(value_name = "DISK|FOLDER")]
    place: PathBuf,
    /// A machine to give a root and swap; may be repeated [default: 127.0.0.1, unless there is a --subnet]
    #[arg(long, value_name = "CLIENT")]
    client: Vec<ClientName>,
    /// Give every machine there a clone of ndp0, and swap
    #[arg(long, value_name = "SUBNET")]
    subnet: Option<Subnet>,
    /// Of each root [default: an equal share of a disk, or 20G in a folder]
    #[arg(long, value_parser = parse_mebibytes)]
    size: Option<u64>,
    /// Of each swap, or 0 for none [default: 2G, or a tenth of a small share]
    #[arg(long, value_name = "SIZE", value_parser = parse_mebibytes)]
    swap: Option<u64>,
    /// Where to write the table, or - for standard output [default: where nd-server looks for it]
    #[arg(long, value_name = "FILE")]
    table: Option<PathBuf>,
    /// Replace a table that is there, and use a disk or files that hold something
    #[arg(long)]
    force: bool,
}

fn parse_mebibytes(text: &str) -> Result<u64, String> {
    let size = parse_size(text).ok().filter(|size| size % MIB == 0 && *size < 1 << 60);
    size.ok_or("write a whole number with M, G or T".into())
}

fn user_lines(client: &ClientName, device: &Path, offset: u64, root: u64, swap: u64) -> String {
    let device = quote(&device.to_string_lossy()).to_string();
    let line = |unit: u8, offset: u64, size: u64| {
        format!("user {client} {unit} {device} {}M {}M -1\n", offset / MIB, size / MIB)
    };
    line(0, offset, root) + &if swap > 0 { line(1, offset + root, swap) } else { String::new() }
}

fn divide(disk: &Path, clients: &[ClientName], flags: &InitFlags) -> Result<String> {
    let mut file = File::open(disk).with_context(|| format!("cannot read {disk:?}"))?;
    let mut start: Vec<u8> = Vec::new();
    (&file).take(MIB).read_to_end(&mut start)?;
    ensure!(
        flags.force || start.iter().all(|byte| *byte == 0),
        "{disk:?} holds something, which its clients would overwrite: add --force if that may go"
    );
    let size = file.seek(SeekFrom::End(0))?;
    let share = size / clients.len().max(1) as u64 / MIB * MIB;
    let swap = flags.swap.unwrap_or(SWAP.min(share / 10 / MIB * MIB));
    let root = flags.size.unwrap_or(share.saturating_sub(swap));
    ensure!(
        root > 0 && root + swap <= share,
        "{disk:?} has only {} for each client: give fewer, or a smaller --size or --swap",
        human_size(share)
    );
    Ok((0..)
        .zip(clients)
        .map(|(index, client)| user_lines(client, disk, index * (root + swap), root, swap))
        .collect())
}

fn make_files(folder: &Path, clients: &[ClientName], flags: &InitFlags) -> Result<String> {
    let root: u64 = flags.size.unwrap_or(FILE_ROOT);
    let swap: u64 = flags.swap.unwrap_or(SWAP);
    ensure!(root > 0, "--size cannot be 0: give the size of each root, such as 8G");
    let files: Vec<PathBuf> = clients
        .iter()
        .map(|client| folder.join(format!("{}.img", client.to_string().replace(':', "-"))))
        .collect();
    if let Some(taken) = files.iter().find(|file| file.exists() && !flags.force) {
        bail!("{taken:?} is there already: add --force to serve it as it is");
    }
    // The package's service runs as this user.
    let service = User::from_name("nd").ok().flatten().filter(|_| geteuid().is_root());
    for path in &files {
        let make = || -> std::io::Result<()> {
            let file =
                File::options().write(true).create(true).truncate(false).mode(0o600).open(path)?;
            file.set_len(file.metadata()?.len().max(root + swap))?;
            if let Some(user) = &service {
                std::os::unix::fs::fchown(&file, Some(user.uid.as_raw()), Some(user.gid.as_raw()))?;
            }
            Ok(())
        };
        make().with_context(|| format!("cannot make {path:?}"))?;
    }
    Ok(clients
        .iter()
        .zip(&files)
        .map(|(client, file)| user_lines(client, file, 0, root, swap))
        .collect())
}

/// The link that udev has made for a drive or partition, which finds it whatever the kernel calls it at the next
/// boot. Anything else keeps the name that it was given.
fn persistent_name(given: PathBuf) -> PathBuf {
    let number = |path: &Path| {
        let found: fs::Metadata = fs::metadata(path).ok()?;
        found.file_type().is_block_device().then(|| found.rdev())
    };
    let is_chosen: bool = given.is_symlink() || given.starts_with("/dev/mapper");
    let Some(wanted) = number(&given).filter(|_| !is_chosen) else { return given };
    // A file system's UUID or label would not do, since the clients overwrite it.
    for folder in ["/dev/disk/by-id", "/dev/disk/by-partuuid", "/dev/disk/by-path"] {
        let links = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
        let is_of_contents = |link: &Path| link.to_string_lossy().contains("/lvm-pv-uuid-");
        if let Some(link) =
            links.filter(|link| number(link) == Some(wanted) && !is_of_contents(link)).min()
        {
            return link;
        }
    }
    given
}

pub fn run(flags: &InitFlags) -> Result<()> {
    let table = flags.table.clone().unwrap_or_else(|| Defaults::for_this_user().table);
    let is_printed = table == Path::new("-");
    ensure!(
        is_printed || flags.force || !table.exists(),
        "{table:?} is there already: edit it, or add --force to replace it"
    );
    if !flags.place.exists() {
        ensure!(
            !flags.place.starts_with("/dev"),
            "there is no disk {:?}: `lsblk` lists the disks",
            flags.place
        );
        fs::create_dir_all(&flags.place)
            .with_context(|| format!("cannot make the folder {:?}", flags.place))?;
    }
    let place: PathBuf = persistent_name(std::path::absolute(&flags.place)?);
    let own = [ClientName::Address([127, 0, 0, 1].into())];
    let clients =
        if flags.client.is_empty() && flags.subnet.is_none() { &own } else { &flags.client[..] };
    let units = if place.is_dir() {
        make_files(&place, clients, flags)?
    } else {
        divide(&place, clients, flags)?
    };
    let swap = Some(flags.swap.unwrap_or(SWAP))
        .filter(|swap| *swap > 0)
        .map(|swap| format!(" swap={}M", swap / MIB));
    let clones = flags
        .subnet
        .map(|subnet| format!("clone {subnet} 0 ndp0 keep{}\n", swap.unwrap_or_default()));
    let text = format!("# See nd.local(5).\nversion 1\n{units}{}son\n", clones.unwrap_or_default());

    let mut parsed = Table::default();
    let mut findings = Findings::default();
    parsed.apply(
        Script::parse(&text, "the new table", Path::new("/"), &mut findings),
        Standing::New,
        &mut findings,
    );
    resolve(&parsed, &History::default(), &mut ThisMachine, &mut findings);
    output::print_errors("warning: ", &findings.warnings());
    ensure!(!findings.has_errors(), findings.errors().join("; "));
    if is_printed {
        return output::print(&text);
    }
    let table = std::path::absolute(table)?;
    let written = table
        .parent()
        .map_or(Ok(()), fs::create_dir_all)
        .and_then(|()| nd_sys::replace_file(&table, text.as_bytes()));
    written
        .with_context(|| format!("cannot write {table:?}: choose another place with --table"))?;
    output::print(&format!(
        "Wrote {table:?}:\n\n{text}\nNow start nd-server. `ndctl doctor` checks this machine.\n"
    ))
}
