//! Resuming a unit after this machine's source address has changed.
//!
//! A server knows a machine by its address, so from a new one it may answer about another machine's unit. It grants a
//! writer only what that writer had, and a public unit is the same for all, so those may move. But its verdict that the
//! unit is gone does not count until the old address is back. It cannot check a reader of a private unit, which waits.

use crate::disk::options::DiskOptions;
use crate::target::Server;
use nd_base::{Claim, Link, LinkEvent, Refusal, Request, RequestId, Transport, UnitName};
use nd_link::{NdLink, TcpLink};
use std::fmt;
use std::net::IpAddr;
use std::os::fd::BorrowedFd;
use std::time::Instant;

/// The two ends of a session.
#[derive(Clone, Copy)]
pub(super) struct Endpoints {
    pub source: IpAddr,
    pub server: IpAddr,
}

/// A link whose source address the kernel chooses for each session.
pub(super) trait Routed: Link {
    /// Those of the present session. None if the user has fixed the source.
    fn endpoints(&self) -> Option<Endpoints>;
}

impl Routed for NdLink {
    fn endpoints(&self) -> Option<Endpoints> {
        self.session_addresses().map(|(source, server)| Endpoints { source, server })
    }
}

impl Routed for TcpLink {
    fn endpoints(&self) -> Option<Endpoints> {
        self.session_addresses().map(|(source, server)| Endpoints { source, server })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct AddressChange {
    from: IpAddr,
    to: IpAddr,
}

impl fmt::Display for AddressChange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { from, to } = self;
        write!(
            f,
            "it was opened from {from}, and cannot go on from this machine's new address {to}: \
             restore {from}, or open the unit again"
        )
    }
}

/// A link that goes down, and so is tried again, where a new source address makes the server's answer unreliable.
pub(super) struct SourceChecked<L> {
    link: L,
    unit: UnitName,
    may_move: bool,
    /// For each of the server's addresses, the source of the last open that succeeded, or else the first source.
    known: Vec<Endpoints>,
    /// The session whose open is under way.
    opening: Option<Endpoints>,
    /// Some if that open resumes from a new source.
    change: Option<AddressChange>,
    /// What the user was last told of.
    announced: Option<AddressChange>,
    say: fn(fmt::Arguments<'_>),
}

impl<L: Routed> SourceChecked<L> {
    pub fn new(link: L, server: &Server, unit: UnitName, options: DiskOptions) -> Self {
        let addresses = match link.transport() {
            Transport::Rdma => server.rdma_addresses(),
            _ => server.addresses.clone(),
        };
        let known = addresses.iter().filter_map(|address| {
            let source: IpAddr = server.target.source_for(address.ip()).ok()?;
            Some(Endpoints { source, server: address.ip() })
        });
        Self {
            link,
            unit,
            may_move: unit.is_public() || options.access.writes(),
            known: known.collect(),
            opening: None,
            change: None,
            announced: None,
            say: options.say,
        }
    }

    fn change_in(&self, session: Endpoints) -> Option<AddressChange> {
        let known: &Endpoints = self.known.iter().find(|known| known.server == session.server)?;
        let change = AddressChange { from: known.source, to: session.source };
        (change.from != change.to).then_some(change)
    }

    fn note_success(&mut self, session: Endpoints) {
        self.announced = None;
        for known in self.known.iter_mut().filter(|known| known.server == session.server) {
            known.source = session.source;
        }
    }

    /// The change that kept the open from being sent at all.
    fn forbidden_change(&self) -> Option<AddressChange> {
        self.change.filter(|_| !self.may_move)
    }

    fn go_down(&mut self, change: AddressChange, report: &mut dyn FnMut(LinkEvent<'_>)) {
        self.abort();
        if self.announced != Some(change) {
            self.announced = Some(change);
            (self.say)(format_args!("{}: still trying, but {change}", self.unit));
        }
        report(LinkEvent::Down { reason: &change });
    }

    fn end_opening(&mut self) {
        self.opening = None;
        self.change = None;
    }
}

impl<L: Routed> Link for SourceChecked<L> {
    fn transport(&self) -> Transport {
        self.link.transport()
    }

    fn connect(&mut self, now: Instant) {
        self.end_opening();
        self.link.connect(now);
    }

    fn abort(&mut self) {
        self.end_opening();
        self.link.abort();
    }

    fn open(&mut self, claim: &Claim) {
        self.opening = self.link.endpoints();
        self.change =
            self.opening.filter(|_| claim.resume).and_then(|session| self.change_in(session));
        if self.forbidden_change().is_none() {
            self.link.open(claim);
        }
    }

    fn submit(&mut self, id: RequestId, request: Request, data: &[u8]) -> bool {
        self.link.submit(id, request, data)
    }

    fn has_room(&self, data: usize) -> bool {
        self.link.has_room(data)
    }

    fn is_idle(&self) -> bool {
        self.opening.is_none() && self.link.is_idle()
    }

    fn takes_commands(&self) -> bool {
        self.link.takes_commands()
    }

    fn poll(&mut self, now: Instant, report: &mut dyn FnMut(LinkEvent<'_>)) {
        let Some(session) = self.opening else { return self.link.poll(now, report) };
        if let Some(change) = self.forbidden_change() {
            return self.go_down(change, report);
        }
        let change: Option<AddressChange> = self.change;
        let mut doubted: Option<AddressChange> = None;
        let mut has_opened: bool = false;
        self.link.poll(now, &mut |event| match event {
            _ if doubted.is_some() => {}
            LinkEvent::Opened(Err(Refusal::Superseded | Refusal::Restored)) if change.is_some() => {
                doubted = change;
            }
            LinkEvent::Opened(Ok(_)) => {
                has_opened = true;
                report(event);
            }
            _ => report(event),
        });
        if let Some(change) = doubted {
            self.go_down(change, report);
        } else if has_opened {
            self.note_success(session);
            self.end_opening();
        }
    }

    fn transmit(&mut self, now: Instant) {
        self.link.transmit(now);
    }

    fn silent_since(&self) -> Option<Instant> {
        self.link.silent_since()
    }

    fn prepare_to_sleep(&mut self, now: Instant) -> Option<Instant> {
        let due: Option<Instant> = self.link.prepare_to_sleep(now);
        if self.forbidden_change().is_some() { Some(now) } else { due }
    }

    fn fd(&self) -> Option<BorrowedFd<'_>> {
        self.link.fd()
    }
}
