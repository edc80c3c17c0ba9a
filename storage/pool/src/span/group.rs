//! A resource group: space that a server offers for spanned units, with its own metadata at its start.

use super::metadata::{COPIES, MAGIC, Metadata, UnitEntry};
use super::operation::{
    Extent, GroupRequest, GroupVersion, Inventory, Operation, Reply, UnitCopy, UnitRecord,
};
use super::{GRANULE, MAX_PIECES, MAX_SERVERS};
use crate::words::Reader;
use nd_base::{Errno, Op, Request};
use nd_sys::lock;
use std::collections::{BTreeSet, HashMap};
use std::ops::Bound;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, Weak};
use std::{fmt::Debug, io};
use store::Store;

/// Remembers each group's latest version, somewhere other than on the group's disk.
pub trait VersionLog: Debug + Send + Sync {
    /// The latest version that has been noted for a group.
    fn last(&self, group: u64) -> Option<GroupVersion>;
    /// Notes that a group has reached `version`.
    fn note(&self, group: u64, version: GroupVersion);
}

#[derive(Debug, Default)]
struct Pins {
    /// A pin for each unit, which every open of that unit holds.
    open: HashMap<u64, Weak<()>>,
    /// Extents that were freed while their unit was open, so that a write to them may still be on its way.
    freed: Vec<(Weak<()>, Extent)>,
}

/// Space that a server offers for spanned units. It allocates the extents, and remembers who has them.
#[derive(Debug)]
pub struct Group {
    pub(super) store: Arc<dyn Store>,
    metadata: Mutex<Arc<Metadata>>,
    pins: Mutex<Pins>,
    /// Held for the whole of an operation. True after a store that failed, which may yet appear after a restart.
    is_in_doubt: Mutex<bool>,
    open_id: u64,
    log: Option<Arc<dyn VersionLog>>,
    /// The later version that it is known to have had. It then serves nothing, and changes nothing.
    expected: Mutex<Option<GroupVersion>>,
    /// The units that have gone back in time, as in the metadata, with the changes since that was stored.
    reverted: Mutex<BTreeSet<u64>>,
    /// Whether the next flush makes a new version, so that a copy of the bytes from before it can be told apart.
    should_advance: AtomicBool,
    is_checked: AtomicBool,
    is_closed: AtomicBool,
}

impl Group {
    /// Reads the group in `store`. Space that begins with zeros becomes an empty group called `new_id`.
    pub fn open(store: Arc<dyn Store>, new_id: u64) -> io::Result<Self> {
        Self::open_with(store, new_id, None)
    }

    /// As `open`. A group that is older than `log` says is out of date.
    pub fn open_with(
        store: Arc<dyn Store>,
        new_id: u64,
        log: Option<Arc<dyn VersionLog>>,
    ) -> io::Result<Self> {
        if store.size() / GRANULE <= COPIES {
            return Err(io::Error::other("it is smaller than 3 MiB: give it more space"));
        }
        let mut bytes = vec![0; (COPIES * GRANULE) as usize];
        store.perform(&Request::FLUSH, &mut [])?;
        store.perform(&Request::new(Op::Read, 0, bytes.len() as u32), &mut bytes)?;
        let copies: Vec<Option<Metadata>> =
            bytes.chunks(GRANULE as usize).map(Metadata::parse).collect::<io::Result<_>>()?;
        let found = copies.into_iter().flatten().max_by_key(|metadata| metadata.sequence);
        // The first copy to be written is the second, which a power cut may have torn.
        let (first, second) = bytes.split_at(GRANULE as usize);
        let is_blank = |bytes: &[u8]| bytes.iter().all(|byte| *byte == 0);
        let is_unused =
            is_blank(first) && (is_blank(second) || Reader::new(second).word() == MAGIC);
        if found.is_none() && !is_unused {
            return Err(io::Error::other(
                "it holds something else: if that can go, zero its first 2 MiB",
            ));
        }
        let is_new = found.is_none();
        let metadata: Metadata = found.unwrap_or(Metadata { id: new_id, ..Metadata::default() });
        if metadata.extents().any(|extent| extent.start + extent.length > store.size() / GRANULE) {
            return Err(io::Error::other(
                "its units reach past its end: give it its old size again",
            ));
        }
        let last: Option<GroupVersion> = log.as_ref().and_then(|log| log.last(metadata.id));
        let group = Self {
            store,
            pins: Mutex::default(),
            is_in_doubt: false.into(),
            open_id: nd_sys::random_u64(),
            log,
            expected: last.filter(|last| !metadata.follows(*last)).into(),
            reverted: metadata.reverted.clone().into(),
            should_advance: true.into(),
            is_checked: false.into(),
            is_closed: false.into(),
            metadata: Arc::new(metadata).into(),
        };
        if is_new {
            group
                .save(&mut lock(&group.is_in_doubt), (*group.metadata()).clone())
                .map_err(io::Error::other)?;
        }
        Ok(group)
    }

    fn save(&self, is_in_doubt: &mut bool, mut metadata: Metadata) -> Result<(), String> {
        metadata.advance(self.open_id)?;
        metadata.reverted = lock(&self.reverted).clone();
        let mut bytes: Vec<u8> = metadata.to_bytes()?;
        let write =
            Request::new(Op::Write, metadata.sequence % COPIES * GRANULE, bytes.len() as u32);
        *is_in_doubt = true;
        self.store
            .perform(&write, &mut bytes)
            .and_then(|()| self.store.perform(&Request::FLUSH, &mut []))
            .map_err(disk_failed)?;
        if let Some(log) = &self.log {
            log.note(metadata.id, metadata.version());
        }
        *lock(&self.metadata) = Arc::new(metadata);
        *is_in_doubt = false;
        Ok(())
    }

    /// Called after a client's flush, before that is answered.
    pub(super) fn note_flush(&self) -> Result<(), Errno> {
        if !self.should_advance.load(SeqCst) {
            return Ok(());
        }
        // An operation may be zeroing a whole disk. Only the first version of an open is worth that wait.
        let is_first: bool = self.metadata().version().open_id != self.open_id;
        let mut is_in_doubt = match self.is_in_doubt.try_lock() {
            Ok(guard) => guard,
            Err(_) if is_first => lock(&self.is_in_doubt),
            Err(_) => return Ok(()),
        };
        if self.should_advance.load(SeqCst) && self.check_changeable().is_ok() {
            match self.save(&mut is_in_doubt, (*self.metadata()).clone()) {
                Err(_) if *is_in_doubt => return Err(Errno::EIO),
                // Metadata that is full is no fault of the client's bytes.
                Ok(()) | Err(_) => self.should_advance.store(false, SeqCst),
            }
        }
        Ok(())
    }

    /// Waits for the operation that is under way, and allows no other, so that its bytes can be opened again.
    pub fn close(&self) {
        let _operation = lock(&self.is_in_doubt);
        self.is_closed.store(true, SeqCst);
    }

    fn check_changeable(&self) -> Result<(), String> {
        if self.is_closed.load(SeqCst) {
            Err("its line in the table has just changed: try again".into())
        } else if self.is_out_of_date() {
            Err("its disk has gone back in time: see `ndctl span show`".into())
        } else {
            Ok(())
        }
    }

    /// Whether its disk has gone back in time.
    pub fn is_out_of_date(&self) -> bool {
        lock(&self.expected).is_some()
    }

    /// Whether the map server has compared it with the map since it was opened.
    pub fn is_checked(&self) -> bool {
        self.is_checked.load(SeqCst)
    }

    /// False for a writer that `resumes` on bytes that have gone back in time under it.
    pub fn admit_writer(&self, unit: u64, resumes: bool) -> bool {
        let mut reverted = lock(&self.reverted);
        if !resumes && reverted.remove(&unit) {
            self.should_advance.store(true, SeqCst);
        }
        !reverted.contains(&unit)
    }

    fn inventory(&self, known: Option<GroupVersion>, after: Option<u64>) -> Inventory {
        let metadata: Arc<Metadata> = self.metadata();
        if let Some(known) = known.filter(|known| !metadata.follows(*known))
            && !self.is_out_of_date()
        {
            *lock(&self.expected) = Some(known);
            if let Some(log) = &self.log {
                log.note(metadata.id, known);
            }
        }
        self.is_checked.store(true, SeqCst);
        self.should_advance.store(true, SeqCst);
        let first: Bound<u64> = after.map_or(Bound::Unbounded, Bound::Excluded);
        let page = metadata.units.range((first, Bound::Unbounded)).take(Inventory::PAGE);
        Inventory {
            version: metadata.version(),
            expected: *lock(&self.expected),
            map_counter: metadata.map_counter,
            servers: metadata.servers.clone(),
            removed: metadata.removed.iter().copied().collect(),
            units: page
                .map(|(id, entry)| (*id, entry.copy.as_ref().map(UnitCopy::version)))
                .collect(),
        }
    }

    fn accept(
        &self,
        is_in_doubt: &mut bool,
        mut metadata: Metadata,
        units: &[u64],
    ) -> Result<(), String> {
        let Some(expected) = *lock(&self.expected) else { return Ok(()) };
        // From here on it follows every version that anyone remembers. The copies must still be written in turn.
        let behind: u64 = expected.sequence.saturating_sub(metadata.sequence);
        let skipped: u64 = behind.checked_next_multiple_of(COPIES).unwrap_or(u64::MAX);
        metadata.sequence = metadata.sequence.saturating_add(skipped);
        metadata.opens.clear();
        lock(&self.reverted).extend(units);
        self.save(is_in_doubt, metadata)?;
        *lock(&self.expected) = None;
        Ok(())
    }

    pub(super) fn metadata(&self) -> Arc<Metadata> {
        lock(&self.metadata).clone()
    }

    /// The record of the unit with this id, if the group has one.
    pub fn record_of(&self, unit: u64) -> Option<UnitRecord> {
        Some(self.metadata().units.get(&unit)?.record.clone())
    }

    /// Keeps the unit's extents from going to another unit, for as long as the result is held.
    pub(super) fn pin(&self, unit: u64) -> Arc<()> {
        let mut pins = lock(&self.pins);
        pins.open.retain(|_, pin| pin.strong_count() > 0);
        let pin = pins.open.get(&unit).and_then(Weak::upgrade).unwrap_or_default();
        pins.open.insert(unit, Arc::downgrade(&pin));
        pin
    }

    /// The start and length of each run of free granules, in order.
    fn gaps(&self, metadata: &Metadata) -> Vec<(u64, u64)> {
        let mut pins = lock(&self.pins);
        pins.freed.retain(|(pin, _)| pin.strong_count() > 0);
        let extents = metadata.extents().chain(pins.freed.iter().map(|(_, extent)| extent));
        let mut taken: Vec<(u64, u64)> =
            extents.map(|extent| (extent.start, extent.start + extent.length)).collect();
        let end: u64 = self.store.size() / GRANULE;
        let mut from: u64 = COPIES;
        let mut gaps: Vec<(u64, u64)> = Vec::new();
        taken.sort_unstable();
        for (start, next) in taken.into_iter().chain([(end, end)]) {
            let gap_end: u64 = start.min(end);
            if from < gap_end {
                gaps.push((from, gap_end - from));
            }
            from = from.max(next);
        }
        gaps
    }

    fn allocate(
        &self,
        metadata: &mut Metadata,
        unit: u64,
        mut at: u64,
        length: u64,
    ) -> Result<(), String> {
        let gaps: Vec<(u64, u64)> = self.gaps(metadata);
        let end: u64 = at
            .checked_add(length)
            .filter(|end| *end < Request::COMMANDS / GRANULE)
            .ok_or("that is past the largest unit")?;
        let extents = &mut metadata.units.get_mut(&unit).ok_or(NO_RECORD)?.extents;
        let known: usize = extents.len();
        let reach: u64 = extents.last().map_or(0, |last| last.at + last.length);
        let is_repeat = reach == end && extents.iter().any(|extent| extent.at == at);
        if is_repeat {
            return Ok(());
        }
        if reach > at {
            return Err("the unit has some of that range already".into());
        }
        for (start, room) in gaps {
            let length: u64 = room.min(end - at);
            if length > 0 {
                extents.push(Extent { at, start, length });
            }
            at += length;
        }
        if at < end {
            return Err("it has too little room".into());
        }
        if extents.len() > MAX_PIECES {
            return Err("its free space is in too many pieces".into());
        }
        for Extent { start, length, .. } in &extents[known..] {
            for first in (*start..start + length).step_by(1024) {
                let zero = Request::new(
                    Op::Zero,
                    first * GRANULE,
                    ((start + length - first).min(1024) * GRANULE) as u32,
                );
                self.store.perform(&zero, &mut []).map_err(disk_failed)?;
            }
        }
        self.store.perform(&Request::FLUSH, &mut []).map_err(disk_failed)
    }

    /// Carries out a map server's request. A change is durable once this returns [`Reply::Done`].
    pub fn answer(&self, ask: &GroupRequest) -> Reply {
        self.carry_out(ask).unwrap_or_else(Reply::Refused)
    }

    fn carry_out(&self, GroupRequest { group, operation }: &GroupRequest) -> Result<Reply, String> {
        let mut is_in_doubt = lock(&self.is_in_doubt);
        let mut metadata: Metadata = (*self.metadata()).clone();
        if group.is_some_and(|id| id != metadata.id) {
            return Err("another group has taken its place".into());
        }
        match operation {
            Operation::Attributes => {
                return Ok(Reply::Attributes {
                    id: metadata.id,
                    size: self.store.size() / GRANULE - COPIES,
                });
            }
            Operation::Usage => {
                let used: u64 = metadata.extents().map(|extent| extent.length).sum();
                return Ok(Reply::Usage {
                    free: self.gaps(&metadata).iter().map(|(_, length)| length).sum(),
                    used,
                    units: metadata.units.len(),
                });
            }
            Operation::ReadRecord { unit } => {
                let UnitEntry { record, extents, .. } =
                    metadata.units.remove(unit).ok_or(NO_RECORD)?;
                return Ok(Reply::Record(record, extents));
            }
            Operation::Inventory { known, after } => {
                return Ok(Reply::Inventory(self.inventory(*known, *after)));
            }
            Operation::ReadCopy { unit } => {
                let UnitEntry { record, copy, .. } =
                    metadata.units.remove(unit).ok_or(NO_RECORD)?;
                return Ok(Reply::Copy(record, copy.ok_or(NO_RECORD)?));
            }
            Operation::Accept { units } if !self.is_closed.load(SeqCst) => {
                return self.accept(&mut is_in_doubt, metadata, units).map(|()| Reply::Done);
            }
            _ => self.check_changeable()?,
        }
        let mut freed: Option<(u64, Vec<Extent>)> = None;
        match operation {
            Operation::CreateRecord(record) => {
                let entry = UnitEntry { record: record.clone(), extents: Vec::new(), copy: None };
                metadata.units.entry(record.id).or_insert(entry);
            }
            Operation::WriteCopy(record, copy) => {
                let entry: &mut UnitEntry = metadata.units.get_mut(&record.id).ok_or(NO_RECORD)?;
                if entry.copy.as_ref().is_some_and(|own| !copy.pieces.starts_with(&own.pieces)) {
                    return Err("it knows the unit to have other pieces".into());
                }
                entry.record = record.clone();
                entry.copy = Some(copy.clone());
            }
            Operation::RememberMap { counter, servers } => {
                if *counter < metadata.map_counter {
                    return Err("it has seen a later map".into());
                }
                metadata.map_counter = *counter;
                metadata.servers = servers.iter().copied().take(MAX_SERVERS).collect();
            }
            Operation::Remove { unit } => {
                metadata.note_removed(*unit);
                lock(&self.reverted).remove(unit);
                freed = metadata.units.remove(unit).map(|entry| (*unit, entry.extents));
            }
            Operation::WriteRecord(record) => {
                metadata.units.get_mut(&record.id).ok_or(NO_RECORD)?.record = record.clone()
            }
            Operation::FreeRecord { unit } => {
                freed = metadata.units.remove(unit).map(|entry| (*unit, entry.extents))
            }
            Operation::Allocate { unit, at, length } => {
                // What a failed store gave out would be zeroed here, and then be given out again by a restart.
                if *is_in_doubt {
                    self.save(&mut is_in_doubt, metadata.clone())?;
                    metadata = (*self.metadata()).clone();
                }
                self.allocate(&mut metadata, *unit, *at, *length)?;
            }
            Operation::Free { unit, from } => {
                freed = metadata.units.get_mut(unit).map(|entry| {
                    (*unit, entry.extents.extract_if(.., |extent| extent.at >= *from).collect())
                });
            }
            _ => return Ok(Reply::Unsupported),
        }
        self.save(&mut is_in_doubt, metadata)?;
        let mut pins = lock(&self.pins);
        if let Some((unit, extents)) = freed
            && let Some(pin) = pins.open.get(&unit).cloned()
        {
            pins.freed.extend(extents.into_iter().map(|extent| (pin.clone(), extent)));
        }
        Ok(Reply::Done)
    }
}

const NO_RECORD: &str = "it has no record of that unit";

fn disk_failed(errno: Errno) -> String {
    format!("its disk has failed: {}", errno.desc())
}
