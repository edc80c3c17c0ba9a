//! A careless operator, on real servers and under clients that write all the time.
//!
//! [`operator`] edits and reloads tables, restarts servers, swaps disks and mounts them late, reuses addresses, restores
//! backups and fills the disk, in an order that a seed decides. Each [`machine`] checks every read against its
//! [`model`]. `ND_SEEDS=17..18` runs one order again, though not with the same timing.

mod machine;
mod model;
mod operator;
mod site;

use operator::Operator;
use site::Wiring;
use std::collections::BTreeMap;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Mutex;

/// A seed spends most of its time waiting for timers.
const SEEDS_AT_ONCE: usize = 12;

/// How often each thing has happened.
type Tally = BTreeMap<String, u64>;

fn seeds() -> Range<u64> {
    nd_tests::seeds(0..12)
}

/// Plays seeds until there are none left, and returns those that failed.
fn play(waiting: &Mutex<Range<u64>>, tally: &Mutex<Tally>) -> Vec<u64> {
    let mut failed: Vec<u64> = Vec::new();
    let mut wiring: Option<Wiring> = None;
    let next = || waiting.lock().unwrap().next();
    while let Some(seed) = next() {
        let used: &Wiring = wiring.get_or_insert_with(Wiring::new);
        match catch_unwind(AssertUnwindSafe(|| Operator::new(used, seed).run())) {
            Ok(counts) => {
                let mut tally = tally.lock().unwrap();
                for (what, count) in counts {
                    *tally.entry(what).or_default() += count;
                }
            }
            Err(_) => {
                eprintln!("seed {seed} failed: run it again with ND_SEEDS={seed}..{}", seed + 1);
                failed.push(seed);
            }
        }
    }
    failed
}

#[test]
fn no_seed_shows_a_machine_wrong_bytes_or_loses_a_flushed_write() {
    nd_lab::raise_descriptor_limit();
    let waiting: Mutex<Range<u64>> = Mutex::new(seeds());
    let tally: Mutex<Tally> = Mutex::default();
    let failed: Vec<u64> = std::thread::scope(|scope| {
        let players: Vec<_> =
            (0..SEEDS_AT_ONCE).map(|_| scope.spawn(|| play(&waiting, &tally))).collect();
        players.into_iter().flat_map(|player| player.join().unwrap()).collect()
    });
    let tally: Tally = tally.into_inner().unwrap();
    println!("seeds {:?}: {tally:#?}", seeds());
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
    // A run in which little went wrong would prove little.
    let has_all = || operator::ACTS.iter().all(|act| tally.contains_key(&format!("{act:?}")));
    assert!(seeds().count() < 12 || has_all(), "{tally:#?}");
}
