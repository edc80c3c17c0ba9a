//! What the core asks of a backend. A backend says where a unit's bytes are, and the core says who may have them.

use super::Layout;
use crate::model::job::{Job, Reply};
use crate::model::request::{Identity, OpenRequest};
use crate::model::unit::Unit;
use nd_base::{Errno, Refusal, SECTOR, Sectors, UnitName};
use nd_sys::Waker;
use partition_table::Resolved;
use std::any::Any;
use std::fmt::Debug;
use std::net::IpAddr;
use std::sync::Arc;

/// One kind of storage. Every method has a default that changes nothing, so a backend writes only those that it needs.
///
/// The backends of a [`Layout`] form a stack. Each is asked in turn about every unit and every open, and leaves alone
/// those that are not its own. It knows its own by what it has put in [`Unit::details`].
///
/// `add_units` and `prepare` may wait for a disk. No other method may: see [`Open::start_job`].
pub trait Backend: Debug + Send + Sync {
    /// Adds this backend's units to a new layout, which already has those of the table's `user` lines.
    /// Returns what the operator should hear.
    fn add_units(&self, _table: &Resolved, _layout: &mut Layout) -> Vec<String> {
        Vec::new()
    }

    /// Finishes a new layout, once it has all of its units and keys. Returns what the operator should hear.
    fn prepare(&self, _table: &Resolved, _layout: &mut Layout) -> Vec<String> {
        Vec::new()
    }

    /// A unit's size to one machine, or None if it is offline. `so_far` is what the earlier backends have said.
    fn size(&self, _query: &SizeQuery<'_>, so_far: Option<Sectors>) -> Option<Sectors> {
        so_far
    }

    /// Claims a request for something that is not one of the client's units. The core then calls `locate`.
    fn claims(&self, _request: &OpenRequest) -> Option<Scope> {
        None
    }

    /// Finds what a claimed request asks for. The core looks up all other requests in the layout.
    fn locate(&self, _open: &mut Open) -> Result<Export, Halt> {
        Err(Refusal::NoSuchUnit.into())
    }

    /// Refuses an open that this backend cannot serve, before the core takes the unit from anyone else for it.
    fn check(&self, _open: &Open, _export: &mut Export) -> Result<(), Refusal> {
        Ok(())
    }

    /// Keeps every other writer from a unit that [`Unit::has_outside_writer`], for a client that is about to write it.
    fn lock(&self, _name: &str, _unit: &Unit) -> Result<Option<Lock>, Refusal> {
        Ok(None)
    }

    /// Reports on a unit that [`Unit::has_outside_writer`], and locks nothing that is not locked already.
    fn review(&self, _unit: &Unit) -> Option<Lock> {
        None
    }

    /// Chooses the bytes that an open gets, once every earlier writer is fenced and its last write has landed.
    fn resolve(&self, _open: &mut Open, _export: &mut Export) -> Result<(), Halt> {
        Ok(())
    }

    /// After a change of table, refuses an open that cannot go on. The open has `held`, and the new table gives `now`.
    /// A backend that chose the bytes puts them into `now`.
    fn renew(&self, _open: &Open, _held: &Export, _now: &mut Export) -> Result<(), Refusal> {
        Ok(())
    }
}

/// Something that a backend keeps for one open. It lasts for as long as a request of that open can reach the disk.
pub trait Pin: Debug + Send {
    /// The open takes no more requests. `on_purpose` is false where its client may be about to come back.
    fn close(&mut self, _on_purpose: bool) {}

    /// The open's last request has ended. Nobody else is given its bytes until the job, if there is one, is done.
    fn release(self: Box<Self>, _core: Option<&Waker>) -> Option<Job> {
        None
    }
}

/// How far the table rules over an export.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scope {
    /// One of the client's units. Every check applies.
    Unit,
    /// Something that the table implies, but that is no unit of this client. The client must prove its key. A new version
    /// ends the open, but does not bar another.
    Internal,
    /// Bytes that the table does not place, opened for this client alone. Neither keys nor versions apply, and writers
    /// are told apart by their bytes and not by name. The open ends if the table comes to reserve those bytes.
    External,
}

/// What one open is to get.
#[derive(Debug)]
#[non_exhaustive]
pub struct Export {
    /// The machine whose writer the opener counts as. It is the table's name for it, or else its address.
    pub client: Arc<str>,
    /// The bytes, and where they are.
    pub unit: Unit,
    /// Bytes.
    pub block_size: u32,
    /// The core keeps these with the open.
    pub pins: Vec<Box<dyn Pin>>,
    /// Whether another open is writing the unit. The core fills this in for `resolve`.
    pub has_writer: bool,
    /// False if its writes may land outside `unit.place`. Once a new table has revoked it, all opens wait for them.
    pub is_within_place: bool,
    /// The client is another server, and not a machine that boots from the unit.
    pub is_for_server: bool,
    /// The backend's own records name this opener as the last writer, whatever the core's say.
    pub is_last_writer: bool,
    /// The backend refuses a resume that it knows nothing of, so the core need not have a record of the writer.
    pub checks_resume: bool,
}

impl Export {
    /// An export of `unit` with sectors of 512 bytes, and nothing unusual about it.
    pub const fn new(client: Arc<str>, unit: Unit) -> Self {
        Self {
            client,
            unit,
            block_size: SECTOR as u32,
            pins: Vec::new(),
            has_writer: false,
            is_within_place: true,
            is_for_server: false,
            is_last_writer: false,
            checks_resume: false,
        }
    }
}

/// Why an open is not granted now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Halt {
    /// The core tries it again after the next change, and whenever a job ends.
    Wait,
    /// The client is told this reason.
    Refuse(Refusal),
    /// The client asked by path, and is told an errno.
    Deny {
        /// For the client.
        errno: Errno,
        /// For the log.
        reason: &'static str,
    },
}

impl From<Refusal> for Halt {
    fn from(refusal: Refusal) -> Self {
        Self::Refuse(refusal)
    }
}

/// The state of a unit that can also be written without the server.
#[derive(Debug)]
#[non_exhaustive]
pub struct Lock {
    /// Some while the unit is locked. The core drops it once no client is writing the unit or expected back.
    pub guard: Option<Arc<dyn Any + Send + Sync>>,
    /// Whether the unit has been written from outside since the last report. No client can then resume.
    pub was_written: bool,
}

impl Lock {
    /// Takes the two fields, in order.
    pub const fn new(guard: Option<Arc<dyn Any + Send + Sync>>, was_written: bool) -> Self {
        Self { guard, was_written }
    }
}

/// The question that [`Backend::size`] answers.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct SizeQuery<'a> {
    /// The layout that has the unit.
    pub layout: &'a Layout,
    /// The address of the machine that asks.
    pub peer: IpAddr,
    /// The unit's name.
    pub name: UnitName,
    /// The unit as the layout has it.
    pub unit: &'a Unit,
    /// One opener on that machine, or None for whoever opens it next.
    pub identity: Option<Identity>,
}

/// One try at admitting an open.
#[derive(Debug)]
#[non_exhaustive]
pub struct Open {
    /// What the client asked for.
    pub request: OpenRequest,
    /// The layout that the core is serving.
    pub layout: Arc<Layout>,
    pub(crate) job: Option<Job>,
    pub(crate) core: Option<Waker>,
}

impl Open {
    /// Starts a background job for this open. Send the reply to a worker, and return [`Halt::Wait`].
    pub fn start_job<T>(&mut self) -> Reply<T> {
        let (job, reply) = Job::start(self.core.as_ref());
        self.job = Some(job);
        reply
    }

    /// Takes the answer of the job that an earlier try started, if there was one. It halts while that job is running.
    pub fn take_answer<T: Any>(&mut self) -> Result<Option<T>, Halt> {
        if self.job.as_ref().is_some_and(|job| !job.is_done()) {
            return Err(Halt::Wait);
        }
        Ok(self.job.take().and_then(Job::into_answer))
    }

    /// Keeps an answer for the next try, in case this one ends in a wait.
    pub fn keep_answer(&mut self, answer: impl Any + Send) {
        self.job = Some(Job::done_with(answer));
    }
}
