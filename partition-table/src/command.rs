//! The grammar of one line.

use crate::fields::{FieldErrors, parse_max_packets, parse_number};
use crate::user_line::parse_user;
use crate::words::{plain, quote};
use crate::{ClientName, CloneLine, Mac, User};
use std::{fmt, path::Path};

/// One line of a table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Command {
    /// Gives a unit that lies on a device.
    User(User),
    /// Gives a writable copy of a public unit.
    Clone(CloneLine),
    /// Ties a client to its Ethernet address.
    Ether {
        /// The machine that the line is about.
        client: ClientName,
        /// Its Ethernet address.
        mac: Mac,
        /// Sun's MAXPACKS, where 0 asks for the default.
        max_packets: Option<u8>,
    },
    /// Gives a client further names or addresses.
    Alias {
        /// The machine that the line is about.
        client: ClientName,
        /// The names that mean the same machine.
        others: Vec<ClientName>,
    },
    /// Says what a client must call itself on NVMe.
    HostNqn {
        /// The machine that the line is about.
        client: ClientName,
        /// The name, or `None` to accept any from the client's addresses.
        nqn: Option<String>,
    },
    /// Sets the table's version. A change makes running clients reboot.
    Version(u32),
    /// Turns serving on.
    Son,
    /// Turns serving off.
    Soff,
    /// Removes every earlier line, and turns serving off. The version stays.
    Clear,
    /// `serverat` or `flush`, which a Sun's table may hold for its client side.
    ForClient(String),
}

impl Command {
    /// Reads a command's name and arguments. A relative device is taken from `folder`, which is canonical.
    pub fn parse(words: &[String], folder: &Path) -> Result<Self, Vec<String>> {
        let mut errors = FieldErrors::default();
        let command: Option<Self> = Self::from_words(words, folder, &mut errors);
        errors.finish(command)
    }

    fn from_words(words: &[String], folder: &Path, errors: &mut FieldErrors) -> Option<Self> {
        let Some((name, arguments)) = words.split_first() else {
            errors.add("no command was given: write one such as `user` or `son`".into());
            return None;
        };
        let name = plain(name).to_ascii_lowercase();
        let form = match (name.as_str(), arguments) {
            ("user", [client, unit, device, offset, size, local, options @ ..]) => {
                let words = [client, unit, device, offset, size, local];
                return parse_user(words, options, folder, errors).map(Self::User);
            }
            ("clone", [client, unit, base, options @ ..]) => {
                return CloneLine::parse([client, unit, base], options, errors).map(Self::Clone);
            }
            ("ether", [client, mac, rest @ ..]) if rest.len() <= 1 => {
                let client = errors.check(plain(client).parse());
                let mac = errors.check(plain(mac).parse());
                let max_packets =
                    rest.first().and_then(|word| errors.check(parse_max_packets(word)));
                return Some(Self::Ether { client: client?, mac: mac?, max_packets });
            }
            ("alias", [client, others @ ..]) if !others.is_empty() => {
                let client = errors.check(plain(client).parse());
                let others =
                    others.iter().filter_map(|word| errors.check(plain(word).parse())).collect();
                return Some(Self::Alias { client: client?, others });
            }
            ("hostnqn", [client, nqn]) => {
                let client = errors.check(plain(client).parse());
                let nqn = errors.check(parse_nqn(nqn));
                return Some(Self::HostNqn { client: client?, nqn: nqn? });
            }
            ("version", [number]) => {
                return errors.check(parse_number(number, "version", u32::MAX)).map(Self::Version);
            }
            ("son", []) => return Some(Self::Son),
            ("soff", []) => return Some(Self::Soff),
            ("clear", []) => return Some(Self::Clear),
            ("serverat" | "flush", _) => return Some(Self::ForClient(name)),
            ("user", _) => "user CLIENT UNIT DEVICE OFFSET SIZE LOCAL [OPTION...]",
            ("clone", _) => "clone CLIENT UNIT ndpN [keep|reset] [swap=SIZE] [quota=SIZE] [sync]",
            ("ether", _) => "ether CLIENT MAC [MAXPACKS]",
            ("alias", _) => "alias CLIENT ADDRESS...",
            ("hostnqn", _) => "hostnqn CLIENT NQN|any",
            ("version", _) => "version NUMBER",
            ("son" | "soff" | "clear", _) => &name,
            _ => {
                return errors.check(Err(format!(
                    "{name:?} is not a command: write user, clone, ether, alias, hostnqn, version, son, soff or clear, or start a comment with #"
                )));
            }
        };
        errors.check(Err(format!("wrong number of words after `{name}`: write `{form}`")))
    }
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

impl fmt::Display for Command {
    /// A line that parses back to the same meaning from any folder.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::User(user) => user.fmt(f),
            Self::Clone(line) => line.fmt(f),
            Self::Ether { client, mac, max_packets } => {
                write!(f, "ether {client} {mac}")?;
                match max_packets {
                    Some(count) => write!(f, " {count}"),
                    None => Ok(()),
                }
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
