//! The clients' keys. They are kept apart from the table, so that nothing which shows the table can show them.

use crate::model::layout::Layout;
use anyhow::{Context, Result, anyhow, bail};
use nd_proto::extended::Key;
use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{ErrorKind, Read};
use std::net::IpAddr;
use std::path::{Path, PathBuf};

const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Stored {
    format: u32,
    keys: Vec<(Vec<String>, String)>,
}

/// The contents of `keys.json`.
#[derive(Clone)]
pub struct Keys {
    path: PathBuf,
    /// Each with all that its machine went by when it was made. Any of those names still needs it.
    keys: Vec<(Vec<String>, Key)>,
}

impl Keys {
    /// A file that cannot be read is an error, since going on would open keyed clients' units to anyone.
    pub fn load(state_dir: &Path) -> Result<Self> {
        let path = state_dir.join("keys.json");
        let keys = match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
            Err(error) => Err(error.to_string()),
            Ok(text) => {
                Self::parse(&text).ok_or(format!("it is damaged, or not in format {FORMAT}"))
            }
        };
        let keys = keys.map_err(|problem| anyhow!("cannot read {path:?} ({problem}): restore it, or remove it and give each client a new key"))?;
        Ok(Self { path, keys })
    }

    /// The parser's errors are dropped, since they could quote a key.
    pub fn parse(text: &[u8]) -> Option<Vec<(Vec<String>, Key)>> {
        let stored =
            serde_json::from_slice::<Stored>(text).ok().filter(|stored| stored.format == FORMAT)?;
        stored.keys.into_iter().map(|(names, key)| Some((names, key.parse().ok()?))).collect()
    }

    /// Gives a machine a new key, or none. It is durable once this returns.
    pub fn set(&mut self, names: &[String], key: Option<Key>) -> Result<()> {
        let mut keys = self.keys.clone();
        keys.retain(|(known, _)| !known.iter().any(|name| names.contains(name)));
        keys.extend(key.map(|key| (names.into(), key)));
        let stored = Stored {
            format: FORMAT,
            keys: keys.iter().map(|(names, key)| (names.clone(), key.reveal())).collect(),
        };
        nd_sys::replace_private_file(&self.path, &serde_json::to_vec(&stored)?).with_context(
            || format!("cannot write {:?}, so make room in the state folder", self.path),
        )?;
        self.keys = keys;
        Ok(())
    }

    /// Whether the machine that goes by `names` has a key.
    pub fn has(&self, names: &[String]) -> bool {
        self.keys.iter().flat_map(|(known, _)| known).any(|name| names.contains(name))
    }

    /// The key that each address must prove.
    pub fn by_address(&self, layout: &Layout) -> HashMap<IpAddr, Key> {
        let by_name: HashMap<&String, Key> = self
            .keys
            .iter()
            .flat_map(|(names, key)| names.iter().map(|name| (name, *key)))
            .collect();
        let mut keys: HashMap<IpAddr, Key> =
            by_name.iter().filter_map(|(name, key)| Some((name.parse().ok()?, *key))).collect();
        for client in layout.clients().iter().filter(|_| !by_name.is_empty()) {
            let key = client.names().iter().find_map(|name| by_name.get(name).copied());
            keys.extend(client.addresses.iter().filter_map(|address| Some((*address, key?))));
        }
        keys
    }
}

pub fn new_key() -> Result<Key> {
    let mut bytes = [0; 32];
    if let Err(error) =
        File::open("/dev/random").and_then(|mut source| source.read_exact(&mut bytes))
    {
        bail!("cannot make a key from /dev/random ({error}): let the server read that device");
    }
    Ok(Key::new(bytes))
}
