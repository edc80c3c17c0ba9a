//! What an operator does to a leg. None of it takes away the only copy of a write.

use super::{Event, World};
use crate::disk::Disk;
use crate::network::UNIT_SIZE;
use crate::server::Storage;
use pool::mirror::Header;

pub struct Backup {
    storage: Storage,
    header: Header,
    is_cold: bool,
}

impl World {
    /// Only a leg that the newest view has dropped.
    pub(super) fn replace(&mut self, server: usize) {
        let Some(headers) = self.headers().into_iter().collect::<Option<Vec<Header>>>() else {
            return;
        };
        let leg = headers[server].leg;
        if headers
            .iter()
            .all(|header| header.leg == leg || !header.is_blank() && !header.view.is_current(leg))
        {
            self.tally.replaced += u64::from(self.reset(server));
        }
    }

    /// Returns whether the record could be written.
    fn reset(&mut self, server: usize) -> bool {
        let new_id = self.random.u64(..);
        self.network().servers[server].line().unwrap().leg.reset(new_id, 0).is_ok()
    }

    /// Mends everything, and waits until every leg has everything. False if that takes a `pool force`.
    fn make_whole(&mut self) -> bool {
        let servers = 0..self.monitors.len();
        for server in servers.clone() {
            self.live_through(Event::Restore(server), 0);
        }
        for _ in 0..20 {
            let headers: Vec<Header> = self.headers().into_iter().flatten().collect();
            let agree = headers
                .iter()
                .all(|header| header.view == headers[0].view && header.view.is_current(header.leg));
            if agree
                && self.is_whole()
                && servers.clone().all(|server| self.network().is_steady(server))
            {
                return true;
            }
            self.live_through(Event::Start(0), 500);
        }
        false
    }

    /// For a blank one, which is accepted.
    pub(super) fn swap_disk(&mut self, server: usize) {
        if !self.make_whole() {
            return;
        }
        self.kill(server);
        self.network().start(server);
        assert!(self.reset(server));
        self.kill(server);
        self.network().servers[server].storage.data = Disk::new(UNIT_SIZE, 512);
        self.network().start(server);
        self.expose_writes();
        self.tally.swapped += 1;
    }

    pub(super) fn back_up(&mut self, server: usize, is_cold: bool) {
        let Some(header) = self.headers()[server].filter(|header| !header.is_blank()) else {
            return;
        };
        if is_cold {
            self.kill(server);
        }
        let storage = self.network().servers[server].storage.copy();
        self.backups[server] = Some(Backup { storage, header, is_cold });
        self.network().start(server);
    }

    /// That of the next server that has a backup.
    pub(super) fn roll_back(&mut self, first: usize) {
        let count = self.backups.len();
        let mut servers = (first..first + count).map(|server| server % count);
        let Some(server) = servers.find(|server| self.backups[*server].is_some()) else { return };
        let Backup { storage, header, is_cold } = self.backups[server].take().unwrap();
        if !is_cold {
            // A coordinator leaves out a leg whose disk has just failed, before any view says so.
            self.make_whole();
            self.live_through(Event::Start(server), 6000);
        }
        if !self.make_whole() {
            return;
        }
        let writer = self.headers()[server].unwrap().view.writer;
        self.kill(server);
        self.network().servers[server].storage = storage;
        self.network().start(server);
        self.is_forgotten |= header.view.writer != writer;
        self.restored.push(header.leg);
        self.expose_writes();
        self.tally.rolled_back += 1;
        // Such copies can be told only while the other servers stay up.
        if !is_cold || header.view.current().count() == 1 {
            // A frozen client keeps the servers from looking.
            self.live_through(
                if self.zombie.is_some() { Event::Boot } else { Event::Start(server) },
                2000,
            );
            self.wait_until("a restored leg is never looked at", |world| {
                let header = world.headers()[server].unwrap();
                !header.has_restarted || world.is_whole_and_unmarked()
            });
        }
    }
}
