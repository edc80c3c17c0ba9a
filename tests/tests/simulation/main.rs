//! The real client and server state machines, in a made-up world with a made-up clock.
//!
//! Packets are lost, repeated, reordered, held for minutes and damaged. Either side restarts, and the server's disk
//! fails, fills up, forgets at a power cut and comes back from a backup. In some worlds two clients take turns, as in a
//! migration. [`model`] knows what each sector may hold. A seed decides everything, so
//! `ND_SEEDS=17..18` runs one failure again.

mod client;
mod disk;
mod model;
mod network;
mod server;
mod world;

use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};
use world::{Tally, World};

/// State that the world shares with the parts that it lends to the client and server.
struct Shared<T>(Arc<Mutex<T>>);

impl<T> Shared<T> {
    fn new(value: T) -> Self {
        Self(Arc::new(Mutex::new(value)))
    }

    fn get(&self) -> MutexGuard<'_, T> {
        nd_sys::lock(&self.0)
    }
}

impl<T> Clone for Shared<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

fn seeds() -> Range<u64> {
    nd_tests::seeds(0..1000)
}

#[test]
fn no_seed_loses_a_write_or_reads_a_stale_one() {
    let mut tally = Tally::default();
    for seed in seeds() {
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            World::new(seed).run(&mut tally)
        }));
        assert!(
            outcome.is_ok(),
            "seed {seed} failed: run it again with ND_SEEDS={seed}..{}",
            seed + 1
        );
    }
    println!("seeds {:?}: {tally:#?}", seeds());
    // A world in which nothing went wrong would prove nothing.
    let rarest = [
        tally.sectors_forgotten,
        tally.transport_moves,
        tally.takeovers,
        tally.forced_reboots,
        tally.disk_errors,
        tally.refused_after_restore,
        tally.handovers,
    ]
    .into_iter()
    .min();
    assert!(rarest >= Some((seeds().end - seeds().start) / 10), "{tally:#?}");
}

#[test]
fn a_seed_decides_everything() {
    let [first, second] = [(); 2].map(|()| {
        let mut tally = Tally::default();
        World::new(7).run(&mut tally);
        tally
    });
    assert_eq!(first, second);
}
