//! A network that does its worst, with a lane for each transport.

use nd_base::Transport;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

pub const LANES: [Transport; 2] = [Transport::Udp, Transport::Ip];
pub const MAX_PACKET: usize = 1472;

#[derive(Clone, Debug)]
pub struct Packet {
    pub lane: usize,
    pub is_for_server: bool,
    pub bytes: Vec<u8>,
}

/// Chances are in thousandths.
#[derive(Clone, Copy, Debug, Default)]
pub struct Weather {
    loss: u32,
    repeats: u32,
    damage: u32,
    long_delay: u32,
    jitter_micros: u64,
    /// Bytes by which the path is narrower than both ends believe.
    narrowing: usize,
}

impl Weather {
    pub fn random(random: &mut fastrand::Rng) -> Self {
        let mut sometimes = |most: u32| if random.bool() { random.u32(..=most) } else { 0 };
        Self {
            loss: sometimes(250),
            repeats: sometimes(300),
            damage: sometimes(50),
            long_delay: sometimes(100),
            jitter_micros: sometimes(5000).into(),
            narrowing: sometimes(900) as usize,
        }
    }
}

pub struct Network {
    pub now: Instant,
    pub weather: Weather,
    /// By lane and direction: until when nothing gets through, and whether packets are held until later or lost.
    cuts: [[(Instant, bool); 2]; 2],
    random: fastrand::Rng,
    travelling: BTreeMap<(Instant, u64), Packet>,
    pub sent: u64,
}

impl Network {
    pub fn new(now: Instant, mut random: fastrand::Rng) -> Self {
        Self {
            now,
            weather: Weather::random(&mut random),
            cuts: [[(now, false); 2]; 2],
            random,
            travelling: BTreeMap::new(),
            sent: 0,
        }
    }

    /// Cuts some lanes, in one direction or both.
    pub fn cut(&mut self, length: Duration) {
        let holds = self.random.bool();
        for cut in self.cuts.as_flattened_mut() {
            if self.random.bool() {
                *cut = (self.now + length, holds);
            }
        }
    }

    pub fn heal(&mut self) {
        self.weather = Weather::default();
        self.cuts = [[(self.now, false); 2]; 2];
    }

    fn chance(&mut self, thousandths: u32) -> bool {
        self.random.u32(..1000) < thousandths
    }

    pub fn send(&mut self, packet: Packet) {
        let (weather, (cut_until, holds)) =
            (self.weather, self.cuts[packet.lane][usize::from(packet.is_for_server)]);
        let is_cut = self.now < cut_until;
        for _ in 0..=u8::from(self.chance(weather.repeats)) {
            let mut delay = Duration::from_micros(50 + self.random.u64(..=weather.jitter_micros));
            if is_cut || self.chance(weather.long_delay) {
                let most_millis = 1 << self.random.u32(..18);
                delay += cut_until.saturating_duration_since(self.now)
                    + Duration::from_millis(self.random.u64(..most_millis));
            }
            let mut copy = packet.clone();
            if self.chance(weather.damage) {
                copy.bytes[self.random.usize(..packet.bytes.len())] ^= self.random.u8(1..);
            }
            self.sent += 1;
            if !(is_cut && !holds
                || self.chance(weather.loss)
                || packet.bytes.len() > MAX_PACKET - weather.narrowing)
            {
                self.travelling.insert((self.now + delay, self.sent), copy);
            }
        }
    }

    pub fn next_arrival(&self) -> Option<Instant> {
        self.travelling.first_key_value().map(|((at, _), _)| *at)
    }

    pub fn take_arrived(&mut self) -> Option<Packet> {
        self.travelling
            .first_entry()
            .filter(|first| first.key().0 <= self.now)
            .map(|first| first.remove())
    }
}
