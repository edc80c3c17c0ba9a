//! Get Features and Set Features. Nothing can be saved, so a reset brings back the defaults.

use crate::subsystem::EVERY_NAMESPACE;
use crate::{Command, Lookup, Status, Subsystem};
use std::collections::BTreeMap;

pub(crate) mod id {
    pub const ARBITRATION: u8 = 0x01;
    pub const POWER: u8 = 0x02;
    pub const TEMPERATURE: u8 = 0x04;
    pub const ERROR_RECOVERY: u8 = 0x05;
    pub const WRITE_CACHE: u8 = 0x06;
    pub const QUEUES: u8 = 0x07;
    pub const WRITE_ATOMICITY: u8 = 0x0a;
    pub const NOTICES: u8 = 0x0b;
    pub const KEEP_ALIVE: u8 = 0x0f;
}

/// The features of a controller that has namespaces. Only the write cache and the queues change what it does.
#[derive(Debug)]
pub(crate) struct Features {
    pub caches_writes: bool,
    pub io_queues: u16,
    /// The first Set Features fixes `io_queues` until a reset.
    are_queues_allocated: bool,
    pub has_had_io_queue: bool,
    arbitration: u32,
    power: u32,
    /// The upper and the lower, in kelvins.
    temperature_limits: [u16; 2],
    /// In tenths of a second, for the namespaces that are not in `recovery_times`.
    recovery_time: u16,
    recovery_times: BTreeMap<u32, u16>,
    write_atomicity: u32,
}

/// Which of the two limits a command means. The composite temperature is the only one.
fn temperature_limit(value: u32, may_mean_all: bool) -> Result<usize, Status> {
    const COMPOSITE: u32 = 0;
    const ALL_SENSORS: u32 = 0xf;
    let sensor: u32 = value >> 16 & 0xf;
    let limit: usize = (value >> 20 & 0b11) as usize;
    let is_known: bool = sensor == COMPOSITE || (may_mean_all && sensor == ALL_SENSORS);
    if is_known && limit < 2 { Ok(limit) } else { Err(Status::INVALID_FIELD) }
}

/// None means all of them.
fn namespace_of(command: &Command, subsystem: &dyn Subsystem) -> Result<Option<u32>, Status> {
    match command.namespace() {
        0 | EVERY_NAMESPACE => Ok(None),
        id if subsystem.namespace(id) == Lookup::Inactive => Err(Status::INVALID_NAMESPACE),
        id => Ok(Some(id)),
    }
}

impl Features {
    pub fn new(io_queues: u16) -> Self {
        Self {
            caches_writes: true,
            io_queues,
            are_queues_allocated: false,
            has_had_io_queue: false,
            arbitration: 0,
            power: 0,
            temperature_limits: [u16::MAX, 0],
            recovery_time: 0,
            recovery_times: BTreeMap::new(),
            write_atomicity: 0,
        }
    }

    pub fn get(&self, command: &Command, subsystem: &dyn Subsystem) -> Result<u32, Status> {
        Ok(match command.dword(10) as u8 {
            id::ARBITRATION => self.arbitration,
            id::POWER => self.power,
            id::TEMPERATURE => {
                self.temperature_limits[temperature_limit(command.dword(11), false)?].into()
            }
            id::ERROR_RECOVERY => {
                let own =
                    namespace_of(command, subsystem)?.and_then(|id| self.recovery_times.get(&id));
                own.copied().unwrap_or(self.recovery_time).into()
            }
            id::WRITE_CACHE => self.caches_writes.into(),
            id::QUEUES => self.queue_counts(),
            id::WRITE_ATOMICITY => self.write_atomicity,
            _ => return Err(Status::INVALID_FIELD),
        })
    }

    /// Returns the command's result.
    pub fn set(&mut self, command: &Command, subsystem: &dyn Subsystem) -> Result<u32, Status> {
        const BURST_AND_WEIGHTS: u32 = 0xffff_ff07;
        const POWER_STATE: u32 = 0x1f;
        const WORKLOAD_HINT: u32 = 0xe0;
        const FAILS_UNWRITTEN_BLOCKS: u32 = 1 << 16;
        let value: u32 = command.dword(11);
        match command.dword(10) as u8 {
            id::ARBITRATION => self.arbitration = value & BURST_AND_WEIGHTS,
            id::POWER if value & POWER_STATE == 0 => self.power = value & WORKLOAD_HINT,
            id::TEMPERATURE => {
                self.temperature_limits[temperature_limit(value, true)?] = value as u16;
            }
            id::ERROR_RECOVERY if value & FAILS_UNWRITTEN_BLOCKS == 0 => {
                self.set_recovery_time(namespace_of(command, subsystem)?, value as u16);
            }
            id::WRITE_CACHE => self.caches_writes = value & 1 != 0,
            id::QUEUES => return self.allocate_queues(value as u16, (value >> 16) as u16),
            id::WRITE_ATOMICITY => self.write_atomicity = value & 1,
            _ => return Err(Status::INVALID_FIELD),
        }
        Ok(0)
    }

    fn set_recovery_time(&mut self, namespace: Option<u32>, time: u16) {
        if let Some(id) = namespace {
            self.recovery_times.insert(id, time);
        } else {
            self.recovery_time = time;
            self.recovery_times.clear();
        }
    }

    /// The counts are less one.
    fn allocate_queues(&mut self, submission: u16, completion: u16) -> Result<u32, Status> {
        if self.has_had_io_queue {
            return Err(Status::SEQUENCE_ERROR);
        } else if submission == u16::MAX || completion == u16::MAX {
            return Err(Status::INVALID_FIELD);
        }
        if !self.are_queues_allocated {
            self.io_queues = self.io_queues.min(submission.min(completion) + 1);
            self.are_queues_allocated = true;
        }
        Ok(self.queue_counts())
    }

    fn queue_counts(&self) -> u32 {
        u32::from(self.io_queues - 1) * 0x1_0001
    }
}
