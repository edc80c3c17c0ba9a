//! Which machine has each address of the ranges, and whether it has it for good.

use nd_sys::lock;
use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::{fs, io};

use anyhow::{Context, Result, anyhow, ensure};
use serde::{Deserialize, Serialize};

use super::mac::{Mac, mac_text};

/// A release that does not know `permanent` and `provisional` keeps every lease, which does no harm.
const FORMAT: u32 = 1;

type Save = Box<dyn FnMut(&[u8]) -> io::Result<()> + Send>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Term {
    /// Its machine has booted, or opened a unit.
    Permanent,
    /// It is short, and may go to another machine once it has expired.
    Provisional,
    /// From a release that did not record which.
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Lease {
    pub mac: Mac,
    pub term: Term,
}

type Table = BTreeMap<Ipv4Addr, Lease>;

/// The DHCP leases of the address ranges. Clones are handles to the same leases, and a change counts only once it is saved.
#[derive(Clone)]
pub struct Leases(Arc<Mutex<(Table, Save)>>);

#[derive(Default, Serialize, Deserialize)]
struct Stored {
    format: u32,
    leases: BTreeMap<Ipv4Addr, String>,
    #[serde(default)]
    permanent: BTreeSet<Ipv4Addr>,
    #[serde(default)]
    provisional: BTreeSet<Ipv4Addr>,
}

impl Stored {
    fn of(table: &Table) -> Self {
        let mut stored = Self { format: FORMAT, ..Self::default() };
        for (address, lease) in table {
            stored.leases.insert(*address, mac_text(lease.mac));
            match lease.term {
                Term::Permanent => stored.permanent.extend([address]),
                Term::Provisional => stored.provisional.extend([address]),
                Term::Unknown => {}
            }
        }
        stored
    }

    fn term_of(&self, address: &Ipv4Addr) -> Term {
        if self.permanent.contains(address) {
            Term::Permanent
        } else if self.provisional.contains(address) {
            Term::Provisional
        } else {
            Term::Unknown
        }
    }
}

impl Leases {
    /// Loads `leases.json` from `folder`, if it is there, and saves each change to it.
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

    /// Starts from the contents of a `leases.json`, if any. `save` gets the new contents, and must make them durable.
    pub fn new(stored: Option<&[u8]>, save: Save) -> Result<Self> {
        let mut table = Table::new();
        if let Some(bytes) = stored {
            let value: serde_json::Value = serde_json::from_slice(bytes)?;
            let format = &value["format"];
            ensure!(*format == FORMAT, "its format is {format}, and this nd-server reads {FORMAT}");
            let stored = Stored::deserialize(value)?;
            for (address, text) in &stored.leases {
                let mac: pnet_datalink::MacAddr =
                    text.parse().map_err(|_| anyhow!("{text:?} is not an Ethernet address"))?;
                table.insert(*address, Lease { mac: mac.octets(), term: stored.term_of(address) });
            }
        }
        Ok(Self(Arc::new(Mutex::new((table, save)))))
    }

    /// The machine that has the lease of `address`, expired or not.
    pub fn owner(&self, address: Ipv4Addr) -> Option<Mac> {
        self.get(address).map(|lease| lease.mac)
    }

    /// The addresses that are leased to `mac`, lowest first.
    pub fn held_by(&self, mac: Mac) -> impl Iterator<Item = Ipv4Addr> {
        self.select(|lease| lease.mac == mac).into_iter().map(|(address, _)| address)
    }

    /// Gives `address` to `owner` permanently, or frees it.
    pub fn set(&mut self, address: Ipv4Addr, owner: Option<Mac>) -> io::Result<()> {
        self.put(address, owner.map(|mac| Lease { mac, term: Term::Permanent }))
    }

    /// Frees the leases that pass `test`, and returns their addresses.
    pub fn free(&self, test: impl Fn(Ipv4Addr, Mac) -> bool) -> io::Result<Vec<Ipv4Addr>> {
        self.change(|table| {
            let freed = table.extract_if(.., |address, lease| test(*address, lease.mac));
            freed.map(|(address, _)| address).collect()
        })
    }

    pub(super) fn get(&self, address: Ipv4Addr) -> Option<Lease> {
        lock(&self.0).0.get(&address).copied()
    }

    pub(super) fn select(&self, test: impl Fn(&Lease) -> bool) -> Vec<(Ipv4Addr, Lease)> {
        let state = lock(&self.0);
        let chosen = state.0.iter().filter(|(_, lease)| test(lease));
        chosen.map(|(address, lease)| (*address, *lease)).collect()
    }

    pub(super) fn put(&self, address: Ipv4Addr, lease: Option<Lease>) -> io::Result<()> {
        self.change(|table| match lease {
            Some(lease) => table.insert(address, lease),
            None => table.remove(&address),
        })?;
        Ok(())
    }

    /// Addresses that have no lease are passed over.
    pub(super) fn make_permanent(&self, addresses: &[Ipv4Addr]) -> io::Result<()> {
        let is_new = |address: &Ipv4Addr| {
            self.get(*address).is_some_and(|lease| lease.term != Term::Permanent)
        };
        if !addresses.iter().any(is_new) {
            return Ok(());
        }
        self.change(|table| {
            for address in addresses {
                table.entry(*address).and_modify(|lease| lease.term = Term::Permanent);
            }
        })
    }

    fn change<T>(&self, edit: impl FnOnce(&mut Table) -> T) -> io::Result<T> {
        let (table, save) = &mut *lock(&self.0);
        let mut edited: Table = table.clone();
        let outcome: T = edit(&mut edited);
        if edited != *table {
            save(&serde_json::to_vec_pretty(&Stored::of(&edited))?)?;
            *table = edited;
        }
        Ok(outcome)
    }
}
