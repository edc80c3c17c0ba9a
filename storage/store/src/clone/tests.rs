use super::*;
use crate::FileStore;
use fastrand::Rng;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::mpsc;

const SECTOR: usize = 512;
const OPS: [Op; 7] = [Op::Flush, Op::Read, Op::Write, Op::Write, Op::Write, Op::Discard, Op::Zero];
type Sector = [u8; SECTOR];

/// A sparse file behind a cache. A power cut leaves each sector as any write since the last sync left it.
#[derive(Debug, Default)]
struct Cached {
    /// Each sector's contents since the last sync, oldest first.
    sectors: BTreeMap<u64, Vec<Sector>>,
    allocated: BTreeSet<u64>,
    /// Blocks that may be allocated.
    quota: Option<usize>,
    /// Everything fails after this many more steps, as if the process had died.
    steps_left: Option<u32>,
    fails_a_sync: bool,
    /// Before and after each sync, it sends a channel here, and waits until that is dropped.
    pauses: Option<mpsc::Sender<mpsc::Sender<()>>>,
}

#[derive(Debug)]
struct Disk(u64, Mutex<Cached>);

impl Disk {
    fn holding(bytes: &[u8], size: u64) -> Arc<Self> {
        let disk = Self(size, Mutex::default());
        let mut padded = bytes.to_vec();
        padded.resize(bytes.len().next_multiple_of(SECTOR), 0);
        transfer(&disk, Op::Write, 0, &mut padded).unwrap();
        disk.perform(&Request::FLUSH, &mut []).unwrap();
        Arc::new(disk)
    }

    fn state(&self) -> MutexGuard<'_, Cached> {
        self.1.lock().unwrap()
    }

    fn cut_power(&self, random: &mut Rng) {
        // Mostly new sectors, or few blocks would ever be whole.
        let survival = [0.0, 0.5, 0.95, 0.99][random.usize(..4)];
        for versions in self.state().sectors.values_mut() {
            let last = versions.len() - 1;
            let kept = if random.f32() < survival { last } else { random.usize(..=last) };
            *versions = vec![versions[kept]];
        }
    }

    fn pause_for(&self, request: &Request) {
        let pauses = self.state().pauses.clone().filter(|_| request.op == Op::Flush);
        if let Some(pauses) = pauses {
            let (pause, end) = mpsc::channel();
            pauses.send(pause).unwrap();
            end.recv().unwrap_err();
        }
    }

    fn carry_out(&self, request: &Request, data: &mut [u8]) -> Result<(), Errno> {
        let state = &mut *self.state();
        assert!(request.end() <= self.0);
        let mut at = request.offset;
        loop {
            if at == request.offset || at.is_multiple_of(BLOCK) {
                state.steps_left = state
                    .steps_left
                    .map(|left| left.checked_sub(1).ok_or(Errno::ESRCH))
                    .transpose()?;
            }
            if request.op == Op::Flush {
                if std::mem::take(&mut state.fails_a_sync) {
                    return Err(Errno::EIO);
                }
                for all in state.sectors.values_mut() {
                    all.drain(..all.len() - 1);
                }
            }
            if at >= request.end() {
                return Ok(());
            }
            let number = at / SECTOR as u64;
            let within = at as usize % SECTOR;
            let length = (SECTOR - within).min((request.end() - at) as usize);
            let held = state.sectors.get(&number).map(|versions| versions[versions.len() - 1]);
            let mut sector = held.unwrap_or([0; SECTOR]);
            let from = (at - request.offset) as usize;
            match request.op {
                Op::Read => data[from..][..length].copy_from_slice(&sector[within..][..length]),
                Op::Write => {
                    let is_full = state.quota.is_some_and(|quota| state.allocated.len() >= quota);
                    if is_full && !state.allocated.contains(&(at / BLOCK)) {
                        return Err(Errno::ENOSPC);
                    }
                    state.allocated.insert(at / BLOCK);
                    sector[within..][..length].copy_from_slice(&data[from..][..length]);
                }
                _ => sector[within..][..length].fill(0),
            }
            if sector != held.unwrap_or([0; SECTOR]) {
                state.sectors.entry(number).or_insert_with(|| vec![[0; SECTOR]]).push(sector);
            }
            at += length as u64;
        }
    }
}

impl Store for Disk {
    fn size(&self) -> u64 {
        self.0
    }

    fn perform(&self, request: &Request, data: &mut [u8]) -> Result<(), Errno> {
        self.pause_for(request);
        self.carry_out(request, data)?;
        self.pause_for(request);
        Ok(())
    }

    fn for_writer(self: Arc<Self>) -> io::Result<Arc<dyn Store>> {
        Ok(self)
    }
}

struct Rig {
    base: Arc<Disk>,
    file: Arc<Disk>,
    clone: Arc<CloneStore>,
    /// What each sector may hold after a power cut. It now holds the last.
    model: Vec<Vec<Sector>>,
}

impl Rig {
    fn new(random: &mut Rng, sectors: usize) -> Self {
        let mut bytes = vec![0; sectors * SECTOR];
        random.fill(&mut bytes);
        let (header, length) = CloneStore::blank(bytes.len() as u64, 7);
        let base = Disk::holding(&bytes, bytes.len() as u64);
        let file = Disk::holding(&header, length);
        let clone = Arc::new(CloneStore::open(base.clone(), 7, file.clone()).unwrap());
        Self {
            base,
            file,
            clone,
            model: bytes.as_chunks().0.iter().map(|old| vec![*old]).collect(),
        }
    }

    fn contents(&self) -> Vec<Sector> {
        let mut bytes = vec![0; self.clone.size() as usize];
        transfer(&*self.clone, Op::Read, 0, &mut bytes).unwrap();
        bytes.as_chunks().0.to_vec()
    }

    /// Makes a random request. A failed change leaves its sectors in doubt, which are returned.
    fn step(&mut self, random: &mut Rng) -> Result<(), (Errno, Range<usize>)> {
        let op: Op = OPS[random.usize(..OPS.len())];
        self.carry_out(op, random)
    }

    fn carry_out(&mut self, op: Op, random: &mut Rng) -> Result<(), (Errno, Range<usize>)> {
        let alignment = if random.bool() { 8 } else { 1 };
        let first = random.usize(..self.model.len()) / alignment * alignment;
        let count =
            (random.usize(1..=40).next_multiple_of(alignment)).min(self.model.len() - first);
        let mut data = vec![0; count * SECTOR];
        let request = match op {
            Op::Flush => Request::FLUSH,
            _ => Request::new(op, (first * SECTOR) as u64, data.len() as u32),
        };
        if op == Op::Write {
            random.fill(&mut data);
        }
        let result =
            self.clone.perform(&request, if op.carries_data() { &mut data } else { &mut [] });
        for (versions, sector) in self.model[first..].iter_mut().zip(data.as_chunks().0) {
            match op {
                Op::Read => assert!(result.is_err() || versions.last() == Some(sector)),
                Op::Flush => {}
                _ => versions.push(*sector),
            }
        }
        if op == Op::Flush && result.is_ok() {
            for all in &mut self.model {
                all.drain(..all.len() - 1);
            }
        }
        result.map_err(|errno| (errno, if op.changes_data() { first..first + count } else { 0..0 }))
    }

    /// Flushes on another thread, and makes other requests whenever that waits for the disk. The process may die then.
    fn flush_among_changes(&mut self, random: &mut Rng) -> Result<(), Errno> {
        let covered: Vec<usize> = self.model.iter().map(Vec::len).collect();
        let (pauses, paused) = mpsc::channel();
        self.file.state().pauses = Some(pauses);
        let clone: Arc<CloneStore> = self.clone.clone();
        let file: Arc<Disk> = self.file.clone();
        let flusher = std::thread::spawn(move || {
            let result = clone.perform(&Request::FLUSH, &mut []);
            file.state().pauses = None;
            result
        });
        for _pause in paused {
            let is_dead: bool = self.file.state().steps_left.is_some();
            for _ in (0..random.u8(..3)).filter(|_| !is_dead) {
                self.carry_out(OPS[random.usize(1..OPS.len())], random).unwrap();
            }
            if random.u8(..12) == 0 {
                self.file.state().steps_left = Some(0);
            }
        }
        flusher.join().unwrap()?;
        for (versions, covered) in self.model.iter_mut().zip(covered) {
            versions.drain(..covered - 1);
        }
        Ok(())
    }

    /// Every acknowledged change must show. The model takes what those `in_doubt` hold.
    fn check_all_but(&mut self, in_doubt: Range<usize>) {
        for (number, found) in self.contents().into_iter().enumerate() {
            let versions = &mut self.model[number];
            let choices = if in_doubt.contains(&number) { 2 } else { 1 };
            assert!(versions[versions.len() - choices..].contains(&found), "sector {number}");
            versions.push(found);
        }
    }

    fn reopen(&mut self) -> Result<(), CloneError> {
        CloneStore::open(self.base.clone(), 7, self.file.clone())
            .map(|clone| self.clone = clone.into())
    }

    fn reboot(&mut self, random: &mut Rng) {
        let told: Option<u64> = self.clone.flush_count();
        self.file.cut_power(random);
        // Recovery is cut short too.
        self.file.state().steps_left = Some(random.u32(..200));
        let _ = self.reopen();
        self.file.cut_power(random);
        self.file.state().steps_left = None;
        self.reopen().unwrap();
        assert!(self.clone.flush_count() >= told, "the count of flushes has gone back");
        for (number, found) in self.contents().into_iter().enumerate() {
            assert!(self.model[number].contains(&found), "sector {number} is neither old nor new");
            self.model[number] = vec![found];
        }
    }
}

#[test]
fn a_clone_matches_an_array_through_kills_and_power_cuts() {
    for seed in 0..300 {
        let random = &mut Rng::with_seed(seed);
        let sectors = random.usize(100..600);
        let mut rig = Rig::new(random, sectors);
        let base_before = rig.base.state().sectors.clone();
        for _ in 0..6 {
            rig.file.state().steps_left = Some(random.u32(..60));
            let (_, in_doubt) = (0..).find_map(|_| rig.step(random).err()).unwrap();
            if random.bool() {
                rig.reboot(random);
            } else {
                rig.file.state().steps_left = None;
                rig.reopen().unwrap();
                rig.check_all_but(in_doubt);
            }
        }
        assert!(rig.base.state().sectors == base_before, "seed {seed} wrote the base");
    }
}

#[test]
fn changes_go_on_during_a_flush_and_a_power_cut_then_loses_nothing_flushed() {
    for seed in 0..100 {
        let random = &mut Rng::with_seed(seed);
        let mut rig = Rig::new(random, 600);
        // Its first entries are then the last of a lap.
        rig.clone.log().used = format::LOG.end - BLOCK - 64..format::LOG.end - BLOCK - 64;
        for _ in 0..4 {
            rig.carry_out(Op::Write, random).unwrap();
            while rig.flush_among_changes(random).is_ok() && random.u8(..3) > 0 {}
            if random.bool() {
                rig.reboot(random);
            } else {
                rig.file.state().steps_left = None;
                rig.reopen().unwrap();
                rig.check_all_but(0..0);
            }
        }
    }
}

#[test]
fn a_full_disk_fails_only_the_changes_that_need_room() {
    let mut refusals = 0;
    for seed in 0..100 {
        let random = &mut Rng::with_seed(seed);
        let mut rig = Rig::new(random, 500);
        rig.file.state().quota = Some(random.usize(1..40));
        for _ in 0..60 {
            if let Err((errno, in_doubt)) = rig.step(random) {
                assert!(errno == Errno::ENOSPC && !in_doubt.is_empty(), "seed {seed}: {errno}");
                rig.check_all_but(in_doubt);
                refusals += 1;
            }
        }
        rig.reboot(random);
        rig.file.state().quota = None;
        for _ in 0..20 {
            rig.step(random).unwrap();
        }
        rig.check_all_but(0..0);
    }
    assert!(refusals > 500);
}

#[test]
fn a_count_that_a_killed_process_left_in_the_cache_is_made_durable_before_it_is_told() {
    for seed in 0..20 {
        let random = &mut Rng::with_seed(seed);
        let mut rig = Rig::new(random, 64);
        rig.file.state().steps_left = Some(1);
        assert!(rig.clone.perform(&Request::FLUSH, &mut []).is_err());
        assert_eq!(rig.clone.flush_count(), Some(1));
        rig.file.state().steps_left = None;
        rig.reopen().unwrap();
        assert_eq!(rig.clone.flush_count(), Some(2));
        rig.reboot(random);
    }
}

#[test]
fn a_failed_sync_commits_nothing_and_is_not_forgotten() {
    let rig = Rig::new(&mut Rng::with_seed(1), 64);
    transfer(&*rig.clone, Op::Write, 0, &mut [1; 4096]).unwrap();
    rig.file.state().fails_a_sync = true;
    for _ in 0..2 {
        assert_eq!(rig.clone.perform(&Request::FLUSH, &mut []), Err(Errno::EIO));
    }
    assert!(!rig.clone.committed.contains(0));
}

fn on_files(folder: &std::path::Path, size: u64) -> Result<CloneStore, CloneError> {
    let (header, length) = CloneStore::blank(size, 7);
    let open = |name: &str, start: &[u8], length: u64| {
        let path = folder.join(name);
        if !path.exists() {
            std::fs::write(&path, start).unwrap();
            std::fs::File::options().write(true).open(&path).unwrap().set_len(length).unwrap();
        }
        Arc::new(FileStore::open(&path, true).unwrap())
    };
    CloneStore::open(open("base", &[9; 8192], size), 7, open("clone", &header, length))
}

#[test]
fn more_than_the_log_holds_outlives_the_process_on_real_files() {
    let folder = tempfile::tempdir().unwrap();
    let size = 5 << 30;
    let clone = on_files(folder.path(), size).unwrap();
    clone.perform(&Request::new(Op::Zero, 4096, 2 << 30), &mut []).unwrap();
    let offsets = || (0..70).map(|number: u64| (number as u8 + 1, (3 << 30) + number * (20 << 20)));
    for (byte, offset) in offsets() {
        transfer(&clone, Op::Write, offset, &mut vec![byte; 1 << 20]).unwrap();
    }
    drop(clone);

    let clone = on_files(folder.path(), size).unwrap();
    let mut found = vec![0; 1 << 20];
    for (byte, offset) in offsets() {
        transfer(&clone, Op::Read, offset, &mut found).unwrap();
        assert!(found == vec![byte; 1 << 20]);
    }
    transfer(&clone, Op::Read, 0, &mut found[..8192]).unwrap();
    assert!(found[..8192] == [[9; 4096], [0; 4096]].concat());
    assert_eq!(clone.run_at(0, size), Run { length: 4096, is_hole: false });
    assert_eq!(clone.run_at(4096, 1 << 30), Run { length: 1 << 30, is_hole: true });
    let is_direct = |op: Op, offset: u64| clone.direct(&Request::new(op, offset, 8192)).is_some();
    assert!(is_direct(Op::Write, 3 << 30) && is_direct(Op::Read, size - 8192));
    assert!(!is_direct(Op::Write, size - 8192) && !is_direct(Op::Read, 0));
}

#[test]
fn the_header_has_its_documented_layout_and_is_checked() {
    let (header, length) = CloneStore::blank(1 << 30, 7);
    let fields = b"nd clone\x01\0\0\0\0\x10\0\0\0\0\0\x40\0\0\0\0\x07\0\0\0\0\0\0\0";
    assert_eq!((&header[..32], length), (&fields[..], (1 << 30) + (1 << 20)));
    let open = |header: &[u8], length: u64, base_id: u64| {
        CloneStore::open(Disk::holding(&[], 1 << 30), base_id, Disk::holding(header, length)).err()
    };
    let altered = |at: usize| [&header[..at], &[2], &header[at + 1..]].concat();
    assert_eq!(open(&header, length, 7), None);
    assert_eq!(open(&header, length, 8), Some(CloneError::WrongBase));
    assert_eq!(open(&header, length - 512, 7), Some(CloneError::Truncated));
    assert_eq!(open(&altered(8), length, 7), Some(CloneError::LaterFormat(2)));
    assert_eq!(open(&altered(20), length, 7), Some(CloneError::Damaged));
}
