use super::*;

const MS: Duration = Duration::from_millis(1);

/// A client that has opened nd0 under version 3, and a clock.
struct Rig {
    client: Client,
    now: Instant,
    events: Vec<String>,
    read: Vec<u8>,
}

fn header(packet: &[u8]) -> Header {
    Header::parse(packet).unwrap().0
}

impl Rig {
    fn new() -> Self {
        let mut client = Client::new(UnitName::ROOT, false, 1);
        client.seq = 0;
        let mut rig = Self { client, now: Instant::now(), events: vec![], read: vec![] };
        rig.client.connect(rig.now);
        let mut query = [0; 28];
        query[..16].copy_from_slice(&[1, 0, 0, 0, 0, 0, 0, 1, 0x10, 0, 0, 0, 0, 0, 0, 4]);
        assert_eq!(rig.sent(), [query]);
        let mut answer = [&query[..], &[0, 0, 0x40, 0], &[0xee; 8]].concat();
        answer[0] = 0x19;
        answer[3] = 0x13;
        answer[27] = 4;
        rig.on_reply(&answer);
        assert!(rig.open().contains("size: 8388608"));
        rig
    }

    fn open(&mut self) -> String {
        self.client.open();
        let mut opened = String::new();
        self.client.deliver(&mut |event| opened = format!("{event:?}"));
        self.events.clear();
        opened
    }

    fn sent(&mut self) -> Vec<Vec<u8>> {
        let mut buffer = [0; 2048];
        std::iter::from_fn(|| self.client.emit(self.now, &mut buffer).map(|n| buffer[..n].to_vec()))
            .collect()
    }

    fn on_reply(&mut self, packet: &[u8]) {
        self.client.receive(self.now, packet, &mut |event| match event {
            LinkEvent::Data { bytes, .. } => self.read = bytes.to_vec(),
            LinkEvent::Done { result, .. } => self.events.push(format!("{result:?}")),
            other => self.events.push(format!("{other:?}")),
        });
    }

    fn reply(&mut self, header: Header, data: &[u8]) {
        let mut packet = [0; 2048];
        let header =
            Header { done: header.kind != Kind::Error, ccount: data.len() as u32, ..header };
        let length = header.emit(data, &mut packet);
        self.on_reply(&packet[..length + 6]);
    }

    fn start(&mut self, op: Op, length: u32) -> Vec<Vec<u8>> {
        let data = vec![7; length as usize];
        assert!(self.client.submit(RequestId(0), Request::new(op, 1024, length), &data));
        self.sent()
    }

    /// Runs until a request is repeated, or for `limit`. Size queries are answered if the server is up.
    fn repeat_within(&mut self, limit: Duration, is_up: bool) -> Option<Header> {
        let end = self.now + limit;
        while let Some(at) = self.client.deadline(self.now).filter(|at| *at <= end) {
            self.now = self.now.max(at);
            let (queries, others): (Vec<_>, Vec<_>) =
                self.sent().iter().map(|sent| header(sent)).partition(|sent| sent.bcount == 4);
            if is_up {
                for query in queries {
                    self.reply(query, &[0, 0, 64, 0]);
                }
            }
            if let Some(repeat) = others.first() {
                return Some(*repeat);
            }
        }
        self.now = end;
        None
    }
}

#[test]
fn a_read_continues_under_its_seq_whatever_the_window() {
    for window in 1..=12 {
        let mut rig = Rig::new();
        let mut expected = [0; 28];
        expected[..16].copy_from_slice(&[1, 0, 0, 3, 0, 0, 0, 2, 0, 0, 0, 2, 0, 0, 0x20, 0]);
        assert_eq!(rig.start(Op::Read, 8192), [expected]);
        let request = header(&expected);
        for count in 1..=8 {
            let data = Header { caddr: (count - 1) * 1024, wait: count % window == 0, ..request };
            rig.reply(data, &[count as u8; 1024]);
            rig.reply(data, &[0xff; 1024]);
            expected[22] = count as u8 * 4;
            assert_eq!(rig.sent(), vec![expected; usize::from(data.wait && count < 8)]);
        }
        assert_eq!(rig.events, ["Ok(())"]);
        assert_eq!(rig.read, (1..=8).flat_map(|byte| [byte; 1024]).collect::<Vec<u8>>());
        assert_eq!((rig.client.deadline(rig.now), rig.client.silent_since()), (None, None));
    }
}

#[test]
fn a_write_goes_in_windows_of_six() {
    let mut rig = Rig::new();
    let first = rig.start(Op::Write, 7680);
    assert_eq!(first.iter().map(|packet| packet[0]).collect::<Vec<_>>(), [2, 2, 2, 2, 2, 0x0a]);
    let request = header(&first[0]);
    rig.reply(Header { caddr: 7680, ..request }, &[]);
    assert!(rig.sent().is_empty() && rig.events.is_empty());
    rig.reply(Header { caddr: 6144, ..request }, &[]);
    let last =
        [10, 0, 0, 3, 0, 0, 0, 2, 0, 0, 0, 2, 0, 0, 30, 0, 0, 0, 0, 0, 0, 0, 28, 0, 0, 0, 2, 0];
    assert_eq!(rig.sent()[1..], [[&last[..], &[7; 512]].concat()]);
    rig.reply(Header { caddr: 7680, ..request }, &[]);
    assert_eq!(rig.events, ["Ok(())"]);
}

#[test]
fn a_gap_restarts_the_whole_read_under_a_new_seq() {
    let mut rig = Rig::new();
    let old = header(&rig.start(Op::Read, 3072)[0]);
    for caddr in [0, 2048] {
        rig.reply(Header { caddr, ..old }, &[1; 1024]);
    }
    let new = rig.repeat_within(100 * MS, true).unwrap();
    assert_eq!(new, Header { seq: old.seq + 1, ..old });
    for caddr in [0, 1024, 2048] {
        rig.reply(Header { caddr, ..old }, &[1; 1024]);
        rig.reply(Header { caddr, ..new }, &[2; 1024]);
    }
    assert_eq!(rig.read, [2; 3072]);
}

#[test]
fn refusals_and_disk_errors_fail_only_their_request() {
    let mut rig = Rig::new();
    for (kind, error, resid) in
        [(Kind::Error, 6, 0), (Kind::Read, 5, 0), (Kind::Read, 57, 0), (Kind::Read, 0, 512)]
    {
        let request = header(&rig.start(Op::Read, 512)[0]);
        rig.reply(Header { kind, error, resid, ..request }, &[1; 512]);
    }
    let request = header(&rig.start(Op::Write, 512)[0]);
    rig.reply(Header { error: 28, caddr: 512, ..request }, &[]);
    assert_eq!(rig.events, ["Err(ENXIO)", "Err(EIO)", "Err(EIO)", "Err(EIO)", "Err(ENOSPC)"]);
    assert!(rig.read.is_empty());
}

#[test]
fn a_new_version_is_final_even_if_the_old_one_returns() {
    let mut rig = Rig::new();
    let request = header(&rig.start(Op::Write, 512)[0]);
    rig.reply(Header { kind: Kind::Error, error: 6, version: 4, ..request }, &[]);
    assert_eq!(rig.events, ["Revoked"]);
    rig.client.connect(rig.now);
    assert_eq!(rig.repeat_within(MS, true), None);
    assert_eq!(rig.open(), "Opened(Err(VersionChanged))");
}

#[test]
fn a_flush_sends_nothing_and_room_is_kept_for_the_size_query() {
    let mut rig = Rig::new();
    assert!(rig.start(Op::Flush, 0).is_empty());
    assert_eq!(rig.client.deadline(rig.now), Some(rig.now));
    for _ in 0..3 {
        assert_eq!(rig.start(Op::Read, 512).len(), 1);
    }
    assert!(!rig.client.submit(RequestId(3), Request::new(Op::Read, 0, 512), &[]));
}

#[test]
fn writes_rest_during_an_outage_and_resume_within_two_seconds() {
    for seconds in [2, 7, 7200] {
        let mut rig = Rig::new();
        rig.start(Op::Write, 512);
        let repeats = std::iter::from_fn(|| rig.repeat_within(seconds * 1000 * MS, false)).count();
        assert_eq!(repeats, 1);
        assert!(rig.repeat_within(1200 * MS, true).is_some());
    }
}

#[test]
fn a_slow_disk_is_not_silence_and_soon_gets_each_write_once() {
    let mut rig = Rig::new();
    let mut copies = Vec::new();
    for _ in 0..6 {
        // The disk takes 3 s for each copy, one after another.
        let mut queue = vec![header(&rig.start(Op::Write, 512)[0])];
        let mut written = 0;
        while let Some(&copy) = queue.get(written) {
            let end = rig.now + 3000 * MS;
            queue.extend(std::iter::from_fn(|| rig.repeat_within(end - rig.now, true)));
            assert!(rig.now - rig.client.silent_since().unwrap() <= QUERY_INTERVAL);
            assert!(rig.events.is_empty(), "it ended with a copy still under way");
            rig.reply(Header { caddr: 512, ..copy }, &[]);
            written += 1;
        }
        assert_eq!(std::mem::take(&mut rig.events), ["Ok(())"]);
        copies.push(written);
    }
    assert!(copies[0] <= 4 && copies[1..] == [1; 5], "{copies:?}");
}
