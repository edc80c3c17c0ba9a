//! What one client can take.

use crate::shell;
use nd_base::{Access, Claim, Holder, LinkEvent, Op, Request, RequestId, UnitName};
use nd_lab::{Network, Run, Scratch, wait_until};
use nd_proto::extended::client::Client;
use nd_proto::extended::packet::{Body, Envelope, Packet};
use nd_tests::{Exported, random_bytes};
use std::net::UdpSocket;
use std::time::{Duration, Instant};

const CAP_MIB: u64 = 512;

/// Opens a session and asks for 250 MiB of reads, of which it takes few. None if the session is refused.
fn hoard(socket: &UdpSocket, seed: u64) -> Option<Client> {
    let mut client = Client::new(Instant::now(), seed, 0).unwrap();
    let mut packet = [0; 1 << 15];
    client.set_max_packet(1472);
    client.connect(Instant::now());
    loop {
        while let Some(length) = client.emit(Instant::now(), &mut packet) {
            socket.send(&packet[..length]).unwrap();
        }
        let length = socket.recv(&mut packet).unwrap_or(0);
        let mut news = None;
        let report = &mut |event: LinkEvent<'_>| {
            news = match event {
                LinkEvent::Connected => Some("connected"),
                LinkEvent::Opened(Ok(_)) => Some("open"),
                LinkEvent::Down { .. } => Some("refused"),
                LinkEvent::Data { .. } => Some("reading"),
                _ => news,
            }
        };
        client.receive(Instant::now(), &packet[..length], report);
        client.deliver(report);
        match news {
            Some("connected") => {
                let claim = Claim {
                    role: nd_base::Role::Plain,
                    holder: Holder { boot: 1, scope: 1 },
                    attempt: 1,
                    lineage: seed,
                    resume: false,
                    stamp: None,
                };
                client.open(UnitName::ROOT, Access::ReadOnly, &claim);
            }
            Some("open") => (0..2000).for_each(|id| {
                _ = client.submit(RequestId(id), &Request::new(Op::Read, 0, 128 << 10), &[])
            }),
            Some("reading") => return Some(client),
            Some(_) => return None,
            None => {}
        }
    }
}

#[test]
fn under_a_memory_cap_a_flooder_is_refused_and_the_others_go_on() {
    let network = Network::new();
    let folder = Scratch::new();
    let [host, flooder, machine] = [1, 2, 3].map(|number| network.host(number));
    folder.disk("disk", 16 << 20);
    folder.write("table", "user 192.0.2.2 0 disk 0 8M -1\nuser 192.0.2.3 0 disk -1 8M -1\nson\n");
    let start = format!(
        "exec prlimit --data={} nd-server --table table --state-dir state --control control --threads 1 --local-units off",
        CAP_MIB << 20
    );
    let mut server = shell(&host, folder.path(), &start).start();
    server.wait_for_output("ready");

    let socket = flooder.enter(|| UdpSocket::bind("0.0.0.0:0").unwrap());
    socket.connect("192.0.2.1:7077").unwrap();
    socket.set_read_timeout(Some(Duration::from_millis(10))).unwrap();
    let hoarded: Vec<Option<Client>> = (0..400).map(|seed| hoard(&socket, seed)).collect();
    assert_eq!(hoarded.iter().flatten().count(), 256);

    let mut root = Exported::new(&machine, "", "nd0");
    let data = random_bytes(1, 1 << 20);
    root.write(0, &data).unwrap();
    assert!(root.read(0, data.len()).unwrap() == data);
    assert!(server.output().contains("UDP: 192.0.2.2: got no session, since there are too many"));
}

#[test]
fn an_unproven_address_gets_no_more_than_it_sends() {
    let (_network, _server, machine) = crate::site(&[]);
    let socket = machine.enter(|| UdpSocket::bind("0.0.0.0:0").unwrap());
    socket.connect("192.0.2.1:7077").unwrap();
    let ack = Default::default();
    let bodies = [
        Body::Hello,
        Body::Connect { cookie: 1, max_packet: 9000 },
        Body::KeyedConnect { cookie: 1, max_packet: 9000, proof: &[0; 48] },
        Body::Data { ack, ack_now: true, number: 1, offset: 0, payload: [&[], &[]] },
        Body::Ack { ack, islands: Default::default() },
        Body::Probe { size: 0 },
        Body::ProbeAck { size: 9000 },
        Body::Sealed,
        Body::Reset,
        // Its answer comes last.
        Body::Hello,
    ];
    let mut packet = [0; 2000];
    let mut allowance = [0; 10];
    let mut answered = 0;
    for (channel, body) in (0..).zip(bodies) {
        let length =
            Packet { envelope: Envelope { from_server: false, channel, session: 1 }, body }
                .emit(&mut packet);
        allowance[channel as usize] = socket.send(&packet[..length]).unwrap();
    }
    wait_until("the last answer", || {
        let length = socket.recv(&mut packet).unwrap();
        let channel = Packet::parse(&packet[..length]).unwrap().envelope.channel as usize;
        (allowance[channel], answered) =
            (allowance[channel].checked_sub(length).expect("a longer answer"), answered + 1);
        channel == 9
    });
    assert_eq!(answered, 7);
}
