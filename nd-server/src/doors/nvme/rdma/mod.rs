//! NVMe/RDMA. Data goes between the adapter and the disk through one registered buffer.

mod listener;
mod queue;

use super::target::Target;
use crate::doors::flags::{STOCK_CLIENTS, listen_flag};
use crate::doors::{Bound, Host, Listening, Offer, Protocol, rdma_health};
use crate::io::door::{Door, Event};
use crate::io::group::Units;
use crate::io::log::Throttle;
use crate::model::listen::Listen;
use crate::model::refused::{ADD_MACHINE, CHECK_CLIENT, Machine};
use clap::{Arg, ArgMatches};
use listener::{CHECK_THE_SERVER, ConnectRequest, report};
use nd_base::Transport;
use nd_control::status::SessionStatus;
use nd_sys::keyed::{Key, Table};
use nd_sys::{Buffer, Mailbox, Poller, Region, mailbox};
use nvmf::{Fabric, rdma::Rejection};
use queue::Queue;
use rtrs::Error;
use rtrs::verbs::{Adapter, CmEvent, CompletionQueue, Domain, Health, PolledChannel, Registration};
use slab::Slab;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};
use std::{io, net::SocketAddr};

/// The buffers of each group, 32 MiB in all. They are pinned while the group has a connection.
const POOL_BUFFERS: usize = 256;
const COMPLETIONS: u32 = 16_384;
const MOST_PER_ADDRESS: usize = 64;
const MOST_CONNECTIONS: usize = 8192;
const HANDSHAKE_LIMIT: Duration = Duration::from_secs(30);
const TICK: Duration = Duration::from_secs(1);
/// Poller tokens. The rest are completion queues.
const CONNECT_REQUESTS: u64 = u64::MAX;
const CONNECTION_EVENTS: u64 = u64::MAX - 1;

/// The setting of NVMe/RDMA.
#[derive(Debug, Default)]
pub(crate) struct NvmeRdma {
    pub listen: Option<Listen>,
}

impl Protocol for NvmeRdma {
    fn transport(&self) -> Transport {
        Transport::NvmeRdma
    }

    fn flags(&self) -> Vec<Arg> {
        let help = "Where to serve NVMe/RDMA; on means every address, port 4420 [default: off]";
        vec![listen_flag("nvme-rdma", help).help_heading(STOCK_CLIENTS)]
    }

    fn configure(&mut self, flags: &ArgMatches) -> Result<(), String> {
        self.listen = flags.get_one("nvme-rdma").copied();
        Ok(())
    }

    fn offer(&self, _: &Host) -> Option<Offer> {
        Offer::off_by_default(self.listen, nvmf::PORT)
    }

    fn bind(&self, offer: Offer, _: &Host) -> io::Result<Bound> {
        let address: SocketAddr = offer.socket_address()?;
        Ok(Bound::then(move |host| listen(address, host)))
    }
}

fn listen(address: SocketAddr, host: &Host) -> io::Result<Listening> {
    let health = Arc::new(Health::new(Transport::NvmeRdma.name()));
    let mut doors: Vec<RdmaDoor> = Vec::new();
    let mut groups = Vec::new();
    for _ in 0..host.groups {
        let (postbox, connect_requests) = mailbox()?;
        let door: RdmaDoor = RdmaDoor::new(connect_requests, health.clone())?;
        groups.push((door.events.channel().clone(), postbox));
        doors.push(door);
    }
    let address: SocketAddr = listener::start(address, host.interfaces.clone(), groups, &health)?;
    // An adapter that cannot invalidate keys is no problem here: an NVMe host must be ready to invalidate its own.
    let mut listening = Listening::at(address)
        .with_health(move || rdma_health::outage(&health).into_iter().collect());
    for (group, door) in doors.into_iter().enumerate() {
        listening.add_door(group, door);
    }
    Ok(listening)
}

struct RdmaDoor {
    queues: Table<Queue>,
    target: Target,
    /// One for each adapter, shared by its queues, and another whenever one has no room.
    completions: Slab<CompletionQueue>,
    /// The registration of `region` with each adapter. No peer has a key to it, so the adapter writes a buffer only
    /// during an RDMA READ of ours, while nothing else can reach that buffer.
    registrations: Vec<Weak<Registration>>,
    region: Region,
    pool: Vec<Buffer>,
    poller: Poller,
    connect_requests: Mailbox<ConnectRequest>,
    events: PolledChannel,
    health: Arc<Health>,
    active: Vec<Key>,
    /// In the order in which they are to get buffers.
    starved: Vec<Key>,
    tick_at: Instant,
    warnings: Throttle,
}

impl RdmaDoor {
    fn new(connect_requests: Mailbox<ConnectRequest>, health: Arc<Health>) -> io::Result<Self> {
        let now: Instant = Instant::now();
        let poller: Poller = Poller::new()?;
        poller.add(&connect_requests, CONNECT_REQUESTS)?;
        let events = PolledChannel::new(&poller, CONNECTION_EVENTS, health.clone())
            .map_err(io::Error::other)?;
        let (region, pool) = Region::with_buffers(POOL_BUFFERS, nvmf::MAX_TRANSFER as usize)?;
        Ok(Self {
            queues: Table::new(),
            target: Target::new(now, Fabric::Rdma),
            completions: Slab::new(),
            registrations: Vec::new(),
            region,
            pool,
            poller,
            connect_requests,
            events,
            health,
            active: Vec::new(),
            starved: Vec::new(),
            tick_at: now,
            warnings: Throttle::new(now),
        })
    }

    /// Rejects a connection that may not be made, before it costs a queue pair.
    fn screen(&self, request: ConnectRequest, units: &Units) -> Option<ConnectRequest> {
        let peer = request.peer;
        let machine = Machine::at(peer, units.layout());
        let its_own: usize = self.queues.iter().filter(|(_, queue)| queue.peer == peer).count();
        if units.layout().serving && units.layout().client_at(peer).is_none() {
            report(&machine, "the table does not have this machine", ADD_MACHINE);
        } else if its_own >= MOST_PER_ADDRESS || self.queues.count() >= MOST_CONNECTIONS {
            report(
                &machine,
                "there are too many connections",
                "give the host a lower --nr-io-queues",
            );
        } else {
            return Some(request);
        }
        request.id.reject(&Rejection::NoResources.emit());
        None
    }

    fn admit(&mut self, now: Instant, request: ConnectRequest) -> Result<(), Error> {
        let adapter: Adapter = request.id.adapter()?;
        let key: Key = self.queues.next_key();
        let ConnectRequest { peer, local, .. } = request;
        let pool = self.registration_for(adapter)?;
        let fits = |queue: &CompletionQueue| {
            queue.adapter == adapter && queue.has_room_for(queue::depths(request.depth))
        };
        let index = match self.completions.iter().find(|(_, queue)| fits(queue)) {
            Some((index, _)) => index,
            None => {
                let queue = CompletionQueue::new(adapter, COMPLETIONS)?;
                self.poller
                    .add(&queue, self.completions.vacant_key() as u64)
                    .map_err(|_| Error::Invalid("there are too many descriptors"))?;
                self.completions.insert(queue)
            }
        };
        self.queues.insert(Queue::accept(now, key, request, pool, &mut self.completions[index])?);
        self.target.add_queue(key, peer, local);
        Ok(())
    }

    fn registration_for(&mut self, adapter: Adapter) -> Result<Arc<Registration>, Error> {
        self.registrations.retain(|known| known.strong_count() > 0);
        if let Some(known) = self
            .registrations
            .iter()
            .filter_map(Weak::upgrade)
            .find(|known| known.domain.adapter == adapter)
        {
            return Ok(known);
        }
        let made = Arc::new(Registration::local(&Domain::new(adapter)?, &self.region)?);
        self.registrations.push(Arc::downgrade(&made));
        Ok(made)
    }

    fn read_descriptors(&mut self, now: Instant, units: &mut Units) {
        for token in self.poller.ready() {
            match token {
                CONNECT_REQUESTS => {
                    for request in self.connect_requests.drain().collect::<Vec<ConnectRequest>>() {
                        let Some(request) = self.screen(request, units) else { continue };
                        let machine = Machine::at(request.peer, units.layout());
                        match self.admit(now, request) {
                            Ok(()) => {}
                            Err(Error::Protocol(why)) => report(&machine, why, CHECK_CLIENT),
                            Err(error) => report(&machine, error, CHECK_THE_SERVER),
                        }
                    }
                }
                CONNECTION_EVENTS => {
                    while let Some((token, event)) = self.events.next_event(&self.poller, now) {
                        if let CmEvent::Ended(_) | CmEvent::Rejected(_) = event
                            && let Some(key) =
                                self.queues.find(|queue| queue.pair.id.token() == token)
                        {
                            self.close(now, key, Error::Disconnected, units);
                        }
                    }
                }
                _ => {
                    if let Some(queue) = self.completions.get_mut(token as usize) {
                        queue.clear_wake();
                    }
                }
            }
        }
    }

    fn schedule(&mut self, key: Key) {
        if let Some(queue) = self.queues.get_mut(key)
            && !queue.is_scheduled
        {
            queue.is_scheduled = true;
            self.active.push(key);
        }
    }

    fn close(&mut self, now: Instant, key: Key, error: Error, units: &mut Units) {
        let Some(queue) = self.queues.remove(key) else { return };
        match error {
            Error::Disconnected => {}
            Error::Protocol(why) => {
                report(&Machine::at(queue.peer, units.layout()), why, CHECK_CLIENT)
            }
            _ => self.warnings.warn(
                now,
                format_args!("dropped {} on {}: {error}", queue.peer, Transport::NvmeRdma),
            ),
        }
        queue.end(&mut self.pool);
        self.target.remove_queue(key, units);
    }

    fn tick(&mut self, now: Instant, units: &mut Units) {
        self.tick_at = now + TICK;
        while let Some(key) =
            self.queues.find(|queue| queue.born_at.is_some_and(|at| now > at + HANDSHAKE_LIMIT))
        {
            self.close(now, key, Error::Protocol("its handshake took too long"), units);
        }
        if !self.completions.is_empty() {
            self.completions.retain(|_, queue| !queue.is_unused());
            Adapter::release_removed();
        }
    }

    fn serve(&mut self, now: Instant, units: &mut Units) {
        while let Some(answer) = self.target.answers.pop_front() {
            let key = answer.exchange.queue;
            match self.queues.get_mut(key) {
                Some(queue) => {
                    if let Err(error) = queue.send(answer) {
                        self.close(now, key, error, units);
                    }
                }
                None => self.pool.extend(answer.exchange.buffer),
            }
            self.schedule(key);
        }
        while let Some(key) = self.target.dropped.pop() {
            self.close(now, key, Error::Disconnected, units);
        }
        // The last in `active` goes first.
        while !self.pool.is_empty()
            && let Some(key) = self.starved.pop()
        {
            self.schedule(key);
        }
        while let Some(key) = self.active.pop() {
            let Some(queue) = self.queues.get_mut(key) else { continue };
            queue.is_scheduled = false;
            match queue.advance(now, &mut self.pool, &mut self.target, units, &self.health) {
                Ok(is_starved) if is_starved && !self.starved.contains(&key) => {
                    self.starved.push(key)
                }
                Ok(_) => {}
                Err(error) => self.close(now, key, error, units),
            }
        }
    }
}

impl Door for RdmaDoor {
    fn fd(&self) -> Option<BorrowedFd<'_>> {
        Some(self.poller.as_fd())
    }

    fn receive(&mut self, now: Instant, is_readable: bool, units: &mut Units) -> bool {
        self.target.poll(now, units);
        self.events.resume_if_due(&self.poller, now);
        if is_readable {
            self.read_descriptors(now, units);
        }
        let mut any = false;
        for index in 0..self.completions.capacity() {
            any |= self.completions.get_mut(index).is_some_and(CompletionQueue::fetch);
            while let Some((token, completion)) =
                self.completions.get_mut(index).and_then(CompletionQueue::pop)
            {
                let Some(queue) = self.queues.get_mut(Key(token)) else { continue };
                match queue.on_completion(now, completion, &mut self.pool, &mut self.target, units)
                {
                    Ok(()) => self.schedule(Key(token)),
                    Err(error) => self.close(now, Key(token), error, units),
                }
            }
        }
        if now >= self.tick_at {
            self.tick(now, units);
        }
        self.serve(now, units);
        any
    }

    fn on_event(&mut self, now: Instant, event: Event, units: &mut Units) {
        self.target.on_event(now, event, units);
    }

    fn transmit(&mut self, now: Instant, units: &mut Units) {
        self.serve(now, units);
    }

    fn prepare_to_sleep(&mut self, now: Instant) -> Option<Instant> {
        let is_quiet = (self.starved.is_empty() || self.pool.is_empty())
            && self.completions.iter_mut().all(|(_, queue)| queue.arm());
        let own = if is_quiet {
            (!self.completions.is_empty()).then_some(self.tick_at)
        } else {
            Some(now)
        };
        own.into_iter().chain(self.target.deadline(now)).chain(self.events.deadline()).min()
    }

    fn sessions(&self) -> Vec<SessionStatus> {
        self.target.sessions()
    }
}
