//! What the operator does. Mistakes pile up until everything is put right, and then every machine must work again.

use crate::Tally;
use crate::machine::Machine;
use crate::model::{self, Possible};
use crate::site::{Disks, LEASES, MIRRORED, Site, Tables, Wiring};
use fastrand::Rng;
use nd_lab::{Signal, address, wait_for};
use std::time::Duration;

const ACTS_IN_A_SEED: usize = 14;
/// Well beyond the 30 s in which a session expires.
const RECOVERY_LIMIT: Duration = Duration::from_secs(150);
const PCS: usize = 2;

#[derive(Clone, Copy, Debug)]
pub enum Act {
    AddComment,
    CommentOutLine,
    WriteResetForKeep,
    GiveOwnLine,
    Renumber,
    RaiseVersion,
    Restart,
    StopSecondServer,
    RebootMachine,
    SwapDrives,
    UnmountDrive,
    UnmountImages,
    SwapLegForBlank,
    ReuseAddresses,
    BackUp,
    Restore,
    FillDisk,
    ResetClone,
    PutRight,
}

pub const ACTS: [Act; 19] = [
    Act::AddComment,
    Act::CommentOutLine,
    Act::WriteResetForKeep,
    Act::GiveOwnLine,
    Act::Renumber,
    Act::RaiseVersion,
    Act::Restart,
    Act::StopSecondServer,
    Act::RebootMachine,
    Act::SwapDrives,
    Act::UnmountDrive,
    Act::UnmountImages,
    Act::SwapLegForBlank,
    Act::ReuseAddresses,
    Act::BackUp,
    Act::Restore,
    Act::FillDisk,
    Act::ResetClone,
    Act::PutRight,
];

/// What is wrong at the moment, beside the tables and a server that is stopped.
#[derive(Default)]
struct Mistakes {
    drives_are_swapped: bool,
    drive_is_away: bool,
    images_are_away: bool,
    leg_is_blank: bool,
    /// The restored records may know a leg's earlier disk.
    has_restored: bool,
}

pub struct Operator {
    site: Site,
    random: Rng,
    mistakes: Mistakes,
    /// What the PCs' clones held when the first server was backed up.
    backup: Vec<Possible>,
    history: Vec<String>,
    tally: Tally,
}

impl Operator {
    pub fn new(wiring: &Wiring, seed: u64) -> Self {
        let mut random: Rng = Rng::with_seed(seed);
        let site: Site = Site::start(wiring, &mut random);
        let history: Vec<String> = vec![format!("seed {seed}, {:?}", site.tables.disks)];
        Self {
            site,
            random,
            mistakes: Mistakes::default(),
            backup: Vec::new(),
            history,
            tally: Tally::new(),
        }
    }

    pub fn run(mut self) -> Tally {
        self.put_right();
        for server in 0..2 {
            self.back_up(server);
        }
        for _ in 0..ACTS_IN_A_SEED {
            let act: Act = self.random.choice(ACTS).unwrap();
            self.history.push(format!("{act:?}"));
            *self.tally.entry(format!("{act:?}")).or_default() += 1;
            self.perform(act);
            std::thread::sleep(Duration::from_millis(self.random.u64(..300)));
        }
        self.put_right();
        // What is there must be on the servers' disks, and not only in the clients' memory.
        self.site.machines.iter_mut().for_each(Machine::power_off);
        self.site.servers.iter_mut().for_each(nd_lab::Server::restart);
        self.site.machines.iter_mut().for_each(Machine::power_on);
        self.wait_for_machines();
        for machine in &mut self.site.machines {
            machine.power_off();
            *self.tally.entry("boots".into()).or_default() += machine.boots();
            *self.tally.entry("rounds of reads, writes and a flush".into()).or_default() +=
                machine.rounds();
        }
        std::mem::take(&mut self.tally)
    }

    fn perform(&mut self, act: Act) {
        let server: usize = self.random.usize(..2);
        match act {
            Act::AddComment => self.edit(|tables, _| tables.comments += 1),
            Act::CommentOutLine => self
                .edit(|tables, random| tables.commented_out = Some(random.usize(..Tables::LINES))),
            Act::WriteResetForKeep => self.edit(|tables, _| tables.says_reset = true),
            // With a drive each, the lines would say outright whose bytes are whose.
            Act::Renumber => {
                self.edit(|tables, _| tables.is_renumbered = tables.disks != Disks::OneEach)
            }
            Act::RaiseVersion => self.edit(|tables, _| tables.version += 1),
            Act::GiveOwnLine => {
                let lease: u8 = self.random.choice(LEASES).unwrap();
                self.ndctl(0, &format!("clone {} 0 ndp0", address(lease)));
            }
            Act::Restart => self.while_stopped(server, ""),
            Act::StopSecondServer => self.stop(1),
            Act::RebootMachine => {
                let index: usize = self.random.usize(..self.site.machines.len());
                self.history.push(format!("  machine {}", index + 1));
                self.site.machines[index].power_off();
                self.site.machines[index].power_on();
            }
            Act::SwapDrives if !self.mistakes.drive_is_away => {
                self.change_disks("mv a.img c.img; mv b.img a.img; mv c.img b.img");
                self.mistakes.drives_are_swapped ^= true;
            }
            Act::UnmountDrive if !self.mistakes.drive_is_away => {
                // What is left under the mount point has the same name.
                self.change_disks("mv a.img away.img; truncate -r away.img a.img");
                self.mistakes.drive_is_away = true;
            }
            Act::UnmountImages if !self.mistakes.images_are_away => {
                self.change_disks("mv state/images state/away; mkdir state/images");
                self.mistakes.images_are_away = true;
            }
            Act::SwapDrives | Act::UnmountDrive | Act::UnmountImages | Act::PutRight => {
                self.put_right()
            }
            Act::SwapLegForBlank => {
                // To lose one leg before the other has healed would rightly lose the unit.
                self.put_right();
                self.while_stopped(1, "truncate -r leg.img blank.img; mv blank.img leg.img");
                self.mistakes.leg_is_blank = true;
            }
            Act::ReuseAddresses => self.reuse_addresses(),
            Act::BackUp => {
                self.put_right();
                self.back_up(server);
            }
            Act::Restore => self.restore(server),
            Act::FillDisk => self.site.state_disk.fill(),
            Act::ResetClone => self.reset_clone(),
        }
    }

    /// It may well be refused.
    fn ndctl(&mut self, server: usize, words: &str) -> bool {
        let outcome = self.site.ndctl(server, words);
        let said: String = (outcome.text() + &outcome.stderr).trim().replace('\n', "\n    ");
        self.history.push(format!("  server {server}: ndctl {words}: {said}"));
        outcome.status == 0
    }

    fn edit(&mut self, change: impl FnOnce(&mut Tables, &mut Rng)) {
        let version: u32 = self.site.tables.version;
        change(&mut self.site.tables, &mut self.random);
        self.site.write_tables();
        self.history.push(format!("  {:?}", self.site.tables));
        match self.random.u8(..4) {
            0 => self.while_stopped(0, ""),
            1 => self.site.servers[0].signal(Signal::SIGHUP),
            _ => drop(self.ndctl(0, "reload")),
        }
        if self.site.tables.version != version {
            self.ndctl(1, "reload");
        }
    }

    fn stop(&mut self, server: usize) {
        let signal: Signal = self.random.choice([Signal::SIGTERM, Signal::SIGKILL]).unwrap();
        self.history.push(format!("  server {server}: {signal}"));
        self.site.stop(server, signal);
    }

    fn while_stopped(&mut self, server: usize, script: &str) {
        self.stop(server);
        if !script.is_empty() {
            self.site.sh(server, script);
        }
        self.site.servers[server].restart();
    }

    /// Over a restart, or under the running server.
    fn change_disks(&mut self, script: &str) {
        if self.random.bool() {
            self.while_stopped(0, script);
        } else {
            self.site.sh(0, script);
            self.ndctl(0, "reload");
        }
    }

    fn reuse_addresses(&mut self) {
        let mut leases: [u8; 3] = LEASES;
        self.random.shuffle(&mut leases);
        self.history.push(format!("  {:?}", &leases[..PCS]));
        self.site.machines[..PCS].iter_mut().for_each(Machine::power_off);
        self.site.lease([leases[0], leases[1]]);
        self.site.machines[..PCS].iter_mut().for_each(Machine::power_on);
    }

    fn back_up(&mut self, server: usize) {
        self.stop(server);
        self.site.sh(
            server,
            "rm -rf backup; mkdir backup; cp -a state/. backup/state; cp leg.img backup",
        );
        if server == 0 {
            self.backup =
                self.site.machines[..PCS].iter().map(|pc| pc.model().possible()).collect();
        }
        self.site.servers[server].restart();
    }

    /// This names the clones, which may go back for a machine that reboots. Nothing else may.
    fn restore(&mut self, server: usize) {
        self.put_right();
        self.stop(server);
        if server == 0 {
            for (pc, backup) in self.site.machines.iter().zip(&self.backup) {
                pc.model().restore(backup);
            }
        }
        let leg: &str = if self.random.bool() { "cat backup/leg.img > leg.img" } else { "" };
        self.history.push(format!("  {leg}"));
        self.site.sh(server, &format!("rm -r state/*; cp -a backup/state/. state/; {leg}"));
        self.site.servers[server].restart();
        self.mistakes.has_restored = true;
    }

    fn reset_clone(&mut self) {
        self.put_right();
        let index: usize = self.random.usize(..PCS);
        let pc = address(self.site.leases[index]);
        self.site.machines[index].power_off();
        let command: &str = self.random.choice(["reset", "remove-clone"]).unwrap();
        assert!(self.ndctl(0, &format!("{command} {pc} 0")));
        let before: Possible = self.site.machines[index].model().possible();
        self.site.machines[index].model().replace(model::blank());
        self.site.machines[index].power_on();
        self.wait_for_machines();
        if self.random.bool() {
            self.site.machines[index].power_off();
            assert!(self.ndctl(0, &format!("undo {pc} 0")));
            self.site.machines[index].model().replace(before);
            self.site.machines[index].power_on();
        }
    }

    /// Undoes each mistake in the way that the manual gives, and none with a command that could lose data.
    fn put_right(&mut self) {
        self.history.push("  putting it right".into());
        let mistakes: Mistakes = std::mem::take(&mut self.mistakes);
        self.site.state_disk.make_room();
        if mistakes.drive_is_away {
            self.site.sh(0, "mv away.img a.img");
        }
        if mistakes.drives_are_swapped {
            self.site.sh(0, "mv a.img c.img; mv b.img a.img; mv c.img b.img");
        }
        if mistakes.images_are_away {
            self.site.sh(0, "rmdir state/images; mv state/away state/images");
        }
        self.site.tables = Tables {
            commented_out: None,
            says_reset: false,
            is_renumbered: false,
            ..self.site.tables
        };
        self.site.write_tables();
        if !self.site.servers[1].is_running() {
            self.site.servers[1].restart();
        }
        assert!(self.ndctl(0, "reload"));
        if mistakes.leg_is_blank {
            assert!(self.ndctl(1, &format!("pool replace {MIRRORED} 0")));
        } else if mistakes.has_restored {
            assert!(self.ndctl(1, "accept --all"));
        }
        assert!(self.ndctl(1, "reload"));
        self.wait_for_machines();
        wait_for("the mirror to heal", RECOVERY_LIMIT, || {
            self.site.mirror_is_whole().then_some(())
        });
    }

    /// Until each has done a whole round that began after this call.
    fn wait_for_machines(&mut self) {
        let goals: Vec<u64> =
            self.site.machines.iter().map(|machine| machine.rounds() + 2).collect();
        for (index, goal) in goals.into_iter().enumerate() {
            let machines: &[Machine] = &self.site.machines;
            wait_for(&format!("machine {} to work", index + 1), RECOVERY_LIMIT, || {
                let rounds: Vec<u64> = machines.iter().map(Machine::rounds).collect();
                (rounds[index] >= goal).then_some(())
            });
        }
    }
}

impl Drop for Operator {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let status = |server: usize| {
                self.site.ndctl(server, "status").text()
                    + &self.site.ndctl(server, "pool status").text()
            };
            eprintln!("---- {}\n{}{}", self.history.join("\n"), status(0), status(1));
        }
    }
}
