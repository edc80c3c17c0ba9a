//! How long the path takes, and how much may be on it.

use super::ACK_DELAY;
use std::time::{Duration, Instant};

#[derive(Debug, Default)]
pub struct RoundTrip {
    pub smoothed: Option<Duration>,
    variation: Duration,
    latest: Duration,
    least: Option<Duration>,
}

impl RoundTrip {
    const UNMEASURED: Duration = Duration::from_millis(30);

    /// The averages of RFC 6298.
    pub fn measure(&mut self, sample: Duration) {
        self.latest = sample;
        self.least = Some(self.least.map_or(sample, |least| least.min(sample)));
        match self.smoothed {
            None => {
                self.smoothed = Some(sample);
                self.variation = sample / 2;
            }
            Some(smoothed) => {
                self.smoothed = Some((smoothed * 7 + sample) / 8);
                self.variation = (self.variation * 3 + smoothed.abs_diff(sample)) / 4;
            }
        }
    }

    /// More bytes than this on the path would only queue at the peer, in front of its other clients' requests.
    pub fn most_in_flight(&self) -> u64 {
        const SPARE: u64 = 256 << 10;
        const BYTES_PER_MICROSECOND: u64 = 4000;
        SPARE + self.least.unwrap_or(Self::UNMEASURED).as_micros() as u64 * BYTES_PER_MICROSECOND
    }

    /// A packet that a later one has overtaken is lost once it is this old.
    pub fn reordering_limit(&self) -> Duration {
        self.smoothed.unwrap_or(Self::UNMEASURED).max(self.latest) * 9 / 8
    }

    /// An answer that takes longer than this is overdue.
    pub fn timeout(&self) -> Duration {
        self.smoothed.unwrap_or(Self::UNMEASURED) + self.variation * 4 + ACK_DELAY * 2
    }
}

/// Slow start, then additive increase and multiplicative decrease. All sizes are bytes of payload.
#[derive(Debug)]
pub struct Window {
    size: u64,
    slow_start_until: u64,
    /// When the window was last reduced. Losses of packets sent before then do not reduce it again.
    reduced_at: Option<Instant>,
}

impl Default for Window {
    fn default() -> Self {
        Self { size: 48 << 10, slow_start_until: u64::MAX, reduced_at: None }
    }
}

impl Window {
    /// Enough that a loss is usually shown by the packets behind it, with no wait for a timer.
    const MIN_PACKETS: u64 = 6;

    pub fn size(&self, packet: u64) -> u64 {
        self.size.max(packet * Self::MIN_PACKETS)
    }

    fn is_recovering(&self, sent_at: Instant) -> bool {
        self.reduced_at.is_some_and(|reduced_at| sent_at <= reduced_at)
    }

    /// Only for packets that were sent while the window was in real use.
    pub fn on_delivered(&mut self, bytes: u64, sent_at: Instant, packet: u64) {
        if !self.is_recovering(sent_at) {
            let size = self.size(packet);
            let is_slow_start: bool = size < self.slow_start_until;
            let increase: u64 = if is_slow_start { bytes } else { (packet * bytes).div_ceil(size) };
            self.size = size + increase;
        }
    }

    pub fn limit_to(&mut self, most: u64) {
        self.size = self.size.min(most);
    }

    pub fn on_lost(&mut self, now: Instant, sent_at: Instant, packet: u64) {
        if !self.is_recovering(sent_at) {
            // Slow start overshoots by up to double.
            let tenths = if self.size < self.slow_start_until { 5 } else { 7 };
            self.size = self.size(packet) * tenths / 10;
            self.slow_start_until = self.size;
            self.reduced_at = Some(now);
        }
    }
}
