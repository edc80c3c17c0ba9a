//! A resource group: space that a server offers, with its own account of who has what at its start.

use super::operation::{Ask, Extent, Operation, Reply, UnitRecord};
use super::{GRANULE, MAX_PIECES};
use crate::words::{Reader, Writer};
use crate::{Command, Description, Kind, hold};
use nd_base::{Errno, Op, Request};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, HashMap};
use std::io;
use std::sync::{Arc, Mutex, Weak};
use store::Store;

const MAGIC: u64 = u64::from_be_bytes(*b"nd group");
const FORMAT: u64 = 1;
/// The magic, the format, the text's length and its checksum.
const PREAMBLE: usize = 32;
/// The first two granules each hold a copy of the account, and are written in turn.
const COPIES: u64 = 2;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Held {
    pub record: UnitRecord,
    /// In the unit's order.
    pub extents: Vec<Extent>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Account {
    id: u64,
    sequence: u64,
    pub units: BTreeMap<u64, Held>,
}

#[derive(Debug, Default)]
struct Pins {
    /// By unit. Each open holds its unit's.
    open: HashMap<u64, Weak<()>>,
    /// Extents that were freed while their unit was open, so that a write to them may still be on its way.
    freed: Vec<(Weak<()>, Extent)>,
}

#[derive(Debug)]
pub struct Group {
    pub(super) store: Arc<dyn Store>,
    account: Mutex<Arc<Account>>,
    pins: Mutex<Pins>,
    /// Held for the whole of an operation. True after a store that failed, which may yet appear after a restart.
    is_in_doubt: Mutex<bool>,
}

impl Group {
    /// Space that begins with zeros becomes an empty group called `new_id`.
    pub fn open(store: Arc<dyn Store>, new_id: u64) -> io::Result<Self> {
        if store.size() / GRANULE <= COPIES {
            return Err(io::Error::other("it is smaller than 3 MiB"));
        }
        let mut bytes = vec![0; (COPIES * GRANULE) as usize];
        store.perform(&Request::FLUSH, &mut [])?;
        store.perform(&Request::new(Op::Read, 0, bytes.len() as u32), &mut bytes)?;
        let copies: Vec<Option<Account>> =
            bytes.chunks(GRANULE as usize).map(Self::parse).collect::<io::Result<_>>()?;
        let found = copies.into_iter().flatten().max_by_key(|account| account.sequence);
        // The first copy to be written is the second, which a power cut may have torn.
        let (first, second) = bytes.split_at(GRANULE as usize);
        let is_blank = |bytes: &[u8]| bytes.iter().all(|byte| *byte == 0);
        if found.is_none()
            && !(is_blank(first) && (is_blank(second) || Reader::new(second).word() == MAGIC))
        {
            return Err(io::Error::other(
                "it holds something else: if that can go, zero its first 2 MiB",
            ));
        }
        let is_new = found.is_none();
        let account =
            Arc::new(found.unwrap_or(Account { id: new_id, sequence: 0, units: BTreeMap::new() }));
        let group = Self {
            store,
            account: account.into(),
            pins: Mutex::default(),
            is_in_doubt: false.into(),
        };
        if is_new {
            group
                .save(&mut hold(&group.is_in_doubt), (*group.account()).clone())
                .map_err(io::Error::other)?;
        }
        Ok(group)
    }

    fn parse(bytes: &[u8]) -> io::Result<Option<Account>> {
        let mut fields = Reader::new(bytes);
        let (magic, format, length, sum) =
            (fields.word(), fields.word(), fields.word(), fields.word());
        if magic == MAGIC && format > FORMAT {
            return Err(io::Error::other("a later release wrote it"));
        }
        let text = bytes[PREAMBLE..]
            .get(..length as usize)
            .filter(|text| magic == MAGIC && u64::from(nd_sys::crc32c(text)) == sum);
        let account: Option<Account> = text.and_then(|text| serde_json::from_slice(text).ok());
        let is_sound = |extent: &Extent| {
            extent.start >= COPIES
                && [extent.at, extent.start, extent.length]
                    .iter()
                    .all(|number| *number < Request::COMMANDS / GRANULE)
        };
        Ok(account.filter(|account| {
            account.sequence < u64::MAX
                && account.units.values().flat_map(|held| &held.extents).all(is_sound)
        }))
    }

    fn save(&self, is_in_doubt: &mut bool, mut account: Account) -> Result<(), String> {
        account.sequence += 1;
        let text = serde_json::to_vec(&account).map_err(|error| error.to_string())?;
        let mut bytes = vec![0; PREAMBLE];
        Writer::new(&mut bytes)
            .word(MAGIC)
            .word(FORMAT)
            .word(text.len() as u64)
            .word(nd_sys::crc32c(&text));
        bytes.extend(text);
        bytes.resize(bytes.len().next_multiple_of(4096), 0);
        if bytes.len() as u64 > GRANULE {
            return Err("it has too many units and extents".into());
        }
        let write =
            Request::new(Op::Write, account.sequence % COPIES * GRANULE, bytes.len() as u32);
        *is_in_doubt = true;
        self.store
            .perform(&write, &mut bytes)
            .and_then(|()| self.store.perform(&Request::FLUSH, &mut []))
            .map_err(disk_failed)?;
        (*hold(&self.account), *is_in_doubt) = (Arc::new(account), false);
        Ok(())
    }

    pub(super) fn account(&self) -> Arc<Account> {
        hold(&self.account).clone()
    }

    pub fn record_of(&self, unit: u64) -> Option<UnitRecord> {
        Some(self.account().units.get(&unit)?.record.clone())
    }

    /// While it is held, none of the unit's extents goes to another.
    pub(super) fn pin(&self, unit: u64) -> Arc<()> {
        let mut pins = hold(&self.pins);
        pins.open.retain(|_, pin| pin.strong_count() > 0);
        let pin = pins.open.get(&unit).and_then(Weak::upgrade).unwrap_or_default();
        pins.open.insert(unit, Arc::downgrade(&pin));
        pin
    }

    /// Starts and lengths, in order.
    fn gaps(&self, account: &Account) -> Vec<(u64, u64)> {
        let mut pins = hold(&self.pins);
        pins.freed.retain(|(pin, _)| pin.strong_count() > 0);
        let extents = account
            .units
            .values()
            .flat_map(|held| &held.extents)
            .chain(pins.freed.iter().map(|(_, extent)| extent));
        let mut taken: Vec<(u64, u64)> =
            extents.map(|extent| (extent.start, extent.start + extent.length)).collect();
        let (mut from, end, mut gaps) = (COPIES, self.store.size() / GRANULE, Vec::new());
        taken.sort_unstable();
        for (start, next) in taken.into_iter().chain([(end, end)]) {
            gaps.extend((from < start.min(end)).then(|| (from, start.min(end) - from)));
            from = from.max(next);
        }
        gaps
    }

    fn allocate(
        &self,
        account: &mut Account,
        unit: u64,
        mut at: u64,
        length: u64,
    ) -> Result<(), String> {
        let (gaps, end) = (
            self.gaps(account),
            at.checked_add(length)
                .filter(|end| *end < Request::COMMANDS / GRANULE)
                .ok_or("that is past the largest unit")?,
        );
        let extents = &mut account.units.get_mut(&unit).ok_or(NO_RECORD)?.extents;
        let (known, reach) =
            (extents.len(), extents.last().map_or(0, |last| last.at + last.length));
        if reach == end && extents.iter().any(|extent| extent.at == at) {
            return Ok(());
        } else if reach > at {
            return Err("the unit has some of that range already".into());
        }
        for (start, room) in gaps {
            let length = room.min(end - at);
            extents.extend((length > 0).then_some(Extent { at, start, length }));
            at += length;
        }
        if at < end || extents.len() > MAX_PIECES {
            return Err(if at < end {
                "it has too little room"
            } else {
                "its free space is in too many pieces"
            }
            .into());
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

    pub fn answer(&self, ask: &Ask) -> Reply {
        self.carry_out(ask).unwrap_or_else(Reply::Refused)
    }

    fn carry_out(&self, Ask { group, operation }: &Ask) -> Result<Reply, String> {
        let mut is_in_doubt = hold(&self.is_in_doubt);
        let (mut account, mut freed) = ((*self.account()).clone(), None);
        if group.is_some_and(|id| id != account.id) {
            return Err("another group has taken its place".into());
        }
        match operation {
            Operation::Attributes => {
                return Ok(Reply::Attributes {
                    id: account.id,
                    size: self.store.size() / GRANULE - COPIES,
                });
            }
            Operation::Usage => {
                let used = account
                    .units
                    .values()
                    .flat_map(|held| &held.extents)
                    .map(|extent| extent.length)
                    .sum();
                return Ok(Reply::Usage {
                    free: self.gaps(&account).iter().map(|(_, length)| length).sum(),
                    used,
                    units: account.units.len(),
                });
            }
            Operation::ReadRecord { unit } => {
                let Held { record, extents } = account.units.remove(unit).ok_or(NO_RECORD)?;
                return Ok(Reply::Record(record, extents));
            }
            Operation::CreateRecord(record) => {
                _ = account
                    .units
                    .entry(record.id)
                    .or_insert(Held { record: record.clone(), extents: Vec::new() })
            }
            Operation::WriteRecord(record) => {
                account.units.get_mut(&record.id).ok_or(NO_RECORD)?.record = record.clone()
            }
            Operation::FreeRecord { unit } => {
                freed = account.units.remove(unit).map(|held| (*unit, held.extents))
            }
            Operation::Allocate { unit, at, length } => {
                // What a failed store gave out would be zeroed here, and then be given out again by a restart.
                if *is_in_doubt {
                    self.save(&mut is_in_doubt, account.clone())?;
                    account = (*self.account()).clone();
                }
                self.allocate(&mut account, *unit, *at, *length)?;
            }
            Operation::Free { unit, from } => {
                freed = account.units.get_mut(unit).map(|held| {
                    (*unit, held.extents.extract_if(.., |extent| extent.at >= *from).collect())
                });
            }
        }
        self.save(&mut is_in_doubt, account)?;
        let mut pins = hold(&self.pins);
        if let Some((pin, extents)) =
            freed.and_then(|(unit, extents)| Some((pins.open.get(&unit)?.clone(), extents)))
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

/// The holder's open of a group. It has no blocks but the commands'.
#[derive(Debug)]
pub struct GroupStore {
    group: Arc<Group>,
    reply: Mutex<Vec<u8>>,
}

impl GroupStore {
    pub fn new(group: Arc<Group>) -> Self {
        Self { group, reply: Mutex::default() }
    }
}

impl Store for GroupStore {
    fn size(&self) -> u64 {
        0
    }

    fn takes_commands(&self) -> bool {
        true
    }

    fn perform(&self, request: &Request, bytes: &mut [u8]) -> Result<(), Errno> {
        match Command::parse(request) {
            Some(Command::Describe) => {
                Description::new(Kind::Group, self.group.account().id, []).emit(bytes)
            }
            Some(Command::Ask) => {
                let reply = self.group.answer(&Ask::parse(bytes).ok_or(Errno::EOPNOTSUPP)?);
                *hold(&self.reply) = serde_json::to_vec(&reply).map_err(|_| Errno::EIO)?;
            }
            Some(Command::Answer) => {
                let reply = std::mem::take(&mut *hold(&self.reply));
                bytes.fill(0);
                bytes.get_mut(..reply.len()).ok_or(Errno::EMSGSIZE)?.copy_from_slice(&reply);
            }
            None if request.op == Op::Flush => {}
            _ => return Err(Errno::EOPNOTSUPP),
        }
        Ok(())
    }

    fn for_writer(self: Arc<Self>) -> io::Result<Arc<dyn Store>> {
        Ok(self)
    }
}
