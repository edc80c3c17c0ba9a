//! How far each machine has got in its latest boot.

pub(crate) use nd_control::images::{Stage, now};

use nd_control::images::MachineReport;
use nd_sys::lock;
use partition_table::Mac;
use std::collections::{BTreeMap, HashSet};
use std::{net::IpAddr, sync::Mutex};

/// Seconds at one stage, short of its root, after which a machine counts as stuck.
const STUCK_AFTER: u64 = 120;
const MOST_MACHINES: usize = 16_384;

/// The latest boot of each machine, for `ndctl status`.
#[derive(Debug, Default)]
pub struct Progress {
    machines: Mutex<BTreeMap<String, MachineReport>>,
    /// The addresses that have opened a unit since they were last taken.
    openers: Mutex<HashSet<IpAddr>>,
}

/// What is known of a machine that has reached a stage. At least one field is Some.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sighting<'a> {
    /// The table's name for it, or its address.
    pub name: Option<&'a str>,
    /// None until DHCP has given it one.
    pub address: Option<IpAddr>,
    /// None once it no longer uses DHCP.
    pub mac: Option<Mac>,
}

impl Progress {
    /// An earlier stage than the last means that the machine has started again. `now` is in seconds since 1970.
    pub fn note(&self, now: u64, Sighting { name, address, mac }: Sighting<'_>, stage: Stage) {
        let mut machines = lock(&self.machines);
        let mac: Option<String> = mac.map(|mac| mac.to_string());
        // A proxy knows a machine of a subnet only by its MAC, until it has an address.
        let by_mac = || machines.values().find(|known| mac.is_some() && known.mac == mac);
        let name = name.map(String::from).or_else(|| Some(by_mac()?.client.clone()));
        let Some(client) = name.or_else(|| mac.clone()) else { return };
        let nameless: Option<MachineReport> =
            mac.as_ref().filter(|mac| **mac != client).and_then(|mac| machines.remove(mac));
        if machines.len() >= MOST_MACHINES && !machines.contains_key(&client) {
            return;
        }
        let machine = machines.entry(client.clone()).or_insert_with(|| MachineReport {
            client,
            address,
            mac: None,
            stage,
            reached_at: BTreeMap::new(),
            is_stuck: false,
            off_since: None,
        });
        if let Some(earlier) = nameless {
            machine.reached_at = earlier.reached_at;
        }
        machine.reached_at.retain(|earlier, _| *earlier < stage);
        machine.reached_at.insert(stage, now);
        machine.stage = stage;
        machine.address = address.or(machine.address);
        machine.mac = mac.or(machine.mac.take());
        machine.off_since = None;
    }

    pub(crate) fn stage_of(&self, name: &str) -> Option<Stage> {
        lock(&self.machines).get(name).map(|machine| machine.stage)
    }

    /// Notes that a machine's root is closed since `off_since`, or is open again. A boot that has begun since is left alone.
    pub(crate) fn note_root(&self, name: &str, address: IpAddr, off_since: Option<u64>) {
        let mut machines = lock(&self.machines);
        let machine: Option<&mut MachineReport> = match machines.get_mut(name) {
            Some(machine) => Some(machine),
            // The table has renamed it while it ran.
            None => machines.values_mut().find(|machine| machine.address == Some(address)),
        };
        if let Some(machine) = machine.filter(|machine| machine.stage == Stage::Root) {
            machine.off_since = off_since;
        }
    }

    /// Notes that the machine at `peer` has opened a unit.
    pub fn note_open(&self, peer: IpAddr) {
        let mut openers = lock(&self.openers);
        if openers.len() < MOST_MACHINES {
            openers.insert(peer);
        }
    }

    /// The addresses that have opened a unit since the last call.
    pub fn take_openers(&self) -> Vec<IpAddr> {
        lock(&self.openers).drain().collect()
    }

    /// Every machine, with those that are stuck first. `now` is in seconds since 1970.
    pub fn report(&self, now: u64) -> Vec<MachineReport> {
        let mut machines: Vec<MachineReport> = lock(&self.machines).values().cloned().collect();
        for machine in &mut machines {
            let since = machine.reached_at.get(&machine.stage).copied().unwrap_or(now);
            machine.is_stuck = machine.stage != Stage::Root && now > since + STUCK_AFTER;
        }
        machines.sort_by_key(|machine| (!machine.is_stuck, machine.address));
        machines
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_machine_is_followed_from_its_mac_to_its_root_and_through_a_reboot() {
        let progress = Progress::default();
        let mac = Some(Mac([2, 0, 0, 0, 0, 9]));
        let named = |name: &'static str| Sighting {
            name: Some(name),
            address: name.parse().ok(),
            mac: None,
        };
        progress.note(10, Sighting { mac, ..Sighting::default() }, Stage::Dhcp);
        progress.note(11, Sighting { mac, ..named("192.0.2.9") }, Stage::Loader);
        progress.note(12, named("192.0.2.9"), Stage::Root);
        progress.note(12, named("192.0.2.2"), Stage::Root);
        let machines = progress.report(1000);
        assert_eq!((machines.len(), machines[1].is_stuck), (2, false));
        assert_eq!(
            machines[1].reached_at,
            [(Stage::Dhcp, 10), (Stage::Loader, 11), (Stage::Root, 12)].into()
        );

        progress.note(1000, Sighting { mac, ..Sighting::default() }, Stage::Dhcp);
        assert!(!progress.report(1120).iter().any(|machine| machine.is_stuck));
        let first = &progress.report(1121)[0];
        assert_eq!((&*first.client, first.is_stuck), ("192.0.2.9", true));
        assert_eq!(first.reached_at, [(Stage::Dhcp, 1000)].into());

        // The last boot's root expires only now.
        progress.note_root("192.0.2.9", [192, 0, 2, 9].into(), Some(1030));
        progress.note_root("renamed", [192, 0, 2, 2].into(), Some(1030));
        let machines = progress.report(1121);
        assert_eq!([machines[0].off_since, machines[1].off_since], [None, Some(1030)]);
    }
}
