//! Two streams joined by a made-up network.

use super::*;
use std::collections::BTreeMap;

#[derive(Clone, Copy)]
struct Network {
    loss_percent: u32,
    repeat_percent: u32,
    jitter_micros: u64,
    mtu: usize,
}

const CLEAN: Network = Network { loss_percent: 0, repeat_percent: 0, jitter_micros: 0, mtu: 1472 };

struct Pair {
    now: Instant,
    ends: [Stream; 2],
    random: fastrand::Rng,
    /// By arrival time, then order of sending: the end that gets it, and the packet.
    travelling: BTreeMap<(Instant, u64), (usize, Vec<u8>)>,
    packets: u64,
}

impl Pair {
    fn new(seed: u64) -> Self {
        let now = Instant::now();
        let ends = [false, true].map(|from_server| {
            let mut stream = Stream::new(now, MIN_STREAM, seed).unwrap();
            stream.start(now, Envelope { from_server, channel: 1, session: 2 }, 1472);
            stream
        });
        Self {
            now,
            ends,
            random: fastrand::Rng::with_seed(seed),
            travelling: BTreeMap::new(),
            packets: 0,
        }
    }

    fn step(&mut self, network: Network) {
        let mut buffer = [0; 1472];
        for (from, end) in self.ends.iter_mut().enumerate() {
            while let Some(length) = end.emit(self.now, &mut buffer) {
                for _ in 0..=u32::from(self.random.u32(0..100) < network.repeat_percent) {
                    self.packets += 1;
                    let arrival = self.now
                        + Duration::from_micros(100 + self.random.u64(0..=network.jitter_micros));
                    if length <= network.mtu && self.random.u32(0..100) >= network.loss_percent {
                        self.travelling
                            .insert((arrival, self.packets), (1 - from, buffer[..length].to_vec()));
                    }
                }
            }
        }
        let arrival = self.travelling.first_key_value().map(|((at, _), _)| *at);
        let next = self.ends.iter().filter_map(Stream::deadline).chain(arrival).min();
        self.now = self.now.max(next.expect("the streams have stalled"));
        while let Some(due) =
            self.travelling.first_entry().filter(|entry| entry.key().0 <= self.now)
        {
            let (to, packet) = due.remove();
            self.ends[to].receive(self.now, &Packet::parse(&packet).unwrap().body);
        }
    }

    /// Sends `length` random bytes each way, and checks that just those arrive.
    fn exchange(&mut self, network: Network, length: usize) {
        let mut data = vec![0; length];
        self.random.fill(&mut data);
        let mut written = [0; 2];
        let mut read = [0; 2];
        let give_up = self.now + Duration::from_secs(120);
        loop {
            for (side, end) in self.ends.iter_mut().enumerate() {
                let more = end.room().min(length - written[side]);
                end.sender.write(&data[written[side]..][..more]);
                written[side] += more;
                while let piece @ [_, ..] = end.peek(usize::MAX) {
                    assert!(piece == &data[read[side]..][..piece.len()]);
                    read[side] += piece.len();
                    end.consume(piece.len());
                }
            }
            if read == [length; 2] {
                return;
            }
            assert!(self.now < give_up);
            self.step(network);
        }
    }
}

#[test]
fn a_clean_path_needs_no_resend_and_carries_full_packets() {
    let mut pair = Pair::new(1);
    pair.exchange(CLEAN, 2 << 20);
    assert_eq!((pair.ends[0].resent_packets(), pair.ends[0].sender.path.proven()), (0, 1472));
}

#[test]
fn only_what_was_lost_is_sent_again() {
    let mut pair = Pair::new(2);
    pair.exchange(Network { loss_percent: 5, ..CLEAN }, 4 << 20);
    let percent = 100 * pair.ends[0].resent_packets() / ((4 << 20) / 1416);
    assert!((3..=8).contains(&percent), "{percent}% were resent");
}

#[test]
fn every_byte_arrives_once_and_in_order_on_a_bad_network() {
    for seed in 0..40 {
        let network = Network {
            loss_percent: seed % 4 * 10,
            repeat_percent: 20,
            jitter_micros: 3000,
            ..CLEAN
        };
        Pair::new(seed.into()).exchange(network, 600_000);
    }
}

#[test]
fn a_path_that_silently_drops_large_packets_is_measured_again() {
    let mut pair = Pair::new(3);
    pair.exchange(CLEAN, 100_000);
    let narrow = Network { mtu: 1200, ..CLEAN };
    pair.exchange(narrow, 100_000);
    let settled = pair.now + Duration::from_secs(2);
    while pair.now < settled {
        pair.step(narrow);
    }
    assert!((1192..=1200).contains(&pair.ends[0].sender.path.proven()));
}

#[test]
fn a_peer_that_returns_after_two_hours_is_reached_within_half_a_second() {
    let mut pair = Pair::new(4);
    pair.exchange(CLEAN, 100_000);
    pair.ends[0].sender.write(b"waiting");
    let back = pair.now + Duration::from_secs(7200);
    while pair.ends[0].deadline().is_none_or(|at| at < back) {
        pair.step(Network { loss_percent: 100, ..CLEAN });
    }
    assert!(pair.ends[0].silent_since().is_some());
    while pair.ends[1].peek(7) != b"waiting" {
        pair.step(CLEAN);
    }
    assert!(pair.now - back <= MAX_RETRY + Duration::from_millis(1));
}
