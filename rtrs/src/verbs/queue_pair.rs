//! A reliable connection. Work waits here in software while the adapter's send queue is full.

use super::completion::Queue;
use super::depths::{Depths, SEND_DEPTH, SEND_SLOT, SIGNAL_EVERY, SLOT_BITS};
use super::{CmId, CompletionQueue, Domain, Health, Remote, Span, abi::*, check};
use crate::Error;
use nix::errno::Errno;
use std::collections::VecDeque;
use std::ptr::null_mut;
use std::sync::{Arc, atomic::Ordering::Relaxed};

/// Most sends handed to the adapter in one call.
const CHAIN: usize = 16;

/// One operation for a queue pair's send queue.
///
/// Invalidation is left out where the adapter's provider refuses it, as bnxt_re's does. The peer then does it itself.
#[derive(Clone, Copy)]
pub enum Work {
    /// Sends these bytes to the peer's next receive.
    Send(Span),
    /// An empty send that invalidates this key of the peer's.
    Invalidate(u32),
    /// As `Send`, and invalidates this key of the peer's.
    SendAndInvalidate(Span, u32),
    /// An RDMA READ, from the peer's memory into the span.
    Read(Span, Remote),
    /// An RDMA WRITE, from the span into the peer's memory.
    Write(Span, Remote),
    /// As `Write`, and gives the peer a completion with this value.
    WriteWithImmediate(Span, Remote, u32),
    /// A write of no bytes, which only gives the peer a completion with this value.
    Immediate(u32),
    /// As `Immediate`, for one that says whether the `Invalidate` before it was sent.
    ImmediateAfterInvalidate {
        /// The value if the invalidation was sent.
        if_sent: u32,
        /// The value if it was left out.
        otherwise: u32,
    },
}

/// What is known of the provider's SEND_WITH_INV. No attribute of the adapter tells.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Invalidation {
    Assumed,
    /// One was refused, but a broken connection refuses any work.
    Doubted,
    /// Other work has been taken since.
    Refused,
}

impl Work {
    const fn without_invalidation(self) -> Option<Self> {
        match self {
            Self::Invalidate(_) => None,
            Self::SendAndInvalidate(from, _) => Some(Self::Send(from)),
            Self::ImmediateAfterInvalidate { otherwise, .. } => Some(Self::Immediate(otherwise)),
            _ => Some(self),
        }
    }

    fn describe(self) -> (ibv_send_wr, ibv_sge) {
        let nothing = Span::default();
        let nowhere = Remote::default();
        let (opcode, from, to, imm_or_key) = match self {
            Self::Send(from) => (IBV_WR_SEND, from, nowhere, 0),
            // Unlike the immediate whose place it shares, the key is in host order.
            Self::Invalidate(key) => (IBV_WR_SEND_WITH_INV, nothing, nowhere, key),
            Self::SendAndInvalidate(from, key) => (IBV_WR_SEND_WITH_INV, from, nowhere, key),
            Self::Read(ours, theirs) => (IBV_WR_RDMA_READ, ours, theirs, 0),
            Self::Write(from, to) => (IBV_WR_RDMA_WRITE, from, to, 0),
            Self::WriteWithImmediate(from, to, value) => {
                (IBV_WR_RDMA_WRITE_WITH_IMM, from, to, value.to_be())
            }
            Self::Immediate(value) | Self::ImmediateAfterInvalidate { if_sent: value, .. } => {
                (IBV_WR_RDMA_WRITE_WITH_IMM, nothing, nowhere, value.to_be())
            }
        };
        let request = ibv_send_wr {
            opcode,
            imm_or_key,
            remote_addr: to.address,
            rkey: to.key,
            // Some adapters take an entry of length 0 to mean 2 GiB.
            num_sge: (from.0.length != 0).into(),
            ..Default::default()
        };
        (request, from.0)
    }
}

/// One end of a reliable connection. Dropping it disconnects, and the peer can then no longer write our memory through
/// it.
pub struct QueuePair {
    /// The connection manager's id, on which to connect or accept.
    pub id: CmId,
    token: u64,
    depths: Depths,
    backlog: VecDeque<(Work, u16)>,
    free_slots: u32,
    /// The slots that each completion to come will free.
    signalled: VecDeque<u8>,
    unsignalled: u32,
    invalidation: Invalidation,
    queue: Arc<Queue>,
    _domain: Arc<Domain>,
}

impl QueuePair {
    /// Its completions carry `token`, which has 48 bits. On failure the id comes back, so that it can reject.
    pub fn new(
        id: CmId,
        domain: &Arc<Domain>,
        completions: &mut CompletionQueue,
        depths: Depths,
        token: u64,
    ) -> Result<Self, (CmId, Error)> {
        if !completions.has_room_for(depths)
            || u32::from(depths.receives) > domain.adapter.max_work_requests
        {
            return Err((
                id,
                Error::Invalid("the queue depth is more than the RDMA adapter allows: lower it"),
            ));
        }
        let queue = completions.queue.clone();
        let mut attributes = ibv_qp_init_attr {
            send_cq: queue.raw.get(),
            recv_cq: queue.raw.get(),
            max_send_wr: SEND_DEPTH,
            max_recv_wr: depths.receives.into(),
            max_send_sge: 1,
            max_recv_sge: 1,
            qp_type: IBV_QPT_RC,
            ..Default::default()
        };
        // SAFETY: the id, the domain and the queue are live, and we hold them until the pair is destroyed.
        let status =
            unsafe { (id.api().rdma_create_qp)(id.raw.get(), domain.raw.get(), &mut attributes) };
        if let Err(error) = check("rdma_create_qp", status) {
            return Err((id, error));
        }
        completions.room -= depths.completions();
        Ok(Self {
            id,
            token: token << SLOT_BITS,
            depths,
            backlog: VecDeque::with_capacity(depths.backlog),
            free_slots: SEND_DEPTH,
            signalled: VecDeque::with_capacity(SEND_DEPTH as usize),
            unsignalled: 0,
            invalidation: Invalidation::Assumed,
            queue,
            _domain: domain.clone(),
        })
    }

    /// Posts a receive. One with an empty span can take only an immediate.
    pub fn receive(&mut self, slot: u16, Span(mut into): Span) -> Result<(), Error> {
        let mut request = ibv_recv_wr {
            wr_id: self.token | u64::from(slot),
            next: null_mut(),
            num_sge: (into.length != 0).into(),
            sg_list: &mut into,
        };
        // SAFETY: the pair and its adapter are live, and the request is copied during the call.
        check("ibv_post_recv", unsafe {
            let pair = (*self.id.raw.get()).qp;
            let post = (*(*pair).context).post_recv;
            post.map_or(Errno::ENOSYS as i32, |post| post(pair, &mut request, &mut null_mut()))
        })
    }

    /// Queues `work` for `transmit`.
    pub fn push(&mut self, work: Work) -> Result<(), Error> {
        self.push_watched(work, SEND_SLOT)
    }

    /// As `push`. [`super::Completion::Finished`] tells when it, and so all earlier work, has ended.
    /// [`Work::Invalidate`] cannot be watched, since it may be left out.
    pub fn push_watched(&mut self, work: Work, slot: u16) -> Result<(), Error> {
        if self.backlog.len() >= self.depths.backlog {
            return Err(Error::Protocol("it sends requests faster than it reads their answers"));
        }
        let work: Option<Work> = match self.invalidation {
            Invalidation::Assumed => Some(work),
            Invalidation::Doubted | Invalidation::Refused => work.without_invalidation(),
        };
        if let Some(work) = work {
            self.backlog.push_back((work, slot));
        }
        Ok(())
    }

    /// Whether work is still waiting to be handed to the adapter.
    pub fn has_backlog(&self) -> bool {
        !self.backlog.is_empty()
    }

    /// Call for each [`super::Completion::Sent`], and then `transmit`.
    pub fn sent(&mut self) {
        self.free_slots += self.signalled.pop_front().map_or(0, u32::from);
    }

    /// Hands the adapter as much queued work as it has room for.
    pub fn transmit(&mut self) -> Result<(), Error> {
        loop {
            let count = self.backlog.len().min(self.free_slots as usize).min(CHAIN);
            if count == 0 {
                return Ok(());
            }
            let mut chain = [(ibv_send_wr::default(), ibv_sge::default()); CHAIN];
            let chain = &mut chain[..count];
            let mut unsignalled: u32 = self.unsignalled;
            for (link, &(work, slot)) in chain.iter_mut().zip(&self.backlog) {
                *link = work.describe();
                link.0.wr_id = self.token | u64::from(slot);
                unsignalled += 1;
                if unsignalled == SIGNAL_EVERY || slot != SEND_SLOT {
                    unsignalled = 0;
                    link.0.send_flags = IBV_SEND_SIGNALED;
                }
            }
            match self.post(chain) {
                Ok(()) => self.count_posted(chain),
                Err((Some(refused), _)) if chain[refused].0.opcode == IBV_WR_SEND_WITH_INV => {
                    self.count_posted(&chain[..refused]);
                    self.stop_invalidating();
                }
                Err((_, error)) => return Err(error),
            }
        }
    }

    /// An error comes with the index of the link that was refused. Those before it were taken.
    fn post(&self, chain: &mut [(ibv_send_wr, ibv_sge)]) -> Result<(), (Option<usize>, Error)> {
        let links: *mut (ibv_send_wr, ibv_sge) = chain.as_mut_ptr();
        let mut refused: *mut ibv_send_wr = null_mut();
        // SAFETY: the links stay inside `chain`, which is copied during the call. The pair is live.
        let result = check("ibv_post_send", unsafe {
            let mut head = null_mut();
            for link in (0..chain.len()).rev().map(|index| links.add(index)) {
                (*link).0.sg_list = &raw mut (*link).1;
                (*link).0.next = head;
                head = &raw mut (*link).0;
            }
            let pair = (*self.id.raw.get()).qp;
            let post = (*(*pair).context).post_send;
            post.map_or(Errno::ENOSYS as i32, |post| post(pair, head, &mut refused))
        });
        result
            .map_err(|error| (chain.iter().position(|link| std::ptr::eq(&link.0, refused)), error))
    }

    /// Takes the work that `chain` describes off the backlog.
    fn count_posted(&mut self, chain: &[(ibv_send_wr, ibv_sge)]) {
        for (request, _) in chain {
            self.unsignalled += 1;
            if request.send_flags == IBV_SEND_SIGNALED {
                self.signalled.push_back(std::mem::take(&mut self.unsignalled) as u8);
            }
        }
        self.backlog.drain(..chain.len());
        self.free_slots -= chain.len() as u32;
        if self.invalidation == Invalidation::Doubted {
            self.invalidation = Invalidation::Refused;
        }
    }

    fn stop_invalidating(&mut self) {
        self.invalidation = Invalidation::Doubted;
        self.backlog.retain_mut(|(work, _)| {
            let plain: Option<Work> = work.without_invalidation();
            *work = plain.unwrap_or(*work);
            plain.is_some()
        });
    }

    /// As `transmit`, and tells `health` if the provider turns out to have no SEND_WITH_INV.
    pub fn transmit_and_report(&mut self, health: &Health) -> Result<(), Error> {
        let was_known: bool = self.invalidation == Invalidation::Refused;
        self.transmit()?;
        if !was_known
            && self.invalidation == Invalidation::Refused
            && let Some((local, _)) = self.id.addresses()
        {
            health.note_no_invalidation(local);
        }
        Ok(())
    }
}

impl Drop for QueuePair {
    fn drop(&mut self) {
        // SAFETY: the id is live and has a pair. Disconnecting one that never connected just fails.
        unsafe {
            (self.id.api().rdma_disconnect)(self.id.raw.get());
            (self.id.api().rdma_destroy_qp)(self.id.raw.get());
        }
        self.queue.retired.fetch_add(self.depths.completions(), Relaxed);
    }
}
