//! NVMe/TCP.

mod queue;

use super::target::Target;
use crate::doors::flags::{STOCK_CLIENTS, listen_flag};
use crate::doors::stream::{self, CloseReason, Connection, Steering, Streams};
use crate::doors::{Bound, Host, Offer, Protocol};
use crate::io::door::{Door, Event};
use crate::io::group::Units;
use crate::model::listen::Listen;
use clap::{Arg, ArgMatches};
use nd_base::Transport;
use nd_control::status::SessionStatus;
use nd_sys::keyed::Key;
use nvmf::Fabric;
use queue::{Queue, Turn};
use std::{io, net::TcpListener, os::fd::BorrowedFd, time::Instant};

const _: () = assert!(
    nvmf::MAX_TRANSFER <= nd_proto::extended::MAX_TRANSFER,
    "a command fits a group's buffer"
);

/// The setting of NVMe/TCP.
#[derive(Debug, Default)]
pub(crate) struct NvmeTcp {
    pub listen: Option<Listen>,
}

impl Protocol for NvmeTcp {
    fn transport(&self) -> Transport {
        Transport::NvmeTcp
    }

    fn flags(&self) -> Vec<Arg> {
        let help = "Where to serve NVMe/TCP; on means every address, port 4420 [default: off]";
        vec![listen_flag("nvme-tcp", help).help_heading(STOCK_CLIENTS)]
    }

    fn configure(&mut self, flags: &ArgMatches) -> Result<(), String> {
        self.listen = flags.get_one("nvme-tcp").copied();
        Ok(())
    }

    fn offer(&self, _: &Host) -> Option<Offer> {
        Offer::off_by_default(self.listen, nvmf::PORT)
    }

    fn bind(&self, offer: Offer, _: &Host) -> io::Result<Bound> {
        let listener: TcpListener = offer.bind_tcp()?;
        Ok(Bound::then(|host| {
            stream::listen(Transport::NvmeTcp, listener, host, Steering::ByAddress, TcpDoor::new)
        }))
    }
}

struct TcpDoor {
    streams: Streams<Queue>,
    target: Target,
}

impl TcpDoor {
    fn new(streams: Streams<Queue>) -> Self {
        Self { streams, target: Target::new(Instant::now(), Fabric::Tcp) }
    }

    fn serve(&mut self, now: Instant, units: &mut Units) {
        self.target.poll(now, units);
        while let Some(answer) = self.target.answers.pop_front() {
            let key = answer.exchange.queue;
            let Some(Connection { wire, state, .. }) = self.streams.schedule(key) else {
                if let Some(buffer) = answer.exchange.buffer {
                    units.return_buffer(buffer);
                }
                continue;
            };
            let has_connected: bool = state.send(answer, wire, units);
            if has_connected && let Err(why) = self.streams.establish(key) {
                self.close(key, &why, units);
            }
        }
        while let Some((key, why)) = self.streams.next_to_close() {
            self.close(key, &why, units);
        }
        while let Some(key) = self.target.dropped.pop() {
            self.close(key, &CloseReason::Lost, units);
        }
        for _ in 0..self.streams.active_count() {
            let Some((key, Connection { wire, state, .. })) = self.streams.next_active(now) else {
                continue;
            };
            let outcome =
                state.advance(&mut Turn { now, key, wire, target: &mut self.target, units });
            if let Err(why) = outcome.and_then(|()| self.streams.end_turn(key, units)) {
                self.close(key, &why, units);
            }
        }
    }

    fn close(&mut self, key: Key, why: &CloseReason, units: &mut Units) {
        if let Some(queue) = self.streams.remove(key, why, units) {
            queue.end(units);
        }
        self.target.remove_queue(key, units);
    }
}

impl Door for TcpDoor {
    fn fd(&self) -> Option<BorrowedFd<'_>> {
        self.streams.fd()
    }

    fn receive(&mut self, now: Instant, is_readable: bool, units: &mut Units) -> bool {
        self.streams.poll(now, is_readable, Queue::new);
        self.serve(now, units);
        self.streams.is_busy()
    }

    fn on_event(&mut self, now: Instant, event: Event, units: &mut Units) {
        self.target.on_event(now, event, units);
    }

    fn transmit(&mut self, now: Instant, units: &mut Units) {
        self.serve(now, units);
    }

    fn prepare_to_sleep(&mut self, now: Instant) -> Option<Instant> {
        self.streams.deadline(now).into_iter().chain(self.target.deadline(now)).min()
    }

    fn sessions(&self) -> Vec<SessionStatus> {
        self.target.sessions()
    }
}
