//! The Connect command, which gives a queue its controller.

use super::Target;
use crate::doors::nvme::host::{Host, RECONNECT, stable_hash, subsystem_nqn};
use crate::io::group::Units;
use crate::model::credentials::{HostId, HostName};
use crate::model::refused::{ADD_MACHINE, CHECK_CLIENT, CLOSE_SOME, TURN_ON};
use nd_sys::keyed::Key;
use nvmf::{Connect, Controller, DISCOVERY_NQN, Identity, Outcome, Status};
use std::net::IpAddr;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

const CONTROLLERS_PER_ADDRESS: usize = 32;

/// A host refuses two controllers with one id, whichever doors and runs of the server they come from.
static CONTROLLERS_MADE: LazyLock<AtomicU64> = LazyLock::new(|| (nd_sys::random_u64() >> 1).into());

/// The answer for the host, and the words for the operator.
pub struct Refused {
    pub outcome: Outcome,
    pub reason: &'static str,
    pub remedy: &'static str,
}

impl Refused {
    pub fn new(outcome: impl Into<Outcome>, reason: &'static str, remedy: &'static str) -> Self {
        Self { outcome: outcome.into(), reason, remedy }
    }
}

/// NVMe refuses a host at Connect, before it opens anything, so this foretells from the table what the core would say.
/// A host that passes still gets only the units that the core grants.
pub fn admits(units: &Units, peer: IpAddr, name: HostName) -> Result<(), Refused> {
    let invalid_host = |reason, remedy| Err(Refused::new(Status::INVALID_HOST, reason, remedy));
    match units.layout().client_at(peer) {
        _ if !units.layout().serving => {
            Err(Refused::new(Status::CONTROLLER_BUSY, "the server is off", TURN_ON))
        }
        None => invalid_host("the table does not have this machine", ADD_MACHINE),
        _ if units.layout().key_of(peer).is_some() => invalid_host(
            "it has a key, which NVMe cannot prove",
            "use nd-client, or remove the key with `ndctl key CLIENT --remove`",
        ),
        Some(client) if !client.answers_to(name) => invalid_host(
            "the table gives it another host NQN",
            "make its `hostnqn` line agree with /etc/nvme/hostnqn on the machine",
        ),
        Some(_) => Ok(()),
    }
}

impl Target {
    /// Binds `queue` to a controller, and returns that one's id.
    pub(super) fn connect(
        &mut self,
        now: Instant,
        queue: Key,
        connect: Connect,
        units: &mut Units,
    ) -> Result<u16, Refused> {
        let (peer, local) = self
            .queues
            .get(&queue)
            .map(|queue| (queue.peer, queue.local))
            .ok_or(Refused::new(Connect::BAD_QUEUE, "its queue has gone", RECONNECT))?;
        admits(units, peer, HostName::of(&connect.host))?;
        let client = units.layout().name_of(peer);
        if ![DISCOVERY_NQN, &subsystem_nqn(units, &client)].contains(&connect.subsystem.as_str()) {
            return Err(Refused::new(
                Connect::BAD_SUBSYSTEM,
                "that is not its subsystem",
                "use the NQN that `nvme discover` gives it",
            ));
        }
        let digest = stable_hash(units, &format!("{} {}", connect.host_id, connect.host)) as u64;
        let is_its_own = |host: &Host| {
            host.peer == peer
                && host.id.number == digest
                && host.controller.identity.subsystem == connect.subsystem
        };
        let key = if connect.queue == 0 {
            // One that has missed its keep-alive is what this one replaces, and none of its commands may come late.
            let has_lapsed = |host: &Host| {
                !host.controller.keep_alive.is_zero()
                    && now > host.heard_at + host.controller.keep_alive
            };
            while let Some(earlier) = self.hosts.find(|host| is_its_own(host) && has_lapsed(host)) {
                self.remove_host(earlier, units);
            }
            if self.hosts.iter().filter(|(_, host)| host.peer == peer).count()
                >= CONTROLLERS_PER_ADDRESS
            {
                return Err(Refused::new(
                    Status::CONTROLLER_BUSY,
                    "it has too many controllers",
                    CLOSE_SOME,
                ));
            }
            let identity = Identity {
                id: Connect::controller_id(CONTROLLERS_MADE.fetch_add(1, Relaxed)),
                serial: stable_hash(units, &connect.subsystem) as u64,
                subsystem: connect.subsystem,
                fabric: self.fabric,
            };
            let mut host = Host {
                key: self.hosts.next_key(),
                controller: Controller::new(identity, connect.keep_alive),
                transport: self.transport(),
                peer,
                local,
                client,
                id: HostId::new(digest, &connect.host),
                nqn: connect.host,
                queues: Vec::new(),
                slots: Default::default(),
                heard_at: now,
                parked: Vec::new(),
                held: Vec::new(),
                shutdown: None,
            };
            host.follow_table(now, &mut self.opens, units);
            self.hosts.insert(host)
        } else {
            let found = self
                .hosts
                .find(|host| is_its_own(host) && host.controller.identity.id == connect.controller);
            found.ok_or(Refused::new(
                Connect::BAD_CONTROLLER,
                "it has no such controller",
                RECONNECT,
            ))?
        };
        let is_free = |host: &&mut Host| {
            let is_taken: bool = host.queues.iter().any(|(number, _)| *number == connect.queue);
            connect.queue == 0 || (host.controller.takes_io_queue(connect.queue) && !is_taken)
        };
        let host = self.hosts.get_mut(key).filter(is_free).ok_or(Refused::new(
            Connect::BAD_QUEUE,
            "its controller cannot have that queue",
            CHECK_CLIENT,
        ))?;
        host.queues.push((connect.queue, queue));
        if connect.queue != 0 {
            host.controller.note_io_queue();
        }
        if let Some(queue) = self.queues.get_mut(&queue) {
            queue.host = Some(key);
            queue.number = connect.queue;
            queue.size = connect.size;
        }
        Ok(host.controller.identity.id)
    }
}
