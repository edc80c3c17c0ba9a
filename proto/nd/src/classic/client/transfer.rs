//! One read or write: its windows, and when to start it again.

use crate::classic::{Header, Kind};
use nd_base::{Errno, Op, Request, RequestId, SECTOR};
use std::time::{Duration, Instant};

const PACKET_DATA: u32 = 1024;
const WRITE_WINDOW: u32 = 6 * PACKET_DATA;
/// The first wait for a reply that needs no disk, or for a read, which is harmless to repeat.
const SHORT_WAIT: Duration = Duration::from_millis(80);
const LONGEST_NETWORK_WAIT: Duration = Duration::from_millis(800);
/// The first wait for a write to reach the disk.
const WRITE_WAIT: Duration = Duration::from_millis(400);
const LONGEST_DISK_WAIT: Duration = Duration::from_secs(48);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Nothing,
    Progress,
    End(Result<(), Errno>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Step {
    Send,
    AwaitNetwork(Instant),
    AwaitDisk(Instant),
}

#[derive(Debug)]
pub struct Transfer {
    pub id: RequestId,
    pub buffer: Vec<u8>,
    /// `caddr` counts the bytes received or sent under this seq.
    header: Header,
    step: Step,
    network_timeouts: u32,
    disk_timeouts: u32,
    /// Lengthens each wait by this many 256ths.
    jitter: u32,
}

/// BSD and Linux agree on the numbers up to ERANGE, but for 11.
fn errno_from_bsd(error: u8) -> Errno {
    match error {
        1..=10 | 12..=34 => Errno::from_raw(error.into()),
        69 => Errno::EDQUOT,
        _ => Errno::EIO,
    }
}

impl Transfer {
    /// `header` gives the unit and version, and `buffer` holds the whole request. `restart` begins it.
    pub fn new(
        id: RequestId,
        header: Header,
        request: Request,
        data: &[u8],
        mut buffer: Vec<u8>,
    ) -> Self {
        let kind = if request.op == Op::Write { Kind::Write } else { Kind::Read };
        buffer.clear();
        buffer.extend_from_slice(if kind == Kind::Write { data } else { &[] });
        let blkno = (request.offset / SECTOR) as u32;
        let header = Header { kind, blkno, bcount: request.length, ..header };
        Self {
            id,
            buffer,
            header,
            step: Step::Send,
            network_timeouts: 0,
            disk_timeouts: 0,
            jitter: 0,
        }
    }

    pub fn restart(&mut self, seq: u32, random: &mut fastrand::Rng) {
        match self.step {
            Step::Send => {}
            Step::AwaitNetwork(_) => {
                self.network_timeouts = self.network_timeouts.saturating_add(1)
            }
            Step::AwaitDisk(_) => self.disk_timeouts = self.disk_timeouts.saturating_add(1),
        }
        if self.header.kind == Kind::Read {
            self.buffer.clear();
        }
        self.header.seq = seq;
        self.header.caddr = 0;
        self.step = Step::Send;
        self.jitter = random.u32(0..=64);
    }

    pub fn seq(&self) -> u32 {
        self.header.seq
    }

    pub fn bytes_read(&self) -> Option<&[u8]> {
        (self.header.kind == Kind::Read).then_some(&self.buffer)
    }

    pub fn is_answered_by(&self, reply: &Header) -> bool {
        (reply.seq, reply.blkno) == (self.header.seq, self.header.blkno)
    }

    pub fn waits_for_disk_since(&self) -> Option<Instant> {
        if let Step::AwaitDisk(since) = self.step { Some(since) } else { None }
    }

    pub fn restart_disk_wait(&mut self, now: Instant) {
        if let Step::AwaitDisk(since) = &mut self.step {
            *since = now;
        }
    }

    /// The server is back. If it was only paused, its reply is about to come; if not, it has forgotten us.
    pub fn reset_backoff(&mut self, now: Instant) {
        self.network_timeouts = 0;
        self.disk_timeouts = 0;
        if self.step != Step::Send {
            self.step = Step::AwaitNetwork(now);
        }
    }

    pub fn deadline(&self, disk_time: Duration) -> Option<Instant> {
        let least = if self.header.kind == Kind::Write { WRITE_WAIT } else { SHORT_WAIT };
        let (since, first, timeouts, longest) = match self.step {
            Step::Send => return None,
            Step::AwaitNetwork(since) => {
                (since, SHORT_WAIT, self.network_timeouts, LONGEST_NETWORK_WAIT)
            }
            Step::AwaitDisk(since) => {
                (since, least.max(disk_time * 2), self.disk_timeouts, LONGEST_DISK_WAIT)
            }
        };
        let wait = first.saturating_mul(1 << timeouts.min(16)).min(longest);
        Some(since + wait + wait * self.jitter / 256)
    }

    pub fn emit(&mut self, now: Instant, packet: &mut [u8]) -> Option<usize> {
        let Header { kind, caddr, bcount, .. } = self.header;
        if self.step != Step::Send {
            return None;
        } else if kind == Kind::Read {
            self.step = if caddr == 0 { Step::AwaitDisk(now) } else { Step::AwaitNetwork(now) };
            return Some(self.header.emit(&[], packet));
        }
        let end = bcount.min(caddr + PACKET_DATA);
        let data = self.buffer.get(caddr as usize..end as usize)?;
        if end == bcount {
            self.step = Step::AwaitDisk(now);
        } else if end.is_multiple_of(WRITE_WINDOW) {
            self.step = Step::AwaitNetwork(now);
        }
        let header = Header { wait: self.step != Step::Send, ccount: end - caddr, ..self.header };
        self.header.caddr = end;
        Some(header.emit(data, packet))
    }

    /// `data` may have padding after it.
    pub fn on_reply(&mut self, now: Instant, reply: &Header, data: &[u8]) -> Outcome {
        let Header { kind, caddr, bcount, .. } = self.header;
        if reply.kind == Kind::Error {
            return Outcome::End(Err(errno_from_bsd(reply.error)));
        } else if reply.kind != kind {
            return Outcome::Nothing;
        } else if kind == Kind::Write {
            if reply.caddr != caddr || self.step == Step::Send {
                return Outcome::Nothing;
            }
            self.step = Step::Send;
        } else {
            let fits = (1..=PACKET_DATA.min(bcount - caddr)).contains(&reply.ccount);
            match data.get(..reply.ccount as usize).filter(|_| fits && reply.caddr == caddr) {
                Some(data) => self.buffer.extend_from_slice(data),
                None => {
                    // A packet is lost, but the disk has done its part.
                    if self.waits_for_disk_since().is_some() {
                        self.step = Step::AwaitNetwork(now);
                    }
                    return Outcome::Nothing;
                }
            }
            self.header.caddr += reply.ccount;
            self.step = if reply.wait { Step::Send } else { Step::AwaitNetwork(now) };
        }
        match (reply.error, reply.resid) {
            _ if self.header.caddr < bcount => Outcome::Progress,
            (0, 0) => Outcome::End(Ok(())),
            (error, _) => Outcome::End(Err(errno_from_bsd(error))),
        }
    }
}
