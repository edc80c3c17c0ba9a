//! The table and the image store, as the boot services see them.

use super::Admin;
use crate::backends::images::ImageLine;
use crate::model::layout::{Client, Unit};
use crate::model::progress::Sighting;
use nd_base::{Op, Request, UnitName};
use nd_boot::net::{CloneOwners, Image, Leases, Mac, Machine, Root, Site, Step, check_bootable};
use nd_control::images::{self, Stage};
use partition_table::{ClientName, CloneUnit, Subnet, Template};
use std::net::{IpAddr, Ipv4Addr};
use std::sync::atomic::Ordering::Relaxed;
use std::{io, sync::Arc};
use store::Store;

/// What the kernel takes.
const MAX_HOST_NAME: usize = 63;

struct StoredImage(Arc<dyn Store>);

impl Image for StoredImage {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let length = buffer.len().try_into().map_err(io::Error::other)?;
        Ok(self.0.perform(&Request::new(Op::Read, offset, length), buffer)?)
    }
}

fn root_of(client: &Client) -> Option<Template> {
    client.units.get(&UnitName::ROOT).and_then(Unit::template)
}

fn ipv4(address: &IpAddr) -> Option<Ipv4Addr> {
    match address {
        IpAddr::V4(address) => Some(*address),
        IpAddr::V6(_) => None,
    }
}

fn ipv4_addresses(client: &Client) -> Vec<Ipv4Addr> {
    client.addresses.iter().filter_map(ipv4).collect()
}

fn host_name(name: &str, address: Option<&Ipv4Addr>) -> String {
    let is_label =
        |label: &str| !label.is_empty() && !label.starts_with('-') && !label.ends_with('-');
    match name.parse() {
        Ok(ClientName::Host(host))
            if host.len() <= MAX_HOST_NAME
                && !host.contains('_')
                && host.split('.').all(is_label) =>
        {
            host
        }
        _ => {
            let unique = address.map_or(name.into(), ToString::to_string);
            let label: String = unique
                .chars()
                .map(|c| if c.is_ascii_alphanumeric() { c } else { '-' })
                .take(MAX_HOST_NAME - 3)
                .collect();
            format!("nd-{}", label.trim_end_matches('-'))
        }
    }
}

fn machine(names: &[String], addresses: Vec<Ipv4Addr>) -> Option<Machine> {
    Some(Machine {
        host_name: host_name(names.first()?, addresses.first()),
        machine_id: None,
        addresses,
    })
}

impl Admin {
    /// A warning for a generation of `unit` that has just become current, if machines are to boot from it and cannot.
    pub(super) fn boot_warning(&self, unit: UnitName) -> Option<String> {
        const EXT_MAGIC_AT: u64 = 1080;
        let is_root_base = |line: &CloneUnit| {
            line.unit == UnitName::ROOT
                && matches!(line.template, Template::Clone { base, .. } if base == unit)
        };
        if unit != UnitName::BOOT && !self.current().resolved.clones.iter().any(is_root_base) {
            return None;
        }
        let image = StoredImage(self.backends.images.current_image(unit)?);
        let mut magic = [0u8; 2];
        let is_ext: bool = image.read_at(EXT_MAGIC_AT, &mut magic).is_ok() && magic == [0x53, 0xef];
        // With no boot services, it may well be a Sun's, or no system at all.
        let error = check_bootable(Arc::new(image))
            .err()
            .filter(|_| is_ext || self.serves_boot.load(Relaxed))?;
        let mut warning: String = format!("warning: a PC cannot boot from it by PXE: {error:#}");
        let generations = self.backends.images.generations();
        if generations.iter().any(|other| other.unit == unit && !other.is_current) {
            warning += &format!("\n`ndctl rollback {unit}` goes back to the one before");
        }
        Some(warning)
    }
}

impl Site for Admin {
    fn machine_with(&self, mac: Mac) -> Option<Machine> {
        let layout = self.layout();
        let client = layout.client_with(mac).filter(|_| layout.serving)?;
        machine(&client.names(), ipv4_addresses(client))
    }

    fn machine_at(&self, address: Ipv4Addr) -> Option<Machine> {
        let layout = self.layout();
        layout.client_at(address.into()).filter(|_| layout.serving)?;
        let addresses =
            layout.named_client_at(address.into()).map_or(vec![address], ipv4_addresses);
        machine(&layout.names_of(address.into()), addresses)
    }

    fn booting_machine(&self, address: Ipv4Addr) -> io::Result<Option<Machine>> {
        let layout = self.layout();
        let Some(mut machine) = self.machine_at(address) else { return Ok(None) };
        if layout.client_at(address.into()).and_then(root_of).is_some() {
            machine.machine_id = Some(self.backends.images.machine_id(&layout, address.into())?);
        }
        Ok(Some(machine))
    }

    fn heard(&self, mac: Mac, address: Option<Ipv4Addr>, uuid: Option<[u8; 16]>) {
        self.backends.images.note_dhcp(partition_table::Mac(mac), address.map(IpAddr::from), uuid);
    }

    fn reserves(&self, address: Ipv4Addr) -> bool {
        self.layout().named_client_at(address.into()).is_some()
    }

    fn covers_part_of(&self, network: Ipv4Addr, prefix: u8) -> bool {
        let layout = self.layout();
        layout.serving && layout.covers_part_of(Subnet::around(network.into(), prefix))
    }

    fn prefixes_around(&self, address: Ipv4Addr) -> Vec<u8> {
        let networks = self.known_networks().into_iter();
        networks.filter(|network| network.contains(address.into())).map(Subnet::prefix).collect()
    }

    fn take_openers(&self) -> Vec<Ipv4Addr> {
        self.layout().progress.take_openers().iter().filter_map(ipv4).collect()
    }

    fn clone_owners(&self) -> Option<CloneOwners> {
        self.backends.images.outage().is_none().then(|| self.owners_of_clones())
    }

    fn leases_opened(&self, leases: Leases) {
        self.leases.get_or_init(|| leases);
    }

    fn image_for(&self, address: Ipv4Addr, is_new_boot: bool) -> io::Result<Arc<dyn Image>> {
        let layout = self.layout();
        // A root's modules belong to the kernel of the image that it is a clone of.
        let base: UnitName = match layout.client_at(address.into()).and_then(root_of) {
            Some(Template::Clone { base, .. }) => base,
            _ => UnitName::BOOT,
        };
        let published =
            self.backends.images.boot_image(&layout, address.into(), base, is_new_boot)?;
        let store =
            published.or_else(|| layout.public.get(&base)?.store.clone()).ok_or_else(|| {
                io::Error::new(
                    io::ErrorKind::NotFound,
                    format!("there is no {base}: run `ndctl publish {base} FILE`"),
                )
            })?;
        Ok(Arc::new(StoredImage(store)))
    }

    fn root_of(&self, address: Ipv4Addr) -> io::Result<Option<Root>> {
        let layout = self.layout();
        let unit: Option<&Unit> = layout.unit(layout.client_at(address.into()), UnitName::ROOT);
        // The initramfs of a machine that has a key may hold it.
        let Some(unit) = unit.filter(|_| layout.key_of(address.into()).is_none()) else {
            return Ok(None);
        };
        let store: Option<Arc<dyn Store>> = match unit.template() {
            Some(_) => self.backends.images.boot_root(&layout, address.into())?,
            None => unit.store.clone().filter(|_| !unit.is_read_only_alone),
        };
        Ok(store.map(|store| Root::new(Arc::new(StoredImage(store)), unit.template().is_some())))
    }

    fn services_started(&self) {
        self.serves_boot.store(true, Relaxed);
    }

    fn reached(&self, mac: Option<Mac>, address: Option<Ipv4Addr>, step: Step) {
        let layout = self.layout();
        let address: Option<IpAddr> = address.map(IpAddr::from);
        let by_mac = mac.and_then(|mac| Some(layout.client_with(mac)?.name.clone()));
        let name = by_mac.or_else(|| Some(layout.name_of(address?)));
        let stage = match step {
            Step::Dhcp => Stage::Dhcp,
            Step::Loader => Stage::Loader,
            Step::Kernel => Stage::Kernel,
        };
        let machine =
            Sighting { name: name.as_deref(), address, mac: mac.map(partition_table::Mac) };
        layout.progress.note(images::now(), machine, stage);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_machine_gets_a_valid_host_name() {
        let address = Ipv4Addr::new(192, 0, 2, 7);
        assert_eq!(host_name("joan.example", Some(&address)), "joan.example");
        for name in ["192.0.2.7", "08:00:20:01:01:a3", "pc_7", "pc7.", &"a".repeat(64)] {
            assert_eq!(host_name(name, Some(&address)), "nd-192-0-2-7");
        }
        assert_eq!(host_name("08:00:20:01:01:a3", None), "nd-08-00-20-01-01-a3");
    }
}
