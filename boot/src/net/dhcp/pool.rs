//! Choosing addresses of the range for machines whose MAC is not in the table.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::message::mac_text;
use super::{Leases, Subnet};
use crate::net::limits::{Recent, complain};
use crate::net::{Config, Mac, Site};

const OFFER_TIME: Duration = Duration::from_secs(60);
const DECLINE_TIME: Duration = Duration::from_secs(3600);

pub struct Pool {
    range: Option<(Ipv4Addr, Ipv4Addr)>,
    /// The router and the name servers.
    excluded: Vec<Ipv4Addr>,
    site: Arc<dyn Site>,
    leases: Leases,
    offers: Recent<Ipv4Addr, Mac>,
    offered_to: Recent<Mac, Ipv4Addr>,
    /// Leases that are so new that nothing can depend on them yet.
    fresh: Recent<Ipv4Addr, ()>,
    declined: Recent<Ipv4Addr, ()>,
}

impl Pool {
    pub fn new(config: &Config, site: Arc<dyn Site>, leases: Leases) -> Self {
        Self {
            range: config.range,
            excluded: config.router.iter().chain(&config.dns).copied().collect(),
            site,
            leases,
            offers: Recent::new(OFFER_TIME),
            offered_to: Recent::new(OFFER_TIME),
            fresh: Recent::new(Duration::from_secs(15)),
            declined: Recent::new(DECLINE_TIME),
        }
    }

    pub fn lease_of(&self, mac: Mac, subnets: &[Subnet]) -> Option<Ipv4Addr> {
        self.leases.held_by(mac).find(|&address| self.may_give(address, subnets))
    }

    /// Its lease, or else an address that is held for it for a while.
    pub fn offer(&mut self, mac: Mac, subnets: &[Subnet], now: Instant) -> Option<Ipv4Addr> {
        let (first, last) = self.range?;
        if let Some(address) = self.lease_of(mac, subnets) {
            return Some(address);
        }
        let is_covered =
            |subnet: &&Subnet| self.site.covers_part_of(subnet.network(), subnet.prefix());
        let mut candidates = subnets.iter().filter(is_covered).flat_map(|subnet| {
            first.max(subnet.network())..=last.min(subnet.address | !subnet.netmask)
        });
        let earlier = self.offered_to.get(&mac, now).copied();
        let is_free = |address: &Ipv4Addr| self.is_free(*address, mac, subnets, now);
        let Some(address) = earlier.filter(is_free).or_else(|| candidates.clone().find(is_free))
        else {
            if candidates.any(|address| self.may_give(address, subnets)) {
                complain(format!(
                    "the range {first}-{last} is full, so {} gets no address: widen --dhcp-range, or stop \
                     the server and take machines that are gone out of leases.json",
                    mac_text(mac)
                ));
            }
            return None;
        };
        self.offers.insert(address, mac, now);
        self.offered_to.insert(mac, address, now);
        Some(address)
    }

    /// Gives `address` to the machine for good, and says whether it could.
    pub fn grant(&mut self, mac: Mac, address: Ipv4Addr, subnets: &[Subnet], now: Instant) -> bool {
        if !self.is_free(address, mac, subnets, now) || !self.record(address, Some(mac)) {
            return false;
        }
        tracing::info!("boot: {} now has the address {address}", mac_text(mac));
        self.fresh.insert(address, (), now);
        true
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

    fn record(&mut self, address: Ipv4Addr, owner: Option<Mac>) -> bool {
        let saved = self.leases.set(address, owner);
        saved.inspect_err(|error| complain(format!("cannot save leases.json: {error}"))).is_ok()
    }

    fn is_free(&self, address: Ipv4Addr, mac: Mac, subnets: &[Subnet], now: Instant) -> bool {
        self.leases.owner(address).is_none()
            && self.offers.get(&address, now).is_none_or(|&other| other == mac)
            && self.declined.get(&address, now).is_none()
            && self.may_give(address, subnets)
    }

    fn may_give(&self, address: Ipv4Addr, subnets: &[Subnet]) -> bool {
        self.range.is_some_and(|(first, last)| (first..=last).contains(&address))
            && Subnet::with_host(subnets, address).is_some()
            && !self.excluded.contains(&address)
            && !self.site.reserves(address)
            && self.site.machine_at(address).is_some()
    }
}
