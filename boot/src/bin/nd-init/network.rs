//! Bringing the network up.
//!
//! The boot goes on once one interface has an address, but the server may be on another. So threads keep
//! finding and configuring interfaces, until the root's init replaces this program.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use pnet_datalink::NetworkInterface;

use crate::drivers::Drivers;
use crate::options::{Ip, Options};
use crate::{dhcp, interface, soft_roce};

const SCAN_INTERVAL: Duration = Duration::from_secs(1);
const CARRIER_INTERVAL: Duration = Duration::from_millis(50);
const REMINDER_INTERVAL: Duration = Duration::from_secs(15);

/// What the interfaces' threads share.
struct Plan {
    ip: Ip,
    soft_roce: bool,
    /// A fixed address goes to the first interface that has a carrier.
    fixed_address_taken: AtomicBool,
    configured: mpsc::Sender<()>,
}

/// Returns once an interface has an address.
pub fn start(mut drivers: Drivers, options: &Options) -> Result<()> {
    interface::bring_up("lo")?;
    if options.soft_roce {
        drivers.load("rdma_rxe").context("nd.rxe needs an initramfs that was built with --rdma")?;
    }
    let (configured, first) = mpsc::channel();
    let (ip, soft_roce) = (options.ip.clone(), options.soft_roce);
    let plan = Arc::new(Plan { ip, soft_roce, fixed_address_taken: false.into(), configured });
    thread::Builder::new().spawn(move || {
        let mut seen = HashSet::new();
        loop {
            while drivers.load_for_new_devices() {}
            for nic in usable_interfaces(&plan.ip).filter(|nic| seen.insert(nic.index)) {
                let plan = Arc::clone(&plan);
                let task = move || {
                    plan.configure(&nic).unwrap_or_else(|error| say!("{}: {error:#}", nic.name))
                };
                let _ = thread::Builder::new().spawn(task);
            }
            thread::sleep(SCAN_INTERVAL);
        }
    })?;
    while first.recv_timeout(REMINDER_INTERVAL) == Err(mpsc::RecvTimeoutError::Timeout) {
        explain_wait(&options.ip);
    }
    Ok(())
}

fn usable_interfaces(ip: &Ip) -> impl Iterator<Item = NetworkInterface> {
    let is_chosen =
        |nic: &NetworkInterface| ip.interface.as_ref().is_none_or(|name| *name == nic.name);
    pnet_datalink::interfaces().into_iter().filter(NetworkInterface::is_broadcast).filter(is_chosen)
}

fn explain_wait(ip: &Ip) {
    let nics: Vec<_> = usable_interfaces(ip).collect();
    match &ip.interface {
        _ if !nics.is_empty() => {}
        Some(name) => say!(
            "still waiting: there is no interface {name:?}; check ip=, which takes names like eth0"
        ),
        None => say!(
            "still waiting: there is no network interface; add its driver with nd-mkinitramfs --module"
        ),
    }
    for NetworkInterface { name, mac, .. } in nics {
        if !interface::has_carrier(&name) {
            say!("still waiting: {name} has no carrier; check its cable");
        } else if ip.fixed.is_none() {
            say!(
                "still waiting: no DHCP server answers {} on {name}; start one, or set ip=",
                mac.unwrap_or_default()
            );
        }
    }
}

impl Plan {
    fn configure(&self, nic: &NetworkInterface) -> Result<()> {
        let name = &nic.name;
        interface::bring_up(name)?;
        while !interface::has_carrier(name) {
            thread::sleep(CARRIER_INTERVAL);
        }
        let settings = match &self.ip.fixed {
            Some(_) if self.fixed_address_taken.swap(true, Relaxed) => return Ok(()),
            Some(settings) => settings.clone(),
            None => dhcp::lease(nic).context("cannot use DHCP")?,
        };
        interface::configure(name, &settings)?;
        say!("{name} has the address {}", settings.address);
        if let Some(host_name) = self.ip.host_name.as_ref().or(settings.host_name.as_ref()) {
            nix::unistd::sethostname(host_name)
                .unwrap_or_else(|error| say!("cannot be called {host_name:?}: {error}"));
        }
        if self.soft_roce {
            soft_roce::add_to(name)
                .unwrap_or_else(|error| say!("no soft-RoCE on {name}: {error:#}"));
        }
        let _ = self.configured.send(());
        Ok(())
    }
}
