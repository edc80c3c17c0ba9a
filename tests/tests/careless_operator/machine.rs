//! A machine that writes, flushes and reads its unit without a pause, and reboots whenever that is taken from it.

use crate::model::{BLOCK, BLOCKS, Model, UNIT};
use fastrand::Rng;
use nd_lab::{Host, Signal};
use nd_tests::{Exported, NbdRequest};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

const ENOSPC: u32 = 28;
const BETWEEN_ROUNDS: Duration = Duration::from_millis(150);
const BETWEEN_BOOTS: Duration = Duration::from_millis(300);
const SHUTDOWN_LIMIT: Duration = Duration::from_secs(2);
/// Each machine has this many boot ids, which it uses in turn.
const BOOT_IDS: u64 = 32;

struct Shared {
    host: Host,
    number: u8,
    flags: String,
    model: Mutex<Model>,
    is_off: AtomicBool,
    boots: AtomicU64,
    /// Each has read the whole unit, written and flushed, with no error.
    rounds: AtomicU64,
}

pub struct Machine {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
    random: Rng,
}

impl Machine {
    /// It is off. `number` is below 8, and `flags` are nd-client's.
    pub fn new(host: &Host, number: u8, flags: &str, random: Rng) -> Self {
        let shared = Shared {
            host: host.clone(),
            number,
            flags: flags.into(),
            model: Mutex::new(Model::new(number)),
            is_off: AtomicBool::new(true),
            boots: AtomicU64::new(0),
            rounds: AtomicU64::new(0),
        };
        Self { shared: Arc::new(shared), thread: None, random }
    }

    pub fn host(&self) -> &Host {
        &self.shared.host
    }

    pub fn model(&self) -> MutexGuard<'_, Model> {
        self.shared.model()
    }

    pub fn boots(&self) -> u64 {
        self.shared.boots.load(SeqCst)
    }

    /// It fails if the machine has read what it should not.
    #[track_caller]
    pub fn rounds(&self) -> u64 {
        let has_failed: bool = self.thread.as_ref().is_some_and(JoinHandle::is_finished);
        assert!(!has_failed, "machine {} has failed", self.shared.number);
        self.shared.rounds.load(SeqCst)
    }

    pub fn power_on(&mut self) {
        let shared: Arc<Shared> = self.shared.clone();
        let mut random: Rng = self.random.fork();
        shared.is_off.store(false, SeqCst);
        self.thread = Some(thread::spawn(move || {
            while !shared.is_off.load(SeqCst) {
                shared.boot(&mut random);
                if !shared.is_off.load(SeqCst) {
                    thread::sleep(BETWEEN_BOOTS);
                }
            }
        }));
    }

    pub fn power_off(&mut self) {
        self.shared.is_off.store(true, SeqCst);
        let has_failed: bool = self.thread.take().is_some_and(|thread| thread.join().is_err());
        assert!(!has_failed || thread::panicking(), "machine {} has failed", self.shared.number);
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        self.power_off();
    }
}

impl Shared {
    fn model(&self) -> MutexGuard<'_, Model> {
        nd_sys::lock(&self.model)
    }

    /// Returns when the machine is switched off, or has lost its unit.
    fn boot(&self, random: &mut Rng) {
        let is_off = || self.is_off.load(SeqCst);
        let boot_id: u64 =
            u64::from(self.number) * BOOT_IDS + self.boots.fetch_add(1, SeqCst) % BOOT_IDS;
        let Some(mut unit) =
            Exported::try_in_boot(&self.host, boot_id as u8, &self.flags, "nd0", &is_off)
        else {
            return;
        };
        self.model().boot();
        while !is_off() && self.round(&mut unit, random).is_some() {
            thread::sleep(BETWEEN_ROUNDS);
        }
        unit.process.signal(Signal::SIGTERM);
        let started: Instant = Instant::now();
        while unit.process.is_running() && started.elapsed() < SHUTDOWN_LIMIT {
            thread::sleep(Duration::from_millis(5));
        }
    }

    /// `None` if this boot is over.
    fn round(&self, unit: &mut Exported, random: &mut Rng) -> Option<()> {
        let is_off = || self.is_off.load(SeqCst);
        let all: Vec<u8> =
            unit.try_request(NbdRequest::Read { offset: 0, length: UNIT }, &is_off)?.ok()?;
        for (block, found) in all.chunks(BLOCK).enumerate() {
            self.model().check_read(block, found);
        }
        self.write(unit, random)?;
        let restores: u64 = self.model().restores;
        unit.try_request(NbdRequest::Flush, &is_off)?.ok()?;
        self.model().flush_succeeded(restores);
        self.rounds.fetch_add(1, SeqCst);
        // So that most of the time there is a write that only the client could send again.
        self.write(unit, random)
    }

    fn write(&self, unit: &mut Exported, random: &mut Rng) -> Option<()> {
        let block: usize = random.usize(..BLOCKS);
        let data: Vec<u8> = self.model().begin_write(block);
        let request = NbdRequest::Write { offset: block * BLOCK, data: &data };
        match unit.try_request(request, &|| self.is_off.load(SeqCst))? {
            Ok(_) => self.model().write_succeeded(block),
            Err(ENOSPC) => {}
            Err(_) => return None,
        }
        Some(())
    }
}
