//! The commands for generations and clones, and their part of `ndctl status`.

use crate::output::{count, section};
use anyhow::{Context, Result};
use clap::{Args, Subcommand};
use nd_base::{UnitName, human_size};
use nd_control::Status;
use nd_control::images::{self, ImageRequest};
use partition_table::{ClientName, Subnet};
use std::path::{Path, PathBuf};
use std::{fs::File, os::unix::fs::OpenOptionsExt};

const USERS_NAMED: usize = 3;

#[derive(Subcommand)]
pub enum ImageAction {
    /// Copy a disk image into the server as the next generation of a public unit
    Publish {
        #[arg(value_name = "ndpN", value_parser = public_unit)]
        unit: UnitName,
        file: PathBuf,
    },
    /// Give new boots the generation before the current one
    Rollback {
        #[arg(value_name = "ndpN", value_parser = public_unit)]
        unit: UnitName,
        /// Go to this generation instead, earlier or later
        #[arg(long, value_name = "GENERATION")]
        to: Option<u32>,
    },
    /// Throw away what a stopped machine, or each of a subnet, wrote to its clone, and move it to the current generation
    Reset(CloneName),
    /// Publish a stopped machine's clone as the next generation
    Promote(CloneName),
    /// Delete a generation that nobody uses
    RemoveGeneration {
        #[arg(value_name = "ndpN", value_parser = public_unit)]
        unit: UnitName,
        generation: u32,
        /// Disregard machines that went away without closing it: they cannot reconnect
        #[arg(long)]
        force: bool,
    },
    /// Delete a clone that has lost its line in the table
    RemoveClone(CloneName),
}

#[derive(Args)]
pub struct CloneName {
    /// An address, host name, MAC or subnet
    #[arg(value_parser = client)]
    client: String,
    /// 0 to 63
    #[arg(value_parser = private_unit)]
    unit: UnitName,
}

fn client(text: &str) -> Result<String, String> {
    match text.contains('/') {
        true => text.parse().map(|subnet: Subnet| subnet.to_string()),
        false => text.parse().map(|name: ClientName| name.to_string()),
    }
}

fn public_unit(text: &str) -> Result<UnitName, String> {
    let unit = text.parse().ok().and_then(UnitName::public).or_else(|| text.parse().ok());
    unit.filter(|unit| unit.is_public()).ok_or("write a public unit, ndp0 to ndp63".into())
}

pub fn private_unit(text: &str) -> Result<UnitName, String> {
    let unit = text.parse().ok().and_then(UnitName::private).or_else(|| text.parse().ok());
    unit.filter(|unit| !unit.is_public()).ok_or("write a client's unit, 0 to 63".into())
}

impl ImageAction {
    pub fn request(&self) -> Result<ImageRequest> {
        Ok(match *self {
            Self::Publish { unit, ref file } => {
                let found =
                    file.canonicalize().with_context(|| format!("cannot publish {file:?}"))?;
                found
                    .to_str()
                    .with_context(|| format!("the name {found:?} is not UTF-8: rename it"))?;
                ImageRequest::Publish { unit, file: found }
            }
            Self::Rollback { unit, to } => ImageRequest::Rollback { unit, to },
            Self::Reset(CloneName { ref client, unit }) => {
                ImageRequest::Reset { client: client.clone(), unit }
            }
            Self::Promote(CloneName { ref client, unit }) => {
                ImageRequest::Promote { client: client.clone(), unit }
            }
            Self::RemoveGeneration { unit, generation, force } => {
                ImageRequest::RemoveGeneration { unit, generation, force }
            }
            Self::RemoveClone(CloneName { ref client, unit }) => {
                ImageRequest::RemoveClone { client: client.clone(), unit }
            }
        })
    }
}

/// The server's user may not be able to. A FIFO must not hang it.
pub fn open_image(path: &Path) -> Result<File> {
    let file = File::options().read(true).custom_flags(nix::libc::O_NONBLOCK).open(path);
    file.with_context(|| format!("cannot publish {path:?}"))
}

fn ago(then: u64) -> String {
    match images::now().saturating_sub(then) {
        seconds @ ..120 => format!("{seconds} s ago"),
        seconds @ ..7200 => format!("{} min ago", seconds / 60),
        seconds @ ..172_800 => format!("{} h ago", seconds / 3600),
        seconds => format!("{} days ago", seconds / 86_400),
    }
}

pub fn machines(status: &Status) -> String {
    let rows = status.machines.iter().map(|machine| {
        [
            machine.client.clone(),
            machine.mac.clone().unwrap_or_default(),
            machine.stage.name().into(),
            machine.reached_at.get(&machine.stage).copied().map(ago).unwrap_or_default(),
            if machine.is_stuck { "STUCK" } else { "" }.into(),
        ]
    });
    section(["MACHINE", "MAC", "BOOT STAGE", "REACHED", ""], &[3], rows)
}

pub fn generations(status: &Status) -> String {
    let rows = status.generations.iter().map(|generation| {
        [
            generation.unit.to_string(),
            generation.generation.to_string(),
            if generation.is_current { "current" } else { "" }.into(),
            human_size(generation.bytes),
            ago(generation.published_at),
            generation.source.clone(),
            match generation.users.len() {
                ..=USERS_NAMED => generation.users.join(", "),
                users => count(users, "user"),
            },
        ]
    });
    section(["IMAGE", "GENERATION", "", "SIZE", "PUBLISHED", "FROM", "USED BY"], &[1, 3, 4], rows)
}

pub fn clones(status: &Status) -> String {
    let rows = status.clones.iter().map(|clone| {
        let base = clone.base.zip(clone.generation);
        [
            clone.client.clone(),
            clone.unit.to_string(),
            base.map_or(String::new(), |(base, number)| format!("{base}, generation {number}")),
            clone.mode.clone().unwrap_or("NOT IN THE TABLE".into()),
            human_size(clone.bytes),
            human_size(clone.used_bytes),
            if clone.is_open { "open" } else { "idle" }.into(),
        ]
    });
    section(["CLIENT", "UNIT", "CLONE OF", "MODE", "SIZE", "USED", "STATE"], &[4, 5], rows)
}
