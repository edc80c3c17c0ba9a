//! What a leg's own server does to its record, with no coordinator. Most of it ends every open of the leg.

use super::{Leg, LegSetup, State, samples};
use crate::mirror::history::{History, Revision};
use crate::mirror::record::{Header, Location, Predecessor, Record};
use crate::mirror::view::{Epoch, View, ViewEntry};
use nd_base::Errno;
use nd_sys::lock;
use std::net::SocketAddr;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Duration;

/// What `pool force` adds to the term and the sequence, so as to outrank any that the other legs have reached. It is
/// even, so that the file's two records are still written in turn.
const FORCED: u64 = 1 << 32;

/// After this many inspections with no store, a coordinator is taken to be waiting. It inspects five times a second.
const WAITING: u64 = 5;
/// How long an evicted client is kept out, which is long enough for a server to take the pool over.
const RESERVATION: Duration = Duration::from_secs(6);

/// What a leg that takes the place of `old` must remember.
fn as_predecessor(old: &Header) -> Predecessor {
    if old.is_blank() || old.is_diverged() {
        return old.predecessor;
    }
    // Of two views that this server has had, it is the later that the pool must not fall behind.
    let is_same_pool = old.predecessor.pool == old.view.pool;
    let earlier = if is_same_pool { old.predecessor.epoch } else { Epoch::default() };
    Predecessor { leg: old.leg, pool: old.view.pool, epoch: old.view.epoch.max(earlier) }
}

/// Makes `record` that of a new leg on the same bytes.
fn renew(record: &mut Record, new_id: u64) {
    let old = record.header;
    let header = Header {
        leg: new_id | 1,
        fingerprint: old.fingerprint,
        location: old.location,
        is_replacement: old.is_replacement || !old.is_blank(),
        is_retired: old.is_retired,
        history: old.history,
        predecessor: as_predecessor(&old),
        view: View { chunk: old.view.chunk, ..View::default() },
        ..Header::default()
    };
    *record = Record { header, ..Record::default() };
}

impl Leg {
    /// Changes the record, and ends every open of the leg.
    fn change_and_fence(
        &self,
        state: &mut State,
        edit: impl FnOnce(&mut Record),
    ) -> Result<(), Errno> {
        self.generation.fetch_add(1, Release);
        self.change(state, edit)
    }

    /// An id for a new leg, which no other revision of any leg gives.
    fn next_id(&self, state: &State) -> u64 {
        crate::identity_of(&format!("{} {}", self.run, state.record.header.sequence)) | 1
    }

    /// Makes it the only current leg, if the pool is still closed at `epoch`. See [`crate::mirror::Action::GoAlone`].
    pub fn go_alone(&self, epoch: Epoch) -> Result<(), Errno> {
        let mut state = lock(&self.state);
        if state.record.header.is_attached || state.record.header.view.epoch != epoch {
            return Err(Errno::ESTALE);
        }
        self.end_leases(&mut state)?;
        self.change_and_fence(&mut state, |Record { header, .. }| {
            header.promised += 1;
            header.view.epoch = Epoch { term: header.promised, step: 0 };
            for entry in header.view.seats.iter_mut().flatten() {
                entry.is_current = entry.leg == header.leg;
            }
        })
    }

    /// Declares its bytes to be the unit's, whatever the others hold. A running client stops, and they heal in full.
    pub fn force(&self, setup: &LegSetup, address: SocketAddr) -> Result<(), Errno> {
        self.change_and_fence(&mut lock(&self.state), |Record { header, .. }| {
            if header.is_blank() || header.is_diverged() {
                let Predecessor { pool, epoch, .. } = header.predecessor;
                header.view.pool = if pool == 0 { header.leg } else { pool };
                header.view.size = setup.complete(*header).capacity;
                header.promised = header.promised.max(epoch.term);
            }
            header.promised += FORCED;
            header.is_attached = false;
            // Whatever the others remember of this leg no longer counts against it.
            header.sequence += FORCED;
            header.history = History::beginning_at(header.sequence);
            let seats =
                [Some(ViewEntry { address, leg: header.leg, is_current: true }), None, None, None];
            header.view = View {
                epoch: Epoch { term: header.promised, step: 0 },
                writer: 0,
                seats,
                ..header.view
            };
        })
    }

    /// Makes it a new leg, on the bytes that have `fingerprint`.
    pub fn reset(&self, new_id: u64, fingerprint: u64) -> Result<(), Errno> {
        self.change_and_fence(&mut lock(&self.state), |record| {
            renew(record, new_id);
            record.header.fingerprint = fingerprint;
        })
    }

    /// Says that its bytes are about to be written as the same unit, but outside the pool. It then counts as another
    /// pool with no current leg, so that neither side is served or overwritten until an operator has chosen.
    pub fn diverge(&self) -> Result<(), Errno> {
        let mut state = lock(&self.state);
        let new_id = self.next_id(&state);
        self.change_and_fence(&mut state, |record| {
            renew(record, new_id);
            record.header.view.pool = new_id;
        })
    }

    /// Whether `data` has been changed or replaced since the record was written, as far as a few samples show.
    pub fn has_other_bytes(&self, data: &dyn store::Store) -> bool {
        samples::differ(data, &lock(&self.state).record)
    }

    /// Records where its bytes are, and that the table has it. `is_replacement` is for a new leg on other bytes.
    pub fn place(
        &self,
        fingerprint: u64,
        location: Location,
        is_replacement: bool,
    ) -> Result<(), Errno> {
        self.amend(|header| {
            header.fingerprint = fingerprint;
            header.location = location;
            header.is_replacement |= is_replacement;
            header.is_retired = false;
        })
    }

    /// Records that the table no longer has it.
    pub fn retire(&self) -> Result<(), Errno> {
        self.amend(|header| header.is_retired = true)
    }

    /// Retires it in favour of a new leg, which may tell the pool not to wait for this one. So if it comes back, no
    /// coordinator can go on with it as though it had never left.
    pub fn set_aside(&self) -> Result<(), Errno> {
        self.change_and_fence(&mut lock(&self.state), |Record { header, .. }| {
            header.is_retired = true;
            header.promised += 1;
        })
    }

    /// For a leg that was set aside, and now comes back in place of `other`.
    pub fn succeed(&self, other: &Header) -> Result<(), Errno> {
        self.amend(|header| header.predecessor = as_predecessor(other))
    }

    /// Writes the record only if `edit` changes it.
    fn amend(&self, edit: impl FnOnce(&mut Header)) -> Result<(), Errno> {
        let mut state = lock(&self.state);
        let mut header = state.record.header;
        edit(&mut header);
        if header == state.record.header {
            return Ok(());
        }
        self.change(&mut state, |record| record.header = header)
    }

    /// Makes it a new leg, if it is `leg` and lacks a `revision` that somebody has seen of that. Returns whether so.
    pub(in crate::mirror) fn renew_if_behind(
        &self,
        leg: u64,
        revision: Revision,
    ) -> Result<bool, Errno> {
        self.renew_if(|header| header.leg == leg && header.history.lacks(revision))
    }

    /// Makes it a new leg, if it is still `leg` with its view at `epoch`. Returns whether so.
    pub(in crate::mirror) fn renew_if_at(&self, leg: u64, epoch: Epoch) -> Result<bool, Errno> {
        self.renew_if(|header| header.leg == leg && header.view.epoch == epoch)
    }

    fn renew_if(&self, is_behind: impl Fn(&Header) -> bool) -> Result<bool, Errno> {
        // The usual answer does not wait for the disk.
        if !is_behind(&lock(&self.summary).0) {
            return Ok(false);
        }
        let mut state = lock(&self.state);
        if !is_behind(&state.record.header) {
            return Ok(false);
        }
        let new_id = self.next_id(&state);
        self.change_and_fence(&mut state, |record| renew(record, new_id)).map(|()| true)
    }

    /// Ends its opens, and reserves it for the servers for a while, if its coordinator is only waiting.
    pub(in crate::mirror) fn evict_if_waiting(&self) {
        if self.inspections.load(Acquire) >= WAITING {
            *lock(&self.reserved_until) = (self.clock)() + RESERVATION;
            self.inspections.store(0, Release);
            self.generation.fetch_add(1, Release);
        }
    }

    /// Whether its client must stay away for now. See [`crate::mirror::PeerMonitor::evict_waiting_client`].
    pub fn is_reserved_for_servers(&self) -> bool {
        (self.clock)() < *lock(&self.reserved_until)
    }

    /// Records a revision of another leg.
    pub(in crate::mirror) fn remember(&self, leg: u64, revision: Revision) -> Result<(), Errno> {
        self.amend(|header| header.seen.note(&header.view, leg, revision))
    }
}
