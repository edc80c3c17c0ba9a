//! A completion queue that several queue pairs can share, and that cannot overflow.

use super::depths::{SEND_SLOT, SLOT_BITS};
use super::library::{Api, api};
use super::{Adapter, Depths, Handle, abi::*, adapter::Hold, set_nonblocking};
use crate::Error;
use std::ffi::{c_int, c_void};
use std::os::fd::{AsFd, BorrowedFd};
use std::ptr::null_mut;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

const BATCH: usize = 64;

/// What has happened on a queue pair.
#[derive(Clone, Copy, Debug)]
pub enum Completion {
    /// Pass this on to [`super::QueuePair::sent`].
    Sent,
    /// As `Sent`, for work that was pushed with this slot.
    Finished {
        /// The one given to [`super::QueuePair::push_watched`].
        slot: u16,
    },
    /// A receive was used up.
    Received {
        /// The one given to [`super::QueuePair::receive`].
        slot: u16,
        /// How many bytes a send brought. None for a write with an immediate.
        length: Option<u32>,
        /// The immediate data, if there was any.
        immediate: Option<u32>,
    },
    /// The connection is finished.
    Failed(Error),
}

struct Notifier {
    api: &'static Api,
    raw: Handle<ibv_comp_channel>,
    _hold: Hold,
}

impl Drop for Notifier {
    fn drop(&mut self) {
        // SAFETY: its queue, which owns it, is gone.
        unsafe { (self.api.ibv_destroy_comp_channel)(self.raw.get()) };
    }
}

/// The part that queue pairs hold.
pub(super) struct Queue {
    pub raw: Handle<c_void>,
    notifier: Notifier,
    /// Room that destroyed queue pairs had. Their completions may still be waiting.
    pub retired: AtomicU32,
}

impl Drop for Queue {
    fn drop(&mut self) {
        // SAFETY: no queue pair is left, and each event was acknowledged as it was taken.
        unsafe { (self.notifier.api.ibv_destroy_cq)(self.raw.get()) };
    }
}

/// Where the completions of some queue pairs of one adapter arrive. Its descriptor is for sleeping on.
pub struct CompletionQueue {
    pub(super) queue: Arc<Queue>,
    /// Entries not promised to a queue pair.
    pub(super) room: u32,
    /// The adapter that it is on.
    pub adapter: Adapter,
    batch: Box<[ibv_wc; BATCH]>,
    unread: std::ops::Range<usize>,
    armed: bool,
}

impl CompletionQueue {
    /// Has `entries`, or as many as the adapter allows.
    pub fn new(adapter: Adapter, entries: u32) -> Result<Self, Error> {
        let api = api()?;
        let room = entries.min(adapter.max_completions);
        let _hold = adapter.hold()?;
        // SAFETY: adapters stay open.
        let raw = unsafe { (api.ibv_create_comp_channel)(adapter.context()) };
        let notifier = Notifier { api, raw: Handle::new("ibv_create_comp_channel", raw)?, _hold };
        // SAFETY: the channel is live, and of the same adapter.
        let raw = Handle::new("ibv_create_cq", unsafe {
            (api.ibv_create_cq)(adapter.context(), room as c_int, null_mut(), notifier.raw.get(), 0)
        })?;
        let queue = Arc::new(Queue { raw, notifier, retired: AtomicU32::new(0) });
        let batch = Box::new([ibv_wc::default(); BATCH]);
        let queue = Self { queue, room, adapter, batch, unread: 0..0, armed: false };
        set_nonblocking(queue.as_fd())?;
        Ok(queue)
    }

    /// Whether another queue pair of these sizes can use it with no risk of overflow.
    pub const fn has_room_for(&self, depths: Depths) -> bool {
        self.room >= depths.completions()
    }

    /// Whether no queue pair uses it.
    pub fn is_unused(&self) -> bool {
        Arc::strong_count(&self.queue) == 1
    }

    /// Fetches a batch for `pop`, unless the last is unfinished. Returns whether any completion is waiting.
    pub fn fetch(&mut self) -> bool {
        if self.unread.is_empty() {
            let retired = self.queue.retired.load(Relaxed);
            // SAFETY: the adapter and the queue are live, and `batch` has room for BATCH entries.
            let count = unsafe {
                let poll = (*self.adapter.context()).poll_cq;
                poll.map_or(0, |poll| {
                    poll(self.queue.raw.get(), BATCH as c_int, self.batch.as_mut_ptr())
                })
            };
            self.unread = 0..usize::try_from(count).unwrap_or(0);
            if retired != 0 && self.unread.len() < BATCH {
                self.queue.retired.fetch_sub(retired, Relaxed);
                self.room += retired;
            }
        }
        !self.unread.is_empty()
    }

    /// The next of the batch, with its queue pair's token. That queue pair may have been dropped.
    pub fn pop(&mut self) -> Option<(u64, Completion)> {
        let entry = self.batch.get(self.unread.next()?)?;
        let completion = match (entry.status, entry.wr_id as u16) {
            (IBV_WC_SUCCESS, SEND_SLOT) => Completion::Sent,
            (IBV_WC_SUCCESS, slot) if entry.opcode & IBV_WC_RECV == 0 => {
                Completion::Finished { slot }
            }
            (IBV_WC_SUCCESS, slot) => Completion::Received {
                slot,
                length: (entry.opcode == IBV_WC_RECV).then_some(entry.byte_len),
                immediate: (entry.wc_flags & IBV_WC_WITH_IMM != 0)
                    .then_some(u32::from_be(entry.imm_data)),
            },
            (IBV_WC_WR_FLUSH_ERR, _) => Completion::Failed(Error::Disconnected),
            (IBV_WC_RETRY_EXC_ERR, _) => Completion::Failed(Error::Silent),
            (status, _) => Completion::Failed(Error::Transfer(status)),
        };
        Some((entry.wr_id >> SLOT_BITS, completion))
    }

    /// Makes the next completion wake the descriptor. False means do not sleep: one has come already.
    pub fn arm(&mut self) -> bool {
        if !self.armed {
            // SAFETY: the adapter and the queue are live.
            self.armed = unsafe {
                let notify = (*self.adapter.context()).req_notify_cq;
                notify.is_some_and(|notify| notify(self.queue.raw.get(), 0) == 0)
            };
        }
        !self.fetch()
    }

    /// Call when the descriptor is readable.
    pub fn clear_wake(&mut self) {
        let Notifier { api, raw, .. } = &self.queue.notifier;
        let mut queue = null_mut();
        let mut context = null_mut();
        // SAFETY: the channel is live, and its only queue is ours.
        unsafe {
            if (api.ibv_get_cq_event)(raw.get(), &mut queue, &mut context) == 0 {
                (api.ibv_ack_cq_events)(queue, 1);
                self.armed = false;
            }
        }
    }
}

impl AsFd for CompletionQueue {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the channel and its descriptor live as long as `self`.
        unsafe { BorrowedFd::borrow_raw((*self.queue.notifier.raw.get()).fd) }
    }
}
