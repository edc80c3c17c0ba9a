//! One host's controller: its properties, features and events, and the answers to its admin queue.

use crate::admin_opcode as opcode;
use crate::features::{self, Features};
use crate::identify::{self, NAMESPACE_NOTICES, PAGE, VERSION};
use crate::limits::EVENT_REQUESTS;
use crate::logs::ErrorLog;
use crate::page::Page;
use crate::subsystem::EVERY_NAMESPACE;
use crate::{Command, Identity, NAMESPACES, Outcome, QUEUE_DEPTH, Status, logs};
use crate::{Lookup, Subsystem};
use std::{collections::BTreeSet, time::Duration};

mod property {
    pub const SET: u8 = 0;
    pub const GET: u8 = 4;
    pub const CAPABILITIES: u32 = 0;
    pub const VERSION: u32 = 0x08;
    pub const CONFIGURATION: u32 = 0x14;
    pub const STATUS: u32 = 0x1c;
    pub const ENABLE: u32 = 1;
    pub const SHUTDOWN: u32 = 0b11 << 14;
}

/// What the caller must do about an admin command.
#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    /// The data, padded with zeros or cut to the command's length, goes to the host.
    Done(Outcome, Vec<u8>),
    /// Offer the command again when a namespace is no longer pending.
    Wait,
    /// Keep the command for [`Controller::take_event`].
    Hold,
    /// Drop the I/O queues and the commands that are held, and answer with success.
    Reset,
    /// Answer with success, wait for the commands that are running, flush every namespace, and call [`Controller::finish_shutdown`].
    Shutdown,
}

/// The numbers are those of CSTS.SHST.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Shutdown {
    NotAsked = 0,
    Running = 1,
    Complete = 2,
}

/// The state of one host's association with a subsystem.
#[derive(Debug)]
pub struct Controller {
    /// What Identify Controller reports.
    pub identity: Identity,
    /// The keep-alive timeout, or zero where the host sends none.
    pub keep_alive: Duration,
    configuration: u32,
    shutdown: Shutdown,
    features: Features,
    errors: ErrorLog,
    notices: u32,
    event_requests: usize,
    changed: BTreeSet<u32>,
    /// The host has been told, and is not told again until it has read the log.
    has_notified: bool,
}

fn done(result: impl Into<u64>) -> Result<Verdict, Status> {
    Ok(Verdict::Done(Outcome::success(result.into()), Vec::new()))
}

fn send(page: Page) -> Result<Verdict, Status> {
    Ok(Verdict::Done(Outcome::success(0), page.0))
}

impl Controller {
    /// A controller as a Connect leaves it: disabled, with default features.
    pub fn new(identity: Identity, keep_alive: Duration) -> Self {
        Self {
            features: Features::new(identity.fabric.io_queues()),
            identity,
            keep_alive,
            configuration: 0,
            shutdown: Shutdown::NotAsked,
            errors: ErrorLog::default(),
            notices: 0,
            event_requests: 0,
            changed: BTreeSet::new(),
            has_notified: false,
        }
    }

    /// Whether the host has set CC.EN.
    pub const fn is_enabled(&self) -> bool {
        self.configuration & property::ENABLE != 0
    }

    /// From the host's notice of a shutdown until a reset, only Fabrics commands are carried out.
    pub fn is_shut_down(&self) -> bool {
        self.shutdown != Shutdown::NotAsked
    }

    /// Whether the I/O queue with this id may connect now.
    pub fn takes_io_queue(&self, number: u16) -> bool {
        self.is_enabled()
            && !self.is_shut_down()
            && !self.identity.is_discovery()
            && (1..=self.features.io_queues).contains(&number)
    }

    /// An I/O queue has been connected, so their number may no longer be set.
    pub const fn note_io_queue(&mut self) {
        self.features.has_had_io_queue = true;
    }

    /// Enters a command that failed on `queue` in the error log. Returns the status to answer with, which points there.
    pub fn note_error(&mut self, queue: u16, command: &Command, status: Status) -> Status {
        if self.identity.is_discovery() {
            return status;
        }
        let status: Status = status.with_more();
        self.errors.add(queue, command, status);
        status
    }

    /// Whether the write cache is on. If not, every change is to be durable before it is acknowledged.
    pub const fn caches_writes(&self) -> bool {
        self.features.caches_writes
    }

    /// Reports a shutdown as complete, once the flushes of [`Verdict::Shutdown`] have ended.
    pub const fn finish_shutdown(&mut self) {
        if matches!(self.shutdown, Shutdown::Running) {
            self.shutdown = Shutdown::Complete;
        }
    }

    /// A namespace has come, gone or grown.
    pub fn note_change(&mut self, id: u32) {
        self.changed.insert(id);
    }

    /// The answer for a command that is held, if one is due.
    pub fn take_event(&mut self) -> Option<Outcome> {
        const NOTICE: u64 = 2;
        let is_due = self.event_requests > 0 && !self.changed.is_empty() && !self.has_notified;
        if !is_due || self.notices & NAMESPACE_NOTICES == 0 {
            return None;
        }
        self.event_requests -= 1;
        self.has_notified = true;
        Some(Outcome::success(NOTICE | (u64::from(logs::CHANGED_NAMESPACES) << 16)))
    }

    /// Carries out a command of the admin queue. `length` is that of the command's data.
    pub fn answer(&mut self, command: &Command, length: u32, subsystem: &dyn Subsystem) -> Verdict {
        let verdict = match (command.fabrics_type(), command.opcode()) {
            _ if command.is_fused() => Err(Status::INVALID_FIELD),
            (Some(property::GET), _) => self.get_property(command),
            (Some(property::SET), _) => self.set_property(command),
            (Some(_), _) if crate::Connect::is_one(command) => Err(Status::SEQUENCE_ERROR),
            (Some(_), _) => Err(Status::INVALID_OPCODE),
            _ if !self.is_enabled() || self.is_shut_down() => Err(Status::SEQUENCE_ERROR),
            (_, opcode::IDENTIFY) if length as usize != PAGE => Err(Status::SGL_LENGTH),
            (_, opcode::IDENTIFY) => self.identify(command, subsystem),
            (_, opcode::GET_LOG) => self.get_log(command, length, subsystem),
            (_, opcode::GET_FEATURE) => self.get_feature(command, subsystem),
            (_, opcode::SET_FEATURE) => self.set_feature(command, subsystem),
            (_, opcode::KEEP_ALIVE) => done(0u8),
            // Not aborted, which is always allowed.
            (_, opcode::ABORT) => done(1u8),
            (_, opcode::EVENT_REQUEST) if self.event_requests == EVENT_REQUESTS => {
                Err(Status::TOO_MANY_EVENT_REQUESTS)
            }
            (_, opcode::EVENT_REQUEST) => {
                self.event_requests += 1;
                Ok(Verdict::Hold)
            }
            _ => Err(Status::INVALID_OPCODE),
        };
        verdict.unwrap_or_else(|status| Verdict::Done(status.into(), Vec::new()))
    }

    fn get_property(&self, command: &Command) -> Result<Verdict, Status> {
        match (command.dword(11), command.dword(10) & 0b111) {
            // Contiguous queues, ready within 7.5 s, and the NVM command set.
            (property::CAPABILITIES, 1) => {
                done(u64::from(QUEUE_DEPTH - 1) | 1 << 16 | 15 << 24 | 1 << 37)
            }
            (property::VERSION, 0) => done(VERSION),
            (property::CONFIGURATION, 0) => done(self.configuration),
            (property::STATUS, 0) => done(u8::from(self.is_enabled()) | (self.shutdown as u8) << 2),
            _ => Err(Status::INVALID_FIELD),
        }
    }

    fn set_property(&mut self, command: &Command) -> Result<Verdict, Status> {
        if (command.dword(11), command.dword(10) & 0b111) != (property::CONFIGURATION, 0) {
            return Err(Status::INVALID_FIELD);
        }
        let before: u32 = self.configuration;
        let after: u32 = command.dword(12);
        self.configuration = after;
        if before & !after & property::ENABLE != 0 {
            let errors: ErrorLog = std::mem::take(&mut self.errors);
            *self = Self { errors, ..Self::new(self.identity.clone(), self.keep_alive) };
            Ok(Verdict::Reset)
        } else if !self.is_shut_down() && after & property::SHUTDOWN != 0 {
            self.shutdown = Shutdown::Running;
            Ok(Verdict::Shutdown)
        } else {
            // One that was shut down while it was disabled has no reset to come.
            if before & property::ENABLE == 0 && after & property::SHUTDOWN == 0 {
                self.shutdown = Shutdown::NotAsked;
            }
            done(0u8)
        }
    }

    fn identify(&self, command: &Command, subsystem: &dyn Subsystem) -> Result<Verdict, Status> {
        const NAMESPACE: u8 = 0;
        const CONTROLLER: u8 = 1;
        const ACTIVE_LIST: u8 = 2;
        const DESCRIPTORS: u8 = 3;
        const COMMAND_SET_LIMITS: u8 = 6;
        let id = command.namespace();
        match command.dword(10) as u8 {
            CONTROLLER => send(self.identity.page()),
            _ if self.identity.is_discovery() => Err(Status::INVALID_FIELD),
            COMMAND_SET_LIMITS if command.dword(11) >> 24 == 0 => send(Page::new(PAGE)),
            ACTIVE_LIST if id < EVERY_NAMESPACE - 1 => {
                send(identify::list(subsystem.ids().into_iter().filter(|other| *other > id)))
            }
            NAMESPACE | DESCRIPTORS | ACTIVE_LIST if !(1..=NAMESPACES).contains(&id) => {
                Err(Status::INVALID_NAMESPACE)
            }
            kind @ (NAMESPACE | DESCRIPTORS) => match (subsystem.namespace(id), kind) {
                (Lookup::Pending, _) => Ok(Verdict::Wait),
                (Lookup::Active(namespace), NAMESPACE) => send(namespace.page()),
                (Lookup::Active(namespace), _) => send(namespace.descriptors()),
                (Lookup::Inactive, NAMESPACE) => send(Page::new(PAGE)),
                (Lookup::Inactive, _) => Err(Status::INVALID_NAMESPACE),
            },
            _ => Err(Status::INVALID_FIELD),
        }
    }

    fn get_log(
        &mut self,
        command: &Command,
        length: u32,
        subsystem: &dyn Subsystem,
    ) -> Result<Verdict, Status> {
        const RETAINS_EVENT: u32 = 1 << 15;
        let dwords = u64::from(command.dword(10) >> 16 | command.dword(11) << 16) + 1;
        let offset: u64 = command.qword(12);
        let id: u32 = command.namespace();
        if dwords * 4 != length.into() {
            return Err(Status::SGL_LENGTH);
        }
        let page = match (command.dword(10) as u8, self.identity.is_discovery()) {
            (logs::DISCOVERY, true) => logs::discovery(&subsystem.listener()),
            (logs::ERRORS, false) => self.errors.page(),
            (logs::HEALTH, false) if id == 0 || id == EVERY_NAMESPACE => {
                logs::health(subsystem.usage(None), &self.errors)
            }
            (logs::HEALTH, false) if subsystem.namespace(id) == Lookup::Inactive => {
                return Err(Status::INVALID_NAMESPACE);
            }
            (logs::HEALTH, false) => logs::health(subsystem.usage(Some(id)), &self.errors),
            (logs::FIRMWARE_SLOTS, false) => logs::firmware_slots(),
            (logs::EFFECTS, false) => logs::effects(),
            (logs::CHANGED_NAMESPACES, false) => {
                let is_overfull = self.changed.len() > PAGE / 4;
                let page = if is_overfull {
                    identify::list([EVERY_NAMESPACE].into_iter())
                } else {
                    identify::list(self.changed.iter().copied())
                };
                if command.dword(10) & RETAINS_EVENT == 0 {
                    self.changed.clear();
                    self.has_notified = false;
                }
                page
            }
            _ => return Err(Status::INVALID_LOG_PAGE),
        };
        let rest = usize::try_from(offset)
            .ok()
            .filter(|offset| offset % 4 == 0)
            .and_then(|offset| page.0.get(offset..));
        send(Page(rest.ok_or(Status::INVALID_FIELD)?.into()))
    }

    fn get_feature(&self, command: &Command, subsystem: &dyn Subsystem) -> Result<Verdict, Status> {
        match command.dword(10) as u8 {
            features::id::KEEP_ALIVE => done(self.keep_alive.as_millis() as u32),
            features::id::NOTICES => done(self.notices),
            _ if self.identity.is_discovery() => Err(Status::INVALID_FIELD),
            _ => done(self.features.get(command, subsystem)?),
        }
    }

    fn set_feature(
        &mut self,
        command: &Command,
        subsystem: &dyn Subsystem,
    ) -> Result<Verdict, Status> {
        let value: u32 = command.dword(11);
        match command.dword(10) as u8 {
            _ if command.dword(10) >> 31 != 0 => return Err(Status::NOT_SAVEABLE),
            features::id::KEEP_ALIVE => self.keep_alive = Duration::from_millis(value.into()),
            features::id::NOTICES => self.notices = value,
            _ if self.identity.is_discovery() => return Err(Status::INVALID_FIELD),
            _ => return done(self.features.set(command, subsystem)?),
        }
        done(value)
    }
}
