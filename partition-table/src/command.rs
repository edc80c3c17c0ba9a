//! The grammar of one line.

use crate::{
    ClientName, CloneLine, Mac, pooling,
    words::{plain, quote},
};
use nd_base::{SECTOR, Sectors, UnitName, parse_size};
use std::{
    fmt,
    net::SocketAddr,
    path::{Component, Path, PathBuf},
};

const MAX_PACKETS: u8 = 12;
/// A loop device's number has 20 bits.
const MAX_LOCAL: u32 = (1 << 20) - 1;
/// File offsets are signed 64-bit counts of bytes.
const MAX_SECTORS: u64 = i64::MAX as u64 / SECTOR;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Offset {
    At(Sectors),
    /// `-1`: where the previous `user` line ends.
    Follow,
    /// `auto`: where the unit was before, or else in free space.
    Auto,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Size {
    Exactly(Sectors),
    /// `-1`: all of the device, whatever the offset says.
    Whole,
}

/// A `user` line.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct User {
    /// `None` for a public unit.
    pub client: Option<ClientName>,
    pub unit: UnitName,
    /// As written.
    pub device: String,
    /// `device`, taken from the folder that it is relative to.
    pub path: PathBuf,
    pub offset: Offset,
    pub size: Size,
    /// The N of `ndlN`.
    pub local: Option<u32>,
    /// Sun's MAXPACKS, where 0 asks for the default.
    pub max_packets: Option<u8>,
    /// Every write is durable before it is acknowledged.
    pub sync: bool,
    /// Every server that has a leg of it, or none.
    pub mirror: Vec<SocketAddr>,
    /// It is a resource group, for the spanned units whose map its client holds.
    pub is_group: bool,
}

impl User {
    /// As in `nd0 of 192.0.2.2`, or `ndp0`.
    pub fn title(&self) -> String {
        match &self.client {
            Some(client) => format!("{} of {client}", self.unit),
            None => self.unit.to_string(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Command {
    User(User),
    Clone(CloneLine),
    Ether {
        client: ClientName,
        mac: Mac,
        max_packets: Option<u8>,
    },
    Alias {
        client: ClientName,
        others: Vec<ClientName>,
    },
    /// `None` takes any NQN from the client's addresses.
    HostNqn {
        client: ClientName,
        nqn: Option<String>,
    },
    Version(u32),
    Son,
    Soff,
    Clear,
    /// `serverat` or `flush`, which a Sun's table may hold for its client side.
    ForClient(String),
}

/// Gathers the errors of a line's fields, so that all are reported together.
#[derive(Default)]
pub(crate) struct Fields(Vec<String>);

impl Fields {
    pub(crate) fn take<T>(&mut self, field: Result<T, String>) -> Option<T> {
        field.map_err(|error| self.0.push(error)).ok()
    }
}

impl Command {
    /// Reads a command's name and arguments. A relative device is taken from `folder`, which is canonical.
    pub fn parse(words: &[String], folder: &Path) -> Result<Self, Vec<String>> {
        let mut fields = Fields::default();
        let command = Self::from_words(words, folder, &mut fields);
        command.filter(|_| fields.0.is_empty()).ok_or(fields.0)
    }

    fn from_words(words: &[String], folder: &Path, fields: &mut Fields) -> Option<Self> {
        let (name, arguments) = fields.take(words.split_first().ok_or("no command".into()))?;
        let name = plain(name).to_ascii_lowercase();
        let form = match (name.as_str(), arguments) {
            ("user", [client, unit, device, offset, size, local, options @ ..]) => {
                let words = [client, unit, device, offset, size, local];
                return parse_user(words, options, folder, fields).map(Self::User);
            }
            ("clone", [client, unit, base, options @ ..]) => {
                return CloneLine::parse([client, unit, base], options, fields).map(Self::Clone);
            }
            ("ether", [client, mac, rest @ ..]) if rest.len() <= 1 => {
                let client = fields.take(plain(client).parse());
                let mac = fields.take(plain(mac).parse());
                let max_packets =
                    rest.first().and_then(|word| fields.take(parse_max_packets(word)));
                return Some(Self::Ether { client: client?, mac: mac?, max_packets });
            }
            ("alias", [client, others @ ..]) if !others.is_empty() => {
                let client = fields.take(plain(client).parse());
                let others =
                    others.iter().filter_map(|word| fields.take(plain(word).parse())).collect();
                return Some(Self::Alias { client: client?, others });
            }
            ("hostnqn", [client, nqn]) => {
                let (client, nqn) =
                    (fields.take(plain(client).parse()), fields.take(parse_nqn(nqn)));
                return Some(Self::HostNqn { client: client?, nqn: nqn? });
            }
            ("version", [number]) => {
                return fields.take(parse_number(number, "version", u32::MAX)).map(Self::Version);
            }
            ("son", []) => return Some(Self::Son),
            ("soff", []) => return Some(Self::Soff),
            ("clear", []) => return Some(Self::Clear),
            ("serverat" | "flush", _) => return Some(Self::ForClient(name)),
            ("user", _) => "user CLIENT UNIT DEVICE OFFSET SIZE LOCAL [OPTION...]",
            ("clone", _) => "clone CLIENT UNIT ndpN [keep|reset] [swap=SIZE] [sync]",
            ("ether", _) => "ether CLIENT MAC [MAXPACKS]",
            ("alias", _) => "alias CLIENT ADDRESS...",
            ("hostnqn", _) => "hostnqn CLIENT NQN|any",
            ("version", _) => "version NUMBER",
            ("son" | "soff" | "clear", _) => &name,
            _ => {
                return fields.take(Err(format!(
                    "{name:?} is not a command: write user, clone, ether, alias, hostnqn, version, son, soff or clear, or start a comment with #"
                )));
            }
        };
        fields.take(Err(format!("wrong number of words after `{name}`: write `{form}`")))
    }
}

fn parse_user(
    [client, unit, device, offset, size, local]: [&String; 6],
    options: &[String],
    folder: &Path,
    fields: &mut Fields,
) -> Option<User> {
    let public = plain(client) == "0";
    let client = fields.take((!public).then(|| plain(client).parse()).transpose());
    let unit = fields.take(parse_unit(unit, public));
    let path = fields.take(parse_device(device, folder));
    let offset = fields.take(match plain(offset).to_ascii_lowercase().as_str() {
        "-1" => Ok(Offset::Follow),
        "auto" => Ok(Offset::Auto),
        _ => parse_sectors(offset, "an offset", "auto, or -1 to follow the previous line")
            .map(Offset::At),
    });
    let size = fields.take(match plain(size).as_str() {
        "-1" => Ok(Size::Whole),
        _ => match parse_sectors(size, "a size", "or -1 for the whole device") {
            Ok(Sectors(0)) => {
                Err("the size is 0: give the unit some sectors, or remove its line".into())
            }
            sectors => sectors.map(Size::Exactly),
        },
    });
    let local = (plain(local) != "-1").then(|| parse_number(local, "local unit", MAX_LOCAL));
    let local = fields.take(local.transpose().map_err(|error| error + ", or -1 for none"));
    let (mut max_packets, mut sync, mut mirror, mut is_group) = (None, false, Vec::new(), false);
    for option in options {
        match plain(option).to_ascii_lowercase().as_str() {
            "sync" => sync = true,
 "group" => is_group = true,
 word if word.starts_with("mirror=") && mirror.is_empty() => mirror = fields.take(pooling::parse_legs(&word["mirror=".len()..])).unwrap_or_default(),
            word if word.parse::<i64>().is_ok() && max_packets.is_none() => {
                max_packets = fields.take(parse_max_packets(word));
            }
            _ => fields.0.push(format!(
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
    fields.take(pooling::check(&user).map(|()| user))
}

fn parse_number(word: &str, what: &str, most: u32) -> Result<u32, String> {
    let number = plain(word).parse().ok().filter(|number| *number <= most);
    number.ok_or_else(|| format!("{word:?} is not a {what}: write a number from 0 to {most}"))
}

fn parse_nqn(word: &str) -> Result<Option<String>, String> {
    const MOST_BYTES: usize = 223;
    match plain(word) {
        any if any.eq_ignore_ascii_case("any") => Ok(None),
        nqn if nqn.starts_with("nqn.")
            && nqn.len() <= MOST_BYTES
            && nqn.bytes().all(|byte| byte.is_ascii_graphic()) =>
        {
            Ok(Some(nqn))
        }
        _ => Err(format!(
            "{word:?} is not an NQN: write what /etc/nvme/hostnqn holds on the client, or any"
        )),
    }
}

fn parse_max_packets(word: &str) -> Result<u8, String> {
    parse_number(word, "MAXPACKS", MAX_PACKETS.into()).map(|number| number as u8)
}

pub(crate) fn parse_unit(word: &str, public: bool) -> Result<UnitName, String> {
    let name = plain(word).to_ascii_lowercase();
    let numbered = if public { UnitName::public } else { UnitName::private };
    match name.parse().ok().and_then(numbered).or_else(|| name.parse().ok()) {
        Some(unit) if unit.is_public() == public => Ok(unit),
        Some(unit) if public => {
            Err(format!("client 0 has public units only: write {}", unit.number()))
        }
        Some(unit) => Err(format!("{unit} is public: write 0 as its client")),
        None => Err(format!(
            "{word:?} is not a unit: write a number from 0 to {}",
            UnitName::MAX_NUMBER
        )),
    }
}

fn parse_device(word: &str, folder: &Path) -> Result<PathBuf, String> {
    if word.starts_with("rbd:") {
        return pooling::parse_image(word);
    }
    // A stored path must not lead through a working folder, which may be gone by the next start.
    let (mut path, mut parts) = (folder.to_owned(), Path::new(word).components().peekable());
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

/// A bare number counts sectors; one with a suffix counts bytes.
pub(crate) fn parse_sectors(word: &str, what: &str, other_forms: &str) -> Result<Sectors, String> {
    let text = plain(word);
    let sectors = match text.parse::<u64>() {
        Ok(count) => Some(Sectors(count)),
        Err(_) => parse_size(&text).ok().map(Sectors::within),
    };
    sectors.filter(|sectors| sectors.0 <= MAX_SECTORS).ok_or_else(|| {
        format!(
            "{word:?} is not {what}: write a count of 512-byte sectors, a whole number with K, M, G or T (under 8 EiB), {other_forms}"
        )
    })
}

impl fmt::Display for Command {
    /// A line that parses back to the same meaning from any folder.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let option = |number: &Option<u8>| number.map(|n| format!(" {n}")).unwrap_or_default();
        match self {
            Self::User(user) => {
                let client = user.client.as_ref().map_or("0".into(), ToString::to_string);
                let offset = match user.offset {
                    Offset::At(sectors) => sectors.to_string(),
                    Offset::Follow => "-1".into(),
                    Offset::Auto => "auto".into(),
                };
                let size = match user.size {
                    Size::Exactly(sectors) => sectors.to_string(),
                    Size::Whole => "-1".into(),
                };
                write!(
                    f,
                    "user {client} {} {} {offset} {size} {}{}{}{}",
                    user.unit.number(),
                    quote(&user.path.to_string_lossy()),
                    user.local.map_or(-1, i64::from),
                    option(&user.max_packets),
                    if user.sync { " sync" } else { "" },
                    pooling::options(user)
                )
            }
            Self::Clone(line) => line.fmt(f),
            Self::Ether { client, mac, max_packets } => {
                write!(f, "ether {client} {mac}{}", option(max_packets))
            }
            Self::Alias { client, others } => {
                write!(f, "alias {client}")?;
                others.iter().try_for_each(|other| write!(f, " {other}"))
            }
            Self::HostNqn { client, nqn } => {
                write!(f, "hostnqn {client} {}", quote(nqn.as_deref().unwrap_or("any")))
            }
            Self::Version(version) => write!(f, "version {version}"),
            Self::Son => f.write_str("son"),
            Self::Soff => f.write_str("soff"),
            Self::Clear => f.write_str("clear"),
            Self::ForClient(name) => f.write_str(name),
        }
    }
}
