//! Carries out commands, whichever fabric brought them. It owns no socket and no clock.

mod connect;

use super::exchange::{Answer, Exchange};
use super::host::{Host, Opens, View, subsystem_nqn};
use crate::io::door::Event;
use crate::io::group::Units;
use crate::model::credentials::HostName;
use crate::model::message::HandleId;
use crate::model::refused::{CHECK_CLIENT, Machine};
use connect::{Refused, admits};
use nd_base::{Errno, Op, Request, Transport};
use nd_control::status::SessionStatus;
use nd_sys::Buffer;
use nd_sys::keyed::{Key, Table};
use nvmf::io::{self, Work};
use nvmf::{Command, Connect, Direction, Fabric, Listener, Lookup, Outcome, Status, Verdict};
use slab::Slab;
use std::collections::{HashMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::time::{Duration, Instant};

const TICK: Duration = Duration::from_secs(1);
/// How long after its keep-alive was due a controller is ended.
const GRACE: Duration = Duration::from_secs(15);
/// A controller that is shut down takes no keep-alive, and is kept this long for a reset.
const KEPT_AFTER_SHUTDOWN: Duration = Duration::from_secs(120);
const DISCARD_STEP: u64 = 1 << 30;

struct Queue {
    pub peer: IpAddr,
    pub local: SocketAddr,
    pub host: Option<Key>,
    pub number: u16,
    pub size: u16,
    head: u16,
}

enum Running {
    /// With the discards that are still to come.
    Command(Exchange, HandleId, Vec<Range<u64>>),
    /// None once its controller has been reset.
    ShutdownFlush(Option<Key>),
}

impl Running {
    fn forget_shutdown_of(&mut self, controller: Key) {
        if let Self::ShutdownFlush(key) = self
            && *key == Some(controller)
        {
            *key = None;
        }
    }
}

pub struct Target {
    fabric: Fabric,
    queues: HashMap<Key, Queue>,
    hosts: Table<Host>,
    opens: Opens,
    running: Slab<Running>,
    pub answers: VecDeque<Answer>,
    /// The queues that the door must close.
    pub dropped: Vec<Key>,
    /// Room for a list of the hosts.
    keys: Vec<Key>,
    layout_changes: u64,
    tick_at: Instant,
    /// The controllers whose shutdown waits for commands that are running.
    draining: Vec<Key>,
}

impl Target {
    pub fn new(now: Instant, fabric: Fabric) -> Self {
        Self {
            fabric,
            queues: HashMap::new(),
            hosts: Table::new(),
            opens: Table::new(),
            running: Slab::new(),
            answers: VecDeque::new(),
            dropped: Vec::new(),
            keys: Vec::new(),
            layout_changes: 0,
            tick_at: now,
            draining: Vec::new(),
        }
    }

    const fn transport(&self) -> Transport {
        match self.fabric {
            Fabric::Tcp => Transport::NvmeTcp,
            Fabric::Rdma => Transport::NvmeRdma,
        }
    }

    pub fn add_queue(&mut self, key: Key, peer: IpAddr, local: SocketAddr) {
        self.queues
            .insert(key, Queue { peer, local, host: None, number: 0, size: u16::MAX, head: 0 });
    }

    /// A controller ends with its admin queue.
    pub fn remove_queue(&mut self, key: Key, units: &mut Units) {
        let Some(Queue { host: Some(host), number, .. }) = self.queues.remove(&key) else { return };
        if number == 0 {
            self.remove_host(host, units);
        } else if let Some(host) = self.hosts.get_mut(host) {
            host.queues.retain(|(_, other)| *other != key);
        }
    }

    fn remove_host(&mut self, key: Key, units: &mut Units) {
        let Some(mut host) = self.hosts.remove(key) else { return };
        host.close_all(&mut self.opens, units);
        self.dropped.extend(host.queues.iter().map(|(_, queue)| *queue));
        for exchange in host.parked.into_iter().chain(host.held) {
            self.complete(exchange, Status::ABORTED.into());
        }
    }

    /// Answers a command that the door cannot make sense of.
    pub fn reject(&mut self, exchange: Exchange, outcome: Outcome) {
        if let Some(queue) = self.queues.get(&exchange.queue) {
            let host: Option<&Host> = queue.host.and_then(|key| self.hosts.get(key));
            let machine = host.map_or(Machine { address: queue.peer, name: None }, Host::machine);
            let (what, remedy) = match outcome.status {
                Status::TRANSIENT_TRANSPORT_ERROR => (
                    "sent data with the wrong digest",
                    "check its network adapter, cable and memory",
                ),
                _ => ("sent a command whose data is described wrongly", CHECK_CLIENT),
            };
            machine.refused(self.transport(), what, remedy);
        }
        self.complete(exchange, outcome);
    }

    /// Answers an I/O command of the controller `key` that is not to reach its unit.
    fn refuse_io(&mut self, key: Key, exchange: Exchange, status: Status) {
        if let Some(host) = self.hosts.get(key) {
            host.note_refusal(exchange.command.namespace(), status);
        }
        self.complete(exchange, status.into());
    }

    fn complete(&mut self, exchange: Exchange, mut outcome: Outcome) {
        if outcome.status != Status::SUCCESS
            && outcome.status != Status::ABORTED
            && let Some(&Queue { host: Some(key), number, .. }) = self.queues.get(&exchange.queue)
            && let Some(host) = self.hosts.get_mut(key)
        {
            outcome.status = host.controller.note_error(number, &exchange.command, outcome.status);
        }
        let (number, head, is_connected) = match self.queues.get_mut(&exchange.queue) {
            Some(queue) => {
                queue.head = (queue.head + 1) % queue.size;
                (queue.number, queue.head, queue.host.is_some())
            }
            None => (0, 0, false),
        };
        self.answers.push_back(Answer {
            completion: outcome.completion(&exchange.command, number, head),
            has_data: outcome.status == Status::SUCCESS
                && exchange.length > 0
                && exchange.command.direction() == Direction::ToHost,
            is_connected,
            exchange,
        });
    }

    /// See [`Units::has_room_for`].
    pub fn has_room_for(
        &self,
        queue: Key,
        command: &Command,
        filling: usize,
        units: &Units,
    ) -> bool {
        let queue: Option<&Queue> = self.queues.get(&queue).filter(|queue| queue.number != 0);
        let host: Option<&Host> = queue.and_then(|queue| self.hosts.get(queue.host?));
        let handle: Option<HandleId> =
            host.and_then(|host| host.slots.get(&command.namespace())?.handle());
        let op: Op = if command.direction() == Direction::ToHost { Op::Read } else { Op::Write };
        handle.is_none_or(|handle| units.has_room_for(handle, &Request::new(op, 0, 0), filling))
    }

    pub fn execute(&mut self, now: Instant, exchange: Exchange, units: &mut Units) {
        let Some(&Queue { host, number, peer, .. }) = self.queues.get(&exchange.queue) else {
            return self.complete(exchange, Status::ABORTED.into());
        };
        let Some(key) = host else {
            let connect = Connect::parse(&exchange.command, exchange.data());
            let connect = connect.map_err(|outcome| {
                Refused::new(outcome, "its first command is not a valid Connect", CHECK_CLIENT)
            });
            let outcome = match connect
                .and_then(|connect| self.connect(now, exchange.queue, connect, units))
            {
                Ok(controller) => Outcome::success(controller.into()),
                Err(Refused { outcome, reason, remedy }) => {
                    let machine = Machine::at(peer, units.layout());
                    machine.refused(
                        self.transport(),
                        format_args!("cannot connect, since {reason}"),
                        remedy,
                    );
                    outcome
                }
            };
            return self.complete(exchange, outcome);
        };
        let Some(host) = self.hosts.get_mut(key) else {
            return self.complete(exchange, Status::ABORTED.into());
        };
        host.heard_at = now;
        if number == 0 {
            self.administer(key, exchange, units)
        } else {
            self.start_io(now, key, exchange, units)
        }
    }

    fn administer(&mut self, key: Key, mut exchange: Exchange, units: &mut Units) {
        let Some(host) = self.hosts.get_mut(key) else { return };
        let listener = || Listener {
            fabric: self.fabric,
            address: host.local,
            subsystem: subsystem_nqn(units, &host.client),
        };
        let view = View { slots: &host.slots, units, listener: &listener };
        match host.controller.answer(&exchange.command, exchange.length, &view) {
            Verdict::Done(outcome, mut data) => {
                data.resize(exchange.length as usize, 0);
                if let Some(buffer) = &mut exchange.buffer {
                    buffer.bytes_mut()[..data.len()].copy_from_slice(&data);
                }
                self.complete(exchange, outcome);
            }
            Verdict::Wait => host.parked.push(exchange),
            // It would be answered with whatever its buffer last held.
            Verdict::Hold => host.held.push(Exchange { length: 0, ..exchange }),
            Verdict::Reset => {
                self.dropped.extend(
                    host.queues.extract_if(.., |(number, _)| *number != 0).map(|(_, queue)| queue),
                );
                host.shutdown = None;
                self.draining.retain(|other| *other != key);
                for (_, running) in &mut self.running {
                    running.forget_shutdown_of(key);
                }
                for held in std::mem::take(&mut host.held) {
                    self.complete(held, Status::ABORTED.into());
                }
                self.complete(Exchange { length: 0, ..exchange }, Outcome::success(0));
            }
            Verdict::Shutdown => {
                host.shutdown = Some(0);
                self.draining.push(key);
                self.flush_drained(units);
                self.complete(Exchange { length: 0, ..exchange }, Outcome::success(0));
            }
        }
        self.report_event(key);
    }

    /// Starts the flushes of each shutdown that no command still holds up, so that they cover every write.
    fn flush_drained(&mut self, units: &mut Units) {
        for key in std::mem::take(&mut self.draining) {
            let Some(host) = self.hosts.get_mut(key) else { continue };
            let writers = host.slots.values().filter(|slot| slot.is_writer);
            let written: Vec<HandleId> = writers.filter_map(|slot| slot.handle()).collect();
            let is_busy: bool = self.running.iter().any(|(_, running)| {
                matches!(running, Running::Command(_, handle, _) if written.contains(handle))
            });
            if is_busy {
                self.draining.push(key);
                continue;
            }
            host.shutdown = Some(written.len());
            if written.is_empty() {
                host.controller.finish_shutdown();
            }
            for handle in written {
                let tag: usize = self.running.insert(Running::ShutdownFlush(Some(key)));
                units.submit(handle, tag as u64, Request::FLUSH, None);
            }
        }
    }

    /// Answers a waiting Asynchronous Event Request, if the controller has an event.
    fn report_event(&mut self, key: Key) {
        if let Some(host) = self.hosts.get_mut(key)
            && let Some(outcome) = host.controller.take_event()
            && let Some(exchange) = host.held.pop()
        {
            self.complete(exchange, outcome);
        }
    }

    fn start_io(&mut self, now: Instant, key: Key, mut exchange: Exchange, units: &mut Units) {
        let Some(host) = self.hosts.get_mut(key) else { return };
        let id: u32 = exchange.command.namespace();
        if host.controller.is_shut_down() {
            return self.refuse_io(key, exchange, Status::SEQUENCE_ERROR);
        }
        let found = host.slots.get(&id).map(|slot| (slot.state, slot.handle(), slot.is_writer));
        let (work, handle, is_writer) = match (io::check_opcode(&exchange.command), found) {
            (Err(status), _) => return self.refuse_io(key, exchange, status),
            (_, Some((Lookup::Pending, ..))) => return host.parked.push(exchange),
            (_, Some((Lookup::Active(namespace), Some(handle), is_writer))) => {
                (io::interpret(&exchange.command, &namespace, exchange.data()), handle, is_writer)
            }
            _ => return self.refuse_io(key, exchange, Status::INVALID_NAMESPACE),
        };
        match work {
            Err(status) => self.refuse_io(key, exchange, status),
            Ok(work) if work.changes_data() && !is_writer => {
                host.become_writer(now, id, &mut self.opens, units);
                host.parked.push(exchange);
            }
            Ok(Work::Request(request)) => {
                let request =
                    Request { fua: request.fua || !host.controller.caches_writes(), ..request };
                // Only a read fills the buffer, and nothing else may send it.
                exchange.length = if request.op == Op::Read { exchange.length } else { 0 };
                let buffer = exchange.buffer.take();
                let tag: usize =
                    self.running.insert(Running::Command(exchange, handle, Vec::new()));
                units.submit(handle, tag as u64, request, buffer);
            }
            Ok(Work::Discard(ranges)) => self.discard_next(exchange, handle, ranges, units),
        }
    }

    /// Starts the next of `discards`, or answers with success.
    fn discard_next(
        &mut self,
        exchange: Exchange,
        handle: HandleId,
        mut discards: Vec<Range<u64>>,
        units: &mut Units,
    ) {
        let Some(Range { start, end }) = discards.pop() else {
            return self.complete(exchange, Outcome::success(0));
        };
        let length = DISCARD_STEP.min(end - start);
        if start + length < end {
            discards.push(start + length..end);
        }
        let tag = self.running.insert(Running::Command(exchange, handle, discards));
        units.submit(handle, tag as u64, Request::new(Op::Discard, start, length as u32), None);
    }

    fn on_done(
        &mut self,
        tag: u64,
        op: Op,
        buffer: Option<Buffer>,
        result: Result<(), Errno>,
        units: &mut Units,
    ) {
        match self.running.try_remove(tag as usize) {
            Some(Running::Command(mut exchange, handle, discards)) => {
                exchange.buffer = exchange.buffer.or(buffer);
                match result {
                    Ok(()) => self.discard_next(exchange, handle, discards, units),
                    Err(errno) => self.complete(exchange, Status::of_failure(op, errno).into()),
                }
            }
            // After a failure the shutdown never completes, which is the only way to tell the host.
            Some(Running::ShutdownFlush(Some(key))) if result.is_ok() => {
                if let Some(Host { shutdown: Some(left @ 1..), controller, .. }) =
                    self.hosts.get_mut(key)
                {
                    *left -= 1;
                    if *left == 0 {
                        controller.finish_shutdown();
                    }
                }
            }
            _ => {}
        }
    }

    pub fn on_event(&mut self, now: Instant, event: Event, units: &mut Units) {
        // An open that was granted under a new version must not revive a namespace of the old one.
        self.poll(now, units);
        let (token, result) = match event {
            Event::Done { tag, request, buffer, result, .. } => {
                self.on_done(tag, request.op, buffer, result, units);
                return self.flush_drained(units);
            }
            Event::Opened { token, result } => (Key(token), Some(result.map(drop))),
            Event::Revoked { token, .. } => (Key(token), None),
            Event::Denied { .. } | Event::Listed { .. } | Event::StateChanged => return,
        };
        let Some(&(key, id)) = self.opens.get(token) else { return };
        let Some(host) = self.hosts.get_mut(key) else { return };
        match result {
            Some(result) if host.on_opened(id, token, result, &mut self.opens, units) => {
                let writes: Vec<Exchange> =
                    host.parked.extract_if(.., |parked| parked.command.namespace() == id).collect();
                for write in writes {
                    self.complete(write, Status::WRITE_PROTECTED.into());
                }
            }
            Some(_) => {}
            None => host.lose(id, &mut self.opens, units),
        }
        self.retry_parked(now, key, units);
    }

    /// Tries again the commands that waited for an open.
    fn retry_parked(&mut self, now: Instant, key: Key, units: &mut Units) {
        let Some(host) = self.hosts.get_mut(key) else { return };
        for exchange in std::mem::take(&mut host.parked) {
            match self.queues.get(&exchange.queue).map(|queue| queue.number) {
                Some(0) => self.administer(key, exchange, units),
                Some(_) => self.start_io(now, key, exchange, units),
                None => self.complete(exchange, Status::ABORTED.into()),
            }
        }
        self.report_event(key);
    }

    /// Follows the table, and runs timers. Call it before any command of a round.
    pub fn poll(&mut self, now: Instant, units: &mut Units) {
        let is_new_table: bool = self.layout_changes != units.layout_changes();
        self.layout_changes = units.layout_changes();
        if !is_new_table && now < self.tick_at {
            return;
        }
        self.tick_at = now + TICK;
        let mut keys = std::mem::take(&mut self.keys);
        keys.extend(self.hosts.iter().map(|(key, _)| key));
        for key in keys.drain(..) {
            let Some(host) = self.hosts.get_mut(key) else { continue };
            let keep_alive: Duration = if host.controller.is_shut_down() {
                KEPT_AFTER_SHUTDOWN
            } else {
                host.controller.keep_alive
            };
            let ending = match admits(units, host.peer, HostName::of(&host.nqn)) {
                _ if !keep_alive.is_zero() && now > host.heard_at + keep_alive + GRACE => Some((
                    "it has missed its keep-alive",
                    "if it is still running, check its network",
                )),
                Err(refused) if units.layout().serving => Some((refused.reason, refused.remedy)),
                _ => None,
            };
            if let Some((reason, remedy)) = ending {
                host.machine().refused(
                    host.transport,
                    format_args!("was dropped: {reason}"),
                    remedy,
                );
                self.remove_host(key, units);
                continue;
            }
            if is_new_table {
                host.follow_table(now, &mut self.opens, units);
            }
            host.give_up_on_slow_opens(now);
            self.retry_parked(now, key, units);
        }
        self.keys = keys;
    }

    /// One for each controller.
    pub fn sessions(&self) -> Vec<SessionStatus> {
        let describe = |host: &Host| SessionStatus {
            name: Some(host.nqn.clone()),
            ..SessionStatus::new(host.transport, host.peer)
        };
        self.hosts.iter().map(|(_, host)| describe(host)).collect()
    }

    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        let has_news = !self.answers.is_empty() || !self.dropped.is_empty();
        if has_news { Some(now) } else { (self.hosts.count() > 0).then_some(self.tick_at) }
    }
}
