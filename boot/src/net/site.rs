//! What the boot services need to know of the server that they run in.

use std::{collections::HashSet, io, net::Ipv4Addr, sync::Arc};

use super::leases::Leases;
use super::mac::Mac;

/// A machine that the table covers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Machine {
    /// Its IPv4 addresses in the table, the main one first.
    pub addresses: Vec<Ipv4Addr>,
    /// A valid host name, the same at every boot, and no other machine's.
    pub host_name: String,
    /// Set where its root is a clone, and so holds another machine's identity. Only `booting_machine` need set it.
    pub machine_id: Option<u128>,
}

/// The bytes of one generation of public unit 0, or of the live unit.
pub trait Image: Send + Sync {
    /// The size in bytes.
    fn size(&self) -> u64;

    /// Fills `buffer`, blocking until it is done.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
}

/// A machine's `nd0`, as its next boot will find it.
#[non_exhaustive]
pub struct Root {
    /// Its bytes.
    pub image: Arc<dyn Image>,
    /// It began as a copy of the image that `image_for` gives.
    pub is_clone: bool,
}

impl Root {
    /// A root with these bytes.
    pub fn new(image: Arc<dyn Image>, is_clone: bool) -> Self {
        Self { image, is_clone }
    }
}

/// How far the boot services have seen a machine get.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// Its firmware was answered.
    Dhcp,
    /// It has fetched iPXE, or the boot script.
    Loader,
    /// It has fetched all of the kernel and of the initramfs.
    Kernel,
}

/// The machines that have clones.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CloneOwners {
    /// The MACs of those machines.
    pub macs: HashSet<Mac>,
    /// For each machine whose MAC is not known, the address from which it last opened a clone.
    pub addresses: HashSet<Ipv4Addr>,
}

impl CloneOwners {
    /// Whether the machine with this lease is among them.
    pub fn include(&self, mac: Mac, address: Ipv4Addr) -> bool {
        self.macs.contains(&mac) || self.addresses.contains(&address)
    }
}

/// The server, as the boot services see it. The answers follow the table as it changes.
///
/// Only `booting_machine`, `clone_owners`, `image_for` and `root_of` may block.
pub trait Site: Send + Sync {
    /// The machine whose line has this MAC. `None` if there is none, or the server is off.
    fn machine_with(&self, mac: Mac) -> Option<Machine>;

    /// The machine with this address, even if only a line for its subnet covers it.
    fn machine_at(&self, address: Ipv4Addr) -> Option<Machine>;

    /// As `machine_at`, for one that is about to start its kernel. It may block, and fails where it is in doubt which
    /// machine that is.
    fn booting_machine(&self, address: Ipv4Addr) -> io::Result<Option<Machine>> {
        Ok(self.machine_at(address))
    }

    /// A DHCP exchange has shown a machine's firmware UUID, or its address.
    fn heard(&self, _mac: Mac, _address: Option<Ipv4Addr>, _uuid: Option<[u8; 16]>) {}

    /// Whether a line names this very address, so that a range must not give it to another machine.
    fn reserves(&self, address: Ipv4Addr) -> bool;

    /// Whether a line for a subnet covers any address of this network.
    fn covers_part_of(&self, network: Ipv4Addr, prefix: u8) -> bool;

    /// The prefix lengths of the networks that are known to hold `address`.
    fn prefixes_around(&self, _address: Ipv4Addr) -> Vec<u8> {
        Vec::new()
    }

    /// The addresses from which a unit has been opened since the last call.
    fn take_openers(&self) -> Vec<Ipv4Addr> {
        Vec::new()
    }

    /// The machines whose leases must be kept. `None` while that is not known, and then no lease is taken back.
    fn clone_owners(&self) -> Option<CloneOwners> {
        Some(CloneOwners::default())
    }

    /// Called once, so that the site can free the addresses of machines that are gone.
    fn leases_opened(&self, _leases: Leases) {}

    /// What this machine boots from. `is_new_boot` chooses the generation afresh. Without it the last choice
    /// stands, so that the kernel, the initramfs and the root of one boot belong together.
    fn image_for(&self, address: Ipv4Addr, is_new_boot: bool) -> io::Result<Arc<dyn Image>>;

    /// The machine's own root. `None` if it will start clean, or must not be read by whoever has the machine's address.
    fn root_of(&self, _address: Ipv4Addr) -> io::Result<Option<Root>> {
        Ok(None)
    }

    /// Machines may boot from now on.
    fn services_started(&self) {}

    /// Records a machine's progress, if the table covers it. At least one of `mac` and `address` is given.
    fn reached(&self, mac: Option<Mac>, address: Option<Ipv4Addr>, step: Step);
}
