//! Which machine has each address of the range. No lease ever expires.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::path::Path;
use std::{fs, io};

use anyhow::{Context, Result, anyhow, ensure};
use serde::{Deserialize, Serialize};

use super::message::mac_text;
use crate::net::Mac;

const FORMAT: u32 = 1;

type Save = Box<dyn FnMut(&[u8]) -> io::Result<()> + Send>;

pub struct Leases {
    owners: BTreeMap<Ipv4Addr, Mac>,
    save: Save,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    format: u32,
    leases: BTreeMap<Ipv4Addr, String>,
}

impl Leases {
    pub fn in_folder(folder: &Path) -> Result<Self> {
        let path = folder.join("leases.json");
        let context = format!("cannot use the DHCP leases in {}", path.display());
        let stored = match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            other => Some(other.context(context.clone())?),
        };
        let save = Box::new(move |bytes: &[u8]| nd_sys::replace_file(&path, bytes));
        Self::new(stored.as_deref(), save).context(context)
    }

    /// `save` must be durable when it returns.
    pub fn new(stored: Option<&[u8]>, save: Save) -> Result<Self> {
        let mut owners = BTreeMap::new();
        if let Some(bytes) = stored {
            let value: serde_json::Value = serde_json::from_slice(bytes)?;
            let format = &value["format"];
            ensure!(*format == FORMAT, "its format is {format}, and this nd-server reads {FORMAT}");
            for (address, text) in Stored::deserialize(value)?.leases {
                let mac: pnet_datalink::MacAddr =
                    text.parse().map_err(|_| anyhow!("{text:?} is not an Ethernet address"))?;
                owners.insert(address, mac.octets());
            }
        }
        Ok(Self { owners, save })
    }

    pub fn owner(&self, address: Ipv4Addr) -> Option<Mac> {
        self.owners.get(&address).copied()
    }

    pub fn held_by(&self, mac: Mac) -> impl Iterator<Item = Ipv4Addr> {
        self.owners.iter().filter(move |(_, owner)| **owner == mac).map(|(address, _)| *address)
    }

    /// Changes nothing unless the change is saved.
    pub fn set(&mut self, address: Ipv4Addr, owner: Option<Mac>) -> io::Result<()> {
        let mut owners = self.owners.clone();
        match owner {
            Some(mac) => owners.insert(address, mac),
            None => owners.remove(&address),
        };
        let leases = owners.iter().map(|(address, mac)| (*address, mac_text(*mac))).collect();
        (self.save)(&serde_json::to_vec_pretty(&Stored { format: FORMAT, leases })?)?;
        self.owners = owners;
        Ok(())
    }
}
