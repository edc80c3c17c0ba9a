//! Bringing the network up, on the interface that reaches the server.
//!
//! Threads find interfaces, wait for their carriers and get their leases. The first thread gives one interface at a
//! time its address and looks for the server, so that no other's subnet or gateway can be in the way.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::sync::{Arc, Mutex, Weak};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nd_boot::init::{Ip, Lease, Options, Settings};
use smoltcp::wire::EthernetAddress;

use crate::clock::uptime;
use crate::drivers::Loader;
use crate::interface::{self, Nic};
use crate::units::{Client, Listing};
use crate::{dhcp, interface_order, soft_roce};

const SCAN_INTERVAL: Duration = Duration::from_secs(1);
const POLL_INTERVAL: Duration = Duration::from_millis(50);
const REMINDER_INTERVAL: Duration = Duration::from_secs(15);

/// An interface with a carrier, and the address that it may use.
#[derive(Clone, PartialEq)]
pub struct Link {
    pub nic: Nic,
    pub settings: Settings,
    /// A fixed address has none.
    pub lease: Option<Lease>,
}

/// The threads hold it weakly, and so end once the choice is made.
type Ready = Mutex<Vec<Link>>;

pub struct Network {
    ip: Ip,
    preferred: Option<EthernetAddress>,
    ready: Arc<Ready>,
    /// The one link that has its address.
    active: Option<Link>,
    /// What was last said of each interface's search, and when.
    last_errors: HashMap<u32, (String, Instant)>,
}

impl Network {
    pub fn start(mut loader: Loader, options: &Options) -> Result<Self> {
        interface::bring_up("lo")?;
        if options.soft_roce {
            loader
                .load("rdma_rxe")
                .context("nd.rxe needs an initramfs that was built with --rdma")?;
        }
        let ready = Arc::default();
        let ip: Ip = options.ip.clone();
        let soft_roce: bool = options.soft_roce;
        let shared: Weak<Ready> = Arc::downgrade(&ready);
        thread::Builder::new().spawn(move || {
            let mut seen = HashSet::new();
            while shared.strong_count() > 0 {
                loader.load_for_new_devices();
                for nic in usable_interfaces(&ip).into_iter().filter(|nic| seen.insert(nic.index)) {
                    let fixed: Option<Settings> = ip.fixed.clone();
                    let shared: Weak<Ready> = shared.clone();
                    let _ = thread::Builder::new().spawn(move || {
                        prepare(nic, fixed, soft_roce, &shared)
                            .unwrap_or_else(|error| say!("{nic}: {error:#}"))
                    });
                }
                thread::sleep(SCAN_INTERVAL);
            }
        })?;
        // `ip=` may name another interface, and then there is no use in waiting for this one.
        let preferred = options.boot_interface.filter(|_| options.ip.interface.is_none());
        let ip = options.ip.clone();
        Ok(Self { ip, preferred, ready, active: None, last_errors: HashMap::new() })
    }

    /// Waits for a server that has a root for this machine. Returns the links that have addresses, the server's first.
    pub fn find_server(mut self, client: &Client) -> Result<(Listing, Vec<Link>)> {
        let started = Instant::now();
        let mut reminded: Instant = started;
        loop {
            let links = self.ready_links();
            let macs: Vec<_> = links.iter().map(|link| link.nic.mac).collect();
            let found =
                interface_order::one_round(&macs, self.preferred, started.elapsed(), |place| {
                    self.attempt(&links[place], client)
                })?;
            if let Some((place, listing)) = found
                && self.activate(&links[place]).is_ok()
            {
                let links = self.finish(links[place].clone(), listing.server_address());
                return Ok((listing, links));
            }
            if reminded.elapsed() >= REMINDER_INTERVAL {
                reminded = Instant::now();
                explain_wait(&self.ip, &links);
            }
            thread::sleep(if self.active.is_some() { SCAN_INTERVAL } else { POLL_INTERVAL });
        }
    }

    fn ready_links(&self) -> Vec<Link> {
        nd_sys::lock(&self.ready).clone()
    }

    fn attempt(&mut self, link: &Link, client: &Client) -> Result<Option<Listing>> {
        let nic = link.nic;
        if !self.last_errors.contains_key(&nic.index) {
            say!("{nic} has the address {}; looking for a server", link.settings.address);
        }
        let problem = match self.activate(link) {
            Ok(()) => match client.look_for_root()? {
                Ok(listing) => return Ok(Some(listing)),
                Err(problem) => problem,
            },
            Err(error) => format!("{error:#}"),
        };
        let last = self.last_errors.get(&nic.index);
        if last.is_none_or(|(said, at)| *said != problem || at.elapsed() >= REMINDER_INTERVAL) {
            say!("still waiting for a root disk on {nic}: {problem}");
            self.last_errors.insert(nic.index, (problem, Instant::now()));
        }
        Ok(None)
    }

    fn activate(&mut self, link: &Link) -> Result<()> {
        if self.active.as_ref() == Some(link) {
            return Ok(());
        }
        if let Some(name) = self.active.take().and_then(|last| last.nic.name().ok()) {
            interface::unconfigure(&name)?;
        }
        interface::configure(&link.nic.name()?, &link.settings)?;
        self.active = Some(link.clone());
        Ok(())
    }

    /// Other interfaces may be further paths to the server. They get their addresses where that changes no route to it.
    fn finish(self, winner: Link, server: Option<IpAddr>) -> Vec<Link> {
        if let Some(name) = self.ip.host_name.as_ref().or(winner.settings.host_name.as_ref()) {
            nix::unistd::sethostname(name)
                .unwrap_or_else(|error| say!("cannot set the host name to {name:?}: {error}"));
        }
        let mut links = vec![winner];
        for mut link in self.ready_links() {
            let subnet = link.settings.address;
            let clashes = |other: &Link| {
                other.nic == link.nic
                    || other.settings.address.contains_addr(&subnet.address())
                    || subnet.contains_addr(&other.settings.address.address())
            };
            if links.iter().any(clashes)
                || matches!(server, Some(IpAddr::V4(server)) if subnet.contains_addr(&server))
            {
                continue;
            }
            if links.iter().any(|other| other.settings.gateway.is_some()) {
                link.settings.gateway = None;
            }
            match link.nic.name().and_then(|name| interface::configure(&name, &link.settings)) {
                Ok(()) => links.push(link),
                Err(error) => say!("{}: {error:#}", link.nic),
            }
        }
        links
    }
}

/// Waits for a carrier and an address, and offers the link. Nothing depends on the address yet, so a lease that has
/// grown old is simply replaced.
fn prepare(nic: Nic, fixed: Option<Settings>, soft_roce: bool, ready: &Weak<Ready>) -> Result<()> {
    let mut has_warned = false;
    loop {
        let name = nic.name()?;
        match interface::bring_up(&name) {
            Ok(()) if interface::has_carrier(&name) => break,
            Ok(()) => thread::sleep(POLL_INTERVAL),
            // It may have been renamed just now.
            Err(error) => {
                if !has_warned {
                    has_warned = true;
                    say!("{error:#}");
                }
                thread::sleep(SCAN_INTERVAL);
            }
        }
    }
    if soft_roce {
        soft_roce::add_to(&nic.name()?)
            .unwrap_or_else(|error| say!("no soft-RoCE on {nic}: {error:#}"));
    }
    while ready.strong_count() > 0 {
        let (settings, lease) = match &fixed {
            Some(settings) => (settings.clone(), None),
            None => {
                let (settings, lease) = dhcp::lease(nic).context("cannot use DHCP")?;
                (settings, Some(lease))
            }
        };
        if let Some(ready) = ready.upgrade() {
            let mut links = nd_sys::lock(&ready);
            links.retain(|link| link.nic != nic);
            links.push(Link { nic, settings, lease });
        }
        let Some(lease) = lease else { break };
        thread::sleep(lease.renew_at.saturating_sub(uptime()));
    }
    Ok(())
}

fn usable_interfaces(ip: &Ip) -> Vec<Nic> {
    let usable = pnet_datalink::interfaces().into_iter().filter(|found| {
        found.is_broadcast() && ip.interface.as_ref().is_none_or(|name| *name == found.name)
    });
    let nics = usable.filter_map(|found| {
        Some(Nic { index: found.index, mac: EthernetAddress(found.mac?.octets()) })
    });
    nics.filter(|nic| nic.mac.is_unicast()).collect()
}

fn explain_wait(ip: &Ip, ready: &[Link]) {
    let nics = usable_interfaces(ip);
    if nics.is_empty() {
        match &ip.interface {
            Some(name) => say!("still waiting: there is no interface {name:?}; check ip="),
            None => say!(
                "still waiting: there is no network interface; build the initramfs with its driver, using --module"
            ),
        }
    }
    for nic in nics {
        if !nic.name().is_ok_and(|name| interface::has_carrier(&name)) {
            say!("still waiting: {nic} has no carrier; check its cable");
        } else if ip.fixed.is_none() && ready.iter().all(|link| link.nic != nic) {
            let mac = nic.mac_text();
            say!("still waiting: no DHCP server answers {mac} on {nic}; start one, or set ip=");
        }
    }
}
