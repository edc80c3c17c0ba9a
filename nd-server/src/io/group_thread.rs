//! A poll group's loop. It spins briefly while there is work, and otherwise sleeps.

use super::group::Units;
use crate::io::door::{Door, Event};
use crate::model::message::CoreMail;
use crate::model::message::ToGroup;
use nd_base::Transport;
use nd_control::status::{Counters, OpenUnit, SessionStatus};
use nd_sys::{Mailbox, Postbox, wait_readable};
use std::time::{Duration, Instant};
use std::{collections::BTreeMap, os::fd::AsFd, sync::mpsc, thread};

/// Long enough for a nearby client's next request, which then costs no wake-up.
const SPIN: Duration = Duration::from_micros(60);
/// How long a spinning group goes without polling its other descriptors.
const POLL_INTERVAL: Duration = Duration::from_micros(100);
/// The mailbox and the disks come before the doors in a wait.
const OWN_FDS: usize = 3;

#[derive(Debug)]
pub enum GroupMail {
    FromCore(ToGroup),
    Report(mpsc::Sender<Report>),
}

#[derive(Debug)]
pub struct Report {
    pub carried: BTreeMap<Transport, Counters>,
    pub open_units: Vec<OpenUnit>,
    pub sessions: Vec<SessionStatus>,
    pub resent_packets: Vec<(Transport, u64)>,
}

pub struct Group {
    pub number: usize,
    pub units: Units,
    /// At most [`MOST_DOORS`](super::group::MOST_DOORS).
    pub doors: Vec<Box<dyn Door>>,
    pub mailbox: Mailbox<GroupMail>,
    pub core: Postbox<CoreMail>,
}

impl Group {
    pub fn run(mut self) -> ! {
        nd_sys::close_in_background();
        // No client is answered before the table is known.
        while wait_readable([Some(self.mailbox.as_fd())], None) == 0 {}
        // With one processor, spinning only keeps the client or the kernel from running.
        let spin = if thread::available_parallelism().is_ok_and(|count| count.get() > 1) {
            SPIN
        } else {
            Duration::ZERO
        };
        let mut spin_until: Instant = Instant::now();
        let mut polled_at: Instant = spin_until;
        let mut busy_doors: u16 = 0;
        loop {
            let mut now = Instant::now();
            // While it spins it asks the busy doors directly, which is quicker than asking which are ready.
            let ready = if now < spin_until && now < polled_at + POLL_INTERVAL && busy_doors != 0 {
                busy_doors
            } else {
                let ready = self.wait(now, now < spin_until);
                now = Instant::now();
                polled_at = now;
                ready
            };
            match self.round(now, ready) {
                // Spinning would only take processor time from the kernel's side of those requests.
                _ if self.units.waits_for_disks() => spin_until = now,
                0 if now < spin_until => thread::yield_now(),
                0 => {}
                busy => {
                    spin_until = Instant::now() + spin;
                    busy_doors = busy;
                }
            }
        }
    }

    fn wait(&mut self, now: Instant, is_spinning: bool) -> u16 {
        let deadline: Option<Instant> = if is_spinning || self.units.has_work() {
            Some(now)
        } else {
            self.doors.iter_mut().filter_map(|door| door.prepare_to_sleep(now)).min()
        };
        let own = [Some(self.mailbox.as_fd())].into_iter().chain(self.units.disk_fds());
        wait_readable(own.chain(self.doors.iter().map(|door| door.fd())), deadline)
    }

    /// Runs one round. `ready` has a bit for each descriptor of `wait`. Returns the bits of the doors worth spinning for.
    fn round(&mut self, now: Instant, ready: u16) -> u16 {
        self.units.now = now;
        if ready & 1 != 0 {
            self.read_mail();
            self.deliver_events(now);
        }
        let mut busy = 0;
        self.each_door(|door, number, units| {
            let bit = 1 << (OWN_FDS + number);
            if door.receive(now, ready & bit != 0, units) {
                busy |= bit;
            }
        });
        self.units.poll_disks(now);
        self.deliver_events(now);
        self.each_door(|door, _, units| door.transmit(now, units));
        for message in self.units.messages_for_core() {
            self.core.post(CoreMail::FromGroup(self.number, message));
        }
        busy
    }

    fn each_door(&mut self, mut call: impl FnMut(&mut dyn Door, usize, &mut Units)) {
        for (number, door) in self.doors.iter_mut().enumerate() {
            self.units.select_door(number);
            call(door.as_mut(), number, &mut self.units);
        }
    }

    fn deliver_events(&mut self, now: Instant) {
        while let Some((number, event)) = self.units.next_event() {
            match number.and_then(|number| Some((number, self.doors.get_mut(number)?))) {
                Some((number, door)) => {
                    self.units.select_door(number);
                    door.on_event(now, event, &mut self.units);
                }
                None => {
                    self.each_door(|door, _, units| door.on_event(now, Event::StateChanged, units))
                }
            }
        }
    }

    fn read_mail(&mut self) {
        for mail in self.mailbox.drain() {
            match mail {
                GroupMail::FromCore(message) => self.units.on_message(message),
                GroupMail::Report(reply) => {
                    let named = |session: SessionStatus| SessionStatus {
                        client: self.units.layout().name_of(session.address).to_string(),
                        ..session
                    };
                    let sessions =
                        self.doors.iter().flat_map(|door| door.sessions()).map(named).collect();
                    let _ = reply.send(Report {
                        carried: self.units.carried(),
                        open_units: self.units.open_units(),
                        sessions,
                        resent_packets: self
                            .doors
                            .iter()
                            .filter_map(|door| door.resent_packets())
                            .collect(),
                    });
                }
            }
        }
    }
}
