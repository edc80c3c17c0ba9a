use std::time::{Duration, Instant};

use super::{End, Packet, ReadRequest, Sender};

fn request(options: &str) -> ReadRequest {
    let bytes = format!("\0\x01vmlinuz\0OCTET\0{}", options.replace(' ', "\0"));
    let Some(Packet::Read(request)) = Packet::parse(bytes.as_bytes()) else { panic!("{bytes:?}") };
    request
}

fn ack(block: u64) -> Vec<u8> {
    [[0, 4], (block as u16).to_be_bytes()].concat()
}

fn poll(sender: &mut Sender, now: Instant) -> (Vec<Vec<u8>>, Option<End>) {
    let mut sent = Vec::new();
    let end = sender.poll(now, &mut std::io::repeat(7), |packet| sent.push(packet.to_vec()));
    (sent, end.unwrap())
}

fn first_packet(options: &str, mtu: u16) -> String {
    let now = Instant::now();
    let (sent, _) = poll(&mut Sender::new(&request(options), 3, mtu, now), now);
    assert_eq!(sent.len(), 1);
    String::from_utf8_lossy(&sent[0][1..]).replace('\0', " ")
}

#[test]
fn options_are_cut_to_what_fits_and_odd_ones_ignored() {
    assert_eq!(
        first_packet("BlkSize 65464 tsize 0 windowsize 999 timeout 3 colour red ", 1500),
        "\x06blksize 1468 tsize 3 timeout 3 windowsize 64 "
    );
    assert_eq!(
        first_packet("blksize 65464 windowsize 64 ", 9000),
        "\x06blksize 8968 windowsize 14 "
    );
    assert_eq!(
        first_packet("blksize 7 timeout 0 windowsize x tsize", 1500),
        "\x03 \x01\x07\x07\x07"
    );
}

/// Fetches `size` bytes as RFC 7440 says, over a link that loses and repeats `percent` of packets both ways.
fn fetch(size: usize, block_bytes: usize, window: u64, percent: u8, seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    let file: Vec<u8> = std::iter::repeat_with(|| random.u8(..)).take(size).collect();
    let request = request(&format!("blksize {block_bytes} windowsize {window} "));
    let mut now = Instant::now();
    let mut unread = &file[..];
    let mut sender = Sender::new(&request, size as u64, 1500, now);
    let mut got = Vec::<u8>::new();
    let mut last = 0;
    let mut acknowledged = 0;
    let mut is_whole = false;
    let mut copies = || {
        [0, 2]
            .get(usize::from(random.u8(..100).checked_div(percent).unwrap_or(2)))
            .map_or(1, |n| *n)
    };
    let mut count = 0;
    loop {
        let mut sent = Vec::new();
        if let Some(end) = sender.poll(now, &mut unread, |p| sent.push(p.to_vec())).unwrap() {
            assert!(end == End::Delivered && is_whole && got == file, "{end:?}, seed {seed}");
            let blocks = (size / block_bytes + 2) as u64;
            assert!(
                count <= blocks * if percent == 0 { 1 } else { 4 } + 8 * window,
                "{count} packets"
            );
            return;
        }
        count += sent.len() as u64;
        if sent.is_empty() {
            now = sender.deadline();
        }
        for packet in sent {
            for _ in 0..copies() {
                let is_next = packet[1] == 3 && packet[2..4] == ack(last + 1)[2..];
                if is_next {
                    got.extend(&packet[4..]);
                    last += 1;
                    is_whole = packet.len() - 4 < block_bytes;
                }
                if !is_next || is_whole || last - acknowledged == window {
                    acknowledged = last;
                    for _ in 0..copies() {
                        sender.receive(&ack(last));
                    }
                }
            }
        }
    }
}

#[test]
fn files_arrive_whole_despite_loss_and_repeats() {
    for seed in 0..50 {
        for size in [0, 1, 511, 512, 513, 2048, 40_000] {
            for window in [1, 4, 16] {
                fetch(size, 512, window, 4, seed);
            }
        }
    }
}

#[test]
fn block_numbers_roll_over() {
    for (blocks, window, percent) in [(65_535, 1, 0), (65_536, 7, 0), (140_000, 16, 1)] {
        fetch(blocks * 8, 8, window, percent, 1);
    }
}

#[test]
fn an_error_after_the_size_ends_it_with_no_data() {
    let now = Instant::now();
    let mut sender = Sender::new(&request("tsize 0 "), 5000, 1500, now);
    assert_eq!(poll(&mut sender, now), (vec![b"\0\x06tsize\x005000\0".to_vec()], None));
    sender.receive(b"\0\x05\0\x08User aborted\0");
    assert_eq!(poll(&mut sender, now), (vec![], Some(End::Aborted)));
}

#[test]
fn stray_acknowledgements_send_nothing_and_silence_ends_it() {
    let start = Instant::now();
    let mut sender = Sender::new(&request(""), 5000, 1500, start);
    poll(&mut sender, start);
    for block in [0, 2, 65_535] {
        sender.receive(&ack(block));
    }
    assert_eq!(poll(&mut sender, start), (vec![], None));
    let after = |seconds| start + Duration::from_secs(seconds);
    for seconds in 1..8 {
        assert_eq!(poll(&mut sender, after(seconds)).0[0][..4], [0, 3, 0, 1]);
    }
    assert_eq!(poll(&mut sender, after(8)), (vec![], Some(End::TimedOut)));
}
