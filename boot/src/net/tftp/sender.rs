//! One TFTP transfer. It owns no socket or clock.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::time::{Duration, Instant};

use super::packet::{self, Packet, ReadRequest};

const PLAIN_BLOCK_BYTES: u64 = 512;
/// Of IP, UDP and TFTP.
const HEADER_BYTES: u64 = 20 + 8 + 4;
const MAX_BLOCK_BYTES: u64 = 65_464;
const MAX_WINDOW_BLOCKS: u64 = 64;
const MAX_WINDOW_BYTES: u64 = 128 << 10;
const MAX_TIMEOUTS: u32 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Delivered,
    /// As UEFI does once it knows the size.
    Aborted,
    TimedOut,
}

pub struct Sender {
    size: u64,
    block_bytes: u64,
    window: usize,
    timeout: Duration,
    /// Packets that are not acknowledged, from block `first` on. Block 0 is the answer to the options.
    pending: VecDeque<Vec<u8>>,
    first: u64,
    is_due: bool,
    timeouts: u32,
    deadline: Instant,
    end: Option<End>,
}

impl Sender {
    pub fn new(request: &ReadRequest, size: u64, mtu: u16, now: Instant) -> Self {
        let fits = u64::from(mtu).saturating_sub(HEADER_BYTES).clamp(8, MAX_BLOCK_BYTES);
        let asked_bytes = request.block_bytes.map(|bytes| bytes.clamp(8, fits));
        let block_bytes = asked_bytes.unwrap_or(PLAIN_BLOCK_BYTES);
        let widest = MAX_WINDOW_BLOCKS.min(MAX_WINDOW_BYTES / block_bytes);
        let window = request.window.map(|blocks| blocks.clamp(1, widest));
        let options = [
            ("blksize", asked_bytes),
            // Some clients take a size of 0 for an error.
            ("tsize", Some(size).filter(|&size| request.wants_size && size > 0)),
            ("timeout", request.timeout_seconds),
            ("windowsize", window),
        ];
        let agreed: Vec<_> =
            options.iter().filter_map(|&(name, value)| Some((name, value?))).collect();
        let mut pending: VecDeque<Vec<u8>> = VecDeque::new();
        if !agreed.is_empty() {
            pending.push_back(packet::option_ack(&agreed));
        }
        Self {
            size,
            block_bytes,
            window: window.unwrap_or(1) as usize,
            timeout: Duration::from_secs(request.timeout_seconds.unwrap_or(1)),
            pending,
            first: if agreed.is_empty() { 1 } else { 0 },
            is_due: true,
            timeouts: 0,
            deadline: now,
            end: None,
        }
    }

    /// When to call [`Self::poll`] if nothing arrives.
    pub fn deadline(&self) -> Instant {
        self.deadline
    }

    pub fn receive(&mut self, bytes: &[u8]) {
        match Packet::parse(bytes) {
            Some(Packet::Ack(number)) => self.acknowledged(number),
            Some(Packet::Error) if self.end.is_none() => self.end = Some(End::Aborted),
            _ => {}
        }
    }

    /// Sends what is due. It reads `file` once, in order.
    pub fn poll(
        &mut self,
        now: Instant,
        file: &mut dyn Read,
        mut send: impl FnMut(&[u8]),
    ) -> io::Result<Option<End>> {
        if self.end.is_none() && !self.is_due && now >= self.deadline {
            self.timeouts += 1;
            self.is_due = true;
            self.end = (self.timeouts >= MAX_TIMEOUTS).then_some(End::TimedOut);
        }
        if self.end.is_none() && self.is_due {
            self.fill(file)?;
            for packet in &self.pending {
                send(packet);
            }
            self.is_due = false;
            self.deadline = now + self.timeout;
        }
        Ok(self.end)
    }

    fn acknowledged(&mut self, number: u16) {
        let count = usize::from(number.wrapping_sub(self.first as u16).wrapping_add(1));
        // Answering a repeated acknowledgement could double every packet from then on, so only a timeout resends.
        if (1..=self.pending.len()).contains(&count) {
            self.pending.drain(..count);
            self.first += count as u64;
            self.is_due = true;
            self.timeouts = 0;
            if self.first > self.last_block() {
                self.end = Some(End::Delivered);
            }
        }
    }

    /// It is short, and so is empty if the size is a multiple of the block's.
    fn last_block(&self) -> u64 {
        self.size / self.block_bytes + 1
    }

    fn fill(&mut self, file: &mut dyn Read) -> io::Result<()> {
        while self.first > 0 && self.pending.len() < self.window {
            let block = self.first + self.pending.len() as u64;
            if block > self.last_block() {
                break;
            }
            let length = self.block_bytes.min(self.size - (block - 1) * self.block_bytes);
            let mut packet = packet::data(block, length as usize);
            file.read_exact(&mut packet[4..])?;
            self.pending.push_back(packet);
        }
        Ok(())
    }
}
