//! The commands for generations and clones, and their part of `ndctl status`.

use crate::output::{self, count, section};
use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand};
use nd_base::{UnitName, human_size};
use nd_control::Status;
use nd_control::images::{ImageRequest, MachineReport, ago};
use nd_control::{Reply, Request};
use partition_table::{ClientName, Mac, Subnet};
use std::io::{self, IsTerminal};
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
    /// Give new boots the generation that was current before
    Rollback {
        #[arg(value_name = "ndpN", value_parser = public_unit)]
        unit: UnitName,
        /// Go to this generation instead, earlier or later
        #[arg(long, value_name = "GENERATION")]
        to: Option<u32>,
    },
    /// Throw away what a stopped machine, or each of a subnet, wrote to its clone, and move it to the current generation
    Reset(DiscardFlags),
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
    RemoveClone(DiscardFlags),
    /// Bring back the clone that the last reset, remove-clone or forget discarded
    Undo(CloneName),
    /// Discard a stopped machine's clones, and forget its MAC
    Forget {
        /// As `ndctl machines` calls it
        #[arg(value_parser = client)]
        client: String,
    },
    /// Give a stopped machine's clones to another MAC, as after a change of its network adapter
    Move {
        /// As `ndctl machines` calls it
        #[arg(value_parser = client)]
        client: String,
        mac: Mac,
        /// Keep its other MACs too, as for a dock
        #[arg(long)]
        add: bool,
    },
}

#[derive(Args)]
pub struct DiscardFlags {
    #[command(flatten)]
    name: CloneName,
    /// For a subnet: do not ask first
    #[arg(long, short)]
    yes: bool,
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
    if text.contains('/') {
        text.parse().map(|subnet: Subnet| subnet.to_string())
    } else {
        text.parse().map(|name: ClientName| name.to_string())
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
            Self::Reset(DiscardFlags { name: CloneName { ref client, unit }, .. }) => {
                ImageRequest::Reset { client: client.clone(), unit }
            }
            Self::Promote(CloneName { ref client, unit }) => {
                ImageRequest::Promote { client: client.clone(), unit }
            }
            Self::RemoveGeneration { unit, generation, force } => {
                ImageRequest::RemoveGeneration { unit, generation, force }
            }
            Self::RemoveClone(DiscardFlags { name: CloneName { ref client, unit }, .. }) => {
                ImageRequest::RemoveClone { client: client.clone(), unit }
            }
            Self::Undo(CloneName { ref client, unit }) => {
                ImageRequest::Undo { client: client.clone(), unit }
            }
            Self::Forget { ref client } => ImageRequest::Forget { client: client.clone() },
            Self::Move { ref client, mac, add } => {
                ImageRequest::Move { client: client.clone(), mac: mac.to_string(), add }
            }
        })
    }

    /// On a terminal, a command for a subnet lists its machines and asks. It fails unless the answer is yes.
    pub fn confirm(&self, socket: &Path) -> Result<()> {
        let (Self::Reset(DiscardFlags { name, yes })
        | Self::RemoveClone(DiscardFlags { name, yes })) = self
        else {
            return Ok(());
        };
        if *yes
            || !name.client.contains('/')
            || !io::stdin().is_terminal()
            || !io::stderr().is_terminal()
        {
            return Ok(());
        }
        let preview = Request::Images(ImageRequest::Preview(self.request()?.into()));
        let listing: String = match nd_control::ask(socket, &preview) {
            Ok(Reply::Said(listing)) if listing.is_empty() => return Ok(()),
            Ok(Reply::Said(listing)) => listing,
            // An earlier release's server has no preview.
            _ => format!("this discards {} of the machines of {}", name.unit, name.client),
        };
        output::print_errors("", &listing.lines().map(String::from).collect::<Vec<String>>());
        ensure!(output::confirm("Go on?"), "nothing was changed");
        Ok(())
    }
}

/// Opens an image for the server, whose own user may lack the right. It does not block, even on a FIFO.
pub fn open_image(path: &Path) -> Result<File> {
    let file = File::options().read(true).custom_flags(nix::libc::O_NONBLOCK).open(path);
    file.with_context(|| format!("cannot publish {path:?}"))
}

pub fn machines(status: &Status) -> String {
    let rows = status.machines.iter().map(|machine| {
        let (stage, since): (&str, Option<u64>) = match machine.off_since {
            Some(since) => (MachineReport::OFF, Some(since)),
            None => (machine.stage.name(), machine.reached_at.get(&machine.stage).copied()),
        };
        [
            machine.client.clone(),
            machine.mac.clone().unwrap_or_default(),
            stage.into(),
            since.map(ago).unwrap_or_default(),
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
            clone.quota_bytes.map(human_size).unwrap_or_default(),
            if clone.is_open { "open" } else { "idle" }.into(),
        ]
    });
    section(
        ["CLIENT", "UNIT", "CLONE OF", "MODE", "SIZE", "USED", "QUOTA", "STATE"],
        &[4, 5, 6],
        rows,
    )
}

pub fn discarded(status: &Status) -> String {
    let rows = status.discarded.iter().map(|old| {
        [
            old.client.clone(),
            old.unit.to_string(),
            ago(old.discarded_at),
            human_size(old.used_bytes),
        ]
    });
    section(["CAN BE UNDONE", "UNIT", "DISCARDED", "USED"], &[2, 3], rows)
}
