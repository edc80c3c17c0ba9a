//! `user` lines, each of which gives a client some sectors of a device.

use crate::fields::{FieldErrors, parse_max_packets, parse_number, parse_sectors, parse_unit};
use crate::words::{plain, quote};
use crate::{ClientName, ceph_image, pooling};
use nd_base::{Sectors, UnitName};
use std::fmt;
use std::net::SocketAddr;
use std::path::{Component, Path, PathBuf};

/// A loop device's number has 20 bits.
const MAX_LOCAL: u32 = (1 << 20) - 1;
/// Where a unit starts on its device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Offset {
    /// At this sector.
    At(Sectors),
    /// `-1`: where the previous `user` line ends.
    Follow,
    /// `auto`: where the unit was before, or else in free space.
    Auto,
}

/// How much of its device a unit has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Size {
    /// This many sectors, which is never 0.
    Exactly(Sectors),
    /// `-1`: all of the device, whatever the offset says.
    Whole,
}

/// A `user` line.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct User {
    /// The machine that gets the unit, or `None` for a public unit.
    pub client: Option<ClientName>,
    /// The name under which clients ask for it.
    pub unit: UnitName,
    /// The device, as the line spells it.
    pub device: String,
    /// `device`, taken from the folder that it is relative to.
    pub path: PathBuf,
    /// Where the unit starts on the device.
    pub offset: Offset,
    /// How much of the device it has.
    pub size: Size,
    /// The N of `ndlN`, the block device under which the server itself sees the unit.
    pub local: Option<u32>,
    /// Sun's MAXPACKS, where 0 asks for the default.
    pub max_packets: Option<u8>,
    /// Every write is durable before it is acknowledged.
    pub sync: bool,
    /// Every server that has a leg of it. Empty unless it is mirrored.
    pub mirror: Vec<SocketAddr>,
    /// It is a resource group, for the spanned units whose map its client holds.
    pub is_group: bool,
}

impl User {
    /// Its name in messages, as in `nd0 of 192.0.2.2`, or `ndp0`.
    pub fn title(&self) -> String {
        match &self.client {
            Some(client) => format!("{} of {client}", self.unit),
            None => self.unit.to_string(),
        }
    }
}

pub(crate) fn parse_user(
    [client, unit, device, offset, size, local]: [&String; 6],
    options: &[String],
    folder: &Path,
    errors: &mut FieldErrors,
) -> Option<User> {
    let public = plain(client) == "0";
    let client: Option<Option<ClientName>> =
        if public { Some(None) } else { errors.check(plain(client).parse().map(Some)) };
    let unit = errors.check(parse_unit(unit, public));
    let path = errors.check(parse_device(device, folder));
    let offset = errors.check(match plain(offset).to_ascii_lowercase().as_str() {
        "-1" => Ok(Offset::Follow),
        "auto" => Ok(Offset::Auto),
        _ => parse_sectors(offset, "an offset", "auto, or -1 to follow the previous line")
            .map(Offset::At),
    });
    let size = errors.check(match plain(size).as_str() {
        "-1" => Ok(Size::Whole),
        _ => match parse_sectors(size, "a size", "or -1 for the whole device") {
            Ok(Sectors(0)) => {
                Err("the size is 0: give the unit some sectors, or remove its line".into())
            }
            sectors => sectors.map(Size::Exactly),
        },
    });
    let local = errors.check(match plain(local).as_str() {
        "-1" => Ok(None),
        _ => parse_number(local, "local unit", MAX_LOCAL)
            .map(Some)
            .map_err(|error| error + ", or -1 for none"),
    });
    let mut max_packets: Option<u8> = None;
    let mut sync: bool = false;
    let mut mirror: Vec<SocketAddr> = Vec::new();
    let mut is_group: bool = false;
    for option in options {
        match plain(option).to_ascii_lowercase().as_str() {
            "sync" => sync = true,
            "group" => is_group = true,
            word if word.starts_with("mirror=") && mirror.is_empty() => {
                let legs = pooling::parse_legs(&word["mirror=".len()..]);
                mirror = errors.check(legs).unwrap_or_default();
            }
            word if word.parse::<i64>().is_ok() && max_packets.is_none() => {
                max_packets = errors.check(parse_max_packets(word));
            }
            _ => errors.add(format!(
                "{option:?} is not an option: write sync, group, one mirror=ADDR,ADDR or one MAXPACKS number, or start a comment with #"
            )),
        }
    }
    let user = User {
        client: client?,
        unit: unit?,
        device: device.clone(),
        path: path?,
        offset: offset?,
        size: size?,
        local: local?,
        max_packets,
        sync,
        mirror,
        is_group,
    };
    errors.check(check_pool_options(&user))?;
    Some(user)
}

fn parse_device(word: &str, folder: &Path) -> Result<PathBuf, String> {
    if word.starts_with("rbd:") {
        return pooling::parse_image(word);
    }
    // A stored path must not lead through a working folder, which may be gone by the next start.
    let mut path: PathBuf = folder.to_owned();
    let mut parts = Path::new(word).components().peekable();
    while let Some(part) =
        parts.next_if(|part| matches!(part, Component::CurDir | Component::ParentDir))
    {
        if part == Component::ParentDir {
            path.pop();
        }
    }
    path.extend(parts);
    let text = path.to_string_lossy();
    if text.contains(char::REPLACEMENT_CHARACTER) {
        Err(format!("the path {text:?} is not UTF-8: save the table as UTF-8, or rename the file"))
    } else if word.is_empty()
        || text.contains(|letter: char| letter.is_control() || letter == '\u{feff}')
    {
        Err(format!(
            "the path {word:?} is empty or has a control character: name a file or block device"
        ))
    } else {
        Ok(path)
    }
}

/// Refuses what cannot be combined with `mirror=`, `group` or a Ceph image.
fn check_pool_options(user: &User) -> Result<(), String> {
    let mut kinds: Vec<&str> = Vec::new();
    if !user.mirror.is_empty() {
        kinds.push("mirror=");
    }
    if user.is_group {
        kinds.push("group");
    }
    if ceph_image(&user.path).is_some() {
        kinds.push("rbd:");
    }
    match kinds[..] {
        [] => Ok(()),
        [one, other, ..] => Err(format!("{one} and {other} do not go together: choose one")),
        [kind] if user.local.is_some() => {
            Err(format!("a unit with {kind} has no local unit: write -1 for LOCAL"))
        }
        [kind] if user.unit.is_public() && kind != "rbd:" => {
            Err(format!("a public unit cannot have {kind}: give each server a copy of its own"))
        }
        [_] => Ok(()),
    }
}

impl fmt::Display for User {
    /// The line, with its device's path made absolute.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let client: String = self.client.as_ref().map_or("0".into(), ToString::to_string);
        let path = self.path.to_string_lossy();
        let offset: String = match self.offset {
            Offset::At(sectors) => sectors.to_string(),
            Offset::Follow => "-1".into(),
            Offset::Auto => "auto".into(),
        };
        let size: String = match self.size {
            Size::Exactly(sectors) => sectors.to_string(),
            Size::Whole => "-1".into(),
        };
        let local: i64 = self.local.map_or(-1, i64::from);
        write!(f, "user {client} {} {} {offset} {size} {local}", self.unit.number(), quote(&path))?;
        if let Some(max_packets) = self.max_packets {
            write!(f, " {max_packets}")?;
        }
        if self.sync {
            f.write_str(" sync")?;
        }
        if !self.mirror.is_empty() {
            write!(f, " mirror={}", pooling::format_legs(&self.mirror))?;
        } else if self.is_group {
            f.write_str(" group")?;
        }
        Ok(())
    }
}
