//! Which machine is asking. An address or a name finds a line of the table; the MAC says whose clone it gets.

use super::catalog::{Catalog, Opener};
use super::machines::{Entry, Machine};
use super::observation::{MacUse, Observation};
use crate::model::layout::Client;
use nd_base::UnitName;
use nd_control::images::Problem;
use partition_table::Mac;

/// It cannot be told which machine this is, so it waits.
#[derive(Clone, Debug)]
pub(super) struct Ambiguity {
    pub problem: Problem,
    /// `ndctl accept` settles it, by taking the machine for a new one.
    pub may_be_new: bool,
}

/// The owner, or `None` for a machine that is new.
pub(super) type Identified<'a> = Result<Option<&'a String>, Ambiguity>;

pub(super) struct Lookup<'a> {
    pub catalog: &'a Catalog,
    pub seen: &'a Observation,
    pub unit: UnitName,
    pub opener: Option<Opener>,
    /// Whether an owner has a clone open.
    pub is_running: &'a dyn Fn(&str) -> bool,
}

impl Catalog {
    /// Whether a machine has had a MAC at this very address, on one of the server's own links.
    pub(super) fn expects_mac(&self, seen: &Observation) -> bool {
        let latest = self.going_by(&seen.layout, &seen.names).into_iter().next();
        let mut interfaces = latest.into_iter().flat_map(|(_, machine)| &machine.interfaces);
        interfaces.any(|interface| interface.address == Some(seen.address))
            && nd_sys::interfaces::is_directly_attached(seen.address)
    }
}

impl<'a> Lookup<'a> {
    pub fn answer(&self) -> Identified<'a> {
        let named: Vec<Entry<'a>> = self.catalog.going_by(&self.seen.layout, &self.seen.names);
        // An open that goes on is the same machine, even if a bond has given it another MAC.
        let resumed: Option<Entry<'a>> =
            named.iter().copied().find(|(owner, _)| self.goes_on_with(owner));
        let found: Option<Entry<'a>> = match (resumed, self.seen.mac) {
            (Some(entry), _) => Some(entry),
            (None, Some(mac)) => match self.by_mac(mac)? {
                None => self.by_name(mac, &named)?,
                found => found,
            },
            (None, None) => self.without_mac(&named)?,
        };
        self.check_unresolved(found)?;
        if found.is_none() {
            self.check_uuid()?;
        }
        Ok(found.map(|(owner, _)| owner))
    }

    fn goes_on_with(&self, owner: &str) -> bool {
        let opener: Option<Opener> = self.opener.filter(|opener| opener.is_lasting());
        opener.is_some_and(|opener| self.catalog.pin(&[owner.into()], self.unit, opener).is_some())
    }

    fn has_persistent_clone(&self, owner: &str) -> bool {
        self.catalog.overlays_of(owner).any(|(_, overlay)| overlay.is_persistent())
    }

    fn by_mac(&self, mac: Mac) -> Result<Option<Entry<'a>>, Ambiguity> {
        let seen: &Observation = self.seen;
        let has_other_uuid =
            |machine: &Machine| machine.uuid.zip(seen.uuid).is_some_and(|(a, b)| !a.is(b));
        let (others, fitting): (Vec<Entry<'a>>, Vec<Entry<'a>>) =
            self.catalog.with_mac(mac).partition(|(_, machine)| has_other_uuid(machine));
        let here: Vec<Entry<'a>> =
            fitting.iter().copied().filter(|(_, machine)| machine.is_where(seen)).collect();
        match (&here[..], &fitting[..], &others[..]) {
            ([only], ..) => Ok(Some(*only)),
            ([_, _, ..], ..) => Err(self.ambiguity(
                format!("several machines have had its MAC {mac} there"),
                "boot it by PXE, which shows its UUID, or `ndctl forget` the others that `ndctl machines` lists".into(),
                false,
            )),
            (_, [_], _) if seen.mac_use == MacUse::Shared && !seen.goes_by(&mac) => Ok(None),
            (_, [_, ..], _) if seen.mac_use == MacUse::Unclear && !seen.goes_by(&mac) => Err(self.ambiguity(
                format!("its MAC {mac} answers at another address, and not at this one"),
                format!("check that it answers ARP and TCP port 9; {}", self.if_new()),
                true,
            )),
            (_, [_, _, ..], _) if seen.mac_use == MacUse::Alone && fitting.iter().any(|(owner, _)| self.has_persistent_clone(owner)) => Err(self.ambiguity(
                format!("several machines have had its MAC {mac}, and it may be one of them at a new address"),
                format!("give it its earlier address, or `ndctl forget` the others that `ndctl machines` lists; {}", self.if_new()),
                true,
            )),
            (_, [(owner, _)], _) if (self.is_running)(owner) => Err(self.ambiguity(
                format!("its MAC {mac} is that of {}, which still has its clone open", self.catalog.label(owner)),
                format!("if it has moved, it goes on once that session has expired; {}", self.if_new()),
                true,
            )),
            (_, [moved], _) => Ok(Some(*moved)),
            (_, [], [(owner, _)]) if self.has_persistent_clone(owner) => {
                Err(self.same_or_new(owner, mac, "has the MAC, but not the firmware UUID, of"))
            }
            _ => Ok(None),
        }
    }

    /// For a MAC that no machine has.
    fn by_name(&self, mac: Mac, named: &[Entry<'a>]) -> Result<Option<Entry<'a>>, Ambiguity> {
        let seen: &Observation = self.seen;
        if let Some(unseen) = named.iter().find(|(_, machine)| machine.interfaces.is_empty()) {
            return Ok(Some(*unseen));
        }
        let Some(client) = seen.layout.named_client_at(seen.address) else { return Ok(None) };
        // One whose MAC the table now gives to another client has only been renumbered.
        let is_renumbered = |machine: &Machine| {
            let mut listed =
                machine.interfaces.iter().filter_map(|old| seen.layout.client_with(old.mac.0));
            listed.any(|other| other.name != client.name)
        };
        let Some(&(owner, machine)) = named.iter().find(|(_, machine)| !is_renumbered(machine))
        else {
            return Ok(None);
        };
        let addresses = || machine.interfaces.iter().filter_map(|interface| interface.address);
        let is_at_alias: bool = addresses().all(|address| address != seen.address)
            && addresses().any(|address| client.addresses.contains(&address));
        let is_given_by_line: bool =
            seen.goes_by(&mac) && machine.interfaces.iter().any(|interface| interface.is_listed);
        if is_at_alias || is_given_by_line {
            return Ok(Some((owner, machine)));
        }
        // An address is only a place. A host name or an `ether` line means one machine.
        let means_one: bool =
            client.name.parse::<std::net::IpAddr>().is_err() || !client.macs.is_empty();
        if means_one && self.has_persistent_clone(owner) {
            let finding: String =
                format!("does not have the MAC ({}) of", machine.macs().join(", "));
            return Err(self.same_or_new(owner, mac, &finding));
        }
        Ok(None)
    }

    fn without_mac(&self, named: &[Entry<'a>]) -> Result<Option<Entry<'a>>, Ambiguity> {
        let client: Option<&Client> = self.seen.layout.named_client_at(self.seen.address);
        let listed: &[[u8; 6]] = client.map_or(&[], |client| &client.macs);
        if listed.is_empty() && self.catalog.expects_mac(self.seen) {
            return Err(self.ambiguity(
                "the server cannot find its MAC".into(),
                "check that it answers ARP on this link".into(),
                false,
            ));
        }
        let by_line = listed.iter().find_map(|mac| self.catalog.with_mac(Mac(*mac)).next());
        Ok(by_line.or(named.first().copied()))
    }

    /// A machine whose own line is waiting for its name to resolve must not fall through to its subnet's.
    fn check_unresolved(&self, found: Option<Entry<'a>>) -> Result<(), Ambiguity> {
        let seen: &Observation = self.seen;
        if seen.layout.named_client_at(seen.address).is_some() {
            return Ok(());
        }
        let clients = seen.layout.clients().iter();
        for client in clients
            .filter(|client| client.addresses.is_empty() && client.units.contains_key(&self.unit))
        {
            let name: &str = &client.name;
            let remedy: String = format!(
                "make {name} resolve, give it an address with `ndctl alias`, or take its line away"
            );
            let is_it: bool = found.is_some_and(|(_, machine)| machine.name == name)
                || seen.mac.is_some_and(|mac| client.macs.contains(&mac.0));
            if is_it {
                return Err(self.ambiguity(
                    format!("it is {name}, which has no address in the table"),
                    remedy,
                    false,
                ));
            }
            let has_mac =
                |(_, machine): Entry<'_>| machine.name == name && !machine.interfaces.is_empty();
            let is_told_apart: bool = seen.mac.is_some()
                && (!client.macs.is_empty() || self.catalog.known().any(has_mac));
            if found.is_none() && !is_told_apart {
                let finding: String = format!("it may be {name}, whose name does not resolve");
                return Err(self.ambiguity(finding, format!("{remedy}; {}", self.if_new()), true));
            }
        }
        Ok(())
    }

    /// A new MAC with a known UUID is a dock or another adapter, or else a board with the same UUID. Only a UUID that
    /// two machines have, or whose machine is running, is surely the latter.
    fn check_uuid(&self) -> Result<(), Ambiguity> {
        let (Some(uuid), Some(mac)) = (self.seen.uuid, self.seen.mac) else { return Ok(()) };
        let known = self.catalog.known();
        let alike: Vec<Entry<'_>> =
            known.filter(|(_, machine)| machine.uuid.is_some_and(|known| known.is(uuid))).collect();
        match alike[..] {
            [(owner, _)] if self.has_persistent_clone(owner) && !(self.is_running)(owner) => {
                Err(self.same_or_new(owner, mac, "has the firmware UUID, but not the MAC, of"))
            }
            _ => Ok(()),
        }
    }

    fn same_or_new(&self, owner: &str, mac: Mac, likeness: &str) -> Ambiguity {
        let label: String = self.catalog.label(owner);
        self.ambiguity(
            format!("the machine there, {mac}, {likeness} {label}, which has a kept clone"),
            format!("if it is that machine, run `ndctl move {label} {mac}`; {}", self.if_new()),
            true,
        )
    }

    fn if_new(&self) -> String {
        format!("if it is another, run `ndctl accept {} {}`", self.seen.address, self.unit.number())
    }

    fn ambiguity(&self, finding: String, remedy: String, may_be_new: bool) -> Ambiguity {
        let finding: String =
            format!("{} of {} is offline: {finding}", self.unit, self.seen.name());
        Ambiguity { problem: Problem::fault(finding, remedy), may_be_new }
    }
}
