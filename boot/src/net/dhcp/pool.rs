//! Choosing addresses of the ranges for machines whose MAC is not in the table.

use std::collections::{BTreeSet, HashMap};
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Leases, Subnet, refuse};
use crate::net::leases::{Lease, Term};
use crate::net::limits::{Recent, warn_limited};
use crate::net::mac::mac_text;
use crate::net::{AddressRange, Mac, Settings, Site, TimeServers};

const OFFER_TIME: Duration = Duration::from_secs(60);
const DECLINE_TIME: Duration = Duration::from_secs(3600);
/// The longest lease of a machine that has neither booted nor opened a unit.
const PROVISIONAL_TIME: Duration = Duration::from_secs(600);

pub struct Pool {
    ranges: Vec<AddressRange>,
    /// The routers, and the name and time servers.
    excluded: Vec<Ipv4Addr>,
    lease_time: Duration,
    site: Arc<dyn Site>,
    leases: Leases,
    /// Of the leases that are not permanent. A stored one is taken to have been renewed as the server started.
    expiries: HashMap<Ipv4Addr, Instant>,
    /// Addresses whose leases are to be permanent, once that can be saved.
    used: BTreeSet<Ipv4Addr>,
    offers: Recent<Ipv4Addr, Mac>,
    offered_to: Recent<Mac, Ipv4Addr>,
    /// Leases that are so new that nothing can depend on them yet.
    fresh: Recent<Ipv4Addr, ()>,
    declined: Recent<Ipv4Addr, ()>,
}

impl Pool {
    pub fn new(settings: &Settings, site: Arc<dyn Site>, leases: Leases, now: Instant) -> Self {
        let mut excluded: Vec<Ipv4Addr> = [&settings.routers[..], &settings.config.dns].concat();
        if let TimeServers::Listed(servers) = &settings.time_servers {
            excluded.extend(servers);
        }
        let lease_time: Duration = settings.config.lease_time;
        let mut expiries: HashMap<Ipv4Addr, Instant> = HashMap::new();
        for (address, lease) in leases.select(|lease| lease.term != Term::Permanent) {
            let longest: Duration = if lease.term == Term::Unknown {
                Duration::from_secs(u32::MAX.into())
            } else {
                PROVISIONAL_TIME
            };
            expiries.insert(address, now + lease_time.min(longest));
        }
        Self {
            ranges: settings.ranges.clone(),
            excluded,
            lease_time,
            site,
            leases,
            expiries,
            used: BTreeSet::new(),
            offers: Recent::new(OFFER_TIME),
            offered_to: Recent::new(OFFER_TIME),
            fresh: Recent::new(Duration::from_secs(15)),
            declined: Recent::new(DECLINE_TIME),
        }
    }

    pub fn lease_of(&self, mac: Mac, subnets: &[Subnet]) -> Option<Ipv4Addr> {
        self.leases.held_by(mac).find(|&address| self.may_give(address, subnets))
    }

    /// Whether `address` is of a range here, and is leased to another machine.
    pub fn is_anothers(&self, address: Ipv4Addr, mac: Mac, subnets: &[Subnet]) -> bool {
        self.leases.owner(address).is_some_and(|owner| owner != mac)
            && self.may_give(address, subnets)
    }

    /// Its lease, or else an address that is held for it for a while.
    pub fn offer(&mut self, mac: Mac, subnets: &[Subnet], now: Instant) -> Option<Ipv4Addr> {
        if let Some(address) = self.lease_of(mac, subnets) {
            return Some(address);
        }
        let earlier: Option<Ipv4Addr> = self.offered_to.get(&mac, now).copied();
        let is_free = |address: &Ipv4Addr| self.is_free(*address, mac, subnets, now);
        let free = earlier.filter(is_free).or_else(|| self.candidates(subnets).find(is_free));
        let Some(address) = free.or_else(|| self.reclaim(mac, subnets, now)) else {
            self.explain(mac, subnets);
            return None;
        };
        self.offers.insert(address, mac, now);
        self.offered_to.insert(mac, address, now);
        Some(address)
    }

    /// The range nearest to our address, or the relay's, comes first.
    fn candidates(&self, subnets: &[Subnet]) -> impl Iterator<Item = Ipv4Addr> + use<> {
        let mut runs: Vec<std::ops::RangeInclusive<Ipv4Addr>> = Vec::new();
        for subnet in subnets {
            if !self.site.covers_part_of(subnet.network(), subnet.prefix()) {
                continue;
            }
            let mut ranges: Vec<AddressRange> = self.ranges.clone();
            ranges.sort_by_key(|range| {
                std::cmp::Reverse(
                    (range.first.to_bits() ^ subnet.address.to_bits()).leading_zeros(),
                )
            });
            for AddressRange { first, last, .. } in ranges {
                runs.push(first.max(subnet.network())..=last.min(subnet.address | !subnet.netmask));
            }
        }
        runs.into_iter().flatten()
    }

    /// Frees the lease that expired longest ago, of those whose machines have never used the server.
    fn reclaim(&mut self, mac: Mac, subnets: &[Subnet], now: Instant) -> Option<Ipv4Addr> {
        self.note_use();
        let mut expired = self.leases.select(|lease| lease.term != Term::Permanent);
        expired.retain(|(address, _)| {
            self.expiries.get(address).is_some_and(|expiry| *expiry <= now)
                && self.is_unclaimed(*address, mac, subnets, now)
        });
        if expired.is_empty() {
            return None;
        }
        let owners = self.site.clone_owners()?;
        for (address, lease) in &expired {
            if owners.include(lease.mac, *address) {
                self.used.insert(*address);
            }
        }
        expired.retain(|(address, _)| !self.used.contains(address));
        let (address, lease) =
            expired.into_iter().min_by_key(|(address, _)| self.expiries.get(address))?;
        if !self.record(address, None) {
            return None;
        }
        tracing::info!("boot: {address} is free again: {} never booted", mac_text(lease.mac));
        Some(address)
    }

    fn explain(&self, mac: Mac, subnets: &[Subnet]) {
        let Some(usable) =
            self.candidates(subnets).find(|&address| self.may_give(address, subnets))
        else {
            let Some(subnet) = subnets.first() else { return };
            let network: String = format!("{}/{}", subnet.network(), subnet.prefix());
            return refuse(
                mac,
                format_args!("it asks for an address on {network}, and gets none"),
                "if it is to boot here, give it an `ether` line, or give its network a `clone` line and a --dhcp-range, and run `ndctl son`",
            );
        };
        if let Some(range) = self.ranges.iter().find(|range| range.contains(usable)) {
            refuse(
                mac,
                format_args!("the range {range} is full, so it gets no address"),
                "widen --dhcp-range, or `ndctl forget` machines that are gone",
            );
        }
    }

    /// Gives `address` to the machine, and says whether it could.
    pub fn grant(&mut self, mac: Mac, address: Ipv4Addr, subnets: &[Subnet], now: Instant) -> bool {
        let lease = Lease { mac, term: Term::Provisional };
        if !self.is_free(address, mac, subnets, now) || !self.record(address, Some(lease)) {
            return false;
        }
        tracing::info!("boot: {} now has the address {address}", mac_text(mac));
        // The lease holds it from now on, so the offer must not outlast that.
        self.offers.remove(&address);
        self.fresh.insert(address, (), now);
        true
    }

    /// For how long a machine is told that it has `address`.
    pub fn duration_of(&self, address: Ipv4Addr) -> Duration {
        match self.leases.get(address) {
            Some(Lease { term: Term::Permanent | Term::Unknown, .. }) => self.lease_time,
            _ if self.used.contains(&address) || self.site.reserves(address) => self.lease_time,
            _ => self.lease_time.min(PROVISIONAL_TIME),
        }
    }

    /// The machine at `address` is being told that it has it from `now`.
    pub fn renew(&mut self, address: Ipv4Addr, now: Instant) {
        self.note_use();
        if self.leases.get(address).is_some() {
            self.expiries.insert(address, now + self.duration_of(address));
        }
    }

    pub fn release(&mut self, address: Ipv4Addr, now: Instant) {
        if let Some(expiry) = self.expiries.get_mut(&address) {
            *expiry = now;
        }
    }

    /// Makes permanent the leases of the machines that have opened a unit.
    pub fn note_use(&mut self) {
        let openers: Vec<Ipv4Addr> = self.site.take_openers();
        self.used.extend(openers.into_iter().filter(|address| self.leases.get(*address).is_some()));
        match self.leases.make_permanent(&Vec::from_iter(self.used.iter().copied())) {
            Ok(()) => self.used.clear(),
            Err(error) => warn_limited(format!("cannot save leases.json: {error}")),
        }
    }

    pub fn was_offered(&self, mac: Mac, now: Instant) -> bool {
        self.offered_to.get(&mac, now).is_some()
    }

    /// The machine has found `address` in use. It keeps an old lease all the same.
    pub fn decline(&mut self, mac: Mac, address: Ipv4Addr, now: Instant) {
        let is_new =
            self.leases.owner(address) == Some(mac) && self.fresh.get(&address, now).is_some();
        if is_new && self.record(address, None) {
            self.declined.insert(address, (), now);
        }
    }

    fn record(&mut self, address: Ipv4Addr, lease: Option<Lease>) -> bool {
        let Err(error) = self.leases.put(address, lease) else { return true };
        nd_sys::refusals::refused(
            super::SERVICE,
            address,
            format_args!("it is not given out, since leases.json cannot be saved ({error})"),
            "make room on the state folder's disk, or mend it",
        );
        false
    }

    fn is_free(&self, address: Ipv4Addr, mac: Mac, subnets: &[Subnet], now: Instant) -> bool {
        self.leases.owner(address).is_none() && self.is_unclaimed(address, mac, subnets, now)
    }

    /// Whether `mac` could have `address`, but for any lease of it.
    fn is_unclaimed(&self, address: Ipv4Addr, mac: Mac, subnets: &[Subnet], now: Instant) -> bool {
        self.offers.get(&address, now).is_none_or(|&other| other == mac)
            && self.declined.get(&address, now).is_none()
            && self.may_give(address, subnets)
    }

    fn may_give(&self, address: Ipv4Addr, subnets: &[Subnet]) -> bool {
        self.ranges.iter().any(|range| range.contains(address))
            && Subnet::with_host(subnets, address).is_some()
            && !self.excluded.contains(&address)
            && !self.site.reserves(address)
            && self.site.machine_at(address).is_some()
    }
}
