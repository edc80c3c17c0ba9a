//! Bounds on what machines can make the boot services hold, remember and log.

use nd_sys::lock;
use std::collections::HashMap;
use std::hash::Hash;
use std::net::Ipv4Addr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

/// TFTP and HTTP each have this limit.
const MAX_TRANSFERS: usize = 512;
const MAX_TRANSFERS_PER_CLIENT: usize = 8;
pub const LONGEST_TRANSFER: Duration = Duration::from_secs(3600);
const MAX_REMEMBERED: usize = 16_384;

/// The machines that have transfers running, once for each.
#[derive(Clone, Default)]
pub struct Transfers(Arc<Mutex<Vec<Ipv4Addr>>>);

/// The right to run one of the [`Transfers`], until it is dropped.
pub struct Permit {
    transfers: Transfers,
    client: Ipv4Addr,
}

impl Transfers {
    pub fn admit(&self, client: Ipv4Addr) -> Option<Permit> {
        let mut running = lock(&self.0);
        let its_own = running.iter().filter(|&&other| other == client).count();
        if running.len() >= MAX_TRANSFERS || its_own >= MAX_TRANSFERS_PER_CLIENT {
            return None;
        }
        running.push(client);
        Some(Permit { transfers: self.clone(), client })
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut running = lock(&self.transfers.0);
        if let Some(index) = running.iter().position(|&other| other == self.client) {
            running.swap_remove(index);
        }
    }
}

/// A map that forgets an entry after a time, and its older half when it is full.
pub struct Recent<K, V> {
    entries: HashMap<K, (Instant, V)>,
    lifetime: Duration,
}

impl<K: Eq + Hash, V> Recent<K, V> {
    pub fn new(lifetime: Duration) -> Self {
        Self { entries: HashMap::new(), lifetime }
    }

    pub fn get(&self, key: &K, now: Instant) -> Option<&V> {
        let (since, value) = self.entries.get(key)?;
        (now.duration_since(*since) < self.lifetime).then_some(value)
    }

    pub fn insert(&mut self, key: K, value: V, now: Instant) {
        if self.entries.len() >= MAX_REMEMBERED {
            let mut times: Vec<Instant> = self.entries.values().map(|entry| entry.0).collect();
            let median = *times.select_nth_unstable(MAX_REMEMBERED / 2).1;
            self.entries.retain(|_, entry| entry.0 > median);
        }
        self.entries.insert(key, (now, value));
    }

    pub fn remove(&mut self, key: &K) {
        self.entries.remove(key);
    }
}

/// Logs a warning that a machine can cause at will: each once a minute, and 60 a minute in all.
pub fn warn_limited(text: String) {
    const MINUTE: Duration = Duration::from_secs(60);
    static LOGGED: Mutex<Vec<(Instant, String)>> = Mutex::new(Vec::new());
    let mut said = lock(&LOGGED);
    said.retain(|(when, _)| when.elapsed() < MINUTE);
    if said.len() < 60 && said.iter().all(|(_, other)| *other != text) {
        tracing::warn!("boot: {}", text.replace(char::is_control, "?"));
        said.push((Instant::now(), text));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn transfers_are_limited_for_each_machine_and_in_all() {
        let transfers = Transfers::default();
        let admit = |number| transfers.admit(Ipv4Addr::from_bits(number));
        let mut permits: Vec<Permit> = (0..20).filter_map(|_| admit(0)).collect();
        assert_eq!(permits.len(), MAX_TRANSFERS_PER_CLIENT);
        permits.extend((1..1000).filter_map(admit));
        assert_eq!(permits.len(), MAX_TRANSFERS);
        permits.remove(0);
        assert!(admit(0).is_some());
    }

    #[test]
    fn the_oldest_entries_go_first() {
        let mut recent = Recent::new(Duration::from_secs(100));
        let start = Instant::now();
        let at = |milliseconds| start + Duration::from_millis(milliseconds);
        for key in 0..50_000 {
            recent.insert(key, (), at(key));
        }
        assert!(recent.entries.len() <= MAX_REMEMBERED);
        assert!(recent.get(&0, at(50_000)).is_none());
        assert!(recent.get(&45_000, at(50_000)).is_some());
        assert!(recent.get(&45_000, at(145_000)).is_none());
    }
}
