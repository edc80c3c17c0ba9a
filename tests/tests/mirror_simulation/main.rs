//! The real client's disk, coordinator, cores, poll groups, legs and peer monitors of a mirrored unit, in a made-up
//! world with a made-up clock.
//!
//! Servers are killed, lose power, are cut off and are restored from backups. Disks fail and are swapped, lines are
//! commented out, and the client exits, crashes or lives on as a zombie. The network and its sessions are modelled. A
//! seed decides everything, so `ND_SEEDS=17..18` runs one failure again.

mod disk;
#[allow(dead_code)]
#[path = "../simulation/model.rs"]
mod model;
mod network;
mod server;
mod user;
mod world;

use std::ops::Range;
use world::{Event, Tally, World};

fn seeds() -> Range<u64> {
    nd_tests::seeds(0..300)
}

#[test]
fn no_seed_loses_a_flushed_write_or_reads_a_stale_block() {
    let mut tally = Tally::default();
    for seed in seeds() {
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            let mut world = World::new(seed, [2, 2, 3, 4][seed as usize % 4]);
            for _ in 0..30 {
                let (event, pause) = world.draw_event();
                world.live_through(event, pause);
            }
            world.finish(&mut tally);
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
        tally.degraded_writes,
        tally.gone_alone,
        tally.coordinated,
        tally.zombies_stopped,
        tally.reads_beside,
        tally.swapped,
        tally.rolled_back,
        tally.disk_errors,
    ]
    .into_iter()
    .min();
    assert!(rarest >= Some((seeds().end - seeds().start) / 20), "{tally:#?}");
}

/// A server that dies while it coordinates a pool of two leaves the other waiting, so none may do that for nothing.
#[test]
fn a_pool_at_rest_is_left_alone() {
    for seed in 0..100 {
        let mut world = World::new(seed, 2);
        world.live_through(Event::Start(0), 20_000);
        assert_eq!(world.tally.coordinated, 1, "seed {seed}: making it is all that there is to do");
    }
}

/// The client cannot take over a pool that is open and lacks a leg, so the server that it displaced must finish first.
#[test]
fn a_client_that_displaces_a_server_just_as_another_dies_gets_the_unit() {
    let mut tally = Tally::default();
    for seed in 0..30 {
        let legs = 2 + seed as usize % 3;
        let mut world = World::new(seed, legs);
        // The first server has made the pool, and has yet to close it.
        world.wait_until("the pool is never made", World::is_whole);
        world.live_through(Event::Kill(legs - 1), 0);
        world.live_through(Event::Boot, 0);
        world.wait_until("the client waits for the dead leg", World::is_open_by_client);
        world.live_through(Event::Boot, 1000);
        world.finish(&mut tally);
    }
    assert!(tally.terms_resumed >= 20, "{tally:#?}");
}

/// The next client would have to compare every marked region before its first read.
#[test]
fn healing_leaves_no_region_marked() {
    for seed in 0..20 {
        let mut world = World::new(seed, 2);
        for event in [Event::Boot, Event::Kill(1), Event::Exit, Event::Restore(1)] {
            world.live_through(event, 10_000);
        }
        assert!(world.is_whole_and_unmarked(), "seed {seed}");
    }
}

fn orders(legs: usize) -> Vec<Vec<usize>> {
    (0..legs).fold(vec![Vec::new()], |orders, leg| {
        orders
            .iter()
            .flat_map(|order| (0..=leg).map(|at| [&order[..at], &[leg], &order[at..]].concat()))
            .collect()
    })
}

#[test]
fn every_order_of_failure_and_return_is_safe() {
    let mut tally = Tally::default();
    let mut seed: u64 = 0;
    let failures: [fn(usize) -> Event; 3] = [Event::Kill, Event::CutPower, Event::Isolate];
    for legs in [2, 3] {
        for (failing, returning) in orders(legs).iter().flat_map(|failing| {
            orders(legs).into_iter().map(move |returning| (failing.clone(), returning))
        }) {
            for (failure, fate) in failures.iter().flat_map(|failure| {
                [Event::Boot, Event::Crash, Event::Exit].map(|fate| (failure, fate))
            }) {
                seed += 1;
                let mut world = World::new(seed, legs);
                world.live_through(Event::Boot, 1500);
                for leg in &failing {
                    world.live_through(fate, 300);
                    world.live_through(failure(*leg), 300);
                    world.live_through(Event::Boot, 4500);
                }
                world.live_through(fate, 100);
                for leg in &returning {
                    world.live_through(Event::Restore(*leg), 100);
                    world.live_through(Event::Boot, 2000);
                }
                world.finish(&mut tally);
            }
        }
    }
    println!("{seed} orders: {tally:#?}");
    assert!(tally.degraded_writes > seed);
}
