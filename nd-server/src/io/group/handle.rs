//! One open of one unit, and the one place where a request is checked against it.

use crate::model::message::{DrainBarrier, Grant, Identity, OpenRequest, Owner};
use crate::model::refused::{BadRequest, Machine};
use nd_base::{Errno, Geometry, Op, Refusal, Request, Role};
use nd_control::status::{Counters, OpenUnit};
use nd_proto::extended::MAX_TRANSFER;

use std::sync::Arc;
use store::Store;

/// Advertised for discard and zeroing, so that one request ends in reasonable time where zeros must be written.
const MAX_ERASURE: u32 = 256 << 20;

#[derive(Debug)]
pub(super) struct Handle {
    pub serial: u64,
    pub owner: Owner,
    pub request: OpenRequest,
    /// From the core's answer until the handle has drained.
    pub grant: Option<Grant>,
    /// The first grant's store. A later one was opened later, and may have missed a failed write-back.
    pub flush_through: Option<Arc<dyn Store>>,
    /// Revoked or closed.
    pub has_ended: bool,
    pub is_closed: bool,
    pub is_drained: bool,
    pub barriers: Vec<DrainBarrier>,
    pub jobs: usize,
    /// The jobs that the running flush will answer.
    pub flushing: Vec<usize>,
    /// Jobs that came too late for the running flush. One more serves them all.
    pub awaiting_flush: Vec<usize>,
    /// Linux reports a lost write once, and then calls the file clean. Here every later flush fails too.
    pub flush_error: Option<Errno>,
    /// The store's, as of the open or the last flush.
    pub flush_count: Option<u64>,
    /// Its client decides for itself whether to wait for room.
    pub can_wait_for_room: bool,
    pub counters: Counters,
    /// The table's version when it was opened.
    pub version: u32,
}

fn is_out_of_range(request: &Request, grant: &Grant) -> bool {
    request.end() > grant.store.size() && !(request.is_command() && grant.store.takes_commands())
}

impl Handle {
    pub fn new(serial: u64, owner: Owner, request: OpenRequest) -> Self {
        Self {
            serial,
            owner,
            request,
            grant: None,
            flush_through: None,
            has_ended: false,
            is_closed: false,
            is_drained: false,
            barriers: Vec::new(),
            jobs: 0,
            flushing: Vec::new(),
            awaiting_flush: Vec::new(),
            flush_error: None,
            flush_count: None,
            can_wait_for_room: false,
            counters: Counters::default(),
            version: 0,
        }
    }

    /// Takes the core's first grant, which was made under the table's `version`.
    pub fn accept(&mut self, grant: Grant, version: u32) -> Result<Geometry, Refusal> {
        self.flush_through = Some(grant.store.clone());
        self.flush_count = grant.store.flush_count();
        self.grant = Some(grant);
        self.version = version;
        self.geometry().ok_or(Refusal::Offline)
    }

    fn live_grant(&self) -> Option<&Grant> {
        self.grant.as_ref().filter(|_| !self.has_ended)
    }

    pub fn geometry(&self) -> Option<Geometry> {
        Some(Geometry {
            size: self.live_grant()?.store.size(),
            block_size: self.live_grant()?.block_size,
            read_only: !self.request.access.writes(),
            max_transfer: MAX_TRANSFER,
            max_discard: MAX_ERASURE,
            max_zero: MAX_ERASURE,
        })
    }

    /// The request as it is to be carried out, with only the flushes that it needs. Its buffer has `room` bytes.
    pub fn check(&self, request: &Request, room: usize) -> Result<Request, Errno> {
        let grant = self.live_grant().ok_or(Refusal::REVOKED)?;
        let writes: bool = self.request.access.writes();
        let changes: bool = request.op.changes_data();
        match request.op {
            // A host may open for writing only at its first write, yet may have written before a reconnect.
            Op::Flush => Ok(Request {
                fua: writes || matches!(self.request.identity, Identity::Host(_)),
                ..Request::FLUSH
            }),
            _ if changes && !writes => Err(Errno::EROFS),
            _ if is_out_of_range(request, grant) => Err(Errno::EINVAL),
            op if op.carries_data() && request.length as usize > room => Err(Errno::EINVAL),
            _ => Ok(Request {
                fua: changes && (request.fua || grant.sync),
                preflush: request.preflush && writes,
                ..*request
            }),
        }
    }

    /// What the client is told of a failure. An nd-client that cannot wait for room takes a revocation as the cue to
    /// open the unit again and send all that is not flushed, so it goes on trying until there is room.
    pub fn error_for(&self, errno: Errno) -> Errno {
        let must_retry: bool = matches!(errno, Errno::ENOSPC | Errno::EDQUOT)
            && !self.can_wait_for_room
            && self.grant.as_ref().is_some_and(|grant| grant.is_diskless);
        if must_retry { Refusal::REVOKED } else { errno }
    }

    /// Whether `request` is a command that is not counted as I/O. A machine's reads of its boot set are.
    fn is_internal(&self, request: &Request) -> bool {
        let is_report: bool = request.op == Op::Write
            && self.grant.as_ref().is_some_and(|grant| grant.store.takes_commands());
        request.is_command() && (self.request.role() != Role::Plain || is_report)
    }

    /// Records a failure that was the client's doing, and not the disk's.
    #[cold]
    fn note_refusal(&self, request: &Request, errno: Errno) {
        let why: BadRequest = match (errno, &self.grant) {
            // Nobody waits for the answer, or the failure is part of a protocol.
            _ if self.is_closed || self.is_internal(request) => return,
            (Refusal::REVOKED, _) => BadRequest::Revoked,
            (Errno::EROFS, _) if !self.request.access.writes() => BadRequest::ReadOnly,
            (Errno::EINVAL, Some(grant)) if is_out_of_range(request, grant) => {
                BadRequest::OutOfRange
            }
            _ => return,
        };
        let name: Option<Arc<str>> = self.grant.as_ref().map(|grant| grant.client.clone());
        let machine = Machine { address: self.request.peer, name };
        machine.refused_request(self.request.transport, &self.request.target, why);
    }

    /// Call it once for each request that has ended.
    pub fn count(&mut self, request: &Request, result: Result<(), Errno>) {
        if let Err(errno) = result {
            self.note_refusal(request, errno);
        }
        let is_internal: bool = self.is_internal(request);
        let counters = &mut self.counters;
        match request.op {
            _ if is_internal => {}
            _ if result.is_err() => counters.errors += 1,
            Op::Read => {
                counters.reads += 1;
                counters.read_bytes += u64::from(request.length);
            }
            Op::Write => {
                counters.writes += 1;
                counters.written_bytes += u64::from(request.length);
                counters.fua_writes += u64::from(request.fua);
            }
            Op::Flush => counters.flushes += 1,
            Op::Discard => counters.discards += 1,
            Op::Zero => counters.zeroes += 1,
        }
    }

    pub fn status(&self) -> Option<OpenUnit> {
        let OpenRequest { access, transport, .. } = self.request;
        if self.request.role() == Role::PeerRpc {
            return None;
        }
        Some(OpenUnit {
            client: self.live_grant()?.client.to_string(),
            unit: self.live_grant()?.target.to_string(),
            access,
            version: self.version,
            transport,
            counters: self.counters,
        })
    }
}
