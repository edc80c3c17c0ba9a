//! A Sun-2's boot blocks: writing them, and noticing that they are missing.

use crate::{output, table};
use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use nd_base::{SECTOR, UnitName};
use nd_control::{Reply, Request};
use partition_table::{Client, Offset, Resolved, Size, TableFile, Unit, ceph_image};
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

/// Sectors 1 to 15.
const BOOT_BYTES: usize = 15 * SECTOR as usize;
/// The PROM reads blocks 0 to 16.
const MIN_SECTORS: u64 = 17;
const SUNS_MAC_PREFIX: [u8; 3] = [8, 0, 0x20];
/// Bytes 2 and 3 of an a.out header.
const OMAGIC: [u8; 2] = 0o407_u16.to_be_bytes();

#[derive(Args)]
pub struct InstallFlags {
    /// The public unit that the Sun boots from, as a rule ndp0
    #[arg(value_name = "ndpN")]
    unit: UnitName,
    /// The boot program: /usr/mdec/bootnd of SunOS
    file: PathBuf,
    /// Find the unit in this table [default: the running server's]
    #[arg(long, value_name = "FILE")]
    table: Option<PathBuf>,
    /// Overwrite whatever those sectors hold
    #[arg(long)]
    force: bool,
}

/// As it is served, so with any padding.
fn sectors_of(unit: &Unit) -> Option<u64> {
    Some(unit.extent?.size.0 + u64::from(table::is_padded(unit)))
}

fn too_small(unit: &Unit) -> Option<String> {
    let sectors: u64 = sectors_of(unit).filter(|sectors| *sectors < MIN_SECTORS)?;
    let remedy: String = match unit.user.size {
        Size::Whole => format!("run `truncate -s 16K {}`", unit.user.path.display()),
        Size::Exactly(_) => format!("give it at least {MIN_SECTORS}"),
    };
    Some(format!(
        "{} has only {sectors} sectors, so a Sun-2 PROM's read of block 16 would fail: {remedy}",
        unit.user.unit
    ))
}

/// The byte of its device at which a unit's sector 1 starts.
fn boot_offset(unit: &Unit) -> Option<u64> {
    Some(unit.extent?.offset.bytes() + SECTOR)
}

/// It is short where the unit is.
fn read_boot_blocks(unit: &Unit) -> io::Result<Vec<u8>> {
    let start: u64 = boot_offset(unit).ok_or(io::ErrorKind::NotFound)?;
    let within: u64 = unit.extent.map_or(0, |extent| extent.size.bytes().saturating_sub(SECTOR));
    let mut blocks: Vec<u8> = vec![0; within.min(BOOT_BYTES as u64) as usize];
    File::open(&unit.user.path)?.read_exact_at(&mut blocks, start)?;
    Ok(blocks)
}

fn is_blank(bytes: &[u8]) -> bool {
    bytes.iter().all(|byte| *byte == 0)
}

fn public_unit(resolved: &Resolved, name: UnitName) -> Option<&Unit> {
    resolved.units.iter().find(|unit| unit.client.is_none() && unit.user.unit == name)
}

fn is_sun(client: &Client) -> bool {
    client.max_packets.is_some()
        || client.macs.iter().any(|mac| mac.0.starts_with(&SUNS_MAC_PREFIX))
}

/// What would keep a Sun-2 from booting.
pub fn warnings(resolved: &Resolved, table: &str) -> Vec<String> {
    let sun: Option<&Client> = resolved.clients().iter().find(|client| is_sun(client));
    let Some(unit) = public_unit(resolved, UnitName::BOOT) else {
        let warn = |sun: &Client| {
            format!(
                "{table}: {} is a Sun, but no line gives ndp0, where a Sun-2 finds its boot blocks: add one, or publish it",
                sun.name
            )
        };
        return sun.map(warn).into_iter().collect();
    };
    let mut problems: Vec<String> = Vec::from_iter(too_small(unit));
    if let Some(sun) = sun
        && read_boot_blocks(unit).is_ok_and(|blocks| is_blank(&blocks))
    {
        problems.push(format!(
            "{} is a Sun, but ndp0 has no boot blocks in sectors 1 to 15, which a Sun-2 needs: run `ndctl install-boot ndp0 bootnd --table {table}`",
            sun.name
        ));
    }
    problems.iter().map(|problem| format!("{}: {problem}", unit.origin)).collect()
}

/// With zeros up to the end of sector 15.
fn read_program(path: &Path) -> Result<Vec<u8>> {
    let mut program: Vec<u8> = Vec::new();
    File::open(path)
        .and_then(|file| file.take(BOOT_BYTES as u64 + 1).read_to_end(&mut program))
        .with_context(|| format!("cannot read the boot program {path:?}"))?;
    ensure!(
        program.len() <= BOOT_BYTES && !is_blank(&program),
        "{path:?} is blank, or longer than the {BOOT_BYTES} bytes of sectors 1 to 15: name SunOS's /usr/mdec/bootnd"
    );
    ensure!(
        program.get(2..4) != Some(&OMAGIC),
        "{path:?} starts with an a.out header, which the PROM would run as code: cut it off with `dd bs=32 skip=1`"
    );
    program.resize(BOOT_BYTES, 0);
    Ok(program)
}

/// The server's table, in which every offset is written out.
fn effective_table(socket: &Path, name: UnitName) -> Result<TableFile> {
    let ask = |request: Request| {
        nd_control::ask(socket, &request).context("with no server, name the table with --table")
    };
    let (Reply::Status(status), Reply::Table(text)) = (ask(Request::Status)?, ask(Request::Dump)?)
    else {
        bail!("the server gave the wrong answer: use the ndctl of its release");
    };
    ensure!(
        !status.generations.iter().any(|one| one.unit == name && one.is_current),
        "{name} is a published generation, which never changes: write to its image with --table, and publish that"
    );
    let unit = status.units.iter().find(|unit| unit.client.is_none() && unit.unit == name);
    if let Some(problem) = unit.and_then(|unit| unit.offline.as_ref()) {
        bail!("{name} is offline: {problem}");
    }
    Ok(TableFile { name: "the server's table".into(), folder: "/".into(), text })
}

pub fn install(socket: &Path, flags: &InstallFlags) -> Result<()> {
    let name: UnitName = flags.unit;
    ensure!(name.is_public(), "boot blocks go in a public unit: name one, such as ndp0");
    let program: Vec<u8> = read_program(&flags.file)?;
    let file: TableFile = match &flags.table {
        Some(path) => TableFile::read(path)?,
        None => effective_table(socket, name)?,
    };
    let (_, resolved, _) = table::load(&file)?;
    let unit: &Unit = public_unit(&resolved, name)
        .with_context(|| format!("{} has no {name}: add a `user 0` line for it", file.name))?;
    let is_fixed: bool = matches!(unit.user.offset, Offset::At(_))
        || unit.user.size == Size::Whole
        || resolved.units.iter().all(|other| other.user.offset != Offset::Auto);
    ensure!(
        is_fixed,
        "only the server knows where `auto` has put {name}: start it, and leave out --table"
    );
    ensure!(
        ceph_image(&unit.user.path).is_none(),
        "{name} is on Ceph: prepare it as a file, and use `rbd import`"
    );
    if let Some(problem) = too_small(unit) {
        bail!(problem);
    }
    let path: &Path = &unit.user.path;
    let present: Vec<u8> =
        read_boot_blocks(unit).with_context(|| format!("cannot read {path:?}"))?;
    ensure!(
        flags.force || is_blank(&present) || present == program,
        "sectors 1 to 15 of {name} hold something else: --force overwrites it"
    );
    let start: u64 = boot_offset(unit)
        .context("the unit has no place on its device: correct its line, as `ndctl check` says")?;
    let write = || -> io::Result<()> {
        let device: File = File::options().write(true).open(path)?;
        device.write_all_at(&program, start)?;
        device.sync_data()
    };
    write().with_context(|| format!("cannot write to {path:?}"))?;
    output::print(&format!("The boot blocks are in sectors 1 to 15 of {name}.\n"))
}
