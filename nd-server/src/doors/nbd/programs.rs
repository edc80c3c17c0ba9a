//! Guesses which connections belong to one program, so that they all get one generation. NBD has no way to say.
//!
//! A client with several connections opens them all before it uses any.

use nd_base::UnitName;
use nd_sys::lock;
use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

const OPENING_TIME: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub struct Program {
    pub number: u64,
    born_at: Instant,
    has_begun: AtomicBool,
}

impl Program {
    pub fn note_request(&self) {
        if !self.has_begun.load(Relaxed) {
            self.has_begun.store(true, Relaxed);
        }
    }
}

/// The programs that are still opening connections. The groups share it, and lock it only at an open.
#[derive(Debug, Default)]
pub struct Programs(Mutex<HashMap<(IpAddr, UnitName), Weak<Program>>>);

impl Programs {
    /// The program that a new connection belongs to.
    pub fn join(&self, now: Instant, peer: IpAddr, unit: UnitName) -> Arc<Program> {
        let mut opening = lock(&self.0);
        opening.retain(|_, program| {
            program.upgrade().is_some_and(|program| {
                now < program.born_at + OPENING_TIME && !program.has_begun.load(Relaxed)
            })
        });
        if let Some(program) = opening.get(&(peer, unit)).and_then(Weak::upgrade) {
            return program;
        }
        let program = Arc::new(Program {
            number: nd_sys::random_u64(),
            born_at: now,
            has_begun: false.into(),
        });
        opening.insert((peer, unit), Arc::downgrade(&program));
        program
    }
}
